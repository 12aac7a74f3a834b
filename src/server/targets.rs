//! Serves a kept target, or a range of one.

use std::{ops::Range, sync::Arc};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use tuf_auditor_core::{digest::Digest, serving::TargetSearch};

use super::{
    conditional::{is_known, tag_of, wanted_range},
    connections::Connection,
    reply::{HttpRefusal, REVALIDATE, off_thread, read},
};
use crate::{
    cache::{SizedCache, sized_cache},
    node::Repository,
    store::{Head, KeptFile, Store, TARGET_PAGE},
};

const LONGEST_IN_MEMORY: u64 = 2 << 20;
const MOST_BYTES_IN_MEMORY: u64 = 32 << 20;
const BYTES_BESIDE_A_TARGET: u64 = 128;

/// A cache of the small targets that were asked for lately. All repositories share it, since a key is a digest of the
/// target's length and hashes, and so means the same bytes in each.
pub struct HotTargets(Mutex<SizedCache<Digest, Bytes>>);

impl Default for HotTargets {
    fn default() -> Self {
        Self(Mutex::new(sized_cache(MOST_BYTES_IN_MEMORY)))
    }
}

/// One request for a target.
pub struct TargetVisit<'a> {
    pub repository: &'a Repository,
    pub hot_targets: &'a HotTargets,
    pub connection: &'a Arc<Connection>,
    pub headers: &'a HeaderMap,
    pub head: &'a Head,
}

impl TargetVisit<'_> {
    /// Answers with the kept target. None if the target is not stored, or if its copy may be damaged.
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
        let tag = tag_of(key);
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
        let in_memory = self.hot_targets.0.lock().get(&key).map(|(whole, _)| whole.clone());
        let whole = match in_memory {
            Some(whole) => whole,
            None => {
                let pages = self.repository.store.hold(&file.pages);
                let read_all = move |store: &Store| {
                    let parts = pages.parts().iter().map(|&page| store.target_page(page));
                    Ok(Bytes::from(parts.collect::<anyhow::Result<Vec<_>>>()?.concat()))
                };
                let whole = read(self.repository, read_all).await?;
                self.hot_targets.0.lock().insert(key, (whole.clone(), file.length + BYTES_BESIDE_A_TARGET));
                whole
            }
        };
        self.connection.note_sent(whole.len());
        Ok(part_of(whole, 0, &range).into())
    }
}

/// Streams a range of a kept target, and reads the next page while the present one is sent.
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

/// The part of `bytes` that lies within `range` of their file. `bytes` begin at `offset` in that file.
fn part_of(bytes: Bytes, offset: u64, range: &Range<u64>) -> Bytes {
    let within = |place: u64| place.saturating_sub(offset).min(bytes.len() as u64) as usize;
    bytes.slice(within(range.start)..within(range.end))
}
