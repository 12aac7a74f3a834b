//! Reads a file again from one mirror, with a conditional request.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use reqwest::{
    Response, StatusCode,
    header::{DATE, ETAG, HeaderMap, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED},
};
use tuf_auditor_core::{limits::Limit, tuf::FileName};

use super::{Failure, Location, Source, attempts::Attempts};

/// The headers that ask a server whether a file has changed since it sent it.
#[derive(Default)]
pub struct Conditions(HeaderMap);

pub enum Reread {
    Unchanged,
    Gone,
    Fresh(Vec<u8>, Conditions),
}

impl Conditions {
    fn of(response: &Response) -> Self {
        let headers = response.headers();
        let mut conditions = HeaderMap::new();
        let time = |name| httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok();
        // HTTP dates have whole seconds, and so has nginx's ETag. A file that was modified this recently can change
        // again without changing either, so the next read must not be conditional.
        if let (Some(modified), Some(sent)) = (time(LAST_MODIFIED), time(DATE))
            && sent.duration_since(modified).unwrap_or_default() < Duration::from_secs(2)
        {
            return Self::default();
        }
        if let Some(tag) = headers.get(ETAG) {
            conditions.insert(IF_NONE_MATCH, tag.clone());
        } else if let Some(modified) = headers.get(LAST_MODIFIED) {
            conditions.insert(IF_MODIFIED_SINCE, modified.clone());
        }
        Self(conditions)
    }
}

impl Source {
    /// Reads the file again, unless the server says that it is unchanged since `known`. A failure is not retried, since
    /// the next poll asks again.
    pub(super) async fn reread(
        &self,
        file: &FileName,
        limit: Limit,
        known: &Conditions,
    ) -> Result<Reread, Failure> {
        let (download, conditions) = match &self.stats.location {
            Location::Directory(_) => {
                (self.open(file, limit, &Attempts::new(false)).await?, Conditions::default())
            }
            Location::Http(base) => {
                let response = self.request(base, file, known.0.clone()).await?;
                if response.status() == StatusCode::NOT_MODIFIED && !known.0.is_empty() {
                    return Ok(Reread::Unchanged);
                }
                let conditions = Conditions::of(&response);
                (self.network.accept(response, limit).await?, conditions)
            }
        };
        let bytes = download.read_all().await?;
        self.stats.bytes.fetch_add(bytes.len() as u64, Relaxed);
        Ok(Reread::Fresh(bytes, conditions))
    }
}
