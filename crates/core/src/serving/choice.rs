//! Which signed release clients get, and under which root.

use jiff::{SignedDuration, Timestamp};

use super::{HeldRoot, Release, Serving};
use crate::{
    digest::Digest,
    quorum::Quorum,
    tuf::{Delegate, Root},
};

/// How long clients stay on a release that works, while the next one lacks files or signatures.
const GRACE: SignedDuration = SignedDuration::from_secs(10);

/// The node's newest root, and its settings.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub root: &'a Root,
    pub deep: bool,
    pub keeps_targets: bool,
    /// The quorum of other auditors, if any, that must also sign a timestamp before clients get it.
    pub quorum: Option<&'a Quorum>,
}

impl Setup<'_> {
    /// Whether a client with this root would accept the release, as far as signatures go. Expiry is ignored, since it
    /// is no reason to go back to an older release.
    pub fn is_usable(&self, release: &Release) -> bool {
        let snapshot_fits = match &release.snapshot {
            Some(snapshot) => snapshot.signed.fits_the_keys_of(self.root),
            // Store format 1 kept no snapshot file beside a tree. If such a release names a snapshot, its keys cannot
            // be checked, so it does not count as usable.
            None => release.snapshot_sha256.is_none(),
        };
        let verified_against = release.roles.as_ref().and_then(|roles| roles.top_level);
        let targets_fit = !self.deep
            || verified_against.is_none_or(|keys| keys == Delegate::top_level(self.root).identity());
        snapshot_fits && targets_fit && release.meets_the_threshold(self.root)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    Usual,
    /// Clients have only just begun to wait, and what is lacking may come at any moment.
    Urgent,
}

impl Serving {
    /// Picks the release that clients get, and lets a held root out when it is due. `current` is the digest of the
    /// timestamp that the repository serves, if this auditor has signed it.
    pub(super) fn choose(&mut self, setup: &Setup, current: Option<Digest>, now: Timestamp) {
        let best = self.best(setup, current, now);
        let is_usable = best.is_some_and(|release| setup.is_usable(release));
        let best_is_valid = best.is_some_and(|release| release.meets_the_threshold(setup.root));
        let chosen = best.map(|release| release.timestamp_sha256);
        let has_moved_on = chosen != self.chosen().map(|release| release.timestamp_sha256);
        self.move_to(chosen);
        if best_is_valid {
            self.drop_those_before_the_chosen();
        }

        let is_behind =
            self.newest().is_some_and(|newest| !is_usable || chosen != Some(newest.timestamp_sha256));
        self.behind_since = match self.behind_since {
            _ if !is_behind => None,
            Some(since) if !(is_usable && has_moved_on) => Some(since),
            _ => Some(now),
        };
        // A new root may not accept the served release, so it is held back briefly to go out with the next release.
        let holds_the_root = is_behind && chosen.is_some() && !has_moved_on && self.may_hold_the_root(now);
        if !holds_the_root && let Some(held) = self.held_root.take() {
            self.root_version = held.version;
            self.consistent = held.consistent;
        }
    }

    pub(super) fn hold_a_new_root(&mut self, root: &Root, now: Timestamp) {
        if root.version() > self.root_version {
            let since = self.held_root.map_or(now, |held| held.since);
            self.held_root =
                Some(HeldRoot { version: root.version(), consistent: root.naming.consistent, since });
        }
    }

    /// The version of the last root that clients get, and whether it has consistent snapshots. A new root may revoke a
    /// stolen key, so a held root goes out as soon as `GRACE` has passed, however long a poll takes.
    pub fn last_root(&self, now: Timestamp) -> (u64, bool) {
        match self.held_root {
            Some(held) if !is_recent(held.since, now) => (held.version, held.consistent),
            _ => (self.root_version, self.consistent),
        }
    }

    fn may_hold_the_root(&self, now: Timestamp) -> bool {
        self.held_root.is_some_and(|held| is_recent(held.since, now)) && !self.is_overdue(now)
    }

