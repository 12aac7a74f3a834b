//! What the routes share: errors, cache rules, and reads of the store.

use std::sync::Arc;

use anyhow::Result;
use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tokio::sync::Semaphore;
use tuf_auditor_core::serving::Blob;

use super::connections::Connection;
use crate::{
    node::Repository,
    store::{Refused, Store, Unavailable},
};

const MOST_READERS: usize = 8;

pub const REVALIDATE: &str = "no-cache";
/// The cache rule for a counter-signature. It is short, because a new key or keyid replaces the signature of the
/// current timestamp.
pub const BRIEFLY: &str = "public, max-age=60";
pub const LASTING: &str = "public, max-age=86400";
pub const FOR_EVER: &str = "public, max-age=31536000, immutable";

pub type HttpReply = Result<Response, HttpRefusal>;

#[derive(Clone)]
pub struct HttpRefusal(StatusCode, &'static str);

impl HttpRefusal {
    pub fn not_found(message: &'static str) -> Self {
        Self(StatusCode::NOT_FOUND, message)
    }

    pub fn why(&self) -> &'static str {
        self.1
    }

    pub fn unavailable(message: &'static str) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, message)
    }
}

/// The client gets only a general message, since the error names local paths. The error is logged only at debug level,
/// since a stranger can repeat the request at will.
impl From<anyhow::Error> for HttpRefusal {
    fn from(error: anyhow::Error) -> Self {
        tracing::debug!("cannot answer a request: {error:#}");
        if error.is::<Unavailable>() || error.is::<Refused>() {
            return Self::unavailable("the auditor cannot use its database; try again later");
        }
        Self(StatusCode::INTERNAL_SERVER_ERROR, "the auditor cannot read its history")
    }
}

impl IntoResponse for HttpRefusal {
    fn into_response(self) -> Response {
        (self.0, axum::Extension(self.clone()), axum::Json(serde_json::json!({"error": self.1})))
            .into_response()
    }
}

pub fn json_text(body: impl Into<Body>, cache: &'static str) -> Response {
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, cache)];
    (headers.map(|(name, value)| (name, HeaderValue::from_static(value))), body.into()).into_response()
}

pub fn json(value: &impl Serialize) -> HttpReply {
    Ok(json_text(serde_json::to_vec(value).map_err(anyhow::Error::from)?, REVALIDATE))
}

/// Runs a read of the store or the disk, which must not hold up the threads that answer requests.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    static READERS: Semaphore = Semaphore::const_new(MOST_READERS);
    // The read is a task of its own, so it returns the permit even while a slow client keeps the caller from being
    // polled.
    let read = async {
        let _reader = READERS.acquire().await?;
        tokio::task::spawn_blocking(work).await?
    };
    tokio::spawn(read).await?
}

pub async fn read<T: Send + 'static>(
    repository: &Repository,
    work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
) -> Result<T> {
    let store = repository.store.clone();
    off_thread(move || work(&store)).await
}

/// Streams a blob, a page at a time.
pub fn pages(repository: &Repository, blob: &Blob, connection: Arc<Connection>) -> Body {
    let store = repository.store.clone();
    let blob = repository.store.hold(blob);
    let pages = stream::iter(0..blob.parts().len()).then(move |place| {
        let store = store.clone();
        let part = blob.parts()[place];
        off_thread(move || store.page(part))
    });
    Body::from_stream(pages.inspect_ok(move |page| connection.note_sent(page.len())))
}
