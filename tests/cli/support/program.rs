//! Runs the binary.

use std::{
    ffi::OsStr,
    fs::File,
    path::{Path, PathBuf},
    process::{Child, Command},
    time::{Duration, Instant},
};

use serde_json::Value;
use tempfile::TempDir;

use super::{Files, Key, Repository, Response, Server, Shape, database::Database, digest, get, is_signed_by};

pub type Arguments<'a> = &'a [&'a dyn AsRef<OsStr>];

pub fn command(arguments: Arguments) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tuf-auditor"));
    command.args(arguments).env("NO_PROXY", "*").env_remove("RUST_LOG").env_remove("TUF_AUDITOR_DATABASE");
    command
}

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code().unwrap(), out: text(&output.stdout), err: text(&output.stderr) }
    }

    #[track_caller]
    pub fn exits(self, code: i32, saying: &str) -> Self {
        assert!(
            self.code == code && (self.out.contains(saying) || self.err.contains(saying)),
            "wanted {code} and {saying:?}: {self:#?}"
        );
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0, "")
    }

    pub fn json_lines(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub fn run(arguments: Arguments) -> Output {
    Output::of(&mut command(arguments))
}

/// The deadline only turns a hang into a failure.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn kinds(findings: &Value) -> Vec<&str> {
    findings.as_array().unwrap().iter().map(|finding| finding["kind"].as_str().unwrap()).collect()
}

/// A served repository and one auditor's state.
pub struct Watch {
    pub server: Server,
    pub folder: TempDir,
    pub root: PathBuf,
    pub state: PathBuf,
    pub flags: Vec<String>,
    database: Option<Database>,
}

/// A repository with `app` at version 3, and an auditor that has signed it.
pub fn signed(shape: Shape) -> (Repository, Watch) {
    signed_by(Watch::new, shape)
}

pub fn signed_by(watch: fn(&Repository) -> Watch, shape: Shape) -> (Repository, Watch) {
    let mut repository = Repository::new(shape);
    repository.release(&[("app", 3)]);
    let watch = watch(&repository);
    watch.signs();
    (repository, watch)
}

impl Watch {
    pub fn new(repository: &Repository) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().join("root.json");
        let state = folder.path().join("state");
        std::fs::write(&root, repository.files.text("1.root.json")).unwrap();
        let flags = if repository.shape.merkle_files { Vec::new() } else { vec!["--leaves=listing".into()] };
        let database = Database::from_the_environment(folder.path());
        Self { server: Server::new(&repository.files), folder, root, state, flags, database }
    }

    /// For a test of the state directory itself.
    pub fn on_disk(repository: &Repository) -> Self {
        Self::new(repository).without_a_database()
    }

    pub fn without_a_database(self) -> Self {
        Self { database: None, ..self }
    }

    pub fn with(mut self, flags: Arguments) -> Self {
        self.flags.extend(flags.iter().map(|flag| flag.as_ref().to_str().unwrap().to_owned()));
        self
    }

    /// Has the auditor sign with this key.
    pub fn with_key(self, key: &Key) -> Self {
        let file = key.save(self.path());
        self.with(&[&"--key", &file, &"--new-history"])
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path().join(name), contents).unwrap();
        self.path().join(name)
    }

    pub fn command(&self, verb: &str, more: Arguments) -> Command {
        let mut command =
            command(&[&verb, &self.server.url(), &"--root", &self.root, &"--state", &self.state]);
        command.args(&self.flags).args(more);
        self.database.iter().for_each(|database| database.complete(&mut command));
        command
    }

    pub fn try_audit(&self, more: Arguments) -> Output {
        Output::of(&mut self.command("audit", more))
    }

    pub fn admin(&self, arguments: Arguments) -> Output {
        match &self.database {
            Some(database) => Output::of(command(arguments).arg("--database").arg(&database.url)),
            None => Output::of(command(arguments).arg("--state").arg(&self.state)),
        }
    }

    pub fn incidents(&self) -> Vec<Value> {
        self.admin(&[&"incidents", &"list", &"--json"]).ok().json_lines()
    }

    #[track_caller]
    pub fn audit(&self) -> Value {
        self.server.requests();
        let output = self.try_audit(&[&"--json"]);
        let report = output.json_lines().pop().unwrap_or_else(|| panic!("{output:#?}"));
        assert_eq!(report["verdict"], ["ok", "violation", "", "unverifiable"][output.code as usize]);
        report
    }

    #[track_caller]
    pub fn signs(&self) -> Value {
        let report = self.audit();
        assert_eq!(report["verdict"], "ok", "{report:#}");
        let timestamp: Value = serde_json::from_str(&self.server.files.text("timestamp.json")).unwrap();
        assert!(is_signed_by(&report["key"], &report["countersignature"]["sig"], &timestamp["signed"]));
        report
    }

    /// Gives the finding.
    #[track_caller]
    pub fn refuses(&self, kind: &str) -> Value {
        let report = self.audit();
        let proven = ["rollback", "role_removed", "equivocation", "inconsistent_tree"].contains(&kind);
        let position = kinds(&report["findings"]).iter().position(|found| *found == kind);
        assert!(position.is_some() && report["countersignature"].is_null(), "wanted {kind}: {report:#}");
        assert_eq!(report["verdict"], if proven { "violation" } else { "unverifiable" }, "{report:#}");
        report["findings"][position.unwrap()].clone()
    }

    pub fn start(&self) -> Node {
        Node::start(self.command("run", &[&"--interval=100ms"]), self.path())
    }
}

pub struct Node {
    pub process: Child,
    pub address: String,
    log: PathBuf,
}

