//! Brings a node up to date before it answers, so that a client who is sent from node to node never goes back.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::Mutex, time::timeout};

use super::reply::off_thread;
use crate::node::Repository;

/// How long a request waits for a catch-up. A database that is slower may be down, and the client then gets the release
/// that this node has.
const LONGEST_SILENCE: Duration = Duration::from_millis(500);
/// How much longer a request waits if a later head is known to exist, since that may come with a large snapshot to
/// copy.
const LONGEST_COPY: Duration = Duration::from_secs(10);

struct CatchUp {
    began: Instant,
    was_left_behind: bool,
}

/// The last catch-up with the database. All requests that arrive during one catch-up share the next one.
#[derive(Default)]
pub struct Freshness(Arc<Mutex<Option<CatchUp>>>);

impl Freshness {
    /// Catches up with the database. Returns false if other nodes are known to serve something later than this node.
    pub async fn ensure(&self, repository: &Arc<Repository>) -> bool {
        if !repository.store.is_shared() {
            return true;
        }
        let mut caught_up = std::pin::pin!(self.catch_up(repository.clone()));
        match timeout(LONGEST_SILENCE, &mut caught_up).await {
            Ok(is_fresh) => is_fresh,
            Err(_) if repository.store.is_behind() => timeout(LONGEST_COPY, caught_up).await.unwrap_or(false),
            Err(_) => true,
        }
    }

    async fn catch_up(&self, repository: Arc<Repository>) -> bool {
        let asked_at = Instant::now();
        let mut last = self.0.clone().lock_owned().await;
        if let Some(last) = last.as_ref().filter(|last| last.began > asked_at) {
            return !last.was_left_behind;
        }
        let task = off_thread(move || {
            let began = Instant::now();
            // A catch-up that succeeded has read all that was committed before the request, so only a failed one
            // counts.
            let was_left_behind = !repository.catch_up() && repository.store.is_behind();
            *last = Some(CatchUp { began, was_left_behind });
            Ok(!was_left_behind)
        });
        task.await.unwrap_or(false)
    }
}
