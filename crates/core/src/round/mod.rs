//! One poll, from the root to the verdict. It fetches what the judge needs and commits what the judge rules.

mod catch_up;
mod hearing;
mod peers;
mod ports;
mod roots;

use std::collections::BTreeMap;

use anyhow::Result;
pub use ports::{Gather, Memory, Subject};
use roots::RereadReason;

use crate::{
    audit::{Authentic, Finding, Findings, Newer, Standing, TimestampSource, Verdict},
    digest::Digest,
    fault::{Cause, Unverifiable},
    remote::RootFile,
    tuf::Signature,
};

/// What a poll does beyond looking for news.
#[derive(Clone, Copy, Default)]
pub struct PollOptions {
    pub read_the_root_again: bool,
    /// Whether to download the snapshot without a conditional request, which a server may answer wrongly.
    pub read_the_snapshot_in_full: bool,
    /// Whether the deep audit asks again for role files that were missing. That includes files that were there but
    /// wrong, since a release may have been half uploaded.
    pub ask_for_missing_roles: bool,
    /// Whether to do the work that only the clients of a running node need, such as a second read of role files.
    pub serve_clients: bool,
}

/// What a round has found.
#[derive(Default)]
pub struct Poll {
    pub findings: Findings,
    /// The warnings about the timestamps that passed in this poll.
    pub warnings: Findings,
    /// Warnings about how things stand, which every poll finds anew.
    pub conditions: Findings,
    /// The versions that passed or were refused for the first time.
    pub audited: Vec<u64>,
    /// Whether the history was empty when the poll began.
    pub is_the_first: bool,
    /// Whether the epoch's history begins with another auditor's release.
    pub has_started_from_a_peer: bool,
    /// Whether a search for missed timestamps ended at `max_catch_up`.
    pub has_left_a_backlog: bool,
    /// Every timestamp that got a ruling, in order.
    pub verdicts: Vec<(u64, Digest, Verdict)>,
    pub current: Option<Authentic>,
    pub current_is_signed: bool,
    /// This auditor's signature on the current timestamp, for the report.
    pub countersignature: Option<Signature>,
    /// The digests of the validly signed snapshots that were downloaded from a mirror.
    pub snapshots: Vec<Digest>,
    /// What mirrors and peers show beyond the last signed timestamp.
    pub newer: Vec<Newer>,
    /// The size of each tree that was rebuilt, by timestamp.
    pub leaves: BTreeMap<Digest, u64>,
}

impl Poll {
    /// The current timestamp, if it is signed.
    pub fn signed(&self) -> Option<&Authentic> {
        self.current.as_ref().filter(|_| self.current_is_signed)
    }

    pub fn signed_digest(&self) -> Option<Digest> {
        self.signed().map(|current| current.digest())
    }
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
    /// The timestamps that mirrors and peers have shown in this poll.
    shown: Vec<Authentic>,
    /// The new root that has made the round start over. It is kept, because an attacker on the network could hide it if
    /// it were asked for again.
    next_root: Option<RootFile>,
    poll: Poll,
}

impl<'a, G: Gather, M: Memory<Material = G::Material>> Round<'a, G, M> {
    /// An error is this machine's fault. What is wrong with the repository is among the findings.
    pub fn run(gather: &'a G, memory: &'a mut M, options: PollOptions) -> Result<Poll> {
        let mut round = Self { gather, memory, shown: Vec::new(), next_root: None, poll: Poll::default() };
        round.poll.is_the_first = round.memory.judge().history.last_passed.is_none();
        if options.read_the_root_again {
            round.read_the_root_again(RereadReason::Routine)?;
        }
        let outcome = match round.look() {
            Err(Stop::StartOver) => round.look(),
            outcome => outcome,
        };
        match outcome {
            Ok(()) => {}
            Err(Stop::Local(error)) => return Err(error),
            Err(Stop::Repository(problem)) => round.report(&problem)?,
            Err(Stop::StartOver) => {
                round.report(&Cause::Stale.because("the root keeps changing during the poll"))?
            }
        }
        for timestamp in &round.shown {
            let newer = round.memory.judge().newer(&round.case(timestamp, TimestampSource::Mirror)?);
            round.poll.newer.extend(newer);
        }
        Ok(round.poll)
    }

