//! Thresholds over keys.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

use serde_json::json;

use super::{Envelope, Fingerprint, Json, KeySet, Object, Padding, PublicKey, RsaHash, RsaKey, Signature};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Quoted},
};

/// The keys of a `keys` object, by keyid.
pub(super) type KeyRing = BTreeMap<String, Arc<ListedKey>>;

#[derive(Debug)]
pub struct ListedKey {
    /// The parsed key. None if this program cannot use it, in which case it counts towards no threshold.
    usable: Option<PublicKey>,
    pub keytype: String,
    pub scheme: String,
    /// The digest of the key's `keyval` as it is written, which differs between two encodings of one key.
    pub spelling: Digest,
}

impl ListedKey {
    /// Identifies the key whatever its keyid: by its fingerprint, or by its spelling if the key cannot be used.
    pub fn material(&self) -> Digest {
        self.usable.as_ref().map_or(self.spelling, PublicKey::fingerprint)
    }
}

pub(super) fn key_ring(keys: Json) -> Checked<KeyRing> {
    let listed = |key: Json| {
        let field = |name| key.object().ok()?.get(name);
        let text = |name| field(name).and_then(|text| text.owned_string().ok()).unwrap_or_default();
        let spelling = Digest::of(field("keyval").map_or("", Json::as_str));
        ListedKey {
            usable: PublicKey::parse(key),
            keytype: text("keytype"),
            scheme: text("scheme"),
            spelling,
        }
    };
    Ok(keys.members()?.map(|(keyid, key)| (keyid.into_owned(), Arc::new(listed(key)))).collect())
}

/// How many signatures the repository itself must give when `auditors` will add theirs.
pub fn repository_threshold(keys: &KeySet, threshold: u64, auditors: &KeySet) -> u64 {
    threshold.saturating_sub(keys.intersection(auditors).count() as u64).max(1)
}

/// Who may sign a role, and how many of them must.
#[derive(Clone, Debug)]
#[cfg_attr(test, derive(Default))]
pub struct Signers {
    keys: Arc<KeyRing>,
    pub threshold: u64,
    /// This and `identity` are computed when first needed, since each hashes every key.
    fingerprints: Arc<OnceLock<KeySet>>,
    identity: Arc<OnceLock<Digest>>,
}

impl Signers {
    pub(super) fn parse(role: &Object, ring: &KeyRing) -> Checked<Self> {
        let keyids = role.required("keyids", Json::strings)?.into_iter();
        Ok(Self {
            keys: Arc::new(
                keyids.filter_map(|keyid| ring.get(&keyid).map(|key| (keyid, key.clone()))).collect(),
            ),
            threshold: role.required("threshold", Json::positive)?,
            fingerprints: Arc::default(),
            identity: Arc::default(),
        })
    }

    /// Every key of the role with its keyid, including keys that this program cannot use.
    pub fn listed_keys(&self) -> impl Iterator<Item = (&str, &ListedKey)> {
        self.keys.iter().map(|(keyid, key)| (keyid.as_str(), &**key))
    }

    pub fn keys(&self) -> impl Iterator<Item = (&str, &PublicKey)> {
        self.listed_keys().filter_map(|(keyid, key)| Some((keyid, key.usable.as_ref()?)))
    }

    fn key(&self, keyid: &str) -> Option<&PublicKey> {
        self.keys.get(keyid)?.usable.as_ref()
    }

    pub fn fingerprints(&self) -> KeySet {
        self.fingerprints.get_or_init(|| self.keys().map(|(_, key)| key.fingerprint()).collect()).clone()
    }

    pub fn has_keyid(&self, keyid: &str) -> bool {
        self.key(keyid).is_some()
    }

    pub fn keyid_of(&self, fingerprint: Fingerprint) -> Option<&str> {
        self.keys().find(|(_, key)| key.fingerprint() == fingerprint).map(|(keyid, _)| keyid)
    }

    /// Equal for two roles exactly when they accept the same signatures.
    pub fn identity(&self) -> Digest {
        // Stored histories hold this identity, so the way in which each scheme is written here must never change.
        let scheme = |key: &PublicKey| match key {
            PublicKey::Rsa(RsaKey { padding, hash, .. }) => match hash {
                RsaHash::Sha256 => json!(*padding == Padding::Pss),
                RsaHash::Sha384 => json!([*padding == Padding::Pss, 384]),
                RsaHash::Sha512 => json!([*padding == Padding::Pss, 512]),
            },
            _ => json!(false),
        };
        *self.identity.get_or_init(|| {
            let keys =
                Vec::from_iter(self.keys().map(|(keyid, key)| (keyid, key.fingerprint(), scheme(key))));
            Digest::of(json!([self.threshold, keys]).to_string())
        })
    }

    pub fn valid_signatures<'a>(
        &'a self,
        envelope: &'a Envelope,
    ) -> impl Iterator<Item = (&'a Signature, Fingerprint)> {
        envelope.signatures.iter().filter_map(|signature| {
            let key = self.key(&signature.keyid)?;
            key.verifies(envelope.message(), &signature.sig).then(|| (signature, key.fingerprint()))
        })
    }

    /// How many of the role's keys, leaving out `auditors`, have signed under any keyid. It tries every key on every
    /// signature, so the caller must bound the number of signatures.
    pub fn count_by_material(&self, envelope: &Envelope, auditors: &KeySet) -> u64 {
        let signed =
            |key: &&PublicKey| envelope.signatures.iter().any(|it| key.verifies(envelope.message(), &it.sig));
        let signers: KeySet =
            self.keys().map(|(_, key)| key).filter(signed).map(|key| key.fingerprint()).collect();
        signers.difference(auditors).count() as u64
    }

    /// The distinct keys that signed, leaving out `auditors`.
    pub fn repository_signers(&self, envelope: &Envelope, auditors: &KeySet) -> KeySet {
        self.valid_signatures(envelope).map(|(_, key)| key).filter(|key| !auditors.contains(key)).collect()
    }

    pub fn repository_threshold(&self, auditors: &KeySet) -> u64 {
        repository_threshold(&self.fingerprints(), self.threshold, auditors)
    }

    pub fn check(&self, envelope: &Envelope, role: &str) -> Checked<KeySet> {
        self.check_without(envelope, role, &KeySet::new())
    }

    /// Checks that the repository's own keys meet their share of the threshold, which is what is left once `auditors`
    /// have signed. Returns the keys that counted.
    pub fn check_without(&self, envelope: &Envelope, role: &str, auditors: &KeySet) -> Checked<KeySet> {
        let signers = self.repository_signers(envelope, auditors);
        let found = signers.len();
        let needed = self.repository_threshold(auditors);
        if found as u64 >= needed {
            return Ok(signers);
        }
        let mut problem = Cause::BadSignature
            .because(format!("{found} of {needed} required signatures by {role} keys are valid"));
        if let Some(key) = self.keys.values().find(|key| key.usable.is_none()) {
            problem = problem.with_advice(format!(
                "not supported here: its key of type {} with the scheme {}, or that key's size or encoding",
                Quoted(&key.keytype),
                Quoted(&key.scheme)
            ));
            problem.is_unsupported = true;
        }
        Err(problem)
    }
}
