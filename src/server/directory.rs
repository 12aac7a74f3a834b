//! Serves the files of a repository that is a directory on this machine.

use std::{
    fs::File,
    path::{Path, PathBuf},
    sync::Arc,
};

use axum::{body::Body, http::header, response::IntoResponse};
use futures_util::{TryStreamExt, stream};
use tokio::io::AsyncReadExt;
use tuf_auditor_client::fetch::paths_on_disk;
use tuf_auditor_core::{serving::Address, tuf::FileName};

use super::{
    connections::Connection,
    reply::{HttpRefusal, HttpReply, REVALIDATE, off_thread},
};

const UNKNOWN: &str = "the repository has no such file";
const CHUNK: usize = 64 * 1024;

/// Keys or the auditor's own state may lie in the directory too, so only metadata and targets are served.
pub async fn serve(directory: &Path, address: &Address, connection: Arc<Connection>) -> HttpReply {
    let name = &address.file().name;
    let is_metadata = name.ends_with(".json") || name.ends_with(".jsonl");
    let is_hidden = address.parts().any(|part| part.starts_with('.'));
    if !address.is_a_target() && (is_hidden || !is_metadata) {
        return Err(HttpRefusal::not_found(UNKNOWN));
    }
    serve_any(directory, address.file(), connection).await
}

/// Serves a file whatever its name, unlike [`serve`]. That is safe only for a directory that holds just targets.
pub async fn serve_any(directory: &Path, file: &FileName, connection: Arc<Connection>) -> HttpReply {
    let paths = paths_on_disk(directory, file);
    let directory = directory.to_owned();
    let (file, length) = off_thread(move || Ok(open_inside(&directory, &paths)))
        .await?
        .ok_or(HttpRefusal::not_found(UNKNOWN))?;
    let chunks = stream::try_unfold(tokio::fs::File::from_std(file).take(length), async |mut file| {
        let mut chunk = Vec::with_capacity(CHUNK);
        std::io::Result::Ok((file.read_buf(&mut chunk).await? > 0).then_some((chunk, file)))
    });
    let body = Body::from_stream(chunks.inspect_ok(move |chunk| connection.note_sent(chunk.len())));
    let headers = [(header::CONTENT_TYPE, "application/octet-stream"), (header::CACHE_CONTROL, REVALIDATE)];
    Ok((headers, [(header::CONTENT_LENGTH, length)], body).into_response())
}

/// Opens the first of `paths` that is a plain file, and gives it with its length. A path is skipped if a symbolic link
/// leads it out of `directory`.
fn open_inside(directory: &Path, paths: &[PathBuf]) -> Option<(File, u64)> {
    let directory = directory.canonicalize().ok()?;
    let mut resolved = paths.iter().filter_map(|path| path.canonicalize().ok());
    let file = File::open(resolved.find(|path| path.starts_with(&directory) && path.is_file())?).ok()?;
    let length = file.metadata().ok()?.len();
    Some((file, length))
}
