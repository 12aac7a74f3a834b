//! What `publish` remembers in the directory. The repository's own tool may overwrite the timestamps, and a
//! key can sign in two epochs, so the metadata alone does not say which epoch a tree is from.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tuf_auditor_client::local;
use tuf_auditor_core::{
    digest::Digest,
    tuf::{KeySet, Timestamp},
};

#[derive(Default, Serialize, Deserialize)]
pub struct Ledger {
    pub last_timestamp: Option<String>,
    /// The last timestamp that named a snapshot. Releases made from a listing name none, so after them this still says
    /// which version the next snapshot must not fall below.
    #[serde(default)]
    pub last_with_a_snapshot: Option<String>,
    /// The roots of sorted trees whose writing has begun since the last finished release. Without consistent snapshots
    /// a tree overwrites the files of the one before, so the files may be a mix unless this is empty.
    #[serde(default)]
    pub unfinished: BTreeSet<Digest>,
    pub auditors: KeySet,
    /// What was published under each root version.
    under_root: BTreeMap<u64, PublishedSpan>,
}

#[derive(Serialize, Deserialize)]
struct PublishedSpan {
    timestamps: RangeInclusive<u64>,
    trees: Vec<RangeInclusive<u64>>,
}

fn path(folder: &Path) -> PathBuf {
    folder.join(".published")
}

impl Ledger {
    pub fn read(folder: &Path) -> Result<Self> {
        let Some(bytes) = local::if_present(fs::read(path(folder)), &path(folder))? else {
            return Ok(Self::default());
        };
        serde_json::from_slice(&bytes)
            .with_context(|| format!("{} is damaged; restore or remove it", path(folder).display()))
    }

    pub fn record(folder: &Path, root_version: u64, timestamp: &Timestamp, auditors: &KeySet) -> Result<()> {
        let mut ledger = Self::read(folder)?;
        let version = timestamp.version();
        let tree = timestamp.tree_version();
        let span = ledger
            .under_root
            .entry(root_version)
            .or_insert(PublishedSpan { timestamps: version..=version, trees: Vec::new() });
        span.timestamps = *span.timestamps.start()..=version;
        match span.trees.last_mut() {
            Some(run) if run.contains(&tree) => {}
            Some(run) if run.end().checked_add(1) == Some(tree) => *run = *run.start()..=tree,
            _ => span.trees.push(tree..=tree),
        }
        ledger.last_timestamp = Some(timestamp.envelope.to_json());
        ledger.auditors = auditors.clone();
        if timestamp.snapshot().is_some() {
            ledger.last_with_a_snapshot = ledger.last_timestamp.clone();
        }
        ledger.unfinished.clear();
        ledger.save(folder)
    }

    pub fn record_a_start(folder: &Path, merkle_root: Digest) -> Result<()> {
        let mut ledger = Self::read(folder)?;
        ledger.unfinished.insert(merkle_root);
        ledger.save(folder)
    }

    fn save(&self, folder: &Path) -> Result<()> {
        local::write_atomically(&path(folder), &serde_json::to_vec(self)?, local::PUBLIC)
    }

    pub fn has_published(&self, root_version: u64, timestamp: &Timestamp) -> bool {
        let span = self.under_root.get(&root_version);
        !timestamp.is_plain() && span.is_some_and(|span| span.timestamps.contains(&timestamp.version()))
    }

    /// The root version under which this tree was last published.
    pub fn root_of_tree(&self, tree: u64) -> Option<u64> {
        self.under_root
            .iter()
            .rfind(|(_, span)| span.trees.iter().any(|run| run.contains(&tree)))
            .map(|(root, _)| *root)
    }

    /// Whether this timestamp version was reached before `epoch` began, and not used since.
    pub fn precedes(&self, epoch: u64, version: u64) -> bool {
        self.under_root.range(..epoch).any(|(_, span)| version <= *span.timestamps.end())
            && !self.under_root.range(epoch..).any(|(_, span)| span.timestamps.contains(&version))
    }
}
