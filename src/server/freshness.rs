//! Brings a node up to date before it answers, so that a client who is sent from node to node never goes back.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::Mutex;

use crate::node::Repository;

/// If the database is this slow, an answer that is a little behind is better than none.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

/// When the last catch-up began. All requests that come during one share the next.
#[derive(Default)]
pub struct Freshness(Arc<Mutex<Option<Instant>>>);

impl Freshness {
    pub async fn ensure(&self, repository: &Arc<Repository>) {
        if !repository.store.is_shared() {
            return;
        }
        let (asked_at, repository) = (Instant::now(), repository.clone());
        let catch_up = async {
            let mut began = self.0.clone().lock_owned().await;
            if began.is_none_or(|began| began <= asked_at) {
                let task = tokio::task::spawn_blocking(move || {
                    *began = Some(Instant::now());
                    repository.catch_up();
                });
                _ = task.await;
            }
        };
        _ = tokio::time::timeout(LONGEST_WAIT, catch_up).await;
    }
}
