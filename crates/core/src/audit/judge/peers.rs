//! What other auditors' releases mean for this one.
//!
//! An auditor believes the first release of an epoch. If a peer has signed one, that is the first: the auditor is
//! *starting* until each peer's release is in its history, and signs nothing of the repository's before then.

use super::{Authentic, Case, Judge, Need, Revision, Ruling, Standing};
use crate::{
    audit::{Findings, Judgement, ViolationKind},
    fault::{Cause, Checked, Unverifiable},
};

/// What other auditors have signed last.
#[derive(Default)]
pub struct PeerOffers {
    pub of_peers: Vec<Authentic>,
    pub is_behind_a_quorum: bool,
    /// The newest timestamp that the quorum vouches for, if it is new to this auditor. One that fewer auditors have
    /// signed is left out, since it may be a thief's fast-forward.
    pub of_the_quorum: Option<Authentic>,
    /// Why some peer has not said what it has signed.
    pub silence: Option<Unverifiable>,
}

impl PeerOffers {
    pub fn all(&self) -> impl Iterator<Item = &Authentic> {
        self.of_peers.iter().chain(&self.of_the_quorum)
    }
}

/// Another auditor's release, to audit before those of the mirrors.
pub struct PeersRelease {
    pub timestamp: Authentic,
    /// Whether nothing later may be signed until this has been audited.
    pub is_a_floor: bool,
}

impl Judge<'_> {
    /// The other auditors' releases to audit in this poll, oldest first. It fails if this auditor is new and a peer has
    /// not answered, since the auditor cannot then tell where its history must start.
    pub fn peers_releases(
        &self,
        offers: &PeerOffers,
        of_mirrors: &[Authentic],
    ) -> Checked<Vec<PeersRelease>> {
        // Only a new auditor waits for a silent peer. It does not wait behind a quorum, where clients rely on the
        // quorum and not on this history. Nor does an auditor wait after a key rotation, since a dead peer must not
        // hold up the recovery.
        let is_new = self.history.last_passed.is_none() || self.history.awaits_other_peers;
        if let Some(silence) = offers.silence.clone().filter(|_| is_new && !offers.is_behind_a_quorum) {
            return Err(silence.with_advice(
                "a new auditor signs nothing until it knows what each peer has signed, so mend that or remove the peer",
            ));
        }
        // Once the auditor has a history, a peer's release matters only as one that the auditor missed. A release that
        // is not older than the mirrors' newest is left until the mirrors serve it.
        let newest = of_mirrors.iter().map(|timestamp| timestamp.version()).max();
        let is_due =
            |timestamp: &&Authentic| self.history.is_starting() || Some(timestamp.version()) < newest;
        let release =
            |timestamp: &Authentic, is_a_floor| PeersRelease { timestamp: timestamp.clone(), is_a_floor };
        let of_peers = offers.of_peers.iter().filter(is_due).map(|it| release(it, true));
        let of_the_quorum = offers.of_the_quorum.iter().map(|it| release(it, false));
        let mut releases = Vec::from_iter(of_peers.chain(of_the_quorum));
        releases.sort_by_key(|release| release.timestamp.version());
        releases.dedup_by_key(|release| release.timestamp.digest());
        Ok(releases)
    }

    /// Whether the timestamps before a peer's release are audited first. While the auditor is starting they are not,
    /// because a thief could plant an `N.timestamp.json` that makes the peer's release look like the rollback. The
    /// exception is `require_full_history`, which forces the auditor to look between two peers' releases.
    pub fn catches_up_with_a_peer(&self) -> bool {
        !self.history.is_starting() || (self.policy.require_full_history && self.history.floor().is_some())
    }

    /// Checks that the audit may go on past a peer's release that is a floor. If the ruling on that release was to
    /// wait, `problem` is why.
    pub fn check_the_floor(&self, case: &Case, problem: Option<Unverifiable>) -> Checked<()> {
        let problem = match (case.sighting.as_ref().map(|it| &it.outcome), self.final_standing(case, problem))
        {
            (Some(Judgement::Passed), _) | (_, Standing::Stale(_) | Standing::Signed) => return Ok(()),
            // The peer has signed a release that this auditor's own history rules out, or a rollback of another peer's
            // release. Such a release sets no floor, so the audit goes on.
            (_, Standing::Refused(findings)) if !self.history.is_starting() || show_a_fall(&findings) => {
                return Ok(());
            }
            (_, Standing::Waiting(problem)) => problem,
            (_, Standing::Refused(_) | Standing::Unjudged) => {
                Cause::HistoryGap.because("it was refused here")
            }
        };
        let version = case.timestamp.version();
        Err(problem.at(format!("a peer has signed timestamp version {version}, which cannot be audited")).with_advice(
            "nothing is signed that could be a rollback of it, until the peer has signed another or is removed",
        ))
    }

    /// Rules on a mirror's timestamp while a peer's release cannot be audited. That `obstacle` prevents any signature,
    /// but it must not hide a rollback or a removed role against this auditor's own history, so those are still
    /// refused. Any other refusal waits, since the releases in between may explain it.
    pub fn ruling_behind(&self, obstacle: &Unverifiable, case: &Case) -> Result<Ruling, Need> {
        if self.history.last_passed.is_none() {
            return Ok(Ruling::Wait(obstacle.clone()));
        }
        Ok(match self.rule(case)? {
            Ruling::Refuse(conviction) if show_a_fall(&conviction.findings) => Ruling::Refuse(conviction),
            Ruling::StartOver => Ruling::StartOver,
            Ruling::Pass(_) | Ruling::Refuse(_) | Ruling::Wait(_) => Ruling::Wait(obstacle.clone()),
        })
    }

    /// Ends the auditor's start, and returns None if it was not waiting for other peers. Call it once each peer's
    /// release has had its ruling.
    pub fn finish_starting(&self) -> Option<Revision> {
        self.history.awaits_other_peers.then(|| {
            let mut history = self.history.clone();
            history.awaits_other_peers = false;
            Revision { history }
        })
    }
}

fn show_a_fall(findings: &Findings) -> bool {
    findings.count(ViolationKind::Rollback) + findings.count(ViolationKind::RoleRemoved) > 0
}
