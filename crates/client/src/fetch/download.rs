//! One attempt at one file, within limits of size and time.

use std::{
    fs::File,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use reqwest::{
    Client, RequestBuilder, Response, StatusCode,
    header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HeaderMap, HeaderValue, LOCATION},
    redirect,
};
use rustls::ClientConfig;
use tuf_auditor_core::{
    digest::Digest,
    fault::{Cause, Checked},
    limits::Limit,
};
use url::Url;

use super::{
    failure::{Failure, Retry},
    pool::{BusyConnection, FirstRequest, Pool, Priority},
};
use crate::{
    local,
    tls::{self, CertificateCheck, Roots},
};

const MOST_REDIRECTS: usize = 5;
const SLOWEST_BYTES_PER_SECOND: f64 = 1024.0;

/// An HTTP client that keeps its connections.
#[derive(Clone)]
pub struct Network {
    pool: Arc<Pool>,
    first_request: FirstRequest,
    tls: Arc<ClientConfig>,
    /// A digest that identifies the certificate authorities that `tls` trusts. A connection is shared only among
    /// networks that trust the same authorities.
    authorities: Digest,
    pub(super) timeout: Duration,
}

impl Network {
    /// The network has a pool of its own, which has no limit.
    pub fn new(timeout: Duration, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let roots = match ca_file {
            Some(file) => Roots::in_file(file, "ca_file")?.and_the_systems(),
            None => Roots::of_the_system(),
        };
        Ok(Self {
            pool: Pool::new(usize::MAX),
            first_request: FirstRequest::new(Priority::Urgent),
            authorities: roots.digest_of_the_given(),
            tls: Arc::new(tls::client(CertificateCheck::IssuerAndName(roots), &["h2", "http/1.1"])?),
            timeout,
        })
    }

    pub fn in_pool(self, pool: &Arc<Pool>) -> Self {
        Self { pool: pool.clone(), ..self }
    }

    /// A clone for another source, whose requests do not queue behind those of this network when the pool is busy.
    pub(super) fn for_another_source(&self) -> Self {
        Self { first_request: FirstRequest::new(self.first_request.priority), ..self.clone() }
    }

    /// A clone that leaves the pool's last connections to others.
    pub fn in_the_background(&self) -> Self {
        Self { first_request: FirstRequest::new(Priority::Background), ..self.clone() }
    }

    fn new_client(&self) -> anyhow::Result<Client> {
        let client = Client::builder()
            .user_agent(concat!("tuf-auditor/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .retry(reqwest::retry::never())
            .http2_adaptive_window(true)
            .tls_backend_preconfigured(ClientConfig::clone(&self.tls));
        Ok(client.build()?)
    }

    /// Waits for the head of the answer. The response keeps its connection's place in the pool until it is dropped.
    async fn send(
        &self,
        url: Url,
        request: impl FnOnce(&Client, Url) -> RequestBuilder,
    ) -> Result<Response, Failure> {
        let key = [self.authorities.to_string().as_str(), url.scheme(), url.authority()].join(" ");
        let pooled =
            self.pool.connection(&self.first_request, &key, self.timeout, || self.new_client()).await;
        let (pooled, connection) =
            pooled.map_err(|error| Failure::unreachable(format!("{error:#}"), Retry::Stalled))?;
        let answer = connection.wait_for(request(&pooled.client, url).send());
        let answer = tokio::time::timeout(self.timeout, answer).await;
        let mut response = answer.map_err(|_| Failure::stalled(self.timeout))?.map_err(Failure::transport)?;
        response.extensions_mut().insert(Arc::new(connection));
        Ok(response)
    }

    /// Follows redirects itself, so that the token stops at the first one to another origin.
    pub(super) async fn get(
        &self,
        mut url: Url,
        mut token: Option<&HeaderValue>,
        headers: HeaderMap,
    ) -> Result<Response, Failure> {
        let refused = |message: &str| Failure::unreachable(message, Retry::Never);

        for redirects in 0..=MOST_REDIRECTS {
            let destination = (redirects > 0).then(|| RedirectTarget::of(&url));
            let request = |client: &Client, url| {
                let request = client.get(url).headers(headers.clone());
                match token {
                    Some(token) => request.header(AUTHORIZATION, token),
                    None => request,
                }
            };
            let response = self.send(url, request).await;
            let mut response =
                response.map_err(|failure| RedirectTarget::blame(destination.as_ref(), failure))?;
            let Some(location) =
                response.headers().get(LOCATION).filter(|_| response.status().is_redirection())
            else {
                if let Some(destination) = destination {
                    response.extensions_mut().insert(destination);
                }
                return Ok(response);
            };
            let from = response.url();
            url = location
                .to_str()
                .ok()
                .and_then(|to| from.join(to).ok())
                .ok_or_else(|| refused("an invalid redirect"))?;
            match (from.scheme(), url.scheme()) {
                (_, "https") | ("http", "http") => token = token.filter(|_| url.origin() == from.origin()),
                _ => return Err(refused("refused a redirect from HTTPS to HTTP or to another scheme")),
            }
        }
        Err(refused("a redirect loop, or too many redirects"))
    }

    /// Posts `body` as JSON. It follows no redirect, and no error shows the URL, which may be a secret.
    pub async fn post_json(&self, url: Url, body: Vec<u8>) -> Checked<()> {
        let request =
            |client: &Client, url| client.post(url).header(CONTENT_TYPE, "application/json").body(body);
        let response = self.send(url, request).await.map_err(|failure| failure.problem)?;
        if response.status().is_success() { Ok(()) } else { Err(Failure::of_status(&response).problem) }
    }

    pub(super) async fn accept(&self, response: Response, limit: Limit) -> Result<OpenDownload, Failure> {
        if response.status() == StatusCode::OK {
            limit.check(response.content_length().unwrap_or(0), "bytes")?;
            return Ok(self.download(Body::Http(response), limit));
        }
        let failure = RedirectTarget::blame(response.extensions().get(), Failure::of_status(&response));
        // Reading a short error page to its end keeps the connection usable.
        let page = self.download(Body::Http(response), Limit::signed_length(16 * 1024));
        _ = tokio::time::timeout(Duration::from_millis(200), page.read_all()).await;
        Err(failure)
    }

    pub(super) fn open_file(&self, candidates: &[PathBuf], limit: Limit) -> Result<OpenDownload, Failure> {
        for path in candidates {
            match path.metadata() {
                Ok(metadata) if metadata.is_file() => {
                    limit.check(metadata.len(), "bytes")?;
                    return Ok(self.download(Body::File(File::open(path).map_err(unreadable)?), limit));
                }
                Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                    return Err(unreadable(error));
                }
                _ => {}
            }
        }
        Err(Cause::MissingFile.because("no such file on this machine").into())
    }

    pub(super) fn download(&self, body: Body, limit: Limit) -> OpenDownload {
        OpenDownload { body, limit, timeout: self.timeout, received: 0, window: (Duration::ZERO, 0) }
    }
}

/// Where a redirect has led.
#[derive(Clone)]
struct RedirectTarget(String);

impl RedirectTarget {
    /// Keeps the URL without its query and credentials, which may be secrets.
    fn of(url: &Url) -> Self {
        Self(format!("{}{}", url.origin().ascii_serialization(), url.path()))
    }

