//! Remembers which release each client's timestamp was of.
//!
//! Without consistent snapshots a file's name does not say which release it is wanted for, and a client that is
//! halfway through an update must get the rest of the one that it began with.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use axum::http::HeaderMap;
use parking_lot::{Mutex, MutexGuard};
use tuf_auditor_core::digest::Digest;

use super::connections::Connection;

const VISITORS_PER_GENERATION: usize = 4096;
/// A later request from the same address is probably another client's.
const LONGEST_VISIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Visitor {
    Connection(u64),
    /// A proxy shares its connections among clients. Anyone can claim an address, but can only move it on to the
    /// served release.
    Forwarded(Digest),
}

impl Visitor {
    pub fn of(connection: &Connection, headers: &HeaderMap) -> Self {
        match headers.get("x-forwarded-for") {
            Some(addresses) => Self::Forwarded(Digest::of(addresses)),
            None => Self::Connection(connection.number),
        }
    }
}

/// What each visitor was given last, and when.
type Generation = HashMap<Visitor, (Option<Digest>, Instant)>;

/// The newer generation first. When that is full, the older one is forgotten.
#[derive(Default)]
pub struct Visitors(Mutex<[Generation; 2]>);

impl Visitors {
    pub fn note(&self, visitor: Visitor, contents: Option<Digest>) {
        let [newer, older] = &mut *self.generations();
        if newer.len() >= VISITORS_PER_GENERATION {
            *older = std::mem::take(newer);
        }
        newer.insert(visitor, (contents, Instant::now()));
    }

    /// The `Release::contents` of the last timestamp that it was given.
    pub fn contents_for(&self, visitor: Visitor, now: Instant) -> Option<Digest> {
        let (contents, given_at) =
            *self.generations().iter().find_map(|generation| generation.get(&visitor))?;
        contents.filter(|_| now.duration_since(given_at) < LONGEST_VISIT)
    }

    fn generations(&self) -> MutexGuard<'_, [Generation; 2]> {
        self.0.lock()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_visit_ends() {
        let visitors = Visitors::default();
        let visitor = Visitor::Connection(1);
        let before = Instant::now();
        visitors.note(visitor, Some(Digest::of("release")));
        assert_eq!(visitors.contents_for(visitor, before), Some(Digest::of("release")));
        assert_eq!(visitors.contents_for(visitor, Instant::now() + LONGEST_VISIT), None);
    }
}
