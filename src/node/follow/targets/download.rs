//! Downloads targets and compares them with their signed length and hashes.

use std::ops::ControlFlow;

use anyhow::Result;
use tuf_auditor_core::{
    fault::{Cause, Checked, separate},
    limits::Limit,
    tuf::{Content, FileName},
};

use crate::mirrors::Mirrors;

/// Targets up to this length are downloaded many at once, and each is in memory as a whole.
const LONGEST_SMALL_TARGET: u64 = 256 << 10;
/// After this many, the rest would only wait for the same outage.
const MOST_OUTAGES: usize = 4;

pub(super) struct Request<'a> {
    /// The caller's.
    pub number: usize,
    pub file: FileName,
    pub content: &'a Content,
}

/// It gets one target at a time, as a start, chunks and an end.
pub(super) trait Sink {
    fn before_a_large_one(&mut self, _length: u64) -> Result<()> {
        Ok(())
    }

    /// Also when a download starts over.
    fn start(&mut self) {}

    fn write(&mut self, _chunk: &[u8]) -> Result<()> {
        Ok(())
    }

    /// What was written is the target only if `outcome` is ok.
    fn end(&mut self, number: usize, outcome: Checked<()>) -> Result<ControlFlow<()>>;
}

/// Small ones go first. It ends early in an outage, or when `sink` says so.
pub(super) fn download(
    server: &Mirrors,
    concurrency: usize,
    requests: Vec<Request>,
    sink: &mut impl Sink,
) -> Result<()> {
    server.sources.forgive();
    let (small, large): (Vec<_>, Vec<_>) =
        requests.into_iter().partition(|it| it.content.length <= Some(LONGEST_SMALL_TARGET));
    let mut outages = 0;
    let mut flow = Ok(ControlFlow::Continue(()));
    let mut unless_it_is_down = |is_an_outage: bool, flow: ControlFlow<()>| {
        outages += usize::from(is_an_outage);
        if outages >= MOST_OUTAGES { ControlFlow::Break(()) } else { flow }
    };
    let check = |request: &Request, bytes: Vec<u8>| request.content.check(&bytes).map(|()| bytes);
    let bounds = (Limit::signed_length(LONGEST_SMALL_TARGET), concurrency);
    server.get_many(
        small.into_iter(),
        |request| request.file.clone(),
        bounds,
        check,
        |request, fetched| {
            let is_down = is_an_outage(&fetched);
            flow = give_whole(sink, request.number, fetched).map(|flow| unless_it_is_down(is_down, flow));
            flow.as_ref().map_or(ControlFlow::Break(()), |flow| *flow)
        },
    );
    let mut flow = flow?;
    for request in large {
        if flow.is_break() {
            break;
        }
        sink.before_a_large_one(request.content.length.unwrap_or(0))?;
        let outcome = stream(server, &request, sink)?;
        flow = unless_it_is_down(is_an_outage(&outcome), sink.end(request.number, outcome)?);
    }
    Ok(())
}

fn is_an_outage<T>(outcome: &Checked<T>) -> bool {
    outcome.as_ref().is_err_and(|problem| problem.cause == Cause::Unreachable)
}

fn give_whole(sink: &mut impl Sink, number: usize, fetched: Checked<Vec<u8>>) -> Result<ControlFlow<()>> {
    sink.start();
    if let Ok(bytes) = &fetched {
        sink.write(bytes)?;
    }
    sink.end(number, fetched.map(drop))
}

fn stream(
    server: &Mirrors,
    Request { file, content, .. }: &Request,
    sink: &mut impl Sink,
) -> Result<Checked<()>> {
    separate(server.stream(file, Limit::signed_length(content.length.unwrap_or(0)), |chunks| {
        let mut check = content.start_check();
        sink.start();
        for chunk in chunks {
            let chunk = chunk?;
            check.update(&chunk);
            sink.write(&chunk)?;
        }
        Ok(check.finish()?)
    }))
}
