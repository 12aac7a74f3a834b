//! Remembers the release of the timestamp that each client was last given.
//!
//! Without consistent snapshots a file's name does not say which release it is wanted for, and a client that is
//! halfway through an update must get the rest of the one that it began with.

use std::time::{Duration, Instant};

use axum::http::HeaderMap;
use parking_lot::Mutex;
use tuf_auditor_core::digest::Digest;

use super::connections::Connection;
use crate::cache::{SizedCache, sized_cache};

const MOST_VISITORS: u64 = 8192;
/// How long a visitor's release is remembered. A later request from the same address is probably another client's.
const LONGEST_VISIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Visitor {
    Connection(u64),
    /// A digest of `X-Forwarded-For`, since a proxy shares its connections among clients. Anyone can forge the header,
    /// but that can only move the real client on to the served release.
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
pub struct Visitors(Mutex<SizedCache<Visitor, (Option<Digest>, Instant)>>);

impl Default for Visitors {
    fn default() -> Self {
        Self(Mutex::new(sized_cache(MOST_VISITORS)))
    }
}

impl Visitors {
    pub fn note(&self, visitor: Visitor, contents: Option<Digest>) {
        self.0.lock().insert(visitor, ((contents, Instant::now()), 1));
    }

    /// The `Release::contents` of the last timestamp that the visitor was given.
    pub fn contents_for(&self, visitor: Visitor, now: Instant) -> Option<Digest> {
        let ((contents, given_at), _) = *self.0.lock().peek(&visitor)?;
        contents.filter(|_| now.duration_since(given_at) < LONGEST_VISIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cache_remembers_its_latest_visitors() {
        let visitors = Visitors::default();
        let contents = Some(Digest::of("release"));
        let numbers = 0..3 * MOST_VISITORS;
        numbers.clone().for_each(|number| visitors.note(Visitor::Connection(number), contents));
        let is_remembered =
            |number| visitors.contents_for(Visitor::Connection(number), Instant::now()).is_some();
        assert!(numbers.rev().take(4000).all(is_remembered));
    }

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
