//! The two sides of a round that do I/O. The exhaustive check puts a small world behind them.

use std::{ops::Range, time::Duration};

use anyhow::Result;

use crate::{
    audit::{
        Authentic, Cleared, Conviction, FallenLeaf, Findings, Judge, PeerOffers, Rebuilt, Revision, Sighting,
        SignedSnapshot, TimestampSource, Trust,
    },
    digest::Digest,
    fault::Checked,
    remote::RootFile,
    tuf::{Root, Verified},
};

/// The timestamp whose files are wanted.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub timestamp: &'a Authentic,
    pub source: TimestampSource,
    pub trust: Trust<'a>,
}

/// Downloads, verifies and rebuilds. It decides no verdict.
pub trait Gather {
    /// What is kept of one timestamp's files, to store them or to prove a violation with them.
    type Material;

    /// The time since the poll began.
    fn elapsed(&self) -> Duration;

    /// The root after `root`, or None at the end of the chain. `count` is its position among the new roots of this
    /// poll, from 1.
    fn next_root(&self, root: &Verified<Root>, count: u64) -> Checked<Option<RootFile>>;
    /// The roots that lead up to this one, oldest first, as far back as they are there. An outage is an error.
    fn earlier_roots(&self, root: &Verified<Root>) -> Checked<Vec<Verified<Root>>>;
    /// The valid roots with this one's version that differ from it, on any mirror.
    fn twins_of(&self, root: &Verified<Root>, previous: Option<&Root>) -> Vec<RootFile>;
    /// The current timestamp of each mirror that has an authentic one. It fails if no mirror has.
    fn timestamps(&self, trust: Trust) -> Checked<Vec<Authentic>>;
    fn timestamps_of_peers(&self, trust: Trust) -> Result<PeerOffers>;
    /// The timestamp in `N.timestamp.json`, or None if that file is missing or not authentic.
    fn old_timestamp(&self, version: u64, trust: Trust) -> Checked<Option<Authentic>>;

    fn new_material(&self) -> Self::Material;
    // These answer the judge's needs. The fields of `Case` say what each means.
    fn snapshot(&self, subject: Subject, material: &mut Self::Material) -> Checked<SignedSnapshot>;
    fn leaves(&self, subject: Subject, material: &mut Self::Material) -> Result<Checked<Rebuilt>>;
    fn fallen_leaves(&self, subject: Subject, material: &mut Self::Material) -> Result<Vec<FallenLeaf>>;
    fn merkle_files(&self, subject: Subject, material: &mut Self::Material) -> Result<Checked<()>>;
}

/// Remembers, and makes the judge's rulings durable. It decides nothing.
pub trait Memory {
    type Material;

    /// A judge that sees the history as of the last commit.
    fn judge(&self) -> Judge<'_>;
    fn sighting(&self, timestamp: Digest) -> Result<Option<Sighting>>;
    /// A timestamp that is on record, unless the present root rejects it.
    fn seen_timestamp(&self, timestamp: Digest) -> Result<Option<Authentic>>;
    /// The digest of the timestamp with this version that passed, or else of the first that was seen. While a reset is
    /// pending, this looks in the epoch to come, where versions may start again.
    fn holder_of(&self, version: u64) -> Result<Option<Digest>>;
    /// Which of these versions were refused in the present epoch. Earlier epochs do not matter, since the answer is
    /// used only while the history continues.
    fn refused_versions(&self, versions: Range<u64>) -> Result<Vec<u64>>;
    fn epoch_of_snapshot(&self, snapshot: Digest) -> Result<Option<u64>>;
    /// The root before the present one. None if the present root is the one that seeded the history.
    fn previous_root(&self) -> Result<Option<Verified<Root>>>;
    /// The root that the operator gave in the settings, which the history must reach.
    fn given_root(&self) -> Option<&RootFile>;
    fn has_refused_root(&self, root: Digest) -> Result<bool>;

    fn take_root(&mut self, root: RootFile, revision: Revision) -> Result<()>;
    fn revise(&mut self, revision: Revision) -> Result<()>;
    fn refuse_root(&mut self, twin: RootFile, findings: &Findings) -> Result<()>;
    fn note(&mut self, timestamp: &Authentic, sighting: &Sighting) -> Result<()>;
    /// Commits a timestamp that has passed, and counter-signs it if the ruling allows that.
    fn pass(&mut self, cleared: &Cleared, material: Self::Material) -> Result<()>;
    fn refuse(&mut self, conviction: &Conviction, material: Self::Material) -> Result<()>;
}
