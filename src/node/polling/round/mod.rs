//! One poll, from the root to the verdict. It fetches what the judge needs and commits what the judge rules.

mod catch_up;
mod hearing;
mod ports;

use anyhow::Result;

pub use ports::{Gather, Memory, RootFile, Subject};

use crate::{
    audit::{Authentic, Finding, Findings, Source, Standing, Verdict},
    digest::Digest,
    fault::{Cause, Unverifiable},
};

/// What a round has found.
#[derive(Default)]
pub struct Poll {
    pub findings: Findings,
    /// Of the timestamps that passed in this poll.
    pub warnings: Findings,
    /// The versions that passed or were refused for the first time.
    pub audited: Vec<u64>,
    /// Every timestamp that got a ruling, in order.
    pub verdicts: Vec<(u64, Digest, Verdict)>,
    pub current: Option<Authentic>,
    pub current_is_signed: bool,
    /// The size of the last tree that a mirror's timestamp named, if one was rebuilt.
    pub leaves: Option<u64>,
}

/// What ends a look at the repository early.
enum Stop {
    StartOver,
    Repository(Unverifiable),
    Local(anyhow::Error),
}

impl From<Unverifiable> for Stop {
    fn from(problem: Unverifiable) -> Self {
        Self::Repository(problem)
    }
}

impl From<anyhow::Error> for Stop {
    fn from(error: anyhow::Error) -> Self {
        Self::Local(error)
    }
}

pub struct Round<'a, G, M> {
    gather: &'a G,
    memory: &'a mut M,
    poll: Poll,
}

impl<'a, G: Gather, M: Memory<Material = G::Material>> Round<'a, G, M> {
    /// An error is this machine's fault. What is wrong with the repository is among the findings.
    pub fn run(gather: &'a G, memory: &'a mut M) -> Result<Poll> {
        let mut round = Self { gather, memory, poll: Poll::default() };
        let outcome = match round.look() {
            Err(Stop::StartOver) => round.look(),
            outcome => outcome,
        };
        let problem = match outcome {
            Ok(()) => return Ok(round.poll),
            Err(Stop::Local(error)) => return Err(error),
            Err(Stop::Repository(problem)) => problem,
            Err(Stop::StartOver) => Cause::Stale.because("the root keeps changing during the poll"),
        };
        let version = round.poll.current.as_ref().map(|current| current.version());
        round.poll.findings.add(Finding::unverifiable(&problem, version));
        Ok(round.poll)
    }

    fn look(&mut self) -> Result<(), Stop> {
        self.follow_roots()?;
        let trust = self.memory.judge().trust;
        let (offered, from_peers) = (self.gather.timestamps(trust), self.gather.timestamps_of_peers(trust));

        // Every view is on record before any is judged, so that neither side of a split is signed.
        for timestamp in offered.iter().flatten() {
            self.sight(timestamp, Source::Mirror)?;
        }
        for timestamp in &from_peers {
            self.sight(timestamp, Source::Peer)?;
        }

        let (offered, mut standings) = (offered?, Vec::new());
        for timestamp in &offered {
            standings
                .push((self.case(timestamp, Source::Mirror)?, self.standing(timestamp, Source::Mirror)?));
        }
        let current = self.memory.judge().current(&standings);
        let current = current.ok_or_else(|| Cause::Unreachable.because("no mirror has a timestamp"))?;
        self.poll.current = Some(current.clone());
        if let Standing::Unjudged = self.standing(current, Source::Mirror)? {
            self.catch_up(current)?;
            self.hear(current, Source::Mirror)??;
        }
        self.conclude(current)
    }

    fn follow_roots(&mut self) -> Result<(), Stop> {
        if let Some(revision) = self.memory.judge().review_the_root() {
            self.memory.revise(revision)?;
        }
        for count in 1.. {
            let judge = self.memory.judge();
            let Some(next) = self.gather.next_root(judge.trust.root, count)? else { break };
            let revision = judge.take_root(&next.0);
            self.memory.take_root(next, revision)?;
        }
        Ok(())
    }

    fn conclude(&mut self, current: &Authentic) -> Result<(), Stop> {
        match self.standing(current, Source::Mirror)? {
            Standing::Signed => self.poll.current_is_signed = true,
            Standing::Stale(problem) | Standing::Expired(problem) => return Err(problem.into()),
            Standing::Refused(findings) if !self.poll.audited.contains(&current.version()) => {
                self.poll.findings.extend(&findings);
            }
            Standing::Refused(_) | Standing::Unjudged => {}
        }
        Ok(())
    }
}
