//! `audit` and `run`.

use std::{
    net::{SocketAddr, TcpListener},
    num::NonZeroU32,
    path::PathBuf,
};

use anyhow::{Context, Result, anyhow};
use indicatif::MultiProgress;
use tuf_auditor_core::audit::Verdict;

use super::{
    LOCAL_ERROR,
    config::Config,
    options::{AuditorOptions, Span},
    output::{self, say},
};
use crate::{
    node::{Opened, SingleAudit, audit_once, compare_across_the_map},
    runtime::expect_only_downloads_from,
    server::{Hangups, Node, Origin, PublicUrl},
};

#[derive(clap::Args)]
pub struct Audit {
    /// Audit the repositories of this TOML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print one line of JSON per repository
    #[arg(long)]
    json: bool,
    /// Judge expiry at this RFC 3339 time instead of now
    #[arg(long, value_name = "TIME")]
    at: Option<jiff::Timestamp>,
    #[command(flatten)]
    options: AuditorOptions,
}

impl Audit {
    pub fn execute(self) -> Result<u8> {
        let config = Config::resolve(self.config.as_deref(), self.options)?;
        expect_only_downloads_from(config.lineup.repositories.len());
        let histories = config.histories()?;
        let Opened { mut auditors, refused } = config.lineup.open(&histories)?;
        let bars = MultiProgress::new();
        let repositories = Vec::from_iter(auditors.iter().map(|auditor| auditor.repository.clone()));
        let _membership =
            histories.database().map(|database| SingleAudit::join(database, &repositories)).transpose()?;
        let outcomes: Vec<_> = std::thread::scope(|scope| {
            let threads = auditors.iter_mut().map(|auditor| {
                auditor.clock.at = self.at;
                auditor.progress = output::progress_bar(&bars, auditor.repository.name());
                scope.spawn(move || {
                    let outcome = audit_once(auditor);
                    auditor.progress.finish_and_clear();
                    outcome
                })
            });
            let finished = |thread: std::thread::ScopedJoinHandle<_>| {
                thread.join().unwrap_or_else(|_| Err(anyhow!("an internal error")))
            };
            threads.collect::<Vec<_>>().into_iter().map(finished).collect()
        });
        let mut codes = Vec::new();
        for (_, error) in &refused {
            output::complain(error);
            codes.push(LOCAL_ERROR);
        }
        for (auditor, outcome) in auditors.iter().zip(outcomes) {
            let outcome = outcome.and_then(|ended| {
                compare_across_the_map(&auditor.repository)?;
                let report = auditor.repository.report();
                codes.push(exit_code(report.verdict));
                say(if self.json {
                    output::as_json(&report)?
                } else {
                    output::describe(&report, None, &config.place_flag())
                });
                ended.full_export
            });
            if let Err(error) = outcome {
                output::complain(&error.context(format!("repository {}", auditor.repository.name())));
                codes.push(LOCAL_ERROR);
            }
        }
        auditors.iter().for_each(|auditor| auditor.repository.store.tidy());
        Ok(codes.into_iter().filter(|&code| code != 0).min().unwrap_or(0))
    }
}

/// Among the failures, the lowest is the worst.
pub(super) fn exit_code(verdict: Verdict) -> u8 {
    match verdict {
        Verdict::Ok => 0,
        Verdict::Violation => 1,
        Verdict::Unverifiable => 3,
    }
}

#[derive(clap::Args)]
pub struct RunCommand {
    /// Audit the repositories of this TOML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address of the HTTP API [default: 127.0.0.1:8470]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Time between polls [default: 30s]
    #[arg(long, value_name = "DURATION")]
    interval: Option<Span>,
    /// Clients served at once [default: 4096]
    #[arg(long, value_name = "N")]
    max_connections: Option<NonZeroU32>,
    /// How long an idle connection stays open; keep it above a load balancer's [default: 75s]
    #[arg(long, value_name = "DURATION")]
    idle_timeout: Option<Span>,
    /// Where clients reach this node through a proxy, for the status page
    #[arg(long, value_name = "URL")]
    public_url: Option<PublicUrl>,
    /// Let scripts from this origin read the answers, or from any with *; may be repeated
    #[arg(long = "cors-origin", value_name = "ORIGIN")]
    cors_origins: Vec<Origin>,
    #[command(flatten)]
    options: AuditorOptions,
}

impl RunCommand {
    pub fn execute(self) -> Result<()> {
        let mut flags = self.options;
        flags.listen = self.listen;
        flags.interval = self.interval;
        flags.max_connections = self.max_connections;
        flags.idle_timeout = self.idle_timeout;
        flags.public_url = self.public_url;
        flags.cors_origins = self.cors_origins;
        // Opening the histories may take long.
        let hangups = Hangups::catch()?;
        let config = Config::resolve(self.config.as_deref(), flags.clone())?;
        let histories = config.histories()?;
        let lineup = config.lineup.clone();
        let port = config.port.clone();
        let opened = lineup.open(&histories)?;
        let listener = TcpListener::bind(config.listen)
            .with_context(|| format!("cannot listen on {}; choose another --listen", config.listen))?;
        let address = listener.local_addr()?;
        let repositories = opened.auditors.len();
        // These were meant for the clock and the keys at this start.
        flags.accept_clock = false;
        flags.new_history = None;
        let read_again = move || {
            let new = Config::resolve(self.config.as_deref(), flags.clone())?;
            new.check_that_it_can_follow(&config).map(|()| new.lineup)
        };
        let node = Node::start(histories, (lineup, opened), Box::new(read_again), listener, &port)?;
        node.reload_on(hangups);
        tracing::info!(repositories, "listening on http://{address}/");
        node.run_until_signalled()
    }
}