impl Node {
    pub fn start(mut command: Command, folder: &Path) -> Self {
        let log = folder.join("node.log");
        let process =
            command.arg("--listen=127.0.0.1:0").stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut node = Self { process, address: String::new(), log };
        node.address = eventually(|| {
            assert!(node.process.try_wait().unwrap().is_none(), "{}", node.log());
            Some(node.log().split_once("listening on http://")?.1.split_once('/')?.0.to_owned())
        });
        node
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub fn url(&self) -> String {
        format!("http://{}/v1/repositories/default", self.address)
    }

    /// A path without a leading slash is below the repository named `default`.
    pub fn get(&self, path: &str) -> Response {
        get(
            &self.address,
            &if path.starts_with('/') { path.into() } else { format!("/v1/repositories/default/{path}") },
        )
    }

    #[track_caller]
    pub fn wait_for(&self, path: &str, status: u16) -> Value {
        serde_json::from_str(&eventually(|| Some(self.get(path)).filter(|reply| reply.status == status)).body)
            .unwrap()
    }

    #[track_caller]
    pub fn signs(&self, timestamp: &Value) -> Value {
        self.wait_for(&format!("signatures/{}", digest(timestamp)), 200)
    }

    #[track_caller]
    pub fn refuses(&self, timestamp: &Value) -> Value {
        self.wait_for(&format!("signatures/{}", digest(timestamp)), 409)
    }

    /// Waits until clients get this timestamp, and gives it with its signatures.
    #[track_caller]
    pub fn serves(&self, timestamp: &Value) -> Value {
        eventually(|| self.served().filter(|served| served["signed"] == *timestamp))
    }

    pub fn served(&self) -> Option<Value> {
        let reply = self.get("metadata/timestamp.json");
        (reply.status == 200).then(|| serde_json::from_str(&reply.body).unwrap())
    }

    /// Waits for a poll that begins after this call, and gives its report.
    pub fn polls(&self) -> Value {
        let count = || {
            ["\"ok", "unverifiable", "violation"].map(|it| self.metric("polls_total", it)).iter().sum::<f64>()
        };
        let before = count();
        eventually(|| (count() >= before + 2.0).then_some(()));
        self.wait_for("/v1/repositories/default", 200)
    }

    pub fn key(&self) -> String {
        self.wait_for("key", 200)["key"]["keyval"]["public"].as_str().unwrap().into()
    }

    /// The first series of this name whose labels contain `label`.
    #[track_caller]
    pub fn metric(&self, name: &str, label: &str) -> f64 {
        let text = self.get("/metrics").body;
        let line = text
            .lines()
            .find(|line| line.starts_with(&format!("tuf_auditor_{name}{{")) && line.contains(label));
        line.unwrap_or_else(|| panic!("no {name} in {text}")).rsplit(' ').next().unwrap().parse().unwrap()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// A client's directories.
pub struct Client<'a> {
    watch: &'a Watch,
    metadata_url: String,
    pub folder: TempDir,
}

impl<'a> Client<'a> {
    pub fn new(watch: &'a Watch) -> Self {
        let folder = tempfile::tempdir().unwrap();
        run(&[&"client", &"--metadata-dir", &folder.path().join("trusted"), &"init", &watch.root]).ok();
        Self { watch, metadata_url: watch.server.url(), folder }
    }

    pub fn through(self, node: &Node) -> Self {
        Self { metadata_url: format!("{}/metadata", node.url()), ..self }
    }

    /// The target's contents, or the error.
    pub fn download(&self, target: &str, flags: Arguments) -> Result<String, String> {
        let server = &self.watch.server;
        let folder = self.folder.path();
        let mut command = command(&[
            &"client",
            &"--metadata-dir",
            &folder.join("trusted"),
            &"--metadata-url",
            &self.metadata_url,
        ]);
        command.args([
            "--target-name",
            target,
            "--target-base-url",
            &format!("{}/targets", server.base),
            "--target-dir",
        ]);
        let output = Output::of(command.arg(folder.join("out")).args(flags).arg("download"));
        match output.code {
            0 => Ok(std::fs::read_to_string(folder.join("out").join(target)).unwrap()),
            _ => Err(output.exits(1, "error: ").err),
        }
    }
}

#[track_caller]
pub fn fails_with(outcome: Result<String, String>, message: &str) {
    assert!(outcome.as_ref().is_err_and(|error| error.contains(message)), "wanted {message:?}: {outcome:?}");
}

pub fn auditors_file(watch: &Watch, quorum: usize, auditors: &[(String, String)]) -> PathBuf {
    let tables: String = auditors
        .iter()
        .map(|(url, key)| format!("[[auditor]]\nurl = \"{url}\"\nkey = \"{key}\"\n"))
        .collect();
    watch.write("auditors.toml", format!("quorum = {quorum}\n{tables}"))
}

pub fn pin(node: &Node) -> (String, String) {
    (node.url(), node.key())
}

/// A server with what the node says now about these timestamps, and none of its `metadata/`. Gives its pin too.
pub fn copy_of(node: &Node, timestamps: &[&Value]) -> (Server, (String, String)) {
    node.polls();
    let copy = Server::new(&Files::default());
    let sequence = node.wait_for("checkpoint", 200)["signed"]["sequence"].as_u64().unwrap();
    let about = |route: &'static str| timestamps.iter().map(move |it| format!("{route}/{}", digest(it)));
    let entries = (1..=sequence).map(|number| format!("attestations/{number}"));
    for path in about("signatures").chain(about("evidence")).chain(entries).chain(["checkpoint".into()]) {
        let reply = node.get(&path);
        if reply.status == 200 {
            copy.files.put(&path, reply.body);
        }
    }
    let pin = (copy.base.clone(), node.key());
    (copy, pin)
}
