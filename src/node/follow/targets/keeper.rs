//! Downloads and stores the targets of `keep_targets`, and drops those that no release has any more.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use indicatif::ProgressBar;
use tuf_auditor_core::{audit::WarningKind, serving::Event};

use super::{
    contents::ContentsChange,
    download::{DownloadPiece, Downloads, targets_server},
    pass::{KeepingPass, KeptReleases},
};
use crate::{
    mirrors::Mirrors,
    node::{
        Repository,
        follow::step::{Done, Follower, Step, Wake},
        upstream::start_progress,
    },
    store::{Claim, KeptContents, LooseOwner},
};

/// The wait before a bad target is asked for again doubles from the first to the longest.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// An interruption loses at most one step. Each step rewrites the index, so with a large one the steps are longer.
const SHORTEST_STEP: Duration = Duration::from_secs(2);

pub(in crate::node::follow) struct Keeper {
    repository: Arc<Repository>,
    claim: Claim,
    server: Mirrors,
    pass: Option<KeepingPass>,
    time_for_a_step: Duration,
    /// What the last pass that came to its end was for.
    done: KeptReleases,
    /// If that pass found a bad target: when to ask for it again, and the wait until then.
    ask_again: Option<(Instant, Duration)>,
}

impl Keeper {
    pub fn new(repository: Arc<Repository>, claim: Claim) -> Result<Self> {
        Ok(Self {
            server: targets_server(&repository)?,
            repository,
            claim,
            pass: None,
            time_for_a_step: SHORTEST_STEP,
            done: KeptReleases::default(),
            ask_again: None,
        })
    }

    fn wake_when_idle(&self) -> Wake {
        self.ask_again.map_or(Wake::OnNews, |(time, _)| Wake::By(time))
    }

    fn work(&mut self, progress: &ProgressBar) -> Result<Done> {
        let store = self.claim.store();
        let writer = self.claim.writer()?;

        let head = store.head();
        let indexes = store.hold_all_pages();
        let mut change = ContentsChange::begin(writer)?;
        let mut pass = match self.pass.take() {
            Some(pass) if !pass.is_overtaken_by(&head) => pass,
            _ => {
                let Some(pass) = KeepingPass::plan(&self.repository, &head, &mut change)? else {
                    self.done = KeptReleases::of(&head);
                    self.ask_again = None;
                    return Ok(Done::default());
                };
                self.server.sources.forgive();
                start_progress(progress, "keeping targets", Some(pass.requests.len()));
                pass
            }
        };
        drop(indexes);

        self.download(&mut pass, &mut change, progress)?;
        let committing_since = Instant::now();
        let contents = change.commit(&self.claim)?;
        self.time_for_a_step = SHORTEST_STEP.max(10 * committing_since.elapsed());
        if pass.has_more_to_download() || pass.is_overtaken_by(&store.head()) {
            self.pass = Some(pass);
            return Ok(Done::waking(Wake::AtOnce));
        }
        Ok(self.end_the_pass(pass, &contents))
    }

    fn download(
        &self,
        pass: &mut KeepingPass,
        change: &mut ContentsChange,
        progress: &ProgressBar,
    ) -> Result<()> {
        let deadline = Some(Instant::now() + self.time_for_a_step);
        let requests = std::mem::take(&mut pass.requests);
        let mut downloads =
            Downloads::start(&self.server, self.repository.settings.concurrency, requests, deadline)?;
        for piece in &mut downloads {
            match piece {
                DownloadPiece::Start => change.start_a_target(),
                DownloadPiece::Bytes(bytes) => change.append(&bytes)?,
                DownloadPiece::End { number, outcome } => {
                    progress.inc(1);
                    match outcome {
                        Ok(()) => change.end_the_target(pass.key_of(number))?,
                        Err(problem) => _ = pass.failures.insert(number, problem),
                    }
                }
            }
        }
        pass.requests = downloads.finish()?;
        Ok(())
    }

    fn end_the_pass(&mut self, pass: KeepingPass, contents: &KeptContents) -> Done {
        let warnings = pass.warnings(contents);
        let kept = Event::TargetsKept(pass.kept_so_far(contents));
        let is_the_same = self.done.releases.first() == pass.subject.releases.first();
        let last_wait = self.ask_again.filter(|_| is_the_same);
        let wait = last_wait.map_or(FIRST_WAIT, |(_, wait)| (2 * wait).min(LONGEST_WAIT));
        self.ask_again = (warnings.count(WarningKind::BadTarget) > 0).then(|| (Instant::now() + wait, wait));
        self.done = pass.subject;
        Done { warnings: Some(warnings), news_for_clients: Some(vec![kept]), wake: self.wake_when_idle() }
    }
}

impl Follower for Keeper {
    fn step(&mut self, step: &Step) -> Result<Done> {
        let is_due = self.ask_again.is_some_and(|(time, _)| time <= Instant::now());
        if self.pass.is_none() && !is_due && self.done == KeptReleases::of(&step.head) {
            return Ok(Done::waking(self.wake_when_idle()));
        }
        self.work(step.progress).inspect_err(|_| {
            // The half of a target that has filled the disk must not keep the polls from signing.
            _ = self.claim.writer().and_then(|writer| writer.free_loose_pages(LooseOwner::Targets));
        })
    }
}
