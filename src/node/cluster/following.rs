//! Keeps up with what other nodes write, on threads that may wait without putting the lease at risk.

use std::{
    collections::HashMap,
    sync::{Arc, mpsc::Receiver},
};

use super::{Roster, TICK};
use crate::node::Repository;

/// Several repositories catch up at once, because each new head waits for a write to the node's own disk.
const CATCH_UPS_AT_ONCE: usize = 4;

pub(super) fn catch_up(behind: &Receiver<Vec<Arc<Repository>>>) {
    for repositories in behind {
        std::thread::scope(|scope| {
            for share in repositories.chunks(repositories.len().div_ceil(CATCH_UPS_AT_ONCE).max(1)) {
                scope.spawn(|| share.iter().for_each(|repository| _ = repository.catch_up()));
            }
        });
    }
}

/// Copies the pages that each repository's newest head serves to this node. It runs until the process ends.
pub(super) fn keep_copies(roster: &Roster) {
    let mut generations: HashMap<String, u64> = HashMap::new();
    loop {
        let repositories = roster.borrow().clone();
        for repository in repositories {
            let copied = generations.entry(repository.name().to_owned()).or_default();
            let head = repository.store.head();
            if head.generation == *copied {
                continue;
            }
            match repository.store.keep_copies_for(&head) {
                Ok(()) => *copied = head.generation,
                // An outage is logged elsewhere, and damage shows in the next poll.
                Err(error) => {
                    tracing::debug!(repository = repository.name(), "cannot copy role files: {error:#}")
                }
            }
        }
        std::thread::sleep(TICK);
    }
}
