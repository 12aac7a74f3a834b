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
    /// The last part of the path, not yet percent-encoded. A `/` in it is part of a role's name, and does not end a
    /// folder.
    pub name: String,
    /// Whether a cache may hold something other than what the server has under this name now.
    pub changes: bool,
    /// A folder to try if the file is not found in its usual place.
    pub other_folder: Option<&'static str>,
}

impl FileName {
    pub fn changing(name: impl Into<String>) -> Self {
        Self { folders: Vec::new(), name: name.into(), changes: true, other_folder: None }
    }

    pub fn timestamp() -> Self {
        Self::changing("timestamp.json")
    }

    /// The file `N.timestamp.json`. It counts as changing, because a new epoch may use a version again.
    pub fn old_timestamp(version: u64) -> Self {
        Self::changing(format!("{version}.timestamp.json"))
    }

    pub fn root(version: u64) -> Self {
        Self::changing(format!("{version}.root.json"))
    }

    /// The root that follows `version`. It counts as changing, because a cached 404 would hide a key rotation.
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

    /// The hash of the tile that `path` names, relative to the base URL. None if it names no tile.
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

    /// The name of the file on disk. That is the decoded name, which a web server looks for. A name with a slash or a
    /// NUL cannot be one file in the directory, so it stays percent-encoded.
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

    /// The name of a target's file, relative to the base URL of the targets.
    pub fn target(self, path: &str, content: &Content) -> Checked<FileName> {
        let (folders, name) = target_parts(path)?;
        let hash = content.known_hash().ok_or_else(|| {
            Cause::HashMismatch.because(format!("{} has no sha256, sha512 or blake2b-256 hash", Quoted(path)))
        })?;
        let name = if self.consistent { format!("{hash}.{name}") } else { name };
        Ok(FileName { folders, name, changes: !self.consistent, other_folder: None })
    }

    /// Every name under which some client asks for a target, with that of [`Self::target`] first. With consistent
    /// snapshots the name begins with a hash, and clients differ in which of the listed hashes they take.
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

/// Splits a target's path into its folders and its file name. It fails for a path with `..`, which could lead out of a
/// directory or a base URL.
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
