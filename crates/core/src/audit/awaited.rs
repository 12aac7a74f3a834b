//! The timestamps that the auditor knows to be newer than the last one it signed, and since when.

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

/// The most timestamps in the list. Once it is full, later ones are left out, since the oldest decide how long the
/// auditor has been behind.
const MOST_KEPT: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Newer {
    pub version: u64,
    pub digest: Digest,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Awaited {
    /// The sequence number of the log's last entry when the list was last brought up to date.
    sequence: u64,
    /// Each timestamp with the time at which the auditor first knew of it, oldest first.
    timestamps: Vec<(Newer, jiff::Timestamp)>,
}

impl Awaited {
    /// When the auditor first knew of the timestamp that it has awaited longest.
    pub fn since(&self) -> Option<jiff::Timestamp> {
        self.timestamps.first().map(|&(_, since)| since)
    }

    /// When the auditor first knew this version or a higher one.
    pub fn known_since(&self, version: u64) -> Option<jiff::Timestamp> {
        self.timestamps.iter().find(|(newer, _)| newer.version >= version).map(|&(_, since)| since)
    }

    /// Brings the list up to date after a poll that began at `started`. `shown` are the newer timestamps that the poll
    /// saw and left unjudged, and `sequence` is the end of the log after the poll.
    pub fn update(&mut self, shown: &[Newer], refused: &[Digest], sequence: u64, started: jiff::Timestamp) {
        self.timestamps.retain(|(newer, _)| !refused.contains(&newer.digest));
        // A timestamp stays listed when it is no longer shown, so that hiding it again gains an attacker nothing. But
        // once the log has grown, those that are no longer shown are dropped. Otherwise one that is never signed would
        // make all later signatures look outdated.
        if sequence != self.sequence {
            self.timestamps.retain(|(newer, _)| shown.contains(newer));
        }
        for newer in shown {
            if self.timestamps.len() < MOST_KEPT && self.timestamps.iter().all(|(known, _)| known != newer) {
                self.timestamps.push((*newer, started));
            }
        }
        self.sequence = sequence;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn newer(version: u64) -> Newer {
        Newer { version, digest: Digest::of(version.to_string()) }
    }

    fn at(second: i64) -> jiff::Timestamp {
        jiff::Timestamp::from_second(second).unwrap()
    }

    #[test]
    fn the_first_sight_counts_until_a_refusal_or_a_signature() {
        let mut awaited = Awaited::default();
        awaited.update(&[newer(5)], &[], 0, at(10));
        awaited.update(&[], &[], 0, at(20));
        awaited.update(&[newer(5), newer(6), newer(7)], &[], 0, at(30));
        assert_eq!([5, 6, 8].map(|version| awaited.known_since(version)), [Some(at(10)), Some(at(30)), None]);
        awaited.update(&[newer(7)], &[newer(5).digest], 0, at(40));
        assert_eq!((awaited.since(), awaited.timestamps.len()), (Some(at(30)), 2));
        awaited.update(&[newer(7)], &[], 1, at(50));
        assert_eq!(awaited.timestamps, [(newer(7), at(30))]);
        awaited.update(&[], &[], 2, at(60));
        assert_eq!(awaited.since(), None);
    }

    #[test]
    fn the_list_is_bounded() {
        let mut awaited = Awaited::default();
        awaited.update(&Vec::from_iter((1..100).map(newer)), &[], 0, at(10));
        assert_eq!(awaited.timestamps.len(), MOST_KEPT);
    }
}
