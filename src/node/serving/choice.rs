//! Which signed release clients get. No I/O, and nothing is signed here.

use jiff::SignedDuration;

use crate::{
    digest::Digest,
    limits::DEEPEST_JSON,
    node::Settings,
    serving::{Release, Releases},
    tuf::{Delegate, Envelope, Fingerprint, KeySet, Root},
};

/// How long clients stay on a release that works, while the next one lacks files or signatures.
const GRACE: SignedDuration = SignedDuration::from_secs(10);

pub struct Choice<'a> {
    pub root: &'a Root,
    pub settings: &'a Settings,
    /// The timestamp that the repository serves, if it is signed.
    pub current: Option<Digest>,
    /// The key whose signature on `current` comes with this commit.
    pub signed_by: Option<Fingerprint>,
    pub now: jiff::Timestamp,
}

impl<'a> Choice<'a> {
    pub fn new(root: &'a Root, settings: &'a Settings, current: Option<Digest>) -> Self {
        Self { root, settings, current, signed_by: None, now: jiff::Timestamp::now() }
    }

    pub fn apply(&self, releases: &mut Releases) {
        let was_served = releases.served().map(|release| release.timestamp_sha256);
        let chosen = self.choose(releases);
        let is_usable = chosen.is_some_and(|release| self.is_usable(release));
        let served = chosen.map(|release| release.timestamp_sha256);
        releases.serve(served);
        if is_usable {
            releases.drop_those_before_the_served();
        }

        let is_behind =
            releases.newest().is_some_and(|newest| !is_usable || served != Some(newest.timestamp_sha256));
        let has_moved_on = served != was_served;
        releases.behind_since = match releases.behind_since {
            _ if !is_behind => None,
            Some(since) if !(is_usable && has_moved_on) => Some(since),
            _ => Some(self.now),
        };
        // A new root may not fit the served release, so it goes out with the next one.
        let holds_the_root = is_behind && served.is_some() && !has_moved_on && !self.is_overdue(releases);
        if !holds_the_root {
            (releases.root_version, releases.consistent) = (self.root.version(), self.root.naming.consistent);
        }
    }

    fn choose<'r>(&self, releases: &'r Releases) -> Option<&'r Release> {
        let is_allowed = |release: &&Release| {
            self.settings.has_the_quorum(release) && self.has_its_roles(release, releases)
        };
        let allowed = || releases.candidates().iter().filter(is_allowed);
        if let Some(usable) = allowed().rfind(|release| self.is_usable(release)) {
            return Some(usable);
        }
        // Under the root that clients still get, the served one may be fine.
        if releases.root_version != self.root.version()
            && !self.is_overdue(releases)
            && let Some(served) = allowed().find(|&release| Some(release) == releases.served())
        {
            return Some(served);
        }
        allowed().next_back()
    }

    /// With `deep`, clients move on once the role files are stored. But one publisher's bad file must not stop
    /// everyone's updates, so the wait ends. It does not end for a release that the repository has left behind,
    /// whose files may never come.
    fn has_its_roles(&self, release: &Release, releases: &Releases) -> bool {
        let served_roles = releases.served().and_then(|served| served.roles.as_ref());
        match (served_roles, &release.roles) {
            _ if !self.settings.deep => true,
            (None, _) => true,
            (Some(_), None) => false,
            (Some(served), Some(next)) if next.failures.is_none() || next.failures == served.failures => true,
            (Some(_), Some(_)) => self.current == Some(release.timestamp_sha256) && self.is_overdue(releases),
        }
    }

    /// Whether a client with this root would accept it, as far as the node can tell.
    fn is_usable(&self, release: &Release) -> bool {
        let snapshot_fits = match &release.snapshot {
            Some(snapshot) => snapshot.signed.fits_the_keys_of(self.root),
            // Store format 1 kept none beside a tree.
            None => release.snapshot_sha256.is_none(),
        };
        let verified_against = release.roles.as_ref().and_then(|roles| roles.top_level);
        let targets_fit = !self.settings.deep
            || verified_against.is_none_or(|keys| keys == Delegate::top_level(self.root).identity());
        snapshot_fits && targets_fit && self.meets_the_threshold(release)
    }

    pub fn meets_the_threshold(&self, release: &Release) -> bool {
        self.signers(release).len() as u64 >= self.root.timestamp.threshold
    }

    /// The keys of root's timestamp role whose signatures it has.
    pub fn signers(&self, release: &Release) -> KeySet {
        let role = &self.root.timestamp;
        let mut signers = KeySet::new();
        if let Ok(envelope) = Envelope::parse(release.timestamp.as_bytes(), DEEPEST_JSON) {
            signers.extend(role.valid_signatures(&envelope).map(|(_, key)| key));
        }
        if self.current == Some(release.timestamp_sha256) {
            signers.extend(self.signed_by.filter(|&key| role.keyid_of(key).is_some()));
        }
        signers
    }

    fn is_overdue(&self, releases: &Releases) -> bool {
        releases.behind_since.is_some_and(|since| !is_recent(since, self.now))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    Usual,
    /// Clients have only just begun to wait, and what is lacking may come at any moment.
    Urgent,
}

impl Pace {
    pub(super) fn of(releases: &Releases, now: jiff::Timestamp) -> Self {
        let (Some(since), Some(newest)) = (releases.behind_since, releases.newest()) else {
            return Self::Usual;
        };
        if is_recent(since, now) || is_recent(newest.signed_at, now) { Self::Urgent } else { Self::Usual }
    }
}

/// A clock that is set back must not lengthen the wait.
fn is_recent(time: jiff::Timestamp, now: jiff::Timestamp) -> bool {
    now.duration_since(time).abs() < GRACE
}
