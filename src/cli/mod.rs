//! The command line.

mod access;
mod audit;
mod changes;
mod check;
mod client;
mod config;
mod demo;
mod help;
mod notify;
mod operate;
mod options;
mod output;
mod peer;
mod place;
mod publish;
mod verify;

use std::{io::IsTerminal, path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum, error::ErrorKind};
use output::say;
use tracing_subscriber::EnvFilter;

const LOCAL_ERROR: u8 = 2;

/// Audits TUF repositories, and counter-signs a timestamp only when nothing was rolled back
#[derive(Parser)]
#[command(
    name = "tuf-auditor",
    version,
    max_term_width = 110,
    after_help = "New here? Try `tuf-auditor demo`. `tuf-auditor help COMMAND` explains one command."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// The form of the log on stderr. RUST_LOG sets its level
    #[arg(long, global = true, default_value = "text", env = "TUF_AUDITOR_LOG_FORMAT", display_order = 900)]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Watch the real node catch a rollback in a sample repository
    Demo(demo::Demo),
    /// Poll once, then exit: 0 ok, 1 violation, 3 unverifiable, 2 local error
    Audit(audit::Audit),
    /// Run the node: poll, counter-sign and serve
    Run(audit::RunCommand),
    /// Show the last report of each repository
    Status(operate::StatusCommand),
    /// List what each release changed, oldest first
    Changes(changes::ChangesCommand),
    /// List, acknowledge and export incidents
    #[command(subcommand)]
    Incidents(operate::Incidents),
    /// Try the set-up for messages
    #[command(subcommand)]
    Notify(Box<notify::Notify>),
    /// Make or show an auditor key
    #[command(subcommand)]
    Key(operate::KeyCommand),
    /// Work with a config file
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Save every history, without the private keys
    Backup(operate::BackupFlags),
    /// Load a backup into a state directory or a database that lacks its histories
    Restore(operate::Restore),
    /// Ask whether enough auditors vouch for a timestamp: exit 0 or 1
    Verify(verify::Verify),
    /// Check a proof of misbehaviour
    #[command(subcommand)]
    Evidence(verify::EvidenceCommand),
    /// Check an auditor's log
    #[command(subcommand)]
    Log(verify::Log),
    /// A TUF client that knows TAPs 3, 4, 15 and 16, and asks auditors
    Client(client::ClientCommand),
    /// Ask whether a staged release may follow the served one: exit 0 yes, 1 no, 3 unverifiable
    Check(check::Check),
    /// Add a Merkle tree and a new timestamp to a metadata directory
    Publish(publish::Publish),
    /// Remove the trees of earlier epochs or older releases from a metadata directory
    Gc(publish::Gc),
    /// Print shell completions
    Completions { shell: clap_complete::Shell },
    /// Print the man page, or write one per command
    Man {
        /// Write the pages into this directory
        #[arg(long, value_name = "DIR")]
        out_dir: Option<PathBuf>,
    },
}

#[derive(Subcommand)]
enum ConfigCommand {
    /// Read a config and every file that it names, without touching the state or the network
    Check { file: PathBuf },
    /// Have a running node read its config again, as SIGHUP does, and wait for the result
    Reload {
        /// The node's state directory, also in a cluster
        #[arg(long, value_name = "DIR", env = place::STATE_VARIABLE)]
        state: PathBuf,
    },
}

/// Runs the `tuf-auditor` program.
pub fn main() -> ExitCode {
    let parsed =
        help::grouped(Arguments::command()).try_get_matches().and_then(|it| Arguments::from_arg_matches(&it));
    let Arguments { command, log_format } = parsed.unwrap_or_else(|error| exit_with(error));
    let levels = match command {
        Command::Run(_) => "info".into(),
        Command::Demo(_) => "off".into(),
        // Its audits are only rehearsals, and it prints what they find.
        Command::Check(_) => format!("warn,{}=off", crate::store::LOG_OF_MESSAGES),
        _ => "warn".into(),
    };
    start_logging(log_format, &levels);
    crate::descriptors::raise_the_limit();
    let failure = match command {
        // These answer yes or no, and a check that could not be made is a no.
        Command::Verify(_) | Command::Evidence(_) | Command::Log(_) | Command::Client(_) => 1,
        Command::Publish(_) | Command::Gc(_) | Command::Demo(_) => 1,
        _ => LOCAL_ERROR,
    };
    ExitCode::from(execute(command).unwrap_or_else(|error| {
        match log_format {
            LogFormat::Text => output::complain(&error),
            LogFormat::Json => tracing::error!("{error:#}"),
        }
        failure
    }))
}

/// clap quotes an argument that it refuses, such as a URL with a password.
fn exit_with(error: clap::Error) -> ! {
    let message = error.to_string();
    let hidden = tuf_auditor_client::local::without_secrets(&message);
    if error.kind() != ErrorKind::DisplayHelp && hidden.trim_end() != message.trim_end() {
        clap::Error::raw(error.kind(), format!("{}\n", hidden.trim_start_matches("error: "))).exit();
    }
    error.exit()
}

fn execute(command: Command) -> Result<u8> {
    match command {
        Command::Audit(audit) => return audit.execute(),
        Command::Check(check) => return check.execute(),
        Command::Verify(verify) => return verify.execute(),
        Command::Evidence(evidence) => return evidence.execute(),
        Command::Client(client) => return client.execute(),
        Command::Notify(notify) => return notify.execute(),
        Command::Demo(demo) => demo.execute()?,
        Command::Run(run) => run.execute()?,
        Command::Status(status) => status.execute()?,
        Command::Changes(changes) => changes.execute()?,
        Command::Incidents(incidents) => incidents.execute()?,
        Command::Key(key) => key.execute()?,
        Command::Config(ConfigCommand::Check { file }) => config::check(&file)?,
        Command::Config(ConfigCommand::Reload { state }) => config::reload(&state)?,
        Command::Backup(archive) => archive.back_up()?,
        Command::Restore(restore) => restore.execute()?,
        Command::Log(log) => log.execute()?,

        Command::Publish(publish) => publish.execute()?,
        Command::Gc(gc) => gc.execute()?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "tuf-auditor", &mut script);
            say(String::from_utf8_lossy(&script));
        }
        Command::Man { out_dir: Some(folder) } => {
            let written = std::fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(Arguments::command(), &folder));
            anyhow::Context::with_context(written, || tuf_auditor_client::local::cannot_write(&folder))?;
        }
        Command::Man { out_dir: None } => {
            clap_mangen::Man::new(Arguments::command()).render(&mut std::io::stdout())?
        }
    }
    Ok(0)
}

fn start_logging(format: LogFormat, levels: &str) {
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| EnvFilter::new(format!("off,tuf_auditor={levels}")));
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    _ = match format {
        LogFormat::Text => logger.with_ansi(std::io::stderr().is_terminal()).try_init(),
        LogFormat::Json => logger.json().flatten_event(true).with_span_list(false).try_init(),
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_are_consistent() {
        Arguments::command().debug_assert();
    }

    #[test]
    fn the_help_lists_every_command_once() {
        let help = help::grouped(Arguments::command()).render_help().to_string();
        for command in Arguments::command().get_subcommands() {
            assert_eq!(
                help.matches(&format!("\n  {} ", command.get_name())).count(),
                1,
                "{}",
                command.get_name()
            );
        }
    }
}
