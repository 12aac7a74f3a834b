//! All that can change what clients get.

use jiff::Timestamp;

use super::{KeptSoFar, Release, Serving, Setup, StoredSnapshot, VerifiedRoles};
use crate::{
    audit::{Authentic, Cleared, SignedSnapshot, TimestampSource},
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
    /// The auditor has signed a release. The text is that of its timestamp, with the counter-signature.
    Signed(Audited<'a>, String),
    /// The judge has refused this timestamp. If an earlier epoch has signed it, that signature is withdrawn.
    Refused(Digest),
    /// The repository serves the last signed timestamp. `own` is its counter-signature under the present root.
    Shown { current: &'a Authentic, own: Signature },
    /// The other auditors were asked about this timestamp. `vouchers` are the keys whose signatures count at this
    /// moment. A release keeps its earlier vouchers through an outage, but loses those in `outdated_by`, whose logs say
    /// that it is outdated.
    Answered {
        timestamp: Digest,
        signatures: Vec<(Fingerprint, String)>,
        vouchers: KeySet,
        outdated_by: KeySet,
    },
    /// An auditor of the quorum has proved this timestamp a violation, which the node's own history does not show.
    Disproved(Digest),
    /// A checkpoint by the auditor with this key names this root version. An older checkpoint cannot lower the version
    /// again.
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
    /// The Merkle root of the release's leaves.
    pub tree: Option<Digest>,
    pub tiles: Option<Link>,
    pub snapshot: Option<StoredSnapshot>,
    /// The role files of the last deep audit, which may have been for another release.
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
                // Only a mirror's current timestamp leads to a new choice, so that clients do not follow a catch-up
                // through the old releases.
                if source == TimestampSource::Mirror {
                    self.choose(setup, Some(current), now);
                }
            }
            Event::Refused(timestamp) => {
                self.candidates.retain(|release| release.timestamp_sha256 != timestamp);
                // The choice is made at once, so that whoever learns of the refusal gets the last good release. If the
                // refused release was the only one, they get none.
                self.choose(setup, None, now);
            }
            Event::Shown { current, own } => {
                let Some(release) = self.candidate(current.digest()) else { return };
                let text_before = release.timestamp.clone();
                release.take_the_signatures_of(current, own, setup.root);
                // A new root may give the keys new keyids. Choosing now lets that root go out together with the
                // signatures under those keyids.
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
                    // The history may have forgotten releases that clients have had. Only the repository's current
                    // release is sure to be no older than those, so all others are dropped.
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

    /// Adds a signed release as the newest candidate. If its timestamp was signed before, it replaces the earlier
    /// candidate.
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
            // The oldest waiting release is kept, and the second oldest goes. Otherwise another auditor that lags by
            // more than `MOST_CANDIDATES` releases would never have signed any of the candidates.
            let is_waiting = |&place: &usize| Some(self.candidates[place].timestamp_sha256) != self.chosen;
            if let Some(second_oldest) = (0..self.candidates.len()).filter(is_waiting).nth(1) {
                self.candidates.remove(second_oldest);
            }
        }
    }

    /// Gives the verified role files to each candidate with the same tree and epoch. If the top-level targets role
    /// failed this time, as it may under a new root, a candidate keeps the good files that it has.
    fn attach_roles(&mut self, roles: &VerifiedRoles) {
        for release in
            self.candidates.iter_mut().filter(|it| (it.tree, it.epoch) == (roles.tree, roles.epoch))
        {
            if roles.top_level.is_some() || release.roles.as_ref().is_none_or(|it| it.top_level.is_none()) {
                release.roles = Some(roles.clone());
            }
        }
        // The next deep audit is of the newest release, so older candidates without role files can never be served.
        // They are dropped, or they would push that newest release out of the list if many more follow it.
        if let Some(chosen) = self.chosen().map(|chosen| chosen.timestamp_sha256) {
            let kept = [Some(chosen), self.newest().map(|newest| newest.timestamp_sha256)];
            self.candidates.retain(|it| it.roles.is_some() || kept.contains(&Some(it.timestamp_sha256)));
        }
    }
}
