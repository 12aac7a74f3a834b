//! Downloads targets and compares them with their signed length and hashes. Nothing is kept of them.

use crate::{
    fault::{Cause, Checked, separate},
    limits::Limit,
    mirrors::Mirrors,
    tuf::{Content, Naming},
};

/// After this many in a batch, the rest would only wait for the same outage.
const MOST_OUTAGES: usize = 4;

pub(super) struct Job {
    pub path: String,
    pub content: Content,
}

/// The jobs that were tried, each with its outcome.
pub(super) type Results = Vec<(Job, Checked<()>)>;

pub(super) fn check_all(server: &Mirrors, naming: Naming, jobs: Vec<Job>) -> anyhow::Result<Results> {
    server.sources.forgive();
    let (mut results, mut outages) = (Vec::new(), 0);
    for job in jobs {
        let outcome = check(server, naming, &job)?;
        outages += usize::from(outcome.as_ref().is_err_and(|problem| problem.cause == Cause::Unreachable));
        results.push((job, outcome));
        if outages >= MOST_OUTAGES {
            break;
        }
    }
    Ok(results)
}

fn check(server: &Mirrors, naming: Naming, Job { path, content }: &Job) -> anyhow::Result<Checked<()>> {
    let file = match naming.target(path, content) {
        Ok(file) => file,
        Err(problem) => return Ok(Err(problem)),
    };
    separate(server.stream(&file, Limit::signed_length(content.length.unwrap_or(0)), |chunks| {
        let mut check = content.start_check();
        for chunk in chunks {
            check.update(&chunk?);
        }
        Ok(check.finish()?)
    }))
}
