//! Downloads and stores the roots before the one that seeded the history, for clients that start from an older root. It
//! tries again at growing intervals until the chain is complete.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use tuf_auditor_core::{
    fault::Cause,
    serving::{Chain, EarlierRoots, complete_the_chain},
    tuf::FileName,
};

use crate::{
    mirrors::Mirrors,
    node::Settings,
    store::{Store, Writer},
};

const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// When the earlier roots are next looked for. It is kept from poll to poll.
#[derive(Default)]
pub enum RootKeeper {
    #[default]
    Due,
    Waiting {
        since: Instant,
        length: Duration,
    },
    Done,
}

impl RootKeeper {
    /// Whether the earlier roots should be fetched before the poll signs. They have not been looked for yet and the
    /// root before the history's first is not stored, so a client with an older root could not verify the timestamp.
    pub fn is_urgent(&self, store: &Store) -> Result<bool> {
        Ok(matches!(self, Self::Due) && store.any_root_text(store.head().first_root - 1)?.is_none())
    }

    /// Tries to complete the chain of earlier roots, if an attempt is due. Of equally good copies of a root, the one
    /// from the earliest of `places` is kept.
    pub fn run(&mut self, writer: &Writer, places: Vec<&Mirrors>, settings: &Settings) -> Result<()> {
        let last_wait = match *self {
            Self::Due => Duration::ZERO,
            Self::Waiting { since, length } if since.elapsed() >= length => length,
            Self::Waiting { .. } | Self::Done => return Ok(()),
        };
        let store = writer.store();
        let seed = store.root(store.head().first_root)?.context("the first root is not stored")?;
        let length = match complete_the_chain(
            &seed,
            &Copies { writer, places: places.into(), settings },
            &settings.limits,
        )? {
            Chain::Complete => None,
            Chain::Changed => Some(settings.interval),
            Chain::Unchanged => Some(last_wait.saturating_mul(2).max(settings.interval).min(LONGEST_WAIT)),
        };
        *self = length.map_or(Self::Done, |length| Self::Waiting { since: Instant::now(), length });
        Ok(())
    }
}

struct Copies<'a> {
    writer: &'a Writer<'a>,
    /// The places that are still asked. One that is unreachable is dropped, or it would cost a timeout for each root.
    places: RefCell<Vec<&'a Mirrors>>,
    settings: &'a Settings,
}

impl EarlierRoots for Copies<'_> {
    fn stored(&self, version: u64) -> Result<Option<String>> {
        self.writer.store().any_root_text(version)
    }

    fn download(&self, version: u64) -> Vec<Vec<u8>> {
        let file = FileName::root(version);
        let limit = self.settings.limits.root;
        let mut copies = Vec::new();
        self.places.borrow_mut().retain(|place| match place.ask_each(&file, limit, |bytes, _| Ok(bytes)) {
            Ok(found) => {
                copies.extend(found);
                true
            }
            Err(problem) => problem.cause != Cause::Unreachable,
        });
        copies
    }

    fn store(&self, version: u64, text: &str) -> Result<()> {
        self.writer.note_an_earlier_root(version, text)
    }
}