    fn blame(destination: Option<&Self>, failure: Failure) -> Failure {
        let Some(Self(url)) = destination else { return failure };
        Failure { problem: failure.problem.at(format!("redirected to {url}")), ..failure }
    }
}

/// Asks caches on the way to check with the server.
pub(super) fn revalidating(mut headers: HeaderMap) -> HeaderMap {
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    headers
}

/// Joins `path` to `base` without parsing `base` again. The `./` in front keeps a path that starts with a slash below
/// `base`.
pub(super) fn below(base: &Url, path: &str) -> Result<Url, Failure> {
    base.join(&["./", path].concat()).map_err(|_| Failure::unreachable("not a URL", Retry::Never))
}

fn unreadable(error: std::io::Error) -> Failure {
    Failure::unreachable(error.to_string(), Retry::Never)
}

async fn next_chunk(response: &mut Response) -> reqwest::Result<Option<Bytes>> {
    match response.extensions().get::<Arc<BusyConnection>>().cloned() {
        Some(connection) => connection.wait_for(response.chunk()).await,
        None => response.chunk().await,
    }
}

pub(super) enum Body {
    Http(Response),
    File(File),
}

pub(super) struct OpenDownload {
    body: Body,
    limit: Limit,
    timeout: Duration,
    pub received: u64,
    /// The time spent waiting for the server since the last check of its speed, and the bytes received in that time.
    /// The caller's time between chunks, such as for hashing, does not count against the server.
    window: (Duration, usize),
}

impl OpenDownload {
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let started = Instant::now();
        let chunk = match &mut self.body {
            Body::Http(response) => {
                let chunk = tokio::time::timeout(self.timeout, next_chunk(response)).await;
                chunk.map_err(|_| Failure::stalled(self.timeout))?.map_err(Failure::transport)?
            }
            Body::File(file) => local::chunks(file).next().transpose().map_err(unreadable)?,
        };
        let Some(chunk) = chunk else { return Ok(None) };
        self.received += chunk.len() as u64;
        self.limit.check(self.received, "bytes")?;
        self.window = (self.window.0 + started.elapsed(), self.window.1 + chunk.len());
        if self.window.0 >= self.timeout {
            let (waited, bytes) = std::mem::take(&mut self.window);
            if (bytes as f64) < waited.as_secs_f64() * SLOWEST_BYTES_PER_SECOND {
                return Err(Failure::unreachable(
                    "the download is slower than 1 KiB/s (timeout)",
                    Retry::Stalled,
                ));
            }
        }
        Ok(Some(chunk))
    }

    pub async fn read_all(mut self) -> Result<Vec<u8>, Failure> {
        let mut all = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            all.extend_from_slice(&chunk);
        }
        Ok(all)
    }
}
