//! Verified, streamed downloads of targets, from one repository or through a TAP 4 map.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::Context;

use super::{Options, TrustStore, Updater};
use crate::{
    fault::{Cause, Checked, Fault, Quoted, separate},
    fetch::{Location, Mirrors},
    limits::Limit,
    local,
    tuf::{Content, Map, target_parts},
};

pub struct Download<'a> {
    pub target: &'a str,
    pub into: &'a Path,
}

impl Download<'_> {
    fn not_found(&self) -> Fault {
        Cause::MissingFile.because(format!("no trusted role lists the target {}", Quoted(self.target))).into()
    }

    fn fetch(&self, content: &Content, updater: &Updater, urls: &[Location]) -> Result<PathBuf, Fault> {
        let (folders, name) = target_parts(self.target)?;
        let path = self.into.join(PathBuf::from_iter(&folders)).join(&name);
        if is_cached(&path, content) {
            return Ok(path);
        }
        let file = updater.root.naming.target(self.target, content)?;
        let mirrors =
            Mirrors::new(updater.options.sources(urls)?.with_the_secret_of(&updater.mirrors.sources))?;
        fs::create_dir_all(self.into).with_context(|| local::cannot_write(self.into))?;
        let verified =
            mirrors.stream(&file, Limit::signed_length(content.length.unwrap_or(0)), |chunks| {
                let (mut scratch, mut check) =
                    (local::scratch_file(self.into, local::PUBLIC)?, content.start_check());
                for chunk in chunks {
                    let chunk = chunk?;
                    check.update(&chunk);
                    scratch.write_all(&chunk).with_context(|| local::cannot_write(&path))?;
                }
                check.finish()?;
                Ok(scratch)
            })?;
        fs::create_dir_all(local::folder_of(&path)).with_context(|| local::cannot_write(&path))?;
        local::install(verified, &path)?;
        Ok(path)
    }
}

fn is_cached(path: &Path, content: &Content) -> bool {
    let mut check = content.start_check();
    let read = File::open(path)
        .and_then(|file| local::chunks(file).try_for_each(|chunk| chunk.map(|chunk| check.update(&chunk))));
    read.is_ok() && check.finish().is_ok()
}

pub fn download(updater: &mut Updater, urls: &[Location], request: &Download) -> Result<PathBuf, Fault> {
    let content = updater.find(request.target)?.ok_or_else(|| request.not_found())?;
    request.fetch(&content.content, updater, urls)
}

/// The repositories of a map, each refreshed when it is first needed.
pub struct MappedClient<'a> {
    pub map: &'a Map,
    metadata_dir: &'a Path,
    options: Options,
    updaters: BTreeMap<String, Checked<Updater>>,
}

impl<'a> MappedClient<'a> {
    pub fn new(map: &'a Map, metadata_dir: &'a Path, options: Options) -> Self {
        Self {
            map,
            metadata_dir,
            options: Options { tap4_layout: true, ..options },
            updaters: BTreeMap::new(),
        }
    }

    fn urls(&self, name: &str, folder: &str) -> Checked<Vec<Location>> {
        Location::of_mapped(self.map, name, folder)
    }

    pub fn refresh(&mut self, name: &str) -> Result<&mut Updater, Fault> {
        if !self.updaters.contains_key(name) {
            let mut options = self.options.clone();
            options.auditors = options
                .auditors
                .map(|all| all.of_repository(name, self.map.repositories.len() == 1))
                .transpose()?;
            let store = TrustStore::open(&self.metadata_dir.join(name))?;
            let updater = separate(Updater::refresh(store, &self.urls(name, "metadata")?, options))?;
            self.updaters
                .insert(name.to_owned(), updater.map_err(|problem| problem.at(format!("repository {name}"))));
        }
        let updater = self.updaters.get_mut(name).context("the repository was just added")?;
        Ok(updater.as_mut().map_err(|problem| problem.clone())?)
    }

    /// The hashes are agreed by then, so any repository of the mapping may supply the bytes.
    pub fn download(&mut self, request: &Download) -> Result<PathBuf, Fault> {
        let map = self.map;
        let (content, mapping) = map
            .find_target(request.target, |name| self.refresh(name)?.find(request.target))?
            .ok_or_else(|| request.not_found())?;
        let mut outcome = Err(request.not_found());
        for name in &mapping.repositories {
            if let (Some(Ok(updater)), Err(Fault::Repository(_))) = (self.updaters.get(name), &outcome) {
                outcome = request.fetch(&content, updater, &self.urls(name, "targets")?);
            }
        }
        outcome
    }
}
