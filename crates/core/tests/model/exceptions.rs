//! The counter-examples that no auditor can rule out, because metadata does not name its epoch.
//!
//! Each has a line in docs/security.md, and there are no others. None excuses a breach of property 1.

use super::{
    documents::{Names, Root, Snapshot, Timestamp},
    memory::Pass,
    repository::{Content, Release, Repository},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Exception {
    HiddenRoot,
    OldTakenForNew,
    ReusedVersions,
    SwappedSnapshot,
    MissedChangeOfShape,
}

impl Exception {
    pub const ALL: [Self; 5] = [
        Self::HiddenRoot,
        Self::OldTakenForNew,
        Self::ReusedVersions,
        Self::SwappedSnapshot,
        Self::MissedChangeOfShape,
    ];
}

/// The release that made this timestamp's body, if one did.
fn release_of(repository: &Repository, timestamp: Timestamp) -> Option<&Release> {
    Some(&repository.releases[timestamp.release? as usize])
}

/// Whether a client with this root could take the release. Where timestamp keys are what was revoked, that includes
/// a client that goes by the tree and never reads the snapshot.
fn is_acceptable(release: &Release, root: Root, revoked_timestamp_keys: bool) -> bool {
    let tree_is_enough = revoked_timestamp_keys && release.shape.has_a_tree();
    release.is_accepted_by(root) || (tree_is_enough && root.timestamp.accepts(release.timestamp.signers))
}

/// A release follows a revocation that is hidden from the auditor, whose `root` accepts the release all the same.
pub fn hidden_root(repository: &Repository, root: Root, timestamp: Timestamp) -> bool {
    release_of(repository, timestamp).is_some_and(|release| {
        let of_timestamp_keys = repository.revokes_timestamp_keys(root.version, release.root);
        let is_hidden = of_timestamp_keys || repository.revokes_snapshot_keys(root.version, release.root);
        let fits_any_snapshot = matches!(timestamp.snapshot, Names::ByVersion(_));
        is_hidden && (fits_any_snapshot || is_acceptable(release, root, of_timestamp_keys))
    })
}

pub fn is_before_a_revocation(repository: &Repository, root: Root, timestamp: Timestamp) -> bool {
    release_of(repository, timestamp).is_some_and(|old| {
        repository.revokes_timestamp_keys(old.root, root.version)
            || repository.revokes_snapshot_keys(old.root, root.version)
    })
}

/// A release from before a revocation is served as current after it. Its keys have stayed, and neither it nor
/// anything later that root still accepts had passed.
pub fn old_taken_for_new(repository: &Repository, root: Root, pass: &Pass, passed: &[Release]) -> bool {
    let old_timestamp = release_of(repository, pass.timestamp).is_some_and(|old| {
        let outdates_it = |it: &Release| {
            it.timestamp.release >= old.timestamp.release && root.timestamp.accepts(it.timestamp.signers)
        };
        is_before_a_revocation(repository, root, pass.timestamp) && !passed.iter().any(outdates_it)
    });
    let old_snapshot = pass.snapshot.is_some_and(|old| {
        let Some(made_by) = old.release.map(|place| &repository.releases[place as usize]) else {
            return false;
        };
        let outdates_it = |it: &Release| {
            !it.shape.is_a_tree_alone()
                && it.snapshot.release >= old.release
                && root.snapshot.accepts(it.snapshot.signers)
        };
        repository.revokes_snapshot_keys(made_by.root, root.version) && !passed.iter().any(outdates_it)
    });
    pass.was_served_as_current && (old_timestamp || old_snapshot)
}

/// A release that `counts` started the versions again, and `root` accepts metadata from before it too.
pub fn reused_versions(repository: &Repository, root: Root, counts: impl Fn(&Release) -> bool) -> bool {
    repository.releases.iter().enumerate().any(|(place, release)| {
        if release.content != Content::FallAndRenumber || !counts(release) {
            return false;
        }
        let before = &repository.releases[..place];
        // The timestamp and the snapshot that root accepts need not be of one release.
        let accepts_a_snapshot =
            before.iter().any(|it| !it.shape.is_a_tree_alone() && root.snapshot.accepts(it.snapshot.signers));
        before.iter().any(|earlier| {
            is_acceptable(earlier, root, repository.revokes_timestamp_keys(earlier.root, release.root))
                || (accepts_a_snapshot && root.timestamp.accepts(earlier.timestamp.signers))
        })
    })
}

/// The same, under any root from the revocation up to the release.
pub fn reused_versions_after_the_revocation(repository: &Repository) -> bool {
    repository.roots.iter().any(|&root| {
        reused_versions(repository, root, |release| {
            root.version <= release.root
                && !repository.revokes_timestamp_keys(root.version, release.root)
                && !repository.revokes_snapshot_keys(root.version, release.root)
        })
    })
}

/// A timestamp names its snapshot by version alone, and is served with another epoch's snapshot of that version,
/// which `root` accepts.
pub fn swapped_snapshot(
    repository: &Repository,
    root: Root,
    timestamp: Timestamp,
    served: Option<Snapshot>,
) -> bool {
    match (release_of(repository, timestamp), served) {
        (Some(release), Some(served)) => {
            matches!(timestamp.snapshot, Names::ByVersion(_))
                && served.release.is_some()
                && served != release.snapshot
                && root.snapshot.accepts(served.signers)
        }
        _ => false,
    }
}

/// The repository recovered by revoking snapshot keys alone, and has had a tree too. One of the two releases around
/// the revocation has not passed, so the auditor cannot know that it took effect.
pub fn missed_change_of_shape(repository: &Repository, passed: &[Release]) -> bool {
    let has_passed =
        |release: &Release| passed.iter().any(|it| it.timestamp.release == release.timestamp.release);
    let releases = &repository.releases;
    (1..releases.len()).any(|place| {
        let before = &releases[place - 1];
        let after = &releases[place];
        let recovers = after.falls() && !repository.revokes_timestamp_keys(before.root, after.root);
        let missed_the_plain_one =
            !has_passed(before) && releases[..place].iter().any(|it| it.shape.has_a_tree());
        let missed_the_snapshot =
            !has_passed(after) && releases[place..].iter().any(|it| it.shape.is_a_tree_alone());
        recovers && (missed_the_plain_one || missed_the_snapshot)
    })
}

/// The plain release before a revocation of snapshot keys passes only after it, and the auditor last knew a tree.
pub fn late_change_of_shape(repository: &Repository, root: Root, last: Timestamp, next: Timestamp) -> bool {
    last.tree.is_some()
        && next.tree.is_none()
        && release_of(repository, next)
            .is_some_and(|it| repository.revokes_snapshot_keys(it.root, root.version))
}
