//! How a root differs from the one before.

use super::signers::signer_changes;
use crate::tuf::{Root, Signers};

const MOST_SENTENCES: usize = 100;

#[derive(Default)]
pub struct RootChanges {
    pub sentences: Vec<String>,
    /// Whether some role has other keys, another form of one, or another threshold.
    pub has_other_signers: bool,
}

impl RootChanges {
    pub fn between(old: &Root, new: &Root) -> Self {
        let mut changes = Self::default();
        let mut say = |what: String| changes.sentences.push(format!("root {}: {what}", new.version()));
        let mut has_other_signers = false;
        for ((role, old_signers), (_, new_signers)) in roles_of(old).into_iter().zip(roles_of(new)) {
            for sentence in signer_changes(old_signers, new_signers) {
                say(format!("the {role} {sentence}"));
                has_other_signers = true;
            }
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
        if changes.sentences.len() > MOST_SENTENCES {
            let left_out = changes.sentences.drain(MOST_SENTENCES..).count();
            changes.sentences.push(format!("root {}: and {left_out} more changes", new.version()));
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
