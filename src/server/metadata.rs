//! `metadata/`: the repository as it was audited, for clients that know nothing of auditors.

use std::{sync::Arc, time::Instant};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};

use super::{
    connections::Connection,
    directory,
    reply::{LASTING, REVALIDATE, Refusal, Reply, json_text, pages, read},
    visitors::{Visitor, Visitors},
};
use crate::{
    digest::Digest,
    fetch::Location,
    node::{LAST_SIGNED_QUERY, Repository},
    serving::{Address, Release, StoredFile},
    store::Head,
};

pub struct Visit<'a> {
    pub repository: &'a Repository,
    pub visitors: &'a Visitors,
    pub connection: Arc<Connection>,
    pub uri: &'a Uri,
    pub headers: &'a HeaderMap,
    /// One for the whole answer.
    pub head: &'a Head,
}

impl Visit<'_> {
    pub async fn answer(&self, address: &Address) -> Reply {
        let file = address.joined();
        let kept = match TopLevel::named(&file) {
            Some(TopLevel::Timestamp) => return self.timestamp(),
            Some(TopLevel::Root(None)) => return self.root(self.last_root(), REVALIDATE).await,
            Some(TopLevel::Root(Some(version))) if version >= self.head.first_root => {
                return self.root(version, LASTING).await;
            }
            Some(TopLevel::Root(_)) => None,
            Some(TopLevel::Snapshot(version)) => self.snapshot(version).cloned(),
            None if address.is_a_target() => None,
            None => self.role_file(&file).await?,
        };
        match kept {
            Some(stored) => Ok(self.stored(&stored)),
            None => self.pass_on(address).await,
        }
    }

    fn wants_the_last_signed(&self) -> bool {
        self.uri.query().is_some_and(|query| query.trim_end_matches('=') == LAST_SIGNED_QUERY)
    }

    fn visitor(&self) -> Visitor {
        Visitor::of(&self.connection, self.headers)
    }

    /// Those that the request may be about, with the likeliest first.
    fn releases(&self) -> Vec<&Release> {
        let releases = &self.head.releases;
        if self.wants_the_last_signed() {
            return releases.candidates().iter().rev().chain(releases.before()).collect();
        }
        let mut likeliest_first = Vec::from_iter(releases.served().into_iter().chain(releases.before()));
        if let Some(begun) = self.visitors.contents_for(self.visitor(), Instant::now()) {
            likeliest_first.sort_by_key(|release| release.contents() != Some(begun));
        }
        likeliest_first
    }

    fn timestamp(&self) -> Reply {
        let releases = &self.head.releases;
        // The leader may have chosen it before this node's quorum was set.
        let served = releases.served().filter(|release| self.repository.settings.has_the_quorum(release));
        let release = if self.wants_the_last_signed() { releases.newest() } else { served };
        let release = release.ok_or(Refusal::not_found("no timestamp is served yet; the report says why"))?;
        self.visitors.note(self.visitor(), release.contents());
        Ok(self.unless_known(Digest::of(&release.timestamp), REVALIDATE, || release.timestamp.clone().into()))
    }

    /// A later root might not fit the timestamp that is served here.
    fn last_root(&self) -> u64 {
        self.head.releases.root_version.max(self.head.first_root)
    }

    async fn root(&self, version: u64, cache: &'static str) -> Reply {
        let unknown = Refusal::not_found("no such root has been verified");
        if version > self.last_root() {
            return Err(unknown);
        }
        let text = read(self.repository, move |store| store.root_text(version)).await?.ok_or(unknown)?;
        Ok(self.unless_known(Digest::of(&text), cache, || text.into()))
    }

    fn snapshot(&self, version: Option<u64>) -> Option<&StoredFile> {
        let releases = self.releases();
        let snapshot = match version {
            None => releases.first()?.snapshot.as_ref()?,
            Some(version) => releases
                .iter()
                .flat_map(|release| &release.snapshot)
                .find(|it| it.signed.version() == version)?,
        };
        Some(&snapshot.file)
    }

    async fn role_file(&self, file: &str) -> Result<Option<StoredFile>, Refusal> {
        let Some(stem) = file.strip_suffix(".json") else { return Ok(None) };
        let mut releases = self.releases();
        // A role's own name may start with a number.
        let (version, role) = match split_version(stem) {
            (None, _) if self.head.releases.consistent => return Ok(None),
            versioned if self.head.releases.consistent => versioned,
            _ => {
                releases.truncate(1);
                (None, stem)
            }
        };
        for roles in releases.into_iter().filter_map(|release| release.roles.clone()) {
            let files = read(self.repository, move |store| store.role_files(&roles)).await?;
            if let Some(found) =
                files.of_role(role).find(|it| version.is_none_or(|wanted| it.version == wanted))
            {
                return Ok(Some(found.file.clone()));
            }
        }
        Ok(None)
    }

    /// A new epoch may use a version again, so caches must ask each time.
    fn stored(&self, file: &StoredFile) -> Response {
        let body = || pages(self.repository, &file.blob, self.connection.clone());
        let mut response = self.unless_known(file.sha256, REVALIDATE, body);
        if response.status() == StatusCode::OK {
            response.headers_mut().insert(header::CONTENT_LENGTH, file.length.into());
        }
        response
    }

    /// Answers a conditional request. A proxy that compresses makes the tag a weak one.
    fn unless_known(&self, sha256: Digest, cache: &'static str, body: impl FnOnce() -> Body) -> Response {
        let tag = format!("\"{sha256}\"");
        let lists =
            self.headers.get_all(header::IF_NONE_MATCH).into_iter().filter_map(|list| list.to_str().ok());
        let mut known = lists.flat_map(|list| list.split(',')).map(|it| it.trim().trim_start_matches("W/"));
        let response = if known.any(|known| known == tag || known == "*") {
            (StatusCode::NOT_MODIFIED, [(header::CACHE_CONTROL, HeaderValue::from_static(cache))])
                .into_response()
        } else {
            json_text(body(), cache)
        };
        ([(header::ETAG, tag)], response).into_response()
    }

    /// For files that signatures or hashes bind, wherever they come from.
    async fn pass_on(&self, address: &Address) -> Reply {
        let is_bound = match address.lenient_name().as_deref().and_then(TopLevel::named) {
            Some(TopLevel::Timestamp | TopLevel::Root(None)) => false,
            Some(TopLevel::Root(Some(version))) => version < self.head.first_root,
            Some(TopLevel::Snapshot(_)) => !self.head.releases.has_named_loosely,
            None => true,
        };
        if !is_bound {
            return Err(Refusal::not_found(
                "no audited copy of this file is kept; begin again with timestamp.json",
            ));
        }
        let urls = &self.repository.settings.urls;
        match urls.iter().find(|url| matches!(url, Location::Http(_))).or(urls.first()) {
            Some(Location::Directory(path)) => directory::serve(path, address, self.connection.clone()).await,
            Some(base) => {
                Ok((StatusCode::FOUND, [(header::LOCATION, base.address(address.file()))]).into_response())
            }
            None => Err(Refusal::not_found("the repository has no URL")),
        }
    }
}

/// The files that decide what a client installs, with the version in their names.
enum TopLevel {
    Timestamp,
    Root(Option<u64>),
    Snapshot(Option<u64>),
}

impl TopLevel {
    fn named(file: &str) -> Option<Self> {
        match split_version(file) {
            (None, "timestamp.json") => Some(Self::Timestamp),
            (version, "root.json") => Some(Self::Root(version)),
            (version, "snapshot.json") => Some(Self::Snapshot(version)),
            _ => None,
        }
    }
}

fn split_version(name: &str) -> (Option<u64>, &str) {
    match name.split_once('.').map(|(version, rest)| (version.parse(), rest)) {
        Some((Ok(version), rest)) => (Some(version), rest),
        _ => (None, name),
    }
}
