//! The files of a full export: all that the node would serve, under the paths that a static server looks for.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use tuf_auditor_core::{
    digest::Digest,
    limits::DEEPEST_JSON,
    prefix::{Link, Tiles},
    serving::{Address, Audience, Blob, MetadataAnswer, Release, TARGETS, root_for_clients},
    tuf::{FileName, Naming, TILES, Timestamp},
};

use crate::{
    node::Repository,
    store::{Head, Store},
};

/// What common file systems allow for one name, and S3 for a key behind a prefix.
const LONGEST_PART: usize = 255;
const LONGEST_PATH: usize = 900;

pub(super) enum FileSource {
    Target(Blob),
    Metadata(Blob),
    Tile(Link),
    Root(Vec<u8>),
}

pub(super) struct ExportedFile {
    /// Stands for its bytes.
    pub digest: Digest,
    pub source: FileSource,
}

/// Which paths stand in each other's way.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Medium {
    Bucket,
    /// One path cannot be both a file and a folder.
    Directory,
    /// As on most USB sticks.
    DirectoryThatIgnoresCase,
}

/// By their paths below `metadata/`. Whoever comes first keeps a path, and the repository's own files come first.
pub(super) struct Files {
    pub by_path: BTreeMap<String, ExportedFile>,
    /// The names that cannot be files here.
    pub left_out: Vec<String>,
    medium: Medium,
    taken: HashSet<String>,
    folders: HashSet<String>,
}

impl Files {
    /// `last_root` is the last that clients get.
    pub fn of(
        repository: &Repository,
        head: &Head,
        release: Option<&Release>,
        last_root: u64,
        medium: Medium,
    ) -> Result<Self> {
        let mut files = Self {
            by_path: BTreeMap::new(),
            left_out: Vec::new(),
            medium,
            taken: HashSet::new(),
            folders: HashSet::new(),
        };
        let store = &*repository.store;
        files.taken.insert("timestamp.json".into());
        files.add_roots(store, last_root)?;
        let (Some(release), Some(root)) = (release, store.root(last_root)?) else { return Ok(files) };
        if let Some(snapshot) = &release.snapshot {
            let name = root.naming.role(snapshot.signed.version(), "snapshot").name;
            files.add(name, snapshot.file.sha256, FileSource::Metadata(snapshot.file.blob.clone()));
        }
        files.add_tiles(store, release)?;
        files.add_roles(store, head, release, root.naming)?;
        files.add_targets(store, head, release, repository.settings.naming_of_targets(&root))?;
        Ok(files)
    }

    /// Whether a file of this path would be in the way of one of these.
    pub fn conflicts_with(&self, path: &str) -> bool {
        let key = self.key_of(path);
        let is_below_a_file = || folders_of(&key).any(|folder| self.taken.contains(folder));
        self.taken.contains(&key)
            || (self.medium != Medium::Bucket && (self.folders.contains(&key) || is_below_a_file()))
    }

    fn key_of(&self, path: &str) -> String {
        match self.medium {
            // Such file systems also drop these endings.
            Medium::DirectoryThatIgnoresCase => {
                Vec::from_iter(path.to_lowercase().split('/').map(|part| part.trim_end_matches(['.', ' '])))
                    .join("/")
            }
            Medium::Bucket | Medium::Directory => path.to_owned(),
        }
    }

    fn add(&mut self, path: String, digest: Digest, source: FileSource) {
        if self.by_path.get(&path).is_some_and(|same| same.digest == digest) {
            return;
        }
        let is_a_name = |part: &str| {
            let is_only_dots = part.trim_end_matches(['.', ' ']).is_empty();
            !is_only_dots
                && part.len() <= LONGEST_PART
                && !part.contains(|it: char| it.is_control() || it == '\\')
        };
        if path.len() > LONGEST_PATH || !path.split('/').all(is_a_name) || self.conflicts_with(&path) {
            return self.left_out.push(path);
        }
        let key = self.key_of(&path);
        for folder in folders_of(&key) {
            if !self.folders.contains(folder) {
                self.folders.insert(folder.to_owned());
            }
        }
        self.taken.insert(key);
        self.by_path.insert(path, ExportedFile { digest, source });
    }

