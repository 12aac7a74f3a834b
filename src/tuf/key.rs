//! Public keys, and thresholds over them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use ed25519_dalek::pkcs8::DecodePublicKey;
use rsa::{pkcs1::DecodeRsaPublicKey, pkcs1v15, pss, signature::Verifier, traits::PublicKeyParts};
use serde_json::json;
use sha2::Sha256;

use super::{Envelope, Json, Object, Signature};
use crate::{
    digest::Digest,
    fault::{Cause, Checked},
};

/// Section 4.2.2 asks for this much.
const SMALLEST_RSA_BITS: u32 = 2048;

/// Identifies key material, whatever its keyid, encoding or scheme.
pub type Fingerprint = Digest;
pub type KeySet = BTreeSet<Fingerprint>;

#[derive(Clone, Debug)]
pub enum PublicKey {
    Ed25519(ed25519_dalek::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    RsaPss(rsa::PublicKey),
    RsaPkcs1(rsa::PublicKey),
}

impl PublicKey {
    /// None for a key that cannot be used, which then counts towards no threshold.
    fn parse(key: Json) -> Option<Self> {
        let key = key.object().ok()?;
        let keytype = key.required("keytype", Json::string).ok()?;
        let scheme = key.required("scheme", Json::string).ok()?;
        let public = key.required("keyval", |value| value.object()?.required("public", Json::string)).ok()?;
        let bytes = const_hex::decode(&*public).ok().or_else(|| pem_contents(&public))?;
        match (&*keytype, &*scheme) {
            ("ed25519", "ed25519") => {
                let key = ed25519_dalek::VerifyingKey::try_from(&bytes[..]).ok();
                key.or_else(|| DecodePublicKey::from_public_key_der(&bytes).ok()).map(Self::Ed25519)
            }
            ("ecdsa" | "ecdsa-sha2-nistp256", "ecdsa-sha2-nistp256") => {
                let key = p256::ecdsa::VerifyingKey::from_sec1_bytes(&bytes).ok();
                key.or_else(|| DecodePublicKey::from_public_key_der(&bytes).ok()).map(Self::P256)
            }
            ("ecdsa" | "ecdsa-sha2-nistp384", "ecdsa-sha2-nistp384") => {
                let key = p384::ecdsa::VerifyingKey::from_sec1_bytes(&bytes).ok();
                key.or_else(|| DecodePublicKey::from_public_key_der(&bytes).ok()).map(Self::P384)
            }
            ("rsa", "rsassa-pss-sha256") => rsa_key(&bytes).map(Self::RsaPss),
            ("rsa", "rsa-pkcs1v15-sha256") => rsa_key(&bytes).map(Self::RsaPkcs1),
            _ => None,
        }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let tagged = |tag: &str, material: &[u8]| Digest::of([tag.as_bytes(), material].concat());
        match self {
            // The usual keyid, so that an operator can name an auditor by it under any label.
            Self::Ed25519(key) => Digest::of(Self::ed25519_object(key).to_string()),
            Self::P256(key) => tagged("p256:", key.to_sec1_point(true).as_bytes()),
            Self::P384(key) => tagged("p384:", key.to_sec1_point(true).as_bytes()),
            // Whoever can sign under one exponent can sign under any.
            Self::RsaPss(key) | Self::RsaPkcs1(key) => tagged("rsa:", &key.n().to_be_bytes_trimmed_vartime()),
        }
    }

    /// The key as root.json lists it. The fields stand in canonical order.
    pub fn ed25519_object(key: &ed25519_dalek::VerifyingKey) -> serde_json::Value {
        json!({"keytype": "ed25519", "keyval": {"public": const_hex::encode(key)}, "scheme": "ed25519"})
    }

