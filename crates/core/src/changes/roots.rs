//! How a root differs from the one before.

use std::collections::BTreeMap;

use crate::{
    digest::Digest,
    fault::Quoted,
    tuf::{Json, Root, Signers},
};

#[derive(Default)]
pub struct RootChanges {
    pub sentences: Vec<String>,
    /// Whether some role has other keys, or another threshold.
    pub has_other_signers: bool,
}

impl RootChanges {
    pub fn between(old: &Root, new: &Root) -> Self {
        let mut changes = Self::default();
        let mut say = |what: String| changes.sentences.push(format!("root {}: {what}", new.version()));
        let mut has_other_signers = false;
        for ((role, old_signers), (_, new_signers)) in roles_of(old).into_iter().zip(roles_of(new)) {
            let (before, after) = (keys_of(old, role, old_signers), keys_of(new, role, new_signers));
            for (verb, keys, others) in [("removed", &before, &after), ("added", &after, &before)] {
                for (_, keyid) in keys.iter().filter(|(key, _)| !others.contains_key(key)) {
                    say(format!("the {role} key {} is {verb}", Quoted(keyid)));
                }
            }
            let (from, to) = (old_signers.threshold, new_signers.threshold);
            if from != to {
                say(format!("the {role} threshold goes from {from} to {to}"));
            }
            has_other_signers |= from != to || !before.keys().eq(after.keys());
        }
        if old.naming.consistent != new.naming.consistent {
            say(format!(
                "consistent snapshots are turned {}",
                if new.naming.consistent { "on" } else { "off" }
            ));
        }
        match (old.header.expires, new.header.expires) {
            (from, to) if from == to => say(format!("it still expires at {to}")),
            (from, to) => say(format!("its expiry moves from {from} to {to}")),
        }
        Self { has_other_signers, ..changes }
    }
}

fn roles_of(root: &Root) -> [(&'static str, &Signers); 4] {
    [
        ("root", &root.root),
        ("timestamp", &root.timestamp),
        ("snapshot", &root.snapshot),
        ("targets", &root.targets),
    ]
}

/// Keyids by key material, so that a new label is no new key. A key that cannot be used here counts too.
fn keys_of(root: &Root, role: &str, signers: &Signers) -> BTreeMap<Digest, String> {
    let field = |path: &[&str]| {
        path.iter().try_fold(root.envelope.signed(), |json: Json, name| json.object().ok()?.get(name))
    };
    let mut keys =
        BTreeMap::from_iter(signers.keys().map(|(keyid, key)| (key.fingerprint(), keyid.to_owned())));
    let keyids = field(&["roles", role, "keyids"]).and_then(|list| list.strings().ok()).unwrap_or_default();
    let ring =
        BTreeMap::from_iter(field(&["keys"]).and_then(|keys| keys.members().ok()).into_iter().flatten());
    for keyid in keyids.into_iter().filter(|keyid| !signers.has_keyid(keyid)) {
        if let Some(material) = ring.get(keyid.as_str()).and_then(|key| key.object().ok()?.get("keyval")) {
            keys.insert(Digest::of(material.as_str()), keyid);
        }
    }
    keys
}
