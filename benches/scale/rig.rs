//! The servers, and the measuring of processes.

use std::{
    fmt, fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use axum::http::{StatusCode, Uri};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub const AUDITOR: &str = env!("CARGO_BIN_EXE_tuf-auditor");

pub struct Rig {
    _nginx: Running,
    pub address: String,
    pub folder: TempDir,
}

#[derive(Default)]
pub struct Traffic {
    pub requests: AtomicUsize,
    pub bytes: AtomicUsize,
}

pub struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    pub megabytes: f64,
}

impl fmt::Display for Cost {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:.2} s, {:.0} MB", self.seconds, self.megabytes)
    }
}

pub fn median(attempt: impl FnMut() -> Result<Cost>) -> Result<Cost> {
    median_of(3, attempt)
}

/// The median time, and the highest memory.
pub fn median_of(runs: usize, attempt: impl FnMut() -> Result<Cost>) -> Result<Cost> {
    let mut costs = std::iter::repeat_with(attempt).take(runs).collect::<Result<Vec<_>>>()?;
    costs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    Ok(Cost { megabytes: costs.iter().map(|cost| cost.megabytes).fold(0.0, f64::max), ..costs[runs / 2] })
}

pub fn output(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {:?}; is it installed?", command.get_program()))?;
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text).into_owned());
    ensure!(output.status.success(), "{command:?} failed: {out}{err}");
    Ok(out + &err)
}

/// Wall time and peak resident memory of the whole process.
pub fn measure(command: &Command) -> Result<Cost> {
    let started = Instant::now();
    let text = output(
        Command::new("time").args(["-f", "\n%M"]).arg(command.get_program()).args(command.get_args()),
    )?;
    let kibibytes: f64 = text.lines().last().unwrap_or_default().parse()?;
    Ok(Cost { seconds: started.elapsed().as_secs_f64(), megabytes: kibibytes * 1024.0 / 1e6 })
}

/// So that writing the input is not charged to the next fsync.
pub fn settle() {
    rustix::fs::sync();
}

pub fn free_address() -> Result<String> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string())
}

pub fn wait_until(mut happened: impl FnMut() -> bool) -> Result<f64> {
    let started = Instant::now();
    while !happened() {
        ensure!(started.elapsed() < Duration::from_secs(600), "gave up waiting");
        std::thread::sleep(Duration::from_millis(1) + started.elapsed() / 200);
    }
    Ok(started.elapsed().as_secs_f64())
}

/// Requests per second, and the 99th percentile of latency as wrk prints it.
pub fn wrk(url: &str, seconds: u32) -> Result<(f64, String)> {
    let text = output(Command::new("wrk").args([
        "-t1",
        "-c64",
        "--timeout=30s",
        "--latency",
        &format!("-d{seconds}s"),
        url,
    ]))?;
    ensure!(!text.contains("Non-2xx") && !text.contains("Socket errors"), "{text}");
    let after = |label| {
        text.lines()
            .find_map(|line| line.trim().strip_prefix(label))
            .map(str::trim)
            .context("unexpected output from wrk")
    };
    Ok((after("Requests/sec:")?.parse()?, after("99%")?.to_owned()))
}

impl Rig {
    pub fn start() -> Result<Self> {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let address = free_address()?;
        let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path .;"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 4096; }}
             http {{ {temporary} access_log off; log_not_found off; keepalive_requests 100000000;
                     server {{ listen {address} backlog=4096; root .; location ~ jsonl$ {{ sendfile on; }} }} }}"
        );
        fs::write(folder.path().join("nginx.conf"), config)?;
        let nginx = Command::new("nginx")
            .arg("-p")
            .arg(folder.path())
            .args(["-c", "nginx.conf", "-e", "stderr"])
            .spawn();
        let rig =
            Self { _nginx: Running(nginx.context("cannot run nginx; is it installed?")?), address, folder };
        wait_until(|| TcpStream::connect(&rig.address).is_ok())?;
        Ok(rig)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn state(&self) -> Result<TempDir> {
        Ok(tempfile::tempdir_in(self.folder.path())?)
    }

