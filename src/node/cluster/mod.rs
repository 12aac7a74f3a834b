//! Several nodes as one auditor: who polls what, and how the others keep up.
//!
//! Nothing here is needed for safety. If two nodes both believe that they lead, the store lets one of them commit.

mod following;
mod member;
#[cfg(test)]
mod model;
mod plan;
mod single_audit;
mod terms;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, mpsc},
    time::Duration,
};

use anyhow::{Context, Result};
use member::Member;
pub use single_audit::SingleAudit;
pub use terms::terms;

use super::Repository;
use crate::store::{Database, Leases};

/// The time between two roll calls.
const TICK: Duration = Duration::from_millis(200);
/// How long a process that stops waits to hand its repositories over. If the database does not answer by then, other
/// nodes take over when the lease runs out.
const LONGEST_FAREWELL: Duration = Duration::from_secs(2);

/// The repositories that a process audits now.
pub type Roster = tokio::sync::watch::Receiver<Vec<Arc<Repository>>>;

/// This process's place in the cluster. Dropping it hands the process's repositories over to the other nodes.
pub struct Membership {
    stop: mpsc::Sender<()>,
    has_left: mpsc::Receiver<()>,
}

impl Membership {
    pub fn of_a_node(database: &Arc<Database>, roster: Roster) -> Result<Self> {
        let (behind, to_catch_up) = mpsc::sync_channel(1);
        spawn("follow", &roster, move |_| following::catch_up(&to_catch_up))?;
        spawn("copy", &roster, following::keep_copies)?;
        let member = Member::new(Leases::new(database)?, roster.clone(), behind);
        Self::start(member, &roster)
    }

    fn start(mut holder: impl LeaseHolder, roster: &Roster) -> Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let (left, has_left) = mpsc::channel();
        spawn("lease", roster, move |_| {
            holder.tick();
            while stopped.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout) {
                holder.tick();
            }
            if let Err(error) = holder.leave() {
                tracing::warn!("{error:#}; other nodes take over when the lease ends");
            }
            _ = left.send(());
        })?;
        Ok(Self { stop, has_left })
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        _ = self.stop.send(());
        _ = self.has_left.recv_timeout(LONGEST_FAREWELL);
    }
}

trait LeaseHolder: Send + 'static {
    fn tick(&mut self);

    fn leave(&self) -> Result<()>;
}

/// The lease is renewed six times within its length, so that a few late renewals do not end it.
fn time_between_renewals(leases: &Leases) -> Duration {
    leases.length() / 6
}

fn spawn(name: &'static str, roster: &Roster, work: impl FnOnce(&Roster) + Send + 'static) -> Result<()> {
    let roster = roster.clone();
    let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
        if catch_unwind(AssertUnwindSafe(|| work(&roster))).is_err() {
            roster.borrow().iter().for_each(|repository| repository.give_up());
        }
    });
    thread.map(drop).context("cannot start a thread")
}