    pub fn verifies(&self, message: &[u8], signature_hex: &str) -> bool {
        // The decoder takes a leading 0x. Clients do not, and the auditor serves the signatures that it accepts.
        let bytes =
            const_hex::decode(signature_hex).ok().filter(|bytes| signature_hex.len() == 2 * bytes.len());
        let Some(bytes) = bytes else { return false };
        match self {
            Self::Ed25519(key) => ed25519_dalek::Signature::from_slice(&bytes)
                .and_then(|signature| key.verify_strict(message, &signature)),
            Self::P256(key) => {
                p256::ecdsa::Signature::from_der(&bytes).and_then(|signature| key.verify(message, &signature))
            }
            Self::P384(key) => {
                p384::ecdsa::Signature::from_der(&bytes).and_then(|signature| key.verify(message, &signature))
            }
            Self::RsaPss(key) => pss::Signature::try_from(&bytes[..]).and_then(|signature| {
                pss::VerifyingKey::<Sha256>::new_with_auto_salt_len(key.clone()).verify(message, &signature)
            }),
            Self::RsaPkcs1(key) => pkcs1v15::Signature::try_from(&bytes[..]).and_then(|signature| {
                pkcs1v15::VerifyingKey::<Sha256>::new(key.clone()).verify(message, &signature)
            }),
        }
        .is_ok()
    }
}

/// Tools disagree on labels and line lengths, so only the Base64 counts.
fn pem_contents(pem: &str) -> Option<Vec<u8>> {
    let body: String = pem.split("-----").nth(2)?.split_whitespace().collect();
    BASE64_STANDARD.decode(body).ok()
}

fn rsa_key(der: &[u8]) -> Option<rsa::PublicKey> {
    let key =
        rsa::PublicKey::from_public_key_der(der).ok().or_else(|| rsa::PublicKey::from_pkcs1_der(der).ok())?;
    (key.n().bit_width() >= SMALLEST_RSA_BITS).then_some(key)
}

/// The usable keys of a `keys` object, by keyid.
pub(super) type KeyRing = BTreeMap<String, Arc<PublicKey>>;

pub(super) fn key_ring(keys: Json) -> Checked<KeyRing> {
    Ok(keys
        .members()?
        .filter_map(|(keyid, key)| Some((keyid.into_owned(), Arc::new(PublicKey::parse(key)?))))
        .collect())
}

/// How many signatures the repository itself must give when `auditors` will add theirs.
pub fn repository_threshold(keys: &KeySet, threshold: u64, auditors: &KeySet) -> u64 {
    threshold.saturating_sub(keys.intersection(auditors).count() as u64).max(1)
}

/// Who may sign a role, and how many of them must.
#[derive(Clone, Debug)]
pub struct Signers {
    keys: Arc<KeyRing>,
    pub threshold: u64,
    /// Worked out when first needed, since that hashes every key.
    fingerprints: Arc<OnceLock<KeySet>>,
}

impl Signers {
    pub(super) fn parse(role: &Object, ring: &KeyRing) -> Checked<Self> {
        let keyids = role.required("keyids", Json::strings)?;
        let keys = keyids
            .into_iter()
            .filter_map(|keyid| ring.get(&keyid).cloned().map(|key| (keyid, key)))
            .collect();
        Ok(Self {
            keys: Arc::new(keys),
            threshold: role.required("threshold", Json::positive)?,
            fingerprints: Arc::default(),
        })
    }

    pub fn keys(&self) -> impl Iterator<Item = (&str, &PublicKey)> {
        self.keys.iter().map(|(keyid, key)| (keyid.as_str(), &**key))
    }

    pub fn fingerprints(&self) -> KeySet {
        self.fingerprints.get_or_init(|| self.keys.values().map(|key| key.fingerprint()).collect()).clone()
    }

    pub fn has_keyid(&self, keyid: &str) -> bool {
        self.keys.contains_key(keyid)
    }

    pub fn keyid_of(&self, fingerprint: Fingerprint) -> Option<&str> {
        self.keys().find(|(_, key)| key.fingerprint() == fingerprint).map(|(keyid, _)| keyid)
    }

    /// Equal for two roles exactly when they accept the same signatures.
    pub fn identity(&self) -> Digest {
        let keys: Vec<_> = self
            .keys()
            .map(|(keyid, key)| (keyid, key.fingerprint(), matches!(key, PublicKey::RsaPss(_))))
            .collect();
        Digest::of(json!([self.threshold, keys]).to_string())
    }

    pub fn valid_signatures<'a>(
        &'a self,
        envelope: &'a Envelope,
    ) -> impl Iterator<Item = (&'a Signature, Fingerprint)> {
        envelope.signatures.iter().filter_map(|signature| {
            let key = self.keys.get(&signature.keyid)?;
            key.verifies(envelope.message(), &signature.sig).then(|| (signature, key.fingerprint()))
        })
    }

    /// How many of the role's keys, leaving out `auditors`, signed under any keyid. It tries every pair, so it
    /// is not for outside input.
    pub fn count_by_material(&self, envelope: &Envelope, auditors: &KeySet) -> u64 {
        let signed = |key: &&Arc<PublicKey>| {
            envelope.signatures.iter().any(|it| key.verifies(envelope.message(), &it.sig))
        };
        let signers: KeySet = self.keys.values().filter(signed).map(|key| key.fingerprint()).collect();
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

    /// Gives the keys that counted.
    pub fn check_without(&self, envelope: &Envelope, role: &str, auditors: &KeySet) -> Checked<KeySet> {
        let signers = self.repository_signers(envelope, auditors);
        let (found, needed) = (signers.len(), self.repository_threshold(auditors));
        if found as u64 >= needed {
            return Ok(signers);
        }
        let hint =
            if self.keys.is_empty() { "; the role has no key of a supported type and size" } else { "" };
        Err(Cause::BadSignature
            .because(format!("{found} of {needed} required signatures by {role} keys are valid{hint}")))
    }
}
