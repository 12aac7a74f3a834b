//! The public, read-only HTTP API.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::Result;
use axum::{
    Extension, Router,
    extract::{MatchedPath, Path, Query, Request, State},
    http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header, uri::Authority},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use parking_lot::RwLock;
use prometheus::IntCounterVec;
use serde::Deserialize;
use tower_http::cors::{AllowOrigin, Any, CorsLayer};
use tuf_auditor_core::{audit::Incident, serving::Address};

use super::{
    Origin, Port, PublicUrl,
    connections::Connection,
    feed,
    freshness::Freshness,
    metadata::Visit,
    metrics,
    page::{self, front::Reload},
    proofs,
    reply::{BRIEFLY, HttpRefusal, HttpReply, LASTING, REVALIDATE, json, json_text, off_thread, pages, read},
    signatures::{SignatureAnswer, SignatureCache},
    targets::HotTargets,
    visitors::Visitors,
};
use crate::{
    node::{DEFAULT_LOG_PAGE, Repository},
    store::Store,
};

const METADATA: &str = "/v1/repositories/{name}/metadata/{file}";
const OLD_COPY: &str = "this history is or may be an old copy, and the node's log says what to do";
const LONGEST_LIST: usize = 1000;

pub(super) struct App {
    shown: RwLock<Arc<ServedRepositories>>,
    public_url: Option<PublicUrl>,
    requests: IntCounterVec,
    hot_targets: HotTargets,
}

#[derive(Default)]
struct ServedRepositories {
    repositories: BTreeMap<String, Arc<ServedRepository>>,
    refused: Refusals,
}

/// The repositories that are configured and that this node does not audit, each with whether other nodes do.
pub(super) type Refusals = BTreeMap<String, bool>;

struct ServedRepository {
    repository: Arc<Repository>,
    signatures: SignatureCache,
    visitors: Arc<Visitors>,
    freshness: Freshness,
}

type Shared = State<Arc<App>>;

pub(super) fn router(app: Arc<App>, port: &Port) -> Router {
    let routes = [
        ("/", get(status_page)),
        ("/repositories/{name}", get(repository_page)),
        ("/healthz", get(async || "ok\n")),
        ("/readyz", get(readiness)),
        ("/metrics", get(scrape)),
        ("/openapi.json", get(async || json_text(include_str!("openapi.json"), REVALIDATE))),
        ("/v1/repositories", get(reports)),
        ("/v1/repositories/{name}", get(report)),
        ("/v1/repositories/{name}/key", get(key)),
        ("/v1/repositories/{name}/signatures/{digest}", get(signature)),
        ("/v1/repositories/{name}/evidence/{digest}", get(evidence_against)),
        (METADATA, get(metadata)),
        ("/v1/repositories/{name}/metadata/{file}/{*path}", get(metadata)),
        ("/v1/repositories/{name}/proofs/{*role}", get(proof)),
        ("/v1/repositories/{name}/log", get(log)),
        ("/v1/repositories/{name}/attestations/{sequence}", get(attestation)),
        ("/v1/repositories/{name}/checkpoint", get(checkpoint)),
        ("/v1/repositories/{name}/changes", get(changes)),
        ("/v1/repositories/{name}/changes.atom", get(changes_feed)),
        ("/v1/repositories/{name}/incidents", get(incidents)),
        ("/v1/repositories/{name}/incidents/{id}/evidence", get(evidence)),
    ];
    let mut router = Router::new();
    for (path, handler) in routes {
        app.requests.with_label_values(&[path, "200"]);
        router = router.route(path, handler);
    }
    let router = router.fallback(async || HttpRefusal::not_found("no such route; see /openapi.json"));
    let router = router.layer(middleware::from_fn_with_state(app.clone(), finish)).with_state(app);
    match &port.cors_origins[..] {
        [] => router,
        origins => router.layer(readable_by(origins)),
    }
}

/// Lets scripts on these sites read the answers.
fn readable_by(origins: &[Origin]) -> CorsLayer {
    let allowed = if origins.iter().any(|origin| origin.0 == "*") {
        AllowOrigin::any()
    } else {
        AllowOrigin::list(origins.iter().filter_map(|origin| origin.0.parse().ok()))
    };
    CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::HEAD])
        .allow_headers(Any)
        .expose_headers(Any)
        .max_age(Duration::from_secs(3600))
}

