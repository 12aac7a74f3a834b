//! A PostgreSQL server on loopback, from Debian's package and with its default settings.

use std::{
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::{
    repository::Key,
    rig::{free_address, output},
};

/// The server refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    pub url: String,
    programs: PathBuf,
    folder: TempDir,
}

impl Postgres {
    pub fn start() -> Result<Self> {
        let programs =
            glob::glob("/usr/lib/postgresql/*/bin")?.flatten().max().context("install postgresql")?;
        let folder = tempfile::tempdir()?;
        let address = free_address()?;
        if rustix::process::geteuid().is_root() {
            chown(folder.path(), Some(NOBODY), Some(NOBODY))?;
        }
        let server = Self { url: format!("postgres://auditor@{address}/postgres"), programs, folder };
        let port = address.rsplit(':').next().unwrap_or_default();
        server.call("initdb", &["--auth=trust", "--username=auditor", "data"])?;
        let options = format!("-h 127.0.0.1 -p {port} -k ''");
        server.call("pg_ctl", &["start", "--wait", "-D", "data", "-l", "log", "-o", &options]).map(|_| server)
    }

    fn call(&self, program: &str, arguments: &[&str]) -> Result<String> {
        let mut command = Command::new(self.programs.join(program));
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        output(command.args(arguments).current_dir(&self.folder).env("HOME", self.folder.path()))
    }

    pub fn number(&self, sql: &str) -> Result<f64> {
        Ok(self.call("psql", &[&self.url, "-AtXc", sql])?.trim().parse()?)
    }

    pub fn logged_bytes(&self) -> Result<f64> {
        self.number("SELECT pg_current_wal_insert_lsn() - '0/0'")
    }

    /// For the nodes of one repository, with a new key in `folder`.
    pub fn flags(&self, folder: &Path) -> Vec<String> {
        let key = Key::new().save(folder);
        vec![format!("--database={}", self.url), format!("--key={}", key.display()), "--new-history".into()]
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        _ = self.call("pg_ctl", &["stop", "--wait", "--mode=immediate", "-D", "data"]);
    }
}
