//! All that can change what clients get.

use jiff::Timestamp;

use super::{KeptSoFar, Release, Serving, Setup, StoredSnapshot, VerifiedRoles};
use crate::{
    audit::{Authentic, Cleared, SignedSnapshot, Source},
    digest::Digest,
    prefix::Link,
    quorum::{Tally, Voucher},
    tuf::{Fingerprint, KeySet, Signature},
};

const MOST_CANDIDATES: usize = 8;

#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a poll makes a handful")]
pub enum Event<'a> {
    /// The node has taken the root of the [`Setup`].
    NewRoot,
    /// With the timestamp's text, which has the counter-signature.
    Signed(Audited<'a>, String),
    /// The judge has refused this timestamp. If an earlier epoch has signed it, that signature is withdrawn.
    Refused(Digest),
    /// The repository serves the last signed timestamp. `own` is its counter-signature under the present root.
    Shown { current: &'a Authentic, own: Signature },
    /// Other auditors were asked. `vouchers` are those whose signatures count, all at this time. An
    /// earlier signature outlasts an outage, but not its auditor's word that the release is outdated.
    Answered {
        timestamp: Digest,
        signatures: Vec<(Fingerprint, String)>,
        vouchers: KeySet,
        outdated_by: KeySet,
    },
    /// An auditor of the quorum has proved this timestamp a violation, which the node's own history does not show.
    Disproved(Digest),
    /// A checkpoint by this auditor names this root. An older checkpoint cannot take that back.
    AuditorHasRoot { key: Fingerprint, version: u64 },
    /// A deep audit has stored these files.
    RolesVerified(VerifiedRoles),
    /// The node has tried to store the targets of its releases.
    TargetsKept(KeptSoFar),
    /// Another copy of the last passed snapshot was stored.
    SnapshotCopied(StoredSnapshot),
    /// A step of a poll has ended. `current` is the timestamp that the repository serves, if it is signed.
    Polled { current: Option<Digest> },
}

impl Event<'_> {
    /// What the quorum has said about the candidate at this place.
    pub fn of_a_tally(tally: &Tally, place: usize) -> Self {
        let timestamp = tally.timestamp(place).digest();
        if tally.disproof(place).is_some() {
            return Self::Disproved(timestamp);
        }
        let signatures = tally.vouchers(place).map(|voucher| (voucher.key, voucher.sig.clone())).collect();
        Self::Answered {
            timestamp,
            signatures,
            vouchers: Voucher::keys(tally.vouchers(place)),
            outdated_by: tally.outdated_by(place).clone(),
        }
    }
}

/// A timestamp that has passed, and what the store has of its release.
#[derive(Clone)]
pub struct Audited<'a> {
    pub cleared: &'a Cleared,
    /// The root of its leaves.
    pub tree: Option<Digest>,
    pub tiles: Option<Link>,
    pub snapshot: Option<StoredSnapshot>,
    /// Of the last deep audit, whichever release that was for.
    pub last_roles: Option<VerifiedRoles>,
}