/// The middleware for every answer. It gives browsers a page for a 404, counts requests by route pattern and never by
/// path, and lets nothing be cached unless its route says so.
async fn finish(State(app): Shared, request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().cloned();
    let uri = request.uri().clone();
    let is_a_browser = is_from_a_browser(&request);
    let mut response = next.run(request).await;
    if is_a_browser && response.status() == StatusCode::NOT_FOUND {
        let why = response.extensions().get::<HttpRefusal>().map_or("", HttpRefusal::why);
        response = (StatusCode::NOT_FOUND, as_a_page(page::not_found(uri.path(), why))).into_response();
    }
    app.requests
        .with_label_values(&[route.as_ref().map_or("other", MatchedPath::as_str), response.status().as_str()])
        .inc();
    let headers = response.headers_mut();
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Whether the request should get an HTML page for a 404. Java's HTTP client accepts `text/html` too, and below `/v1`
/// it must get JSON, so there only a request that accepts XHTML counts.
fn is_from_a_browser(request: &Request) -> bool {
    let accepted =
        request.headers().get(header::ACCEPT).and_then(|types| types.to_str().ok()).unwrap_or_default();
    accepted.contains(if request.uri().path().starts_with("/v1/") {
        "application/xhtml+xml"
    } else {
        "text/html"
    })
}

impl App {
    pub fn new(port: &Port) -> Result<Self> {
        Ok(Self {
            shown: RwLock::default(),
            public_url: port.public_url.clone(),
            requests: metrics::request_counter()?,
            hot_targets: HotTargets::default(),
        })
    }

    pub fn show(&self, repositories: &[Arc<Repository>], refused: Refusals) {
        let before = self.shown();
        let entry_of = |repository: &Arc<Repository>| match before.repositories.get(repository.name()) {
            Some(same) if Arc::ptr_eq(&same.repository, repository) => same.clone(),
            earlier => {
                let visitors = earlier.map(|entry| entry.visitors.clone()).unwrap_or_default();
                Arc::new(ServedRepository {
                    repository: repository.clone(),
                    signatures: SignatureCache::default(),
                    visitors,
                    freshness: Freshness::default(),
                })
            }
        };
        let repositories = repositories.iter().map(|it| (it.name().to_owned(), entry_of(it))).collect();
        *self.shown.write() = Arc::new(ServedRepositories { repositories, refused });
    }

    fn shown(&self) -> Arc<ServedRepositories> {
        self.shown.read().clone()
    }

    fn entry(&self, name: &str) -> Result<Arc<ServedRepository>, HttpRefusal> {
        let shown = self.shown.read();
        shown.repositories.get(name).cloned().ok_or_else(|| match shown.refused.contains_key(name) {
            true => HttpRefusal::unavailable("this node refuses the repository, and its log says why"),
            false => HttpRefusal::not_found("no such repository; see /v1/repositories"),
        })
    }

    async fn repository(&self, name: &str) -> Result<Arc<Repository>, HttpRefusal> {
        self.entry(name)?.up_to_date().await.cloned()
    }

    fn origin(&self, request: &HeaderMap) -> String {
        self.public_url.as_ref().map_or_else(|| origin_of(request), |url| url.0.clone())
    }
}

impl ServedRepositories {
    fn all(&self) -> impl Iterator<Item = &Repository> {
        self.repositories.values().map(|entry| &*entry.repository)
    }
}

impl ServedRepository {
    /// Returns the repository once this node has read all that other nodes have committed so far.
    async fn up_to_date(&self) -> Result<&Arc<Repository>, HttpRefusal> {
        let Self { repository, freshness, .. } = self;
        if !freshness.ensure(repository).await {
            return Err(HttpRefusal::unavailable("this node is behind the others, and its log says why"));
        }
        // An old copy of a history may have signed a rollback before it was found out, so nothing of it is served.
        if repository.store.head().check_that_it_is_no_old_copy().is_err() {
            return Err(HttpRefusal::unavailable(OLD_COPY));
        }
        Ok(repository)
    }

    /// Like [`Self::up_to_date`], but also refuses while the history awaits a good poll. It guards the routes from
    /// which a client or a peer learns which release to take.
    async fn fit_for_clients(&self) -> Result<&Arc<Repository>, HttpRefusal> {
        let repository = self.up_to_date().await?;
        if repository.store.head().serving.awaits_a_good_poll() {
            return Err(HttpRefusal::unavailable(
                "this history may have forgotten releases, and no poll has found the current one yet; see the report",
            ));
        }
        Ok(repository)
    }
}

fn origin_of(request: &HeaderMap) -> String {
    let host = request.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let scheme = if request.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https") {
        "https"
    } else {
        "http"
    };
    format!("{scheme}://{}", host.as_ref().map_or("HOST", Authority::as_str))
}

