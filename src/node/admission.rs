//! Lets only a few polls, and a few steps of followers, begin at a time.
//!
//! Each has a thread to itself. If hundreds of repositories had theirs at once, as they would at a start, they would
//! end no sooner, and the memory of all those threads would stay with the process.

use std::time::Duration;

use tokio::{
    sync::{Semaphore, SemaphorePermit},
    task::{JoinError, spawn_blocking},
    time::timeout,
};

/// Polls have turns of their own, so that no follower delays a signature.
pub(super) static POLLS: Admission = Admission::new(6, Duration::from_secs(1));
pub(super) static STEPS: Admission = Admission::new(6, Duration::from_secs(5));

/// Work that takes longer goes on, and leaves its turn to the next. So work that stalls does not keep the others waiting.
const LENGTH_OF_A_TURN: Duration = Duration::from_millis(200);

pub(super) struct Admission {
    turns: Semaphore,
    /// After this, work begins without a turn, however many slow repositories are ahead of it.
    longest_wait: Duration,
}

/// The right to begin one piece of work.
pub(super) struct Admitted<'a> {
    turn: Option<SemaphorePermit<'a>>,
}

impl Admission {
    const fn new(turns: usize, longest_wait: Duration) -> Self {
        Self { turns: Semaphore::const_new(turns), longest_wait }
    }

    /// First come, first served.
    pub async fn wait(&self) -> Admitted<'_> {
        Admitted { turn: timeout(self.longest_wait, self.turns.acquire()).await.ok().and_then(Result::ok) }
    }
}

impl Admitted<'_> {
    /// Runs `work` on a thread where it may block. It fails if `work` panics.
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let mut running = spawn_blocking(work);
        if let Ok(outcome) = timeout(LENGTH_OF_A_TURN, &mut running).await {
            return outcome;
        }
        drop(self.turn);
        running.await
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn work_that_stalls_leaves_its_turn_to_the_next() {
        let admission = Admission::new(1, Duration::from_secs(30));
        let (release, released) = mpsc::channel();
        let first = admission.wait().await;
        assert!(admission.wait().now_or_never().is_none());

        let second = async {
            let second = admission.wait().await;
            release.send(()).unwrap();
            second.turn.is_some()
        };
        let (first, has_a_turn) = tokio::join!(first.run(move || released.recv()), second);
        assert_eq!(first.unwrap(), Ok(()));
        assert!(has_a_turn);
    }

    #[tokio::test]
    async fn work_begins_without_a_turn_after_the_longest_wait() {
        let admission = Admission::new(0, Duration::from_millis(1));
        let admitted = timeout(Duration::from_secs(30), admission.wait()).await.unwrap();
        assert_eq!(admitted.run(|| 7).await.unwrap(), 7);
    }
}
