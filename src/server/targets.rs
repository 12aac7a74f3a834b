//! Serves a kept target, or a range of one.

use std::{collections::HashMap, ops::Range, sync::Arc};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::{Mutex, MutexGuard};
use tuf_auditor_core::{digest::Digest, serving::TargetSearch};

use super::{
    connections::Connection,
    metadata::{Visit, is_known},
    reply::{HttpRefusal, REVALIDATE, off_thread, read},
};
use crate::store::{KeptFile, Store, TARGET_PAGE};

const LONGEST_IN_MEMORY: u64 = 2 << 20;
const MOST_BYTES_IN_MEMORY: usize = 32 << 20;
const BYTES_BESIDE_A_TARGET: usize = 128;

/// Small targets that were asked for lately, of all repositories. A key stands for the same bytes in each.
#[derive(Default)]
pub struct HotTargets(Mutex<Hot>);

#[derive(Default)]
struct Hot {
    by_key: HashMap<Digest, Bytes>,
    bytes: usize,
}

impl HotTargets {
    fn lock(&self) -> MutexGuard<'_, Hot> {
        self.0.lock()
    }

    fn insert(&self, key: Digest, bytes: Bytes) {
        let mut hot = self.lock();
        if hot.bytes > MOST_BYTES_IN_MEMORY {
            *hot = Hot::default();
        }
        hot.bytes += bytes.len() + BYTES_BESIDE_A_TARGET;
        hot.by_key.insert(key, bytes);
    }
}

impl Visit<'_> {
    /// None if it is not stored.
    pub(super) async fn kept_target(
        &self,
        search: &TargetSearch<'_>,
    ) -> Result<Option<Response>, HttpRefusal> {
        let repository = self.repository;
        let store = &self.repository.store;
        for (place, targets) in search.releases.iter().enumerate() {
            let Some(targets) = *targets else { continue };
            let names = match store.loaded_kept_names(targets) {
                Some(names) => names,
                None => {
                    let targets = targets.clone();
                    read(repository, move |store| store.kept_names(&targets)).await?
                }
            };
            let Some(key) = search.find_in(place, &names).map(|target| target.key) else { continue };
            let contents = match store.loaded_kept_contents(self.head) {
                Some(contents) => contents,
                None => read(repository, |store| store.kept_contents(&store.head())).await?,
            };
            let Some(file) = contents.get(&key).filter(|file| !store.is_suspect(&file.pages)) else { break };
            return self.send(key, file).await.map(Some);
        }
        Ok(None)
    }

    async fn send(&self, key: Digest, file: &KeptFile) -> Result<Response, HttpRefusal> {
        let tag = format!("\"{key}\"");
        let length = file.length;
        let mut response = match wanted_range(self.headers, &tag, length) {
            _ if is_known(self.headers, &tag) => StatusCode::NOT_MODIFIED.into_response(),
            None => {
                ([(header::CONTENT_LENGTH, length)], self.body(key, file, 0..length).await?).into_response()
            }
            Some(range) if range.is_empty() => {
                (StatusCode::RANGE_NOT_SATISFIABLE, [(header::CONTENT_RANGE, format!("bytes */{length}"))])
                    .into_response()
            }
            Some(range) => {
                let place =
                    [(header::CONTENT_RANGE, format!("bytes {}-{}/{length}", range.start, range.end - 1))];
                let size = [(header::CONTENT_LENGTH, range.end - range.start)];
                (StatusCode::PARTIAL_CONTENT, place, size, self.body(key, file, range).await?).into_response()
            }
        };
        let fixed = [
            (header::CONTENT_TYPE, "application/octet-stream"),
            (header::ACCEPT_RANGES, "bytes"),
            (header::CACHE_CONTROL, REVALIDATE),
        ];
        response.headers_mut().extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
        Ok(([(header::ETAG, tag)], response).into_response())
    }

    async fn body(&self, key: Digest, file: &KeptFile, range: Range<u64>) -> Result<Body, HttpRefusal> {
        if file.length > LONGEST_IN_MEMORY {
            return Ok(streamed(&self.repository.store, file, range, self.connection.clone()));
        }
        let in_memory = self.hot_targets.lock().by_key.get(&key).cloned();
        let whole = match in_memory {
            Some(whole) => whole,
            None => {
                let pages = self.repository.store.hold(&file.pages);
                let read_all = move |store: &Store| {
                    let parts = pages.parts().iter().map(|&page| store.target_page(page));
                    Ok(Bytes::from(parts.collect::<anyhow::Result<Vec<_>>>()?.concat()))
                };
                let whole = read(self.repository, read_all).await?;
                self.hot_targets.insert(key, whole.clone());
                whole
            }
        };
        self.connection.note_sent(whole.len());
        Ok(part_of(whole, 0, &range).into())
    }
}

/// The next page is read while one is sent.
fn streamed(store: &Arc<Store>, file: &KeptFile, range: Range<u64>, connection: Arc<Connection>) -> Body {
    let store = store.clone();
    let blob = store.hold(&file.pages);
    let size = TARGET_PAGE as u64;
    let pages = stream::iter(range.start / size..range.end.div_ceil(size)).map(move |place| {
        let store = store.clone();
        let blob = blob.clone();
        let range = range.clone();
        off_thread(move || {
            let page = anyhow::Context::context(blob.parts().get(place as usize), "a target lacks a page")?;
            Ok(part_of(store.target_page(*page)?.into(), place * size, &range))
        })
    });
    Body::from_stream(pages.buffered(2).inspect_ok(move |page| connection.note_sent(page.len())))
}

/// `bytes` begin at `offset` in their file.
fn part_of(bytes: Bytes, offset: u64, range: &Range<u64>) -> Bytes {
    let within = |place: u64| place.saturating_sub(offset).min(bytes.len() as u64) as usize;
    bytes.slice(within(range.start)..within(range.end))
}

/// None for the whole file, which is also the answer to several ranges. An empty one lies outside the file.
fn wanted_range(request: &HeaderMap, tag: &str, length: u64) -> Option<Range<u64>> {
    if request.get(header::IF_RANGE).is_some_and(|known| known != tag) {
        return None;
    }
    match request.get(header::RANGE)?.to_str().ok()?.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", count) => Some(length.saturating_sub(count.parse().ok()?)..length),
        (first, "") => Some(first.parse().ok()?..length),
        (first, last) => {
            let first: u64 = first.parse().ok()?;
            let last: u64 = last.parse().ok()?;
            (first <= last).then(|| first..last.saturating_add(1).min(length))
        }
    }
}
