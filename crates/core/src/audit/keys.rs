//! Which keys in the timestamp role are auditors' and not the repository's.

use std::collections::BTreeMap;

use ed25519_dalek::VerifyingKey;
use serde::{Deserialize, Serialize};

use crate::tuf::{Fingerprint, KeySet, PublicKey, Root};

pub fn parse_key(hex: &str) -> Result<VerifyingKey, String> {
    let key =
        const_hex::decode_to_array(hex.trim()).ok().and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok());
    key.filter(|key| !key.is_weak()).ok_or_else(|| {
        "expected an Ed25519 public key as 64 hex digits: `keyval.public` in the output of `key show`".into()
    })
}

pub fn key_fingerprint(key: &VerifyingKey) -> Fingerprint {
    PublicKey::Ed25519(*key).fingerprint()
}

/// The timestamp keys that `names` mean: by keyid in this root, by usual keyid, or by hex public key.
pub fn named_keys(root: &Root, names: &[String]) -> KeySet {
    let means = |name: &str, keyid: &str, key: Fingerprint| {
        name == keyid
            || name.parse() == Ok(key)
            || parse_key(name).is_ok_and(|named| key_fingerprint(&named) == key)
    };
    let keys = root.timestamp.keys().map(|(keyid, key)| (keyid, key.fingerprint()));
    keys.filter(|&(keyid, key)| names.iter().any(|name| means(name, keyid, key)))
        .map(|(_, key)| key)
        .collect()
}

/// For each name in `co_auditors`, the keys that it has meant in any root. They are remembered because a later root may
/// rename or drop a keyid.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CoAuditors(BTreeMap<String, KeySet>);

impl CoAuditors {
    pub fn learn(&mut self, root: &Root, configured: &[String]) {
        for name in configured {
            self.0.entry(name.clone()).or_default().extend(named_keys(root, std::slice::from_ref(name)));
        }
    }

    pub fn configured(&self, configured: &[String]) -> KeySet {
        configured.iter().filter_map(|name| self.0.get(name)).flatten().copied().collect()
    }

    /// The keys of all co-auditors, including those that are no longer configured and so may have been named by
    /// mistake.
    pub fn ever(&self) -> KeySet {
        self.0.values().flatten().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_co_auditor_that_left_the_config_is_remembered_but_does_not_count() {
        let key = KeySet::from([Fingerprint::of("key")]);
        let known = CoAuditors([("gone".into(), key.clone())].into());
        assert_eq!((known.ever(), known.configured(&[])), (key, KeySet::new()));
    }
}
