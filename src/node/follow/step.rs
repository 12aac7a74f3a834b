//! What a follower is given, and what it gives back.

use std::{sync::Arc, time::Instant};

use anyhow::Result;
use indicatif::ProgressBar;
use tuf_auditor_core::{audit::Findings, serving::Event};

use crate::{node::repository::EndedPoll, store::Head};

/// The state of one job. It can write the history only if it was given a [`Claim`](crate::store::Claim) at its start,
/// and it lasts no longer than that claim.
pub(super) trait Follower: Send {
    /// Does a bounded piece of work, and may block meanwhile. It never sleeps, and never tries again after an error.
    ///
    /// What is wrong with the repository is a warning. After an error or a panic the runner raises the job's
    /// [`Alarm`](crate::node::job::Alarm), drops this value, waits, and starts a new one from what is stored. The
    /// alarm ends with a step whose [`Wake`] is not `AtOnce`, or after a minute of good steps.
    fn step(&mut self, step: &Step) -> Result<Done>;
}

pub(super) struct Step<'a> {
    pub head: Arc<Head>,
    /// Whether any poll has ended under the follower's claim, even with an error.
    pub has_polled: bool,
    /// The last poll under that claim that ended without an error.
    pub last_poll: Option<EndedPoll>,
    pub progress: &'a ProgressBar,
}

#[derive(Default)]
pub(super) struct Done {
    /// All warnings that the job has now. None if they are as before.
    pub warnings: Option<Findings>,
    /// Some if the step may have made a release fit for clients. Once the warnings are in the report, the runner
    /// commits these events and has the release chosen again.
    pub news_for_clients: Option<Vec<Event<'static>>>,
    pub wake: Wake,
}

/// When the next step is due.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Wake {
    AtOnce,
    /// After the next poll or commit.
    #[default]
    OnNews,
    /// On news, or at this time if there is none.
    By(Instant),
}

impl Done {
    pub fn waking(wake: Wake) -> Self {
        Self { wake, ..Self::default() }
    }
}
