//! Runs a command that the operator has configured.

use std::{
    fs::File,
    io::{Read, Seek, SeekFrom, Write},
    os::unix::process::CommandExt,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use rustix::{
    fs::{MemfdFlags, memfd_create},
    process::{Pid, Signal, kill_process_group},
};

const MOST_BYTES_OF_ERRORS: u64 = 1000;
/// A command is killed once its stdout or its stderr is longer than this, because both are kept in memory.
const MOST_BYTES_PRINTED: u64 = 16 << 20;

pub struct Printed {
    pub output: Vec<u8>,
    /// The end of what the command wrote to stderr, quoted and escaped for use in a message.
    pub errors: String,
}

/// Runs `line` with `sh`, and discards its stdout. The line may hold a secret, so no error quotes it.
pub fn run(line: &str, input: &[u8], timeout: Duration) -> Result<()> {
    run_into(None, line, input, timeout).map(drop)
}

/// As [`run`], for a command whose output is wanted.
pub fn ask(line: &str, input: &[u8], timeout: Duration) -> Result<Printed> {
    let stdout = in_memory()?;
    let errors = run_into(Some(&stdout), line, input, timeout)?;
    Ok(Printed { output: end_of(&stdout, MOST_BYTES_PRINTED)?, errors })
}

/// Runs the command with its output going to `stdout`, if that is given. Returns the end of its stderr, in quotes.
fn run_into(stdout: Option<&File>, line: &str, input: &[u8], timeout: Duration) -> Result<String> {
    // Unlike pipes, files need no reader, so a command that leaves a child behind cannot block this thread.
    let mut stdin = in_memory()?;
    let stderr = in_memory()?;
    stdin.write_all(input)?;
    stdin.rewind()?;
    let mut shell = Command::new("sh");
    shell.args(["-c", line]).stdin(stdin).stderr(stderr.try_clone()?);
    shell.stdout(stdout.map(File::try_clone).transpose()?.map_or_else(Stdio::null, Stdio::from));
    let mut child = shell.process_group(0).spawn().context("cannot start sh")?;
    let started = Instant::now();
    let is_too_long = |file: &File| file.metadata().is_ok_and(|it| it.len() > MOST_BYTES_PRINTED);
    let failure = loop {
        if let Some(status) = child.try_wait()? {
            break (!status.success()).then(|| format!("it ended with {status}"));
        }
        let is_late = started.elapsed() > timeout;
        if is_late || stdout.into_iter().chain([&stderr]).any(is_too_long) {
            _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
            _ = child.wait();
            let late = format!("it did not end within {} (timeout)", humantime::format_duration(timeout));
            break Some(if is_late { late } else { "it prints without end".into() });
        }
        std::thread::sleep(Duration::from_millis(5));
    };
    let errors = format!("{:?}", String::from_utf8_lossy(&end_of(&stderr, MOST_BYTES_OF_ERRORS)?).trim());
    match failure {
        Some(failure) => bail!("{failure}, and said {errors}"),
        None => Ok(errors),
    }
}

/// Reads the last `most_bytes` of the file. The end is the part to keep, since a traceback has its cause there.
fn end_of(mut file: &File, most_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(most_bytes)))?;
    file.take(most_bytes).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn in_memory() -> Result<File> {
    Ok(memfd_create("command", MemfdFlags::CLOEXEC).context("cannot make a file in memory")?.into())
}

/// Quotes `text` if need be, so that `sh` reads it back as one word.
pub fn shell_word(text: &str) -> String {
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "/._-+:,".contains(it);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