    fn best(&self, setup: &Setup, current: Option<Digest>, now: Timestamp) -> Option<&Release> {
        let is_allowed = |release: &&Release| {
            self.has_the_quorum(release, setup.quorum)
                && (!setup.deep || self.has_its_roles(release, current, now))
                && (!setup.keeps_targets || self.has_its_targets(release, current, now))
        };
        let allowed = || self.candidates.iter().filter(is_allowed);
        if let Some(usable) = allowed().rfind(|release| setup.is_usable(release)) {
            return Some(usable);
        }
        // No allowed release is usable under the newest root. While that root is held back, clients get the one before
        // it, under which the chosen release may still be fine.
        if self.may_hold_the_root(now)
            && let Some(chosen) = self.chosen().filter(is_allowed)
        {
            return Some(chosen);
        }
        allowed().next_back()
    }

    /// Whether clients may move on to `release`, as far as its role files go. With `deep`, they move on once those are
    /// stored. One publisher's bad file must not stop everyone's updates, so a release with new failures is allowed
    /// after `GRACE`. That does not hold for a release that the repository has left behind, whose files may never come.
    fn has_its_roles(&self, release: &Release, current: Option<Digest>, now: Timestamp) -> bool {
        let Some(chosen) = self.chosen() else { return true };
        match (&chosen.roles, &release.roles) {
            // Until the first deep audit ends, clients stay on the chosen release. Otherwise, if releases came faster
            // than that audit, the audited release would be dropped before it got its files.
            (None, None) => release.timestamp_sha256 == chosen.timestamp_sha256,
            (None, Some(_)) => true,
            (Some(_), None) => false,
            (Some(served), Some(next)) if next.failures.is_none() || next.failures == served.failures => true,
            (Some(_), Some(_)) => current == Some(release.timestamp_sha256) && self.is_overdue(now),
        }
    }

    /// Whether clients may move on to `release`, as far as its kept targets go. They wait for those to be stored, but a
    /// download may take any time, so the repository's current release is allowed after `GRACE`.
    fn has_its_targets(&self, release: &Release, current: Option<Digest>, now: Timestamp) -> bool {
        let failures_of =
            |release: &Release| self.kept.get(&release.targets_to_keep()?.fingerprint()).copied();
        match (failures_of(release), self.chosen()) {
            (_, Some(chosen)) if chosen.timestamp_sha256 == release.timestamp_sha256 => true,
            (Some(None), _) | (Some(Some(_)), None) => true,
            (Some(failures), Some(chosen)) if Some(failures) == failures_of(chosen) => true,
            _ => current == Some(release.timestamp_sha256) && self.is_overdue(now),
        }
    }

    fn move_to(&mut self, timestamp: Option<Digest>) {
        let outgoing = self.chosen().cloned();
        self.chosen = timestamp;
        if outgoing.is_some()
            && outgoing.as_ref().map(Release::contents) != self.chosen().map(Release::contents)
        {
            self.before = outgoing;
        }
    }

    /// Once a client may have trusted the chosen timestamp, none that is older may follow it.
    fn drop_those_before_the_chosen(&mut self) {
        let place = self.candidates.iter().position(|release| Some(release.timestamp_sha256) == self.chosen);
        self.candidates.drain(..place.unwrap_or(0));
    }

    fn is_overdue(&self, now: Timestamp) -> bool {
        self.behind_since.is_some_and(|since| !is_recent(since, now))
    }

    pub fn pace(&self, now: Timestamp) -> Pace {
        match (self.behind_since, self.newest()) {
            (Some(since), Some(newest)) if is_recent(since, now) || is_recent(newest.signed_at, now) => {
                Pace::Urgent
            }
            _ => Pace::Usual,
        }
    }
}

/// Whether `time` is within `GRACE` of `now`. Either direction counts, so that a clock that is set far back ends a wait
/// and does not lengthen it.
fn is_recent(time: Timestamp, now: Timestamp) -> bool {
    now.duration_since(time).abs() < GRACE
}