    fn add_roots(&mut self, store: &Store, last: u64) -> Result<()> {
        for version in (1..=last).rev() {
            let Some(text) = store.any_root_text(version)? else { break };
            let text = root_for_clients(text, || store.any_root_text(version - 1).unwrap_or_default());
            if version == last {
                self.add("root.json".into(), Digest::of(&text), FileSource::Root(text.clone()));
            }
            self.add(FileName::root(version).name, Digest::of(&text), FileSource::Root(text));
        }
        Ok(())
    }

    fn add_tiles(&mut self, store: &Store, release: &Release) -> Result<()> {
        let tiles = store.tiles();
        let mut waiting = Vec::from_iter(release.tiles.clone());
        while let Some(link) = waiting.pop() {
            if link.tiles() > 1 {
                waiting.extend(tiles.open(&link)?.iter().flat_map(|tile| tile.links()).cloned());
            }
            self.add(FileName::tile(link.hash).url_path(), link.hash, FileSource::Tile(link));
        }
        Ok(())
    }

    fn add_roles(&mut self, store: &Store, head: &Head, release: &Release, naming: Naming) -> Result<()> {
        let Some(roles) = &release.roles else { return Ok(()) };
        let tree_version = Timestamp::parse(release.timestamp.as_bytes(), DEEPEST_JSON)?.tree_version();
        let now = jiff::Timestamp::now();
        let files = store.role_files(roles)?;
        // A Merkle file is the same in every release of its tree.
        let named = files.all().iter().map(|file| {
            (naming.role(file.delegate.map_or(tree_version, |_| file.version), &file.role), file)
        });
        // No name with a slash can then be in the way of the top-level role.
        let (nested, plain): (Vec<_>, Vec<_>) = named.partition(|(name, _)| name.name.contains('/'));
        for (name, file) in plain.into_iter().chain(nested) {
            // A role may be named so that its file passes for a root, a tile or a target.
            let answer = Address::parse(&name.url_path())
                .map(|it| head.serving.answer(&it, Audience::Peer, head.first_root, now));
            let is_reserved = name
                .name
                .split_once('/')
                .is_some_and(|(folder, _)| [TARGETS, TILES].contains(&&*folder.to_lowercase()));
            match answer {
                Some(MetadataAnswer::Role(_)) if !is_reserved => {
                    self.add(name.name, file.file.sha256, FileSource::Metadata(file.file.blob.clone()))
                }
                _ => self.left_out.push(name.name),
            }
        }
        Ok(())
    }

    fn add_targets(&mut self, store: &Store, head: &Head, release: &Release, naming: Naming) -> Result<()> {
        let Some(targets) = release.targets_to_keep() else { return Ok(()) };
        let names = store.kept_names(targets)?;
        let contents = store.kept_contents(head)?;
        let mut all = Vec::from_iter(&names.all);
        // As in the node, another spelling of a path cannot take its place.
        all.sort_by_key(|target| target.path.split('/').any(|part| matches!(part, "" | ".")));
        for target in all {
            let Some(file) = contents.get(&target.key) else { continue };
            for name in naming.names_of_a_target(&target.path, &target.content).unwrap_or_default() {
                let path = [vec![TARGETS.to_owned()], name.folders, vec![name.name]].concat().join("/");
                self.add(path, target.key, FileSource::Target(file.pages.clone()));
            }
        }
        Ok(())
    }
}

fn folders_of(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_path_takes_the_place_of_another_or_leaves_its_folder() {
        let long = format!("t/{}", "x".repeat(256));
        let paths = [
            "t/a", "t/a/b", "t/c/d", "t/c", "t/A", "t/a.", "t/../x", "t//x", "t/.. /x", "t/..\\x", "t/\0",
            &long,
        ];
        let written = |medium| {
            let mut files = Files {
                by_path: BTreeMap::new(),
                left_out: Vec::new(),
                medium,
                taken: HashSet::new(),
                folders: HashSet::new(),
            };
            paths
                .iter()
                .for_each(|&path| files.add(path.into(), Digest::of(path), FileSource::Root(Vec::new())));
            assert_eq!(files.by_path.len() + files.left_out.len(), paths.len());
            Vec::from_iter(files.by_path.into_keys()).join(" ")
        };
        assert_eq!(written(Medium::Bucket), "t/A t/a t/a. t/a/b t/c t/c/d");
        assert_eq!(written(Medium::Directory), "t/A t/a t/a. t/c/d");
        assert_eq!(written(Medium::DirectoryThatIgnoresCase), "t/a t/c/d");
    }
}
