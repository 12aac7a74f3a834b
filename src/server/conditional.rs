//! What a client asks for with `If-None-Match`, `Range` and `If-Range`. A file's ETag is its digest.

use std::ops::{Bound, Range};

use axum::http::HeaderMap;
use headers::{ETag, HeaderMapExt, IfNoneMatch, IfRange};
use tuf_auditor_core::digest::Digest;

pub fn tag_of(file: Digest) -> String {
    format!("\"{file}\"")
}

/// Whether the client has the file with this tag.
pub fn is_known(request: &HeaderMap, tag: &str) -> bool {
    let Some(known) = request.typed_get::<IfNoneMatch>() else { return false };
    tag.parse().is_ok_and(|tag: ETag| !known.precondition_passes(&tag))
}

/// The byte range that the request asks for. None means the whole file, which is also the answer to a request for
/// several ranges. An empty range means that the request lies outside the file.
pub fn wanted_range(request: &HeaderMap, tag: &str, length: u64) -> Option<Range<u64>> {
    let ranges = request.typed_get::<headers::Range>()?;
    if request.typed_get::<IfRange>().is_some_and(|known| known.is_modified(tag.parse().ok().as_ref(), None))
    {
        return None;
    }
    match Vec::from_iter(ranges.satisfiable_ranges(length).take(2))[..] {
        [(Bound::Included(first), Bound::Unbounded)] => Some(first..length),
        [(Bound::Included(first), Bound::Included(last))] if first <= last => {
            Some(first..last.saturating_add(1).min(length))
        }
        _ => None,
    }
}
