//! Brings a node up to date before it answers, so that a client who is sent from node to node never goes back.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::Mutex, time::timeout};

use super::reply::off_thread;
use crate::node::Repository;

/// If the database is this slow, it may be down, and clients get what was signed last.
const LONGEST_SILENCE: Duration = Duration::from_millis(500);
/// A new head may come with a large snapshot.
const LONGEST_COPY: Duration = Duration::from_secs(10);

struct CatchUp {
    began: Instant,
    was_left_behind: bool,
}

/// The last catch-up. All requests that come during one share the next.
#[derive(Default)]
pub struct Freshness(Arc<Mutex<Option<CatchUp>>>);

impl Freshness {
    /// False if other nodes are known to serve something later.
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
            // After a success, it can be behind only what was committed since.
            let was_left_behind = !repository.catch_up() && repository.store.is_behind();
            *last = Some(CatchUp { began, was_left_behind });
            Ok(!was_left_behind)
        });
        task.await.unwrap_or(false)
    }
}
