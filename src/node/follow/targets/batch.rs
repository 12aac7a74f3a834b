//! Checks one batch of targets, under every name that a client may ask for. Nothing is kept of them.

use std::collections::VecDeque;

use anyhow::Result;
use tuf_auditor_core::{
    fault::Checked,
    tuf::{Content, Naming},
};

use super::download::{DownloadPiece, Downloads, TargetRequest};
use crate::mirrors::Mirrors;

pub(super) struct TargetToCheck {
    pub path: String,
    pub content: Content,
}

/// The targets that were tried, each with its outcome. An outage leaves some untried.
pub(super) type Results = Vec<(TargetToCheck, Checked<()>)>;

struct NamesTried {
    untried_names: usize,
    /// The first problem under any of the target's names.
    outcome: Checked<()>,
}

pub(super) fn check_all(
    server: &Mirrors,
    naming: Naming,
    concurrency: usize,
    targets: Vec<TargetToCheck>,
) -> Result<Results> {
    let mut requests = VecDeque::new();
    let mut tallies = Vec::new();
    for (number, TargetToCheck { path, content }) in targets.iter().enumerate() {
        match naming.names_of_a_target(path, content) {
            Ok(files) => {
                tallies.push(NamesTried { untried_names: files.len(), outcome: Ok(()) });
                requests.extend(files.into_iter().map(|file| TargetRequest {
                    number,
                    file,
                    content: content.clone(),
                }));
            }
            Err(problem) => tallies.push(NamesTried { untried_names: 0, outcome: Err(problem) }),
        }
    }
    server.sources.forgive();
    let mut downloads = Downloads::start(server, concurrency, requests, None)?;
    for piece in &mut downloads {
        if let DownloadPiece::End { number, outcome } = piece {
            let tally = &mut tallies[number];
            tally.untried_names -= 1;
            if tally.outcome.is_ok() {
                tally.outcome = outcome;
            }
        }
    }
    downloads.finish()?;
    let tried =
        targets.into_iter().zip(tallies).filter(|(_, it)| it.untried_names == 0 || it.outcome.is_err());
    Ok(tried.map(|(target, tally)| (target, tally.outcome)).collect())
}
