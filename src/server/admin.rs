//! Administration: through the node's Unix socket if it runs, else on the state directory itself.
//!
//! A request is a line of JSON. The reply is chunks, each after its length, then an empty chunk and a
//! JSON string with the error, or null.

use std::{
    fs::{self, File, Permissions},
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    os::{
        fd::AsRawFd,
        unix::{
            fs::PermissionsExt,
            net::{SocketAddr, UnixListener, UnixStream},
        },
    },
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use tuf_auditor_client::local;
use tuf_auditor_core::{
    audit::{Incident, Report},
    fault::Quoted,
};

use super::audits::Audits;
use crate::store::{self, Histories, StateDir, Store};

const SOCKET: &str = "admin.sock";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AdminRequest {
    Status,
    Incidents,
    Acknowledge(String),
    Evidence(String),
    Backup,
    /// Asks for the recorded changes of the named repository, or of all if none is named.
    Changes(Option<String>),
    Reload,
}

#[derive(Serialize, Deserialize)]
pub struct RepositorySummary {
    pub name: String,
    pub report: Option<Report>,
    pub open_incidents: u64,
}

pub fn ask(state: &Path, request: &AdminRequest, out: &mut dyn Write) -> Result<()> {
    match with_socket_address(state, UnixStream::connect_addr) {
        Ok(stream) => relay(&stream, request, out),
        Err(error) if matches!(request, AdminRequest::Reload) => {
            bail!("no node answers in {} ({error}); start it, or check --state and the user", state.display())
        }
        Err(_) => execute(&Histories::in_directory(StateDir::lock_existing(state)?), request, out),
    }
}

pub fn execute(histories: &Histories, request: &AdminRequest, out: &mut dyn Write) -> Result<()> {
    let unknown = |id| anyhow!("there is no incident {}; see `tuf-auditor incidents list`", Quoted(id));
    let locate = |id| -> Result<(Arc<Store>, u64)> {
        let (name, number) = Incident::split_id(id).ok_or_else(|| unknown(id))?;
        Ok((histories.store(name)?.ok_or_else(|| unknown(id))?, number))
    };
    match request {
        AdminRequest::Status => list_all(histories, out, |store| {
            let report = store.status().report.clone();
            let open_incidents = store.head().open_incident_count();
            Ok(vec![RepositorySummary { name: store.name.clone(), report, open_incidents }])
        })?,
        AdminRequest::Incidents => list_all(histories, out, |store| store.incidents(1, usize::MAX))?,
        AdminRequest::Acknowledge(id) => {
            let (store, number) = locate(id)?;
            serde_json::to_writer(out, &store.acknowledge(number)?.ok_or_else(|| unknown(id))?)?;
        }
        AdminRequest::Evidence(id) => {
            let (store, number) = locate(id)?;
            for &part in store.evidence(number)?.ok_or_else(|| unknown(id))?.parts() {
                out.write_all(&store.page(part)?)?;
            }
        }
        AdminRequest::Changes(None) => list_all(histories, out, |store| store.changes(1, usize::MAX))?,
        AdminRequest::Changes(Some(name)) => {
            let unknown = || format!("there is no repository {}; see `tuf-auditor status`", Quoted(name));
            serde_json::to_writer(
                out,
                &histories.store(name)?.with_context(unknown)?.changes(1, usize::MAX)?,
            )?;
        }
        AdminRequest::Backup => store::back_up(histories, out)?,
        AdminRequest::Reload => bail!("only a running node can reload"),
    }
    Ok(())
}

/// Writes what `list` gives for every history as one JSON array. The errors of unreadable histories are returned only
/// afterwards, so that a damaged history does not hide the others.
fn list_all<T: Serialize>(
    histories: &Histories,
    out: &mut dyn Write,
    list: impl Fn(&Store) -> Result<Vec<T>>,
) -> Result<()> {
    let mut all = Vec::new();
    let mut errors = Vec::new();
    for name in histories.names()? {
        match histories.store(&name).and_then(|store| store.as_deref().map(&list).transpose()) {
            Ok(items) => all.extend(items.into_iter().flatten()),
            Err(error) => errors.push(format!("{error:#}")),
        }
    }
    serde_json::to_writer(out, &all)?;
    ensure!(errors.is_empty(), errors.join("\n"));
    Ok(())
}

/// A socket's path can have only about 100 bytes, so a longer one is reached through the open directory.
fn with_socket_address<T>(state: &Path, act: fn(&SocketAddr) -> io::Result<T>) -> io::Result<T> {
    let folder = File::open(state)?;
    let direct = SocketAddr::from_pathname(state.join(SOCKET));
    act(&direct
        .or_else(|_| SocketAddr::from_pathname(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))?)
}

pub(super) fn listen(audits: Arc<Audits>) -> Result<()> {
    let state = audits.histories.state().context("a node needs a state directory")?;
    // This process holds the lock, so any socket there was left by a crash.
    stop_listening(state);
    let path = state.path.join(SOCKET);
    let listener = with_socket_address(&state.path, UnixListener::bind_addr)
        .with_context(|| local::cannot_write(&path))?;
    fs::set_permissions(&path, Permissions::from_mode(local::PRIVATE))
        .with_context(|| local::cannot_write(&path))?;
    std::thread::Builder::new().name("admin".into()).spawn(move || {
        for stream in listener.incoming() {
            let audits = audits.clone();
            if stream
                .and_then(|stream| std::thread::Builder::new().spawn(move || answer(&audits, &stream)))
                .is_err()
            {
                std::thread::sleep(Duration::from_millis(100));
            }
        }
    })?;
    Ok(())
}

pub(super) fn stop_listening(state: &StateDir) {
    _ = fs::remove_file(state.path.join(SOCKET));
}

fn answer(audits: &Audits, mut stream: &UnixStream) -> Result<()> {
    stream.set_read_timeout(Some(Duration::from_secs(10)))?;
    let mut line = String::new();
    BufReader::new(stream.take(4096)).read_line(&mut line)?;
    let mut chunks = BufWriter::with_capacity(64 * 1024, Chunked(stream));
    let request = serde_json::from_str(&line)
        .context("the running node is another version and does not know this request");
    let outcome = request.and_then(|request| match request {
        AdminRequest::Reload => Ok(chunks.write_all(audits.reload()?.as_bytes())?),
        other => execute(&audits.histories, &other, &mut chunks),
    });
    chunks.flush()?;
    stream.write_all(&0u64.to_be_bytes())?;
    Ok(serde_json::to_writer(stream, &outcome.err().map(|error| format!("{error:#}")))?)
}

struct Chunked<'a>(&'a UnixStream);

impl Write for Chunked<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !bytes.is_empty() {
            self.0.write_all(&(bytes.len() as u64).to_be_bytes())?;
            self.0.write_all(bytes)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn relay(mut stream: &UnixStream, request: &AdminRequest, out: &mut dyn Write) -> Result<()> {
    const CUT_OFF: &str = "the node stopped before it had answered; try again";
    writeln!(stream, "{}", serde_json::to_string(request)?).context(CUT_OFF)?;
    loop {
        let mut length = [0; 8];
        stream.read_exact(&mut length).context(CUT_OFF)?;
        match u64::from_be_bytes(length) {
            0 => break,
            length => _ = io::copy(&mut stream.take(length), out)?,
        }
    }
    let error: Option<String> = serde_json::from_reader(stream).context(CUT_OFF)?;
    error.map_or(Ok(()), |message| Err(anyhow!(message)))
}