async fn status_page(State(app): Shared, uri: Uri, request: HeaderMap) -> HttpReply {
    let origin = app.origin(&request);
    let reload = if uri.query() == Some("reload") { Reload::ByItself } else { Reload::OnlyByHand };
    Ok(as_a_page(off_thread(move || Ok(page::front::render(app.shown().all(), &origin, reload))).await?))
}

/// A repository's page. Like the status page, it is shown even when the other routes refuse, since it says what is
/// wrong.
async fn repository_page(State(app): Shared, Path(name): Path<String>, request: HeaderMap) -> HttpReply {
    let repository = app.entry(&name)?.repository.clone();
    let origin = app.origin(&request);
    Ok(as_a_page(off_thread(move || Ok(page::repository::render(&repository, &origin))).await?))
}

fn as_a_page(html: String) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, page::content_security_policy()),
        (header::REFERRER_POLICY, "no-referrer".into()),
    ];
    (headers, axum::response::Html(html)).into_response()
}

/// Answers 503 if this node would fail requests that another node could answer, so that a load balancer without retries
/// sends no client here. Start-up needs no check, since the port opens only once the stored state is loaded.
async fn readiness(State(app): Shared) -> HttpReply {
    let shown = app.shown();
    if shown.refused.values().any(|&is_audited_elsewhere| is_audited_elsewhere) {
        return Err(HttpRefusal::unavailable("this node refuses a repository, and its log says why"));
    }
    for entry in shown.repositories.values().filter(|entry| entry.repository.store.is_behind()) {
        entry.up_to_date().await?;
    }
    // A history that is an old copy is one on every node, and taking all nodes out would only lose their other
    // repositories too. So the node is unready only if all its histories are old copies.
    if shown.all().all(|repository| repository.store.head().check_that_it_is_no_old_copy().is_err()) {
        return Err(HttpRefusal::unavailable(OLD_COPY));
    }
    Ok("ok\n".into_response())
}

async fn scrape(State(app): Shared) -> HttpReply {
    let shown = app.shown();
    let text = off_thread(move || {
        metrics::render(shown.all(), &Vec::from_iter(shown.refused.keys().cloned()), &app.requests)
    })
    .await?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response())
}

async fn reports(State(app): Shared) -> HttpReply {
    json(&app.shown().all().map(Repository::report).collect::<Vec<_>>())
}

async fn report(State(app): Shared, Path(name): Path<String>) -> HttpReply {
    json(&app.repository(&name).await?.report())
}

async fn key(State(app): Shared, Path(name): Path<String>) -> HttpReply {
    json(&app.repository(&name).await?.describe_key())
}

async fn signature(State(app): Shared, Path((name, digest)): Path<(String, String)>) -> HttpReply {
    let entry = app.entry(&name)?;
    let ServedRepository { repository, signatures: cache, .. } = &*entry;
    let digest = digest.parse().map_err(|_| HttpRefusal::not_found("a digest is 64 hex digits"))?;
    let cached = cache.get(repository.store.head().generation, digest);
    let answer = match cached.filter(|_| !repository.store.is_behind()) {
        Some(answer) => Some(answer),
        None => {
            let generation = entry.fit_for_clients().await?.store.head().generation;
            let answer = read(repository, move |store| SignatureAnswer::look_up(store, digest)).await?;
            answer.inspect(|answer| cache.put(generation, digest, answer.clone()))
        }
    };
    match answer {
        Some(SignatureAnswer::Signed(body)) => Ok(json_text(body, BRIEFLY)),
        Some(SignatureAnswer::Refused(body)) => {
            Ok((StatusCode::CONFLICT, json_text(body, "no-store")).into_response())
        }
        None => {
            repository.ask_for_poll();
            Err(HttpRefusal::not_found("this timestamp is neither signed nor refused; ask again in a second"))
        }
    }
}

async fn evidence_against(
    State(app): Shared,
    Path((name, digest)): Path<(String, String)>,
    Extension(connection): Extension<Arc<Connection>>,
) -> HttpReply {
    let repository = &app.repository(&name).await?;
    let digest = digest.parse().map_err(|_| HttpRefusal::not_found("a digest is 64 hex digits"))?;
    // Every client of a repository like Sigstore's asks for evidence, and there hardly ever is any, so that answer is
    // given without a read of the store.
    let blob = match repository.store.surely_has_no_evidence_against(digest) {
        true => None,
        false => read(repository, move |store| store.evidence_against(digest)).await?,
    };
    let blob = blob.ok_or(HttpRefusal::not_found("there is no evidence against this timestamp"))?;
    Ok(json_text(pages(repository, &blob, connection), REVALIDATE))
}

