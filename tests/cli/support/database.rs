//! With `TUF_AUDITOR_TEST_DATABASE` set to a server's URL, each auditor keeps its history there and not in sled.

use std::{
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use super::{Output, run};

/// One auditor's own schema.
pub struct Database {
    pub url: String,
    folder: PathBuf,
    starts: AtomicU32,
}

impl Database {
    pub fn from_the_environment(folder: &Path) -> Option<Self> {
        let server = std::env::var("TUF_AUDITOR_TEST_DATABASE").ok()?;
        let schema = format!("t{}", fastrand::u64(..));
        Output::of(Command::new("psql").args([&server, "-c", &format!("CREATE SCHEMA {schema}")])).ok();
        Some(Self {
            url: format!("{server}?options=-csearch_path%3D{schema}"),
            folder: folder.to_owned(),
            starts: 0.into(),
        })
    }

    /// Lets `audit` or `run` do what it would without a database: make do without a key, and change its policy.
    pub fn complete(&self, command: &mut Command) {
        let flags = Vec::from_iter(command.get_args().map(|it| it.to_string_lossy().into_owned()));
        let find = |flag| flags.iter().find_map(|it| it.strip_prefix(flag));
        if find("--key").is_none() {
            let key = self.folder.join(format!("{}-key.pem", find("--name=").unwrap_or("default")));
            if !key.exists() {
                run(&[&"key", &"generate", &key]).ok();
            }
            command.arg("--key").arg(key).args(find("--new-history").is_none().then_some("--new-history"));
        }
        let version = self.starts.fetch_add(1, Relaxed) + 1;
        command.args(["--database", &self.url, "--lease=1s", "--settings-version", &version.to_string()]);
    }
}
