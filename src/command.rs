//! Runs a command that the operator has configured.

use std::{
    fs::File,
    io::{Read, Seek, Write},
    os::unix::process::CommandExt,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use rustix::{
    fs::{MemfdFlags, memfd_create},
    process::{Pid, Signal, kill_process_group},
};

use crate::fault::Quoted;

const MOST_BYTES_OF_ERRORS: u64 = 4096;

/// `line` is for `sh`. It may hold a secret, so no error quotes it.
pub fn run(line: &str, input: &[u8], timeout: Duration) -> Result<()> {
    // Unlike pipes, files need no reader, so a command that leaves a child behind cannot block this thread.
    let [mut stdin, mut stderr] = [in_memory()?, in_memory()?];
    stdin.write_all(input)?;
    stdin.rewind()?;
    let mut shell = Command::new("sh");
    shell.args(["-c", line]).stdin(stdin).stdout(std::process::Stdio::null()).stderr(stderr.try_clone()?);
    let (mut child, started) = (shell.process_group(0).spawn().context("cannot start sh")?, Instant::now());
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        if started.elapsed() > timeout {
            _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
            _ = child.wait();
            bail!("it did not end within {} (timeout)", humantime::format_duration(timeout));
        }
        std::thread::sleep(Duration::from_millis(5));
    };
    let mut errors = Vec::new();
    stderr.rewind()?;
    stderr.take(MOST_BYTES_OF_ERRORS).read_to_end(&mut errors)?;
    ensure!(
        status.success(),
        "it ended with {status}, and said {}",
        Quoted(String::from_utf8_lossy(&errors).trim())
    );
    Ok(())
}

fn in_memory() -> Result<File> {
    Ok(memfd_create("command", MemfdFlags::CLOEXEC).context("cannot make a file in memory")?.into())
}

/// As `sh` would read it back.
pub fn shell_word(text: &str) -> String {
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "/._-+:,".contains(it);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
