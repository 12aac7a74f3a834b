//! The names of a repository's files, in URLs and on disk.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::Content;
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Quoted, malformed},
};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The folder of a prefix tree's files.
pub const TILES: &str = "tiles";

/// Makes one URL segment or file name of any text.
pub fn percent_encode(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, RESERVED).into()
}

/// A file below a base URL.
#[derive(Clone, Debug)]
pub struct FileName {
    pub folders: Vec<String>,
    /// Not yet encoded. A `/` in it belongs to a role's name.
    pub name: String,
    /// Whether a cache may hold something other than what the server has under this name now.
    pub changes: bool,
    /// Where else to look if it is not there.
    pub other_folder: Option<&'static str>,
}

impl FileName {
    pub fn changing(name: impl Into<String>) -> Self {
        Self { folders: Vec::new(), name: name.into(), changes: true, other_folder: None }
    }

    pub fn timestamp() -> Self {
        Self::changing("timestamp.json")
    }

    /// A new epoch may use a version again.
    pub fn old_timestamp(version: u64) -> Self {
        Self::changing(format!("{version}.timestamp.json"))
    }

    pub fn root(version: u64) -> Self {
        Self::changing(format!("{version}.root.json"))
    }

    /// A cached 404 would hide a rotation.
    pub fn root_after(version: u64) -> Self {
        Self::changing(format!("{}.root.json", u128::from(version) + 1))
    }

    pub fn tile(hash: Digest) -> Self {
        let hex = hash.to_string();
        let (folder, rest) = hex.split_at(2);
        Self {
            folders: vec![TILES.into(), folder.into()],
            name: format!("{rest}.json"),
            changes: false,
            other_folder: None,
        }
    }

    /// The hash, if this path below the base is a tile's.
    pub fn tile_at(path: &str) -> Option<Digest> {
        let (folder, name) = path.strip_prefix(TILES)?.strip_prefix('/')?.split_once('/')?;
        let hash = format!("{folder}{}", name.strip_suffix(".json")?).parse().ok()?;
        (Self::tile(hash).url_path() == path).then_some(hash)
    }

    /// TAP 4 lets a repository keep a role's file in `delegations/`.
    pub fn or_in_delegations(self) -> Self {
        Self { other_folder: Some("delegations"), ..self }
    }

    pub fn past_caches(self) -> Self {
        Self { changes: true, ..self }
    }

    pub fn inside(mut self, folder: &str) -> Self {
        self.folders.insert(0, folder.to_owned());
        self
    }

    pub fn url_path(&self) -> String {
        self.folders
            .iter()
            .map(|folder| percent_encode(folder) + "/")
            .chain([percent_encode(&self.name)])
            .collect()
    }

    /// The name that a web server looks for, unless that is not a name inside the directory.
    pub fn on_disk(&self) -> Cow<'_, str> {
        if self.name.contains(['/', '\0']) { percent_encode(&self.name) } else { Cow::Borrowed(&self.name) }
    }

    /// Where a server that decodes `%2F` looks for a name with a slash, if that is inside the directory.
    pub fn nested_on_disk(&self) -> Option<&str> {
        let safe = self.name.split('/').all(|part| !matches!(part, "" | "." | "..") && !part.contains('\0'));
        (safe && self.name.contains('/')).then_some(&self.name)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Naming {
    pub consistent: bool,
}

impl Naming {
    fn file(self, version: u64, stem: &str, ending: &str) -> FileName {
        let name =
            if self.consistent { format!("{version}.{stem}{ending}") } else { format!("{stem}{ending}") };
        FileName { folders: Vec::new(), name, changes: !self.consistent, other_folder: None }
    }

    pub fn role(self, version: u64, role: &str) -> FileName {
        self.file(version, role, ".json")
    }

    /// Below the base URL of the targets.
    pub fn target(self, path: &str, content: &Content) -> Checked<FileName> {
        let (folders, name) = target_parts(path)?;
        let hash = content.known_hash().ok_or_else(|| {
            Cause::HashMismatch.because(format!("{} has no sha256, sha512 or blake2b-256 hash", Quoted(path)))
        })?;
        let name = if self.consistent { format!("{hash}.{name}") } else { name };
        Ok(FileName { folders, name, changes: !self.consistent, other_folder: None })
    }

    /// Each name that some client asks for, with that of [`Self::target`] first. Clients differ in the hash that they take.
    pub fn names_of_a_target(self, path: &str, content: &Content) -> Checked<Vec<FileName>> {
        let first = self.target(path, content)?;
        let (_, name) = target_parts(path)?;
        let mut files = vec![first.clone()];
        for hash in content.hashes_for_names().filter(|_| self.consistent) {
            let name = format!("{hash}.{name}");
            files.extend((name != first.name).then(|| FileName { name, ..first.clone() }));
        }
        Ok(files)
    }

    pub fn merkle_file(self, tree_version: u64, role: &str) -> FileName {
        self.file(tree_version, role, "-snapshot.json")
    }

    pub fn listing(self, tree_version: u64) -> FileName {
        self.file(tree_version, "leaves", ".jsonl")
    }

    pub fn delta(self, tree_version: u64) -> FileName {
        self.file(tree_version, "leaves-delta", ".jsonl")
    }
}

/// A target's folders and name. None of them can lead out of a directory or a base URL.
pub fn target_parts(path: &str) -> Checked<(Vec<String>, String)> {
    let mut parts: Vec<_> =
        path.split('/').filter(|part| !matches!(*part, "" | ".")).map(str::to_owned).collect();
    match parts.pop() {
        Some(name) if !path.split('/').any(|part| part == "..") => Ok((parts, name)),
        _ => Err(malformed(format!(
            "the target {} does not name a file inside the target directory",
            Quoted(path)
        ))),
    }
}
