//! Checks one batch of targets, under every name that a client may ask for. Nothing is kept of them.

use std::ops::ControlFlow;

use anyhow::Result;
use tuf_auditor_core::{
    fault::Checked,
    tuf::{Content, Naming},
};

use super::download::{Request, Sink, download};
use crate::mirrors::Mirrors;

pub(super) struct Job {
    pub path: String,
    pub content: Content,
}

/// The jobs that were tried, each with its outcome.
pub(super) type Results = Vec<(Job, Checked<()>)>;

/// By job: how many of its names are still to be tried, and its first problem.
struct Outcomes(Vec<(usize, Checked<()>)>);

impl Sink for Outcomes {
    fn end(&mut self, number: usize, outcome: Checked<()>) -> Result<ControlFlow<()>> {
        let (untried, so_far) = &mut self.0[number];
        *untried -= 1;
        if so_far.is_ok() {
            *so_far = outcome;
        }
        Ok(ControlFlow::Continue(()))
    }
}

pub(super) fn check_all(
    server: &Mirrors,
    naming: Naming,
    concurrency: usize,
    jobs: Vec<Job>,
) -> Result<Results> {
    let mut requests = Vec::new();
    let mut outcomes = Outcomes(Vec::new());
    for (number, Job { path, content }) in jobs.iter().enumerate() {
        match naming.names_of_a_target(path, content) {
            Ok(files) => {
                outcomes.0.push((files.len(), Ok(())));
                requests.extend(files.into_iter().map(|file| Request { number, file, content }));
            }
            Err(problem) => outcomes.0.push((0, Err(problem))),
        }
    }
    download(server, concurrency, requests, &mut outcomes)?;
    let tried =
        jobs.into_iter().zip(outcomes.0).filter(|(_, (untried, outcome))| *untried == 0 || outcome.is_err());
    Ok(tried.map(|(job, (_, outcome))| (job, outcome)).collect())
}