    /// `audit` or `run` for the site `name` at `address`.
    pub fn auditor(
        &self,
        verb: &str,
        (address, name): (&str, &str),
        state: &Path,
        flags: &[&str],
    ) -> Command {
        let mut command = Command::new(AUDITOR);
        command
            .args([verb, &format!("http://{address}/{name}"), "--root"])
            .arg(self.path(name).join("1.root.json"));
        command.arg("--state").arg(state).args(flags);
        command
    }

    pub fn first_audit(&self, name: &str, flags: &[&str]) -> Result<Cost> {
        measure(&self.auditor("audit", (&self.address, name), self.state()?.path(), flags))
    }

    pub fn node(&self, name: &str, state: &Path, flags: &[&str]) -> Result<Node> {
        Node::start(self.auditor("run", (&self.address, name), state, flags))
    }

    /// Serves the same files after a delay, and counts them. Gives its address.
    pub fn slow_server(&self, delay: Duration, traffic: Arc<Traffic>) -> Result<String> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let folder = self.folder.path().to_owned();
        let address = listener.local_addr()?.to_string();
        listener.set_nonblocking(true)?;
        let answer = async move |uri: Uri| {
            tokio::time::sleep(delay).await;
            let file = fs::read(folder.join(&uri.path()[1..])).map_err(|_| StatusCode::NOT_FOUND);
            traffic.requests.fetch_add(1, Relaxed);
            file.inspect(|file| _ = traffic.bytes.fetch_add(file.len(), Relaxed))
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::spawn(move || {
            runtime.block_on(async {
                axum::serve(
                    tokio::net::TcpListener::from_std(listener)?,
                    axum::Router::new().fallback(answer),
                )
                .await
            })
        });
        Ok(address)
    }
}

pub struct Node {
    process: Running,
    pub address: String,
    pub seconds_to_ready: f64,
}

impl Node {
    pub fn start(mut command: Command) -> Result<Self> {
        let address = free_address()?;
        let process = Running(command.args(["--listen", &address]).stderr(Stdio::null()).spawn()?);
        let mut node = Self { process, address, seconds_to_ready: 0.0 };
        node.seconds_to_ready = wait_until(|| node.get("/readyz").is_some())?;
        Ok(node)
    }

    /// The body, if the status is 200.
    pub fn get(&self, path: &str) -> Option<String> {
        let mut stream = TcpStream::connect(&self.address).ok()?;
        let mut text = String::new();
        stream
            .write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())
            .and_then(|()| stream.read_to_string(&mut text))
            .ok()?;
        Some(text.strip_prefix("HTTP/1.0 200")?.split_once("\r\n\r\n")?.1.to_owned())
    }

    pub fn signature(&self, repository: &str, digest: &str) -> Option<String> {
        self.get(&format!("/v1/repositories/{repository}/signatures/{digest}"))
    }

    pub fn seconds_to_sign(&self, digest: &str) -> Result<f64> {
        wait_until(|| self.signature("default", digest).is_some())
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.process.0), signal)?)
    }

    pub fn has_ended(&mut self) -> bool {
        self.process.0.try_wait().is_ok_and(|status| status.is_some())
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.process.0.id())).map_or(0, Iterator::count)
    }

    fn proc_field(&self, file: &str, label: &str) -> Result<f64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.process.0.id()))?;
        Ok(text
            .lines()
            .find_map(|line| line.strip_prefix(label)?.split_whitespace().next())
            .context("not in /proc")?
            .parse()?)
    }

    pub fn peak_megabytes(&self) -> Result<f64> {
        Ok(self.proc_field("status", "VmHWM:")? * 1024.0 / 1e6)
    }

    /// What it has passed to the kernel or what that has had to send to the disk, whichever is more.
    pub fn written_megabytes(&self) -> Result<f64> {
        Ok(self.proc_field("io", "wchar:")?.max(self.proc_field("io", "write_bytes:")?) / 1e6)
    }
}

pub fn disk_megabytes(folder: &Path) -> Result<f64> {
    let text = output(Command::new("du").args(["-s", "-B1"]).arg(folder))?;
    Ok(text.split_whitespace().next().unwrap_or_default().parse::<f64>()? / 1e6)
}
