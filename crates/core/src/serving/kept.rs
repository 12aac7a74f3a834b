//! The targets that a node keeps. Each release has their names, and all releases share their contents.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::Blob;
use crate::{
    digest::Digest,
    tuf::{Content, target_parts},
};

/// What a deep audit has found of the targets that are to be kept.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TargetsToKeep {
    /// The stored list of the targets: one line for each, with its path and its [`Content`].
    pub names: Blob,
    /// A digest of the setting that says which targets are kept, which shows when that setting has changed.
    pub patterns: Digest,
}

impl TargetsToKeep {
    pub fn fingerprint(&self) -> Digest {
        Digest::of(serde_json::json!(self.names).to_string())
    }
}

/// The outcome for each [`TargetsToKeep`] that the node has worked through, by its fingerprint. The value is None if
/// every target was stored, and otherwise a digest that identifies the set of failures.
pub type KeptSoFar = BTreeMap<Digest, Option<Digest>>;

pub struct KeptName {
    pub path: String,
    pub content: Content,
    /// The identity of `content`.
    pub key: Digest,
}

pub struct KeptNames {
    pub all: Vec<KeptName>,
    /// The index in `all` of each target, by its path without empty parts, which is how a server sees the path.
    places: HashMap<String, usize>,
}

impl KeptNames {
    pub fn new(targets: Vec<(String, Content)>) -> Self {
        let all = Vec::from_iter(targets.into_iter().map(|(path, content)| KeptName {
            key: content.identity(),
            path,
            content,
        }));
        let mut places = HashMap::with_capacity(all.len());
        for (place, target) in all.iter().enumerate() {
            let Ok((mut parts, name)) = target_parts(&target.path) else { continue };
            parts.push(name);
            // Paths such as `a/b` and `a//b` look the same to a server. The one that is spelled plainly wins.
            let plain = parts.join("/");
            if plain == target.path || !places.contains_key(&plain) {
                places.insert(plain, place);
            }
        }
        Self { all, places }
    }

    /// Finds a target by its path, with no hash in the file's name. `name` must have no empty parts.
    pub fn under_its_plain_name(&self, name: &str) -> Option<&KeptName> {
        self.places.get(name).map(|&place| &self.all[place])
    }

    pub fn under_a_hash(&self, name: &str) -> Option<&KeptName> {
        let (folders, file) = name.split_at(name.rfind('/').map_or(0, |slash| slash + 1));
        let (hash, file) = file.split_once('.')?;
        let target = self.under_its_plain_name(&[folders, file].concat())?;
        target.content.hashes_for_names().any(|own| own == hash).then_some(target)
    }
}
