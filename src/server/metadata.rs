//! `metadata/`: the repository as it was audited, for clients that know nothing of auditors.

use std::{sync::Arc, time::Instant};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use tuf_auditor_client::fetch::Location;
use tuf_auditor_core::{
    digest::Digest,
    serving::{
        Address, Audience, LAST_SIGNED_QUERY, MetadataAnswer, RoleSearch, StoredFile, root_for_clients,
    },
};

use super::{
    conditional::{is_known, tag_of},
    connections::Connection,
    directory,
    reply::{FOR_EVER, HttpRefusal, HttpReply, LASTING, REVALIDATE, json_text, pages, read},
    targets::{HotTargets, TargetVisit},
    visitors::{Visitor, Visitors},
};
use crate::{
    node::{Repository, Settings},
    store::{Head, Store},
};

pub struct Visit<'a> {
    pub repository: &'a Repository,
    pub visitors: &'a Visitors,
    pub hot_targets: &'a HotTargets,
    pub connection: Arc<Connection>,
    pub uri: &'a Uri,
    pub headers: &'a HeaderMap,
    /// The head from which the whole answer is made, so that a commit meanwhile cannot mix two releases.
    pub head: &'a Head,
}

impl Visit<'_> {
    pub async fn answer(&self, address: &Address) -> HttpReply {
        match self.head.serving.answer(address, self.audience(), self.head.first_root, jiff::Timestamp::now())
        {
            MetadataAnswer::Timestamp(release) => {
                self.visitors.note(self.visitor(), release.contents());
                Ok(self.unless_known(Digest::of(&release.timestamp), REVALIDATE, || {
                    release.timestamp.clone().into()
                }))
            }
            MetadataAnswer::Root(version) => self.root(version, LASTING).await,
            MetadataAnswer::ChangingRoot(version) => self.root(version, REVALIDATE).await,
            MetadataAnswer::Snapshot(file) => self.stored(file),
            MetadataAnswer::Role(search) => self.role(&search, address).await,
            MetadataAnswer::Target(search) => match self.for_a_target().kept_target(&search).await? {
                Some(response) => Ok(response),
                None => self.pass_on(address).await,
            },
            MetadataAnswer::Tile(hash) => self.tile(hash, address).await,
            MetadataAnswer::Repository => self.pass_on(address).await,
            MetadataAnswer::NotFound(why) => Err(HttpRefusal::not_found(why)),
        }
    }

    fn for_a_target(&self) -> TargetVisit<'_> {
        let Self { repository, hot_targets, connection, headers, head, .. } = self;
        TargetVisit { repository, hot_targets, connection, headers, head }
    }

    fn audience(&self) -> Audience<'_> {
        if self.uri.query().is_some_and(|query| query.trim_end_matches('=') == LAST_SIGNED_QUERY) {
            return Audience::Peer;
        }
        let begun = self.visitors.contents_for(self.visitor(), Instant::now());
        Audience::Client { begun, quorum: self.repository.quorum.as_ref() }
    }

    fn visitor(&self) -> Visitor {
        Visitor::of(&self.connection, self.headers)
    }

    async fn root(&self, version: u64, cache: &'static str) -> HttpReply {
        let for_clients = move |store: &Store| {
            let Some(text) = store.any_root_text(version)? else { return Ok(None) };
            // The previous root only shows which signatures to keep if the root needs cleaning, so an error in reading
            // it is ignored.
            let previous = || store.any_root_text(version.saturating_sub(1)).unwrap_or_default();
            Ok(Some(root_for_clients(text, previous)))
        };
        let text = read(self.repository, for_clients).await?;
        let text = text.ok_or(HttpRefusal::unavailable(
            "the repository has not shown the node this root; start from a newer one, or try again later",
        ))?;
        Ok(self.unless_known(Digest::of(&text), cache, || text.into()))
    }

    async fn role(&self, search: &RoleSearch<'_>, address: &Address) -> HttpReply {
        for &index in &search.indexes {
            let index = index.clone();
            let files = read(self.repository, move |store| store.role_files(&index)).await?;
            if let Some(found) = search.find_in(&files) {
                return self.stored(&found.file);
            }
        }
        if let Some((role, root)) = search.merkle_file.clone()
            && let Some(text) = read(self.repository, move |store| store.merkle_file_of(&role, root)).await?
        {
            return Ok(json_text(text, REVALIDATE));
        }
        if !search.may_redirect() {
            return Err(HttpRefusal::not_found(
                "a watched target depends on this role, of which the auditor has no good file",
            ));
        }
        self.pass_on(address).await
    }

    async fn tile(&self, hash: Digest, address: &Address) -> HttpReply {
        match read(self.repository, move |store| Ok(store.tile(hash)?.map(|tile| tile.to_json()))).await {
            Ok(Some(text)) => Ok(self.unless_known(hash, FOR_EVER, || text.into())),
            Err(error) if !self.repository.store.has_suspect_pages() => Err(error.into()),
            // A tile is named by its hash, so the repository's copy is as good as the node's.
            Ok(None) | Err(_) => self.pass_on(address).await,
        }
    }

    /// Serves a stored snapshot or role file. A new epoch may use a version again, so caches must revalidate each time.
    fn stored(&self, file: &StoredFile) -> HttpReply {
        if self.repository.store.is_suspect(&file.blob) {
            return Err(HttpRefusal::unavailable("the auditor's copy is damaged; try again later"));
        }
        let body = || pages(self.repository, &file.blob, self.connection.clone());
        let mut response = self.unless_known(file.sha256, REVALIDATE, body);
        if response.status() == StatusCode::OK {
            response.headers_mut().insert(header::CONTENT_LENGTH, file.length.into());
        }
        Ok(response)
    }

    /// Answers 304 if the client already has the file with this digest, and otherwise sends `body`.
    fn unless_known(&self, sha256: Digest, cache: &'static str, body: impl FnOnce() -> Body) -> Response {
        let tag = tag_of(sha256);
        let response = if is_known(self.headers, &tag) {
            (StatusCode::NOT_MODIFIED, [(header::CACHE_CONTROL, HeaderValue::from_static(cache))])
                .into_response()
        } else {
            json_text(body(), cache)
        };
        ([(header::ETAG, tag)], response).into_response()
    }

    async fn pass_on(&self, address: &Address) -> HttpReply {
        let Settings { urls, targets_url, .. } = &self.repository.settings;
        let redirect = |to: String| Ok((StatusCode::FOUND, [(header::LOCATION, to)]).into_response());
        match targets_url.as_ref().filter(|_| address.is_a_target()) {
            Some(Location::Directory(path)) => {
                return directory::serve_any(path, &address.below_the_targets(), self.connection.clone())
                    .await;
            }
            Some(base) => return redirect(base.address(&address.below_the_targets())),
            None => {}
        }
        // Redirect to the auditor that stands in for the repository, if there is one. The query marks the request as a
        // peer's, which is never sent to a stand-in, so two nodes cannot pass a client to and fro.
        let stand_in = self.repository.live().stand_in.clone();
        if let (Some(auditor), Audience::Client { .. }) = (stand_in, self.audience()) {
            return redirect(format!("{}?{LAST_SIGNED_QUERY}", auditor.address(address.file())));
        }
        match urls.iter().find(|url| matches!(url, Location::Http(_))).or(urls.first()) {
            Some(Location::Directory(path)) => directory::serve(path, address, self.connection.clone()).await,
            Some(base) => redirect(base.address(address.file())),
            None => Err(HttpRefusal::not_found("the repository has no URL")),
        }
    }
}