    /// Only follows the chain of roots, after another auditor has shown that it goes on.
    pub fn take_new_roots(gather: &'a G, memory: &'a mut M) -> Result<Findings> {
        let mut round = Self { gather, memory, shown: Vec::new(), next_root: None, poll: Poll::default() };
        match round.follow_roots() {
            Err(Stop::Local(error)) => Err(error),
            Ok(()) | Err(Stop::Repository(_) | Stop::StartOver) => Ok(round.poll.findings),
        }
    }

    fn report(&mut self, problem: &Unverifiable) -> Result<()> {
        if self.memory.judge().could_be_a_fork(problem) {
            self.read_the_root_again(RereadReason::AfterABadSignature)?;
        }
        let version = self.poll.current.as_ref().map(|current| current.version());
        self.poll.findings.add(Finding::unverifiable(problem, version));
        Ok(())
    }

    fn look(&mut self) -> Result<(), Stop> {
        self.follow_roots()?;
        let trust = self.memory.judge().trust;
        // The peers are asked before the mirrors. In the other order, a release that came in between would make the
        // mirrors seem to lag behind the peers.
        let from_peers = self.gather.timestamps_of_peers(trust)?;
        let offered = self.gather.timestamps(trust);
        self.shown = offered.iter().flatten().chain(from_peers.all()).cloned().collect();

        // Every timestamp is put on record before any is judged. Two with one version are then found to equivocate
        // before either can be signed.
        for timestamp in offered.iter().flatten() {
            self.sight(timestamp, TimestampSource::Mirror)?;
        }
        for timestamp in from_peers.all() {
            self.sight(timestamp, TimestampSource::Peer)?;
        }

        let offered = offered.map(|offered| self.memory.judge().newest_first(offered));
        let of_mirrors = offered.as_deref().unwrap_or_default();
        self.poll.current = of_mirrors.first().cloned();
        let obstacle = self.follow_the_peers(&from_peers, of_mirrors)?.err();
        let standings = self.audit_each(offered?, obstacle.as_ref())?;
        let current = self.memory.judge().current(standings);
        let (current, standing) =
            current.ok_or_else(|| Cause::Unreachable.because("no mirror has a timestamp"))?;
        match obstacle {
            Some(obstacle) if !matches!(standing, Standing::Refused(_)) => Err(obstacle.into()),
            _ => self.conclude(current, standing),
        }
    }

    /// Hears each of the mirrors' timestamps, and returns the standing of each once all have been heard. With an
    /// `obstacle`, none can pass.
    fn audit_each(
        &mut self,
        offered: Vec<Authentic>,
        obstacle: Option<&Unverifiable>,
    ) -> Result<Vec<(Authentic, Standing)>, Stop> {
        let mut problems = Vec::new();
        for timestamp in &offered {
            let mut problem = obstacle.cloned();
            if let Standing::Unjudged = self.standing(timestamp, TimestampSource::Mirror)? {
                let heard = match obstacle {
                    Some(obstacle) => self.hear_with(timestamp, TimestampSource::Mirror, |judge, case| {
                        judge.ruling_behind(obstacle, case)
                    })?,
                    None => {
                        self.catch_up(timestamp)?;
                        self.hear(timestamp, TimestampSource::Mirror)?
                    }
                };
                problem = heard.err();
            }
            problems.push(problem);
        }
        let mut standings = Vec::new();
        for (timestamp, problem) in offered.into_iter().zip(problems) {
            let standing =
                self.memory.judge().final_standing(&self.case(&timestamp, TimestampSource::Mirror)?, problem);
            standings.push((timestamp, standing));
        }
        Ok(standings)
    }

    fn conclude(&mut self, current: Authentic, standing: Standing) -> Result<(), Stop> {
        let was_ruled_on_now = self.poll.audited.contains(&current.version());
        let current = self.poll.current.insert(current);
        match standing {
            Standing::Signed => {
                self.poll.conditions.extend(&self.memory.judge().weaknesses(current));
                self.poll.current_is_signed = true;
            }
            Standing::Refused(_) if was_ruled_on_now => {}
            Standing::Refused(findings) => self.poll.findings.extend(&findings),
            Standing::Stale(problem) | Standing::Waiting(problem) => return Err(problem.into()),
            Standing::Unjudged => return Err(Cause::Stale.because("history changed during the poll").into()),
        }
        Ok(())
    }
}
