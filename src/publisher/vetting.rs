//! Puts a new release before the auditor's judge, once for each release that an auditor may have passed last.

use anyhow::{Result, bail, ensure};
use tuf_auditor_core::{
    audit::{Comparison, Findings, Forecast, Outlook, SignedSnapshot, Violation},
    digest::Digest,
    tuf::{FileName, Timestamp},
};

use super::{
    archive::Archive,
    earlier::{Earlier, EarlierLeaves, Past},
    leaves::GivenLeaves,
};

/// The leaves of the new release, in either kind of tree.
pub(super) trait NewTree {
    fn compare(&mut self, old: &EarlierLeaves, comparison: Comparison, past: &Past) -> Result<Comparison>;
}

pub(super) struct Vetting<'a> {
    pub past: &'a Past<'a>,
    pub forecast: Forecast<'a>,
    pub staged: &'a mut dyn NewTree,
}

/// Whether the new tree differs from the one that was published last.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum TreeChange {
    New,
    /// The same tree was published before, but the directory may lack its files.
    Unchanged,
    AlreadyHere,
}

impl Vetting<'_> {
    pub fn run(mut self) -> Result<TreeChange> {
        self.is_bound_by(None, self.forecast.no_changes())?;
        let mut tree_change = TreeChange::New;
        let mut floors = Vec::new();
        for archive in self.past.archives.clone() {
            for (place, release) in self.past.recent(archive)?.into_iter().enumerate() {
                if !self.check_all_but_the_leaves(&release)? {
                    continue;
                }
                if release.timestamp().snapshot().is_none() {
                    self.check_the_numbers(archive, &release)?;
                }
                if self.sorted_root().is_none() {
                    self.check_the_leaves(&release, place == 0)?;
                    if release.timestamp().merkle_root() == self.forecast.timestamp.merkle_root() {
                        tree_change = TreeChange::Unchanged;
                    }
                } else if self.is_the_same_tree(&release) {
                    let is_here = archive.is_local() && self.has_whole_files()?;
                    tree_change = if is_here { TreeChange::AlreadyHere } else { TreeChange::Unchanged };
                } else {
                    self.check_the_leaves(&release, place == 0)?;
                }
                floors.push(release);
            }
        }
        // With `--after`, the served metadata shows which releases have reached anyone, so there is no need to guess
        // that from the snapshots in the directory.
        if tree_change == TreeChange::New && self.past.archives.iter().all(|archive| archive.is_local()) {
            self.check_against_the_snapshot_before(&floors)?;
        }
        if tree_change != TreeChange::AlreadyHere && self.sorted_root().is_some() {
            self.check_against_the_ledger()?;
        }
        Ok(tree_change)
    }

    /// The new tree's root, if it is a sorted tree. Only that kind has a number in the names of its files, which no
    /// other tree may use again.
    fn sorted_root(&self) -> Option<Digest> {
        self.forecast.timestamp.sorted_root()
    }

    /// Fails unless an auditor that last passed `earlier` would sign the new release. True if `earlier` is a floor that
    /// the new release must not fall below, and false if the new release opens an epoch.
    fn is_bound_by(&self, earlier: Option<&Earlier>, changes: Comparison) -> Result<bool> {
        match self.forecast.after(earlier.map(|it| &it.precedent), changes) {
            Outlook::Continues => Ok(true),
            Outlook::Opens => Ok(false),
            Outlook::Refused(findings) => Err(rollback(&findings)),
            Outlook::NotSigned(problem) => bail!("an auditor would not sign this release: {problem}"),
        }
    }

    /// Judges the new release against `earlier` as if no leaf had changed, and refuses to use its tree's number for
    /// other leaves. Says whether `earlier` is a floor for the new release.
    fn check_all_but_the_leaves(&self, earlier: &Earlier) -> Result<bool> {
        let is_a_floor = self.is_bound_by(Some(earlier), self.forecast.no_changes())?;
        let has_other_leaves =
            earlier.timestamp().sorted_root().zip(self.sorted_root()).is_some_and(|(old, new)| old != new);
        if is_a_floor && has_other_leaves && earlier.naming.consistent && self.has_the_same_files(earlier) {
            return Err(self.number_in_use());
        }
        Ok(is_a_floor)
    }

    fn check_the_leaves(&mut self, earlier: &Earlier, is_the_newest: bool) -> Result<()> {
        let Some(leaves) = self.past.leaves_of(earlier)? else {
            // A repository may prune the snapshots of its older plain releases.
            ensure!(!is_the_newest && earlier.timestamp().is_plain(), self.past.missing_leaves(earlier));
            return Ok(());
        };
        let changes = self.staged.compare(&leaves, self.forecast.no_changes(), self.past)?;
        self.is_bound_by(Some(earlier), changes).map(drop)
    }

    /// Checks the snapshot's version, and with it the tree's number, after a release that was made from a listing. Such
    /// a release names no snapshot and numbers its tree by its own timestamp, so the releases before it still set the
    /// floor for both.
    fn check_the_numbers(&self, archive: &dyn Archive, listing: &Earlier) -> Result<()> {
        let Some(version) = self.forecast.snapshot.as_ref().map(SignedSnapshot::version) else {
            return Ok(());
        };
        // A listing's timestamp version is above every number used before it, so a higher snapshot version is safe.
        if version > listing.timestamp().version() {
            return Ok(());
        }
        let is_a_floor = |it: &Timestamp| {
            let is_the_tools_own = it.is_plain() && it.tree_version() == version;
            it.snapshot().is_some() && it.version() < listing.timestamp().version() && !is_the_tools_own
        };
        let Some(floor) = self.past.last(archive, is_a_floor)? else {
            bail!(
                "a rollback cannot be ruled out: the last release was a listing, and no snapshot before it is on \
                 record; give the snapshot a version above {}",
                listing.timestamp().version()
            );
        };
        let last_tree = self.past.last(archive, |it| is_a_floor(it) && !it.is_plain())?;
        let namesake = match archive.timestamp(&FileName::old_timestamp(version))? {
            Some(timestamp) if timestamp.snapshot().is_none() => self.past.release_of(timestamp, archive)?,
            _ => None,
        };
        [Some(floor), last_tree, namesake]
            .iter()
            .flatten()
            .try_for_each(|it| self.check_all_but_the_leaves(it).map(drop))
    }

    /// Refuses a tree number that the ledger shows was used for other leaves in this epoch. The timestamps alone may
    /// not show that, since the repository's own tool may have overwritten the one that named the tree.
    fn check_against_the_ledger(&self) -> Result<()> {
        let directory = self.past.directory;
        let number = self.forecast.timestamp.tree_version();
        let is_of_this_epoch =
            directory.ledger.root_of_tree(number).is_some_and(|root| root >= directory.epoch);
        if is_of_this_epoch
            && directory.root.naming.consistent
            && self.root_of_the_listing_here()?.is_some_and(|root| Some(root) != self.sorted_root())
        {
            return Err(self.number_in_use());
        }
        Ok(())
    }

    /// Compares the new leaves with the previous snapshot in the directory, unless one of `floors` covers it. Most
    /// tools keep no earlier timestamp, so the judge cannot start from their last release, but its snapshot may still
    /// be there.
    fn check_against_the_snapshot_before(&mut self, floors: &[Earlier]) -> Result<()> {
        let Some(version) = self.forecast.snapshot.as_ref().map(SignedSnapshot::version) else {
            return Ok(());
        };
        let directory = self.past.directory;
        let Some(before) = directory.snapshot_before(version)? else { return Ok(()) };
        let previous = before.header.version;
        let mut checked = floors.iter().filter(|it| !self.names_the_same_snapshot(it));
        let the_tool_writes_timestamps = floors.iter().any(|it| it.timestamp().is_plain());
        if checked.any(|it| !the_tool_writes_timestamps || it.timestamp().tree_version() >= previous) {
            return Ok(());
        }
        let mut changes = self.staged.compare(
            &EarlierLeaves::Listed(GivenLeaves::Snapshot(before), None),
            self.forecast.no_changes(),
            self.past,
        )?;
        if version < previous {
            changes.convict(Violation::SnapshotRollback { previous, found: version });
        }
        ensure!(
            changes.violations.total() == 0,
            "{}. If snapshot {previous} was never served, show what is with --after",
            rollback(&changes.violations)
        );
        Ok(())
    }

    fn root_of_the_listing_here(&self) -> Result<Option<Digest>> {
        let directory = self.past.directory;
        let listing =
            directory.listing(&directory.root.naming.listing(self.forecast.timestamp.tree_version()))?;
        Ok(listing.map(|listing| listing.root()).transpose()?.flatten())
    }

    /// Whether the directory has every file of the new tree. A tree's listing is written after its Merkle files, so the
    /// right listing shows that they are complete, unless another tree has begun to overwrite them.
    fn has_whole_files(&self) -> Result<bool> {
        Ok(self.past.directory.ledger.unfinished.is_empty()
            && self.root_of_the_listing_here()? == self.sorted_root())
    }

    fn names_the_same_snapshot(&self, earlier: &Earlier) -> bool {
        let old = earlier.precedent.snapshot.as_ref();
        let new = self.forecast.snapshot.as_ref();
        old.zip(new).is_some_and(|(old, new)| old.digest() == new.digest())
    }

    fn has_the_same_files(&self, earlier: &Earlier) -> bool {
        let new = self.past.directory.root.naming.listing(self.forecast.timestamp.tree_version());
        earlier.naming.listing(earlier.timestamp().tree_version()).name == new.name
    }

    fn is_the_same_tree(&self, earlier: &Earlier) -> bool {
        earlier.timestamp().sorted_root() == self.sorted_root() && self.has_the_same_files(earlier)
    }

    fn number_in_use(&self) -> anyhow::Error {
        let timestamp = self.forecast.timestamp;
        anyhow::anyhow!(
            "tree {} is already published with other leaves; give the snapshot a new version, and after a listing one \
             of at least {}",
            timestamp.tree_version(),
            timestamp.version()
        )
    }
}

fn rollback(findings: &Findings) -> anyhow::Error {
    anyhow::anyhow!(
        "refusing to publish a rollback: {} ({} in all); versions can fall and roles can go only after the timestamp \
         key is rotated",
        findings.listed.first().map_or("", |first| &first.message),
        findings.total()
    )
}