impl Serving {
    pub fn step(&mut self, event: Event, setup: &Setup, now: Timestamp) {
        self.hold_a_new_root(setup.root, now);
        self.auditors_ahead.retain(|_, theirs| *theirs > setup.root.version());
        match event {
            Event::NewRoot => {}

            Event::Signed(audited, text) => {
                let source = audited.cleared.source();
                let current = audited.cleared.timestamp().digest();
                self.add(audited, text, now);
                // Clients do not follow a catch-up through the old releases.
                if source == Source::Mirror {
                    self.choose(setup, Some(current), now);
                }
            }
            Event::Refused(timestamp) => {
                self.candidates.retain(|release| release.timestamp_sha256 != timestamp);
                // Whoever learns of the refusal gets the last good release, or none if it was this very one.
                self.choose(setup, None, now);
            }
            Event::Shown { current, own } => {
                let Some(release) = self.candidate(current.digest()) else { return };
                let text_before = release.timestamp.clone();
                release.take_the_signatures_of(current, own, setup.root);
                // New labels and the root that gives them go out together.
                if release.timestamp != text_before {
                    self.choose(setup, Some(current.digest()), now);
                }
            }
            Event::Answered { timestamp, signatures, vouchers, outdated_by } => {
                let is_the_quorum =
                    setup.quorum.is_some_and(|quorum| self.is_vouched_for_by(&vouchers, quorum));
                let Some(release) = self.candidate(timestamp) else { return };
                release.add_signatures(signatures, setup.root);
                if is_the_quorum {
                    release.vouchers = vouchers;
                }
                release.vouchers.retain(|key| !outdated_by.contains(key));
            }
            Event::Disproved(timestamp) => {
                let Some(release) = self.candidate(timestamp) else { return };
                release.is_disproved = true;
            }
            Event::AuditorHasRoot { key, version } => {
                if version > setup.root.version() {
                    let theirs = self.auditors_ahead.entry(key).or_default();
                    *theirs = version.max(*theirs);
                }
            }
            Event::RolesVerified(roles) => self.attach_roles(&roles),
            Event::TargetsKept(kept) => self.kept = kept,
            Event::SnapshotCopied(snapshot) => {
                if let Some(newest) = self.candidates.last_mut()
                    && newest.snapshot_sha256 == Some(snapshot.signed.digest())
                {
                    newest.snapshot = Some(snapshot);
                }
            }
            Event::Polled { current } => {
                if current.is_some() && std::mem::take(&mut self.awaits_a_good_poll) {
                    // Clients may have had later ones than those before it.
                    self.candidates.retain(|release| Some(release.timestamp_sha256) == current);
                }
                self.choose(setup, current, now);
            }
        }
        self.has_a_revoked_snapshot = self.chosen().is_some_and(|it| it.has_a_revoked_snapshot(setup.root));
    }

    fn candidate(&mut self, timestamp: Digest) -> Option<&mut Release> {
        self.candidates.iter_mut().find(|release| release.timestamp_sha256 == timestamp)
    }

    /// A timestamp that is signed again replaces its earlier release.
    fn add(&mut self, audited: Audited, text: String, now: Timestamp) {
        let Audited { cleared, tree, tiles, snapshot, last_roles } = audited;
        let timestamp = cleared.timestamp();
        let epoch = cleared.history().last_passed.map_or(0, |last| last.epoch);
        self.has_named_loosely |= timestamp.names_snapshot_loosely();
        self.candidates.retain(|other| other.timestamp_sha256 != timestamp.digest());
        self.candidates.push(Release {
            timestamp_version: timestamp.version(),
            timestamp_sha256: timestamp.digest(),
            timestamp: text,
            signed_at: now,
            tree,
            tiles,
            epoch,
            snapshot_sha256: cleared.passed().snapshot.as_ref().map(SignedSnapshot::digest),
            snapshot,
            roles: last_roles.filter(|roles| (roles.tree, roles.epoch) == (tree, epoch)),
            vouchers: KeySet::new(),
            is_disproved: false,
        });
        if self.candidates.len() > MOST_CANDIDATES {
            // The oldest that waits stays, or an auditor that lags by more than this would never match any.
            let is_waiting = |&place: &usize| Some(self.candidates[place].timestamp_sha256) != self.chosen;
            if let Some(second_oldest) = (0..self.candidates.len()).filter(is_waiting).nth(1) {
                self.candidates.remove(second_oldest);
            }
        }
    }

    /// A release keeps the files that it has, if a new root only makes its top-level role fail.
    fn attach_roles(&mut self, roles: &VerifiedRoles) {
        for release in
            self.candidates.iter_mut().filter(|it| (it.tree, it.epoch) == (roles.tree, roles.epoch))
        {
            if roles.top_level.is_some() || release.roles.as_ref().is_none_or(|it| it.top_level.is_none()) {
                release.roles = Some(roles.clone());
            }
        }
        // The next deep audit is of the newest release. Those that it passes over can never be served, and would push
        // that one out if many follow it.
        if let Some(chosen) = self.chosen().map(|chosen| chosen.timestamp_sha256) {
            let kept = [Some(chosen), self.newest().map(|newest| newest.timestamp_sha256)];
            self.candidates.retain(|it| it.roles.is_some() || kept.contains(&Some(it.timestamp_sha256)));
        }
    }
}
