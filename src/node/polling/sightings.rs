//! The timestamps that mirrors and peers show: which is current, and whether two share a version.

use std::sync::atomic::Ordering::Relaxed;

use super::{
    Auditor,
    poll::{Authentic, Poll},
};
use crate::{
    audit::{Outcome, Sighting, Standing},
    fault::{Cause, Checked, Fault},
    fetch::Mirrors,
    limits::DEEPEST_JSON,
    tuf::{Envelope, FileName, Timestamp},
};

impl Auditor {
    pub fn authenticate(&self, bytes: &[u8]) -> Checked<Authentic> {
        self.root.verify_timestamp(
            Timestamp::parse(bytes, self.settings().limits.json_depth)?,
            &self.auditor_keys(),
        )
    }

    fn timestamps_of(&self, sources: &Mirrors) -> Checked<Vec<Authentic>> {
        sources.ask_each(&FileName::timestamp(), self.settings().limits.timestamp, |bytes, source| {
            self.authenticate(&bytes)
                .inspect(|timestamp| source.timestamp_version.store(timestamp.version(), Relaxed))
        })
    }

    /// Every view is remembered before any is judged, so that neither side of a split is signed.
    pub fn find_current(&self, poll: &mut Poll) -> Result<Authentic, Fault> {
        let offered = self.timestamps_of(&self.mirrors);
        let from_peers = self.peers.iter().flat_map(|peers| self.timestamps_of(peers).unwrap_or_default());
        for timestamp in offered.iter().flatten().cloned().chain(from_peers) {
            self.remember(&timestamp, poll)?;
        }
        let epoch = self.store().head().history.epoch.name;
        let mut ranked = Vec::new();
        for timestamp in offered? {
            let (sighting, standing) = (self.remember(&timestamp, poll)?, self.standing(&timestamp, poll)?);
            let rank =
                (sighting.epoch == epoch, timestamp.version(), matches!(standing, Standing::Refused(_)));
            ranked.push((rank, timestamp));
        }
        let highest = ranked.into_iter().rev().max_by_key(|(rank, _)| *rank);
        Ok(highest.ok_or_else(|| Cause::Unreachable.because("no mirror has a timestamp"))?.1)
    }

    /// Records an authentic timestamp the first time that it is seen, and catches equivocation.
    pub fn remember(&self, timestamp: &Authentic, poll: &mut Poll) -> Result<Sighting, Fault> {
        let epoch = self.store().head().history.epoch.name;
        let known = self.store().sighting(timestamp.digest())?;
        if let Some(known) = known.filter(|known| known.epoch == epoch || self.could_be_a_replay(known)) {
            return Ok(known);
        }
        if let Some(rival) = self.store().first_of_version(epoch, timestamp.version())? {
            return self.refuse_equivocation(timestamp, rival, poll);
        }
        let sighting = Sighting { epoch, timestamp: timestamp.envelope.to_json(), outcome: Outcome::Pending };
        self.store().note_sighting(timestamp.version(), timestamp.digest(), &sighting)?;
        Ok(sighting)
    }

    /// Whether the signatures seen before a reset are still enough. If they are not, the new keys have signed
    /// the same body afresh, and it is a timestamp of this epoch.
    fn could_be_a_replay(&self, earlier: &Sighting) -> bool {
        let (role, auditors) = (&self.root.timestamp, self.auditor_keys());
        Envelope::parse(earlier.timestamp.as_bytes(), DEEPEST_JSON).is_ok_and(|envelope| {
            role.count_by_material(&envelope, &auditors) >= role.repository_threshold(&auditors)
        })
    }

    pub fn standing(&self, timestamp: &Authentic, poll: &mut Poll) -> Result<Standing, Fault> {
        let (sighting, head) = (self.remember(timestamp, poll)?, self.store().head());
        let standing = head.history.standing(timestamp, &sighting);
        // A timestamp from before a reset must give way to the new epoch's own of that version.
        let first = self.store().first_of_version(head.history.epoch.name, timestamp.version())?;
        Ok(match standing {
            Standing::Unjudged if first.is_some_and(|first| first != timestamp.digest()) => {
                Standing::Stale(Cause::Stale.because(format!(
                    "timestamp version {} has been replaced since a key rotation",
                    timestamp.version()
                )))
            }
            other => other,
        })
    }
}
