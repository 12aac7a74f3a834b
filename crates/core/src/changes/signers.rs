//! How the keys and the threshold of a role differ, in root or in a delegation.

use std::collections::BTreeMap;

use crate::{
    digest::Digest,
    fault::Quoted,
    tuf::{ListedKey, Signers},
};

/// One sentence for each difference, which begins with "key" or "threshold". Keys are compared by their material, so a
/// key that only gets a new keyid is not reported.
pub(super) fn signer_changes(old: &Signers, new: &Signers) -> Vec<String> {
    let before = by_material(old);
    let after = by_material(new);
    let mut sentences = Vec::new();
    for (verb, keys, others) in [("removed", &before, &after), ("added", &after, &before)] {
        for (_, (keyid, _)) in keys.iter().filter(|(material, _)| !others.contains_key(material)) {
            sentences.push(format!("key {} is {verb}", Quoted(keyid)));
        }
    }
    // A change in how a key is written is reported too, since the auditor may read both forms where a client reads only
    // one.
    for (material, (keyid, key)) in &after {
        let Some((_, earlier)) = before.get(material) else { continue };
        let keyid = Quoted(keyid);
        for (field, from, to) in
            [("type", &earlier.keytype, &key.keytype), ("scheme", &earlier.scheme, &key.scheme)]
        {
            if from != to {
                sentences.push(format!(
                    "key {keyid} changes its {field} from {} to {}",
                    Quoted(from),
                    Quoted(to)
                ));
            }
        }
        if earlier.spelling != key.spelling {
            sentences.push(format!("key {keyid} is written in another encoding"));
        }
    }
    if old.threshold != new.threshold {
        sentences.push(format!("threshold goes from {} to {}", old.threshold, new.threshold));
    }
    sentences
}

fn by_material(signers: &Signers) -> BTreeMap<Digest, (&str, &ListedKey)> {
    signers.listed_keys().map(|(keyid, key)| (key.material(), (keyid, key))).collect()
}