#[derive(Deserialize)]
struct RepositoryName {
    name: String,
}

async fn metadata(
    State(app): Shared,
    Path(RepositoryName { name }): Path<RepositoryName>,
    Extension(connection): Extension<Arc<Connection>>,
    uri: Uri,
    headers: HeaderMap,
) -> HttpReply {
    let entry = app.entry(&name)?;
    let repository = entry.fit_for_clients().await?;
    let visitors = &entry.visitors;
    let below = uri.path().splitn(METADATA.split('/').count(), '/').last();
    let address =
        below.and_then(Address::parse).ok_or(HttpRefusal::not_found("not a file of the repository"))?;
    let head = &repository.store.head();
    Visit {
        repository,
        visitors,
        hot_targets: &app.hot_targets,
        connection,
        uri: &uri,
        headers: &headers,
        head,
    }
    .answer(&address)
    .await
}

async fn proof(State(app): Shared, Path((name, role)): Path<(String, String)>) -> HttpReply {
    let repository = &app.repository(&name).await?;
    let quorum = repository.quorum.clone();
    let proof = read(repository, move |store| proofs::prove(store, quorum.as_ref(), &role)).await?;
    json(&proof.ok_or(HttpRefusal::not_found("no release with a prefix tree is served"))?)
}

#[derive(Deserialize)]
struct Range {
    from: Option<u64>,
    limit: Option<usize>,
}

async fn log(State(app): Shared, Path(name): Path<String>, Query(range): Query<Range>) -> HttpReply {
    let limit = range.limit.unwrap_or(DEFAULT_LOG_PAGE).min(LONGEST_LIST);
    json(&read(&*app.repository(&name).await?, move |store| store.log(range.from.unwrap_or(1), limit)).await?)
}

async fn changes(State(app): Shared, Path(name): Path<String>, Query(range): Query<Range>) -> HttpReply {
    let limit = range.limit.unwrap_or(DEFAULT_LOG_PAGE).min(LONGEST_LIST);
    json(
        &read(&*app.repository(&name).await?, move |store| store.changes(range.from.unwrap_or(1), limit))
            .await?,
    )
}

async fn changes_feed(State(app): Shared, Path(name): Path<String>, request: HeaderMap) -> HttpReply {
    let origin = app.origin(&request);
    let repository = app.repository(&name).await?;
    let xml = off_thread(move || feed::render(&repository, &origin)).await?;
    let headers = [
        (header::CONTENT_TYPE, "application/atom+xml"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'"),
    ];
    Ok((headers, xml).into_response())
}

async fn attestation(State(app): Shared, Path((name, sequence)): Path<(String, u64)>) -> HttpReply {
    let entry = read(&*app.repository(&name).await?, move |store| store.attestation(sequence)).await?;
    Ok(json_text(entry.ok_or(HttpRefusal::not_found("no such attestation"))?.get().to_owned(), LASTING))
}

async fn checkpoint(State(app): Shared, Path(name): Path<String>) -> HttpReply {
    let checkpoint = app.entry(&name)?.fit_for_clients().await?.store.status().checkpoint.clone();
    Ok(json_text(checkpoint.ok_or(HttpRefusal::not_found("the first poll has not ended"))?, REVALIDATE))
}

async fn incidents(State(app): Shared, Path(name): Path<String>, Query(range): Query<Range>) -> HttpReply {
    let limit = range.limit.unwrap_or(LONGEST_LIST).min(LONGEST_LIST);
    let list = move |store: &Store| {
        range.from.map_or_else(|| store.latest_incidents(limit), |from| store.incidents(from, limit))
    };
    json(&read(&*app.repository(&name).await?, list).await?)
}

async fn evidence(
    State(app): Shared,
    Path((name, id)): Path<(String, String)>,
    Extension(connection): Extension<Arc<Connection>>,
) -> HttpReply {
    let repository = &app.repository(&name).await?;
    let unknown = || HttpRefusal::not_found("no such incident");
    let (_, number) = Incident::split_id(&id).filter(|(owner, _)| *owner == name).ok_or_else(unknown)?;
    let blob = read(repository, move |store| store.evidence(number)).await?.ok_or_else(unknown)?;
    // A plain repository's evidence holds two snapshots, so it is streamed.
    let body = pages(repository, &blob, connection);
    let download = format!("attachment; filename=\"evidence-{}.json\"", Incident::id(&name, number));
    Ok(([(header::CONTENT_DISPOSITION, download)], json_text(body, REVALIDATE)).into_response())
}
