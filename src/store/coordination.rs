//! All that a history needs from a place where other processes write it too.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;

use super::{Head, commit::Commit, failover::ReachedServer};

pub(super) trait Coordination {
    /// Fails if the other nodes audit it on other terms.
    fn join(&self, terms: Terms) -> Result<()>;

    /// Fails where [`Self::join`] would, and changes nothing.
    fn check_the_terms(&self, terms: &Terms) -> Result<()>;

    /// Why this process must sign nothing.
    fn objection(&self) -> Option<String>;

    fn server(&self) -> Result<ReachedServer>;

    /// Whether a node has seen a commit under this key that the database lacks.
    fn has_lost_a_commit_of(&self, key: &str) -> Result<bool>;

    /// What others have written. The caller must show a new head.
    fn news(&self) -> Result<News>;

    /// Whether a later head is known to exist, which this process is still copying or cannot take in.
    fn is_behind(&self) -> bool;

    /// Of what this process has read. It changes with every write.
    fn revision(&self) -> Option<(i64, i64)>;

    /// Takes the right to write, if the leases name this node. Gives the head as it is from then on, which the
    /// caller must show even if the right is lost again already.
    fn claim(&self) -> Result<Head>;

    /// The error says why this process may not write. Only a write can tell for sure that it may.
    fn check_the_claim(&self) -> Result<()>;

    /// Whether writes fail only because another process has written.
    fn was_taken_over(&self) -> bool;

    /// Fails with [`Overtaken`] if another head has come since.
    fn commit_as(&self, authority: Authority, commit: Commit) -> Result<()>;

    /// Of the pages below `next_page`, has a copy of each that is `served`, and keeps only the `useful` ones beside, if
    /// they are given.
    fn keep_pages(&self, next_page: u64, served: HashSet<u64>, useful: Option<&HashSet<u64>>) -> Result<()>;

    fn copies_of_pages(&self) -> usize;

    fn forget_the_copy(&self, page: u64);
}

/// What all nodes must agree on to be one auditor of a repository.
#[derive(Clone)]
pub struct Terms {
    pub key: String,
    /// By the names of their settings. A default is left out, so that a release can add a setting.
    pub policy: BTreeMap<&'static str, String>,
    /// A higher one replaces the terms of a lower one.
    pub version: u32,
}

pub(super) enum News {
    Nothing,
    /// The status may have changed.
    Notes,
    /// So may the status.
    Head(Box<Head>),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Authority {
    Leader,
    /// For a change that no ruling depends on. It leaves the leader's stamp and draft alone.
    Anyone,
}

#[derive(Debug, thiserror::Error)]
#[error("another process has written the history first, so this change is dropped")]
pub(super) struct Overtaken;
