//! Audits what other auditors have signed, before what the mirrors serve.

use super::{Gather, Memory, Round, Stop};
use crate::{
    audit::{Authentic, Finding, PeerOffers, PeersRelease, Standing, TimestampSource, WarningKind},
    fault::{Cause, Checked},
};

impl<G: Gather, M: Memory<Material = G::Material>> Round<'_, G, M> {
    /// Audits the releases that other auditors have signed. The inner error is an obstacle: the reason why none of the
    /// mirrors' timestamps may pass in this poll.
    pub(super) fn follow_the_peers(
        &mut self,
        offers: &PeerOffers,
        of_mirrors: &[Authentic],
    ) -> Result<Checked<()>, Stop> {
        let releases = match self.memory.judge().peers_releases(offers, of_mirrors) {
            Ok(releases) => releases,
            Err(obstacle) => return Ok(Err(obstacle)),
        };
        for PeersRelease { timestamp, is_a_floor } in releases {
            let mut problem = None;
            if let Standing::Unjudged = self.standing(&timestamp, TimestampSource::Peer)? {
                if self.memory.judge().catches_up_with_a_peer() {
                    self.catch_up(&timestamp)?;
                }
                problem = self.hear(&timestamp, TimestampSource::Peer)?.err();
            }
            if let Some(problem) = problem.as_ref().filter(|it| !is_a_floor && it.cause != Cause::Stale) {
                let version = timestamp.version();
                let message = format!(
                    "the quorum has signed timestamp version {version}, which cannot be audited: {problem}"
                );
                self.poll.conditions.add(Finding::warning(
                    WarningKind::UnauditedRelease,
                    version,
                    None,
                    message,
                ));
            }
            let case = self.case(&timestamp, TimestampSource::Peer)?;
            if is_a_floor && let Err(obstacle) = self.memory.judge().check_the_floor(&case, problem) {
                return Ok(Err(obstacle));
            }
        }
        if let Some(revision) = self.memory.judge().finish_starting() {
            self.poll.has_started_from_a_peer = true;
            self.memory.revise(revision)?;
        }
        Ok(Ok(()))
    }
}
