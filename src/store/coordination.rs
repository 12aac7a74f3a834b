//! All that a history needs from a place where other processes write it too.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;

use super::{Head, commit::Commit, failover::ReachedServer};

pub(super) trait Coordination {
    /// Joins the nodes that audit this repository. Fails if they audit it on other terms.
    fn join(&self, terms: Terms) -> Result<()>;

    /// Fails where [`Self::join`] would, and changes nothing.
    fn check_the_terms(&self, terms: &Terms) -> Result<()>;

    /// Why this process must sign nothing, if there is such a reason.
    fn objection(&self) -> Option<String>;

    fn server(&self) -> Result<ReachedServer>;

    /// Whether a node has seen a commit under this key that the database lacks.
    fn has_lost_a_commit_of(&self, key: &str) -> Result<bool>;

    /// Reads what other processes have written. If that includes a new head, the caller must show it to readers.
    fn news(&self) -> Result<News>;

    /// Whether a later head is known to exist, which this process is still copying or cannot take in.
    fn is_behind(&self) -> bool;

    /// The revision of the history as this process has last read it. Every write changes the revision.
    fn revision(&self) -> Option<(i64, i64)>;

    /// Takes the right to write, if the leases name this node as the leader. Returns the head as it is from then on.
    /// The caller must show that head to readers, even if the right has already been lost again.
    fn claim(&self) -> Result<Head>;

    /// The error says why this process may not write. Only a write can tell for sure that it may.
    fn check_the_claim(&self) -> Result<()>;

    /// Whether writes fail only because another process has written.
    fn was_taken_over(&self) -> bool;

    /// Fails with [`Overtaken`] if another head has come since.
    fn commit_as(&self, authority: Authority, commit: Commit) -> Result<()>;

    /// Makes sure that this node has a copy of each `served` page. If `useful` is given, the copies of pages below
    /// `next_page` that are in neither set are dropped.
    fn keep_pages(&self, next_page: u64, served: HashSet<u64>, useful: Option<&HashSet<u64>>) -> Result<()>;

    fn copies_of_pages(&self) -> usize;

    fn forget_the_copy(&self, page: u64);
}

/// What all nodes must agree on to be one auditor of a repository.
#[derive(Clone)]
pub struct Terms {
    pub key: String,
    /// The policy's values, by the names of their settings. A default is left out, so that a new version of the auditor
    /// can add a setting and still agree with older nodes.
    pub policy: BTreeMap<&'static str, String>,
    /// Terms with a higher version replace those with a lower one.
    pub version: u32,
}

pub(super) enum News {
    Nothing,
    /// Only records outside a commit were written, so the status may have changed.
    Notes,
    /// There is a new head, and the status may have changed too.
    Head(Box<Head>),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Authority {
    Leader,
    /// Any process may commit a change that no ruling depends on. Such a commit leaves the leader's stamp and draft
    /// alone.
    Anyone,
}

#[derive(Debug, thiserror::Error)]
#[error("another process has written the history first, so this change is dropped")]
pub(super) struct Overtaken;
