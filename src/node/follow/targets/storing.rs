//! Writes downloaded targets to the store, in short turns and with bounded memory.

use std::{
    collections::{BTreeMap, HashSet},
    mem::take,
    ops::{ControlFlow, Range},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use indicatif::ProgressBar;
use tuf_auditor_core::{
    digest::Digest,
    fault::{Checked, Unverifiable},
    serving::{Blob, PageRef, TargetsToKeep},
};

use super::download::Sink;
use crate::{
    node::Repository,
    store::{KeptContents, KeptFile, LooseOwner, TARGET_PAGE},
};

const BYTES_PER_TURN: usize = 8 << 20;
const PAGES_PER_TURN: usize = 4096;
/// What an interruption can lose. Each commit rewrites the index, so a large one is committed more rarely.
const SHORTEST_TIME_BETWEEN_COMMITS: Duration = Duration::from_secs(2);

pub(super) struct Storing<'a> {
    repository: &'a Repository,
    claims: u64,
    progress: &'a ProgressBar,
    contents: Arc<KeptContents>,
    /// The pages of those that have left `contents` since the last commit.
    dropped: Option<Vec<u64>>,
    /// By the number of each request.
    keys: Vec<Digest>,
    pub failures: BTreeMap<usize, Unverifiable>,
    /// What the downloads are for.
    release: Option<TargetsToKeep>,
    /// The pages since the last commit, followed by those that are only in memory.
    written: Vec<PageRef>,
    unwritten: Vec<Vec<u8>>,
    unwritten_bytes: usize,
    /// Of the download under way: its first page, its length so far, and what does not fill a page yet.
    first_page: usize,
    length: u64,
    tail: Vec<u8>,
    /// Each with its length and its pages.
    finished: Vec<(Digest, u64, Range<usize>)>,
    commit_at: Instant,
}

impl<'a> Storing<'a> {
    pub fn new(
        repository: &'a Repository,
        claims: u64,
        contents: Arc<KeptContents>,
        progress: &'a ProgressBar,
    ) -> Self {
        Self {
            repository,
            claims,
            progress,
            contents,
            dropped: None,
            keys: Vec::new(),
            failures: BTreeMap::new(),
            release: None,
            written: Vec::new(),
            unwritten: Vec::new(),
            unwritten_bytes: 0,
            first_page: 0,
            length: 0,
            tail: Vec::new(),
            finished: Vec::new(),
            commit_at: Instant::now() + SHORTEST_TIME_BETWEEN_COMMITS,
        }
    }

    pub fn contents(&self) -> &KeptContents {
        &self.contents
    }

    pub fn keep_only(&mut self, keys: &HashSet<Digest>) {
        if self.contents.keys().any(|key| !keys.contains(key)) {
            let dropped = Arc::make_mut(&mut self.contents).extract_if(.., |key, _| !keys.contains(key));
            self.dropped = Some(dropped.flat_map(|(_, file)| file.pages.0).map(|page| page.id).collect());
        }
    }

    pub fn expect(&mut self, keys: Vec<Digest>, release: TargetsToKeep) {
        self.keys = keys;
        self.release = Some(release);
    }

    /// A later deep audit has found other targets, or the settings have changed.
    pub fn is_overtaken(&self) -> bool {
        self.repository.is_stopped()
            || self.repository.store.head().roles.as_ref().and_then(|roles| roles.targets_to_keep.as_ref())
                != self.release.as_ref()
    }

    /// Between two targets.
    pub fn commit(&mut self) -> Result<()> {
        if self.pages() == 0 && self.finished.is_empty() && self.dropped.is_none() {
            return Ok(());
        }
        let store = &self.repository.store;
        let started = Instant::now();
        self.write_the_pages()?;
        let mut written = Vec::from_iter(take(&mut self.written).into_iter().map(Some));
        let contents = Arc::make_mut(&mut self.contents);
        for (key, length, pages) in take(&mut self.finished) {
            contents.insert(
                key,
                KeptFile {
                    length,
                    pages: Blob(written[pages].iter_mut().filter_map(Option::take).collect()),
                },
            );
        }
        let mut unused = self.dropped.take().unwrap_or_default();
        unused.extend(written.into_iter().flatten().map(|page| page.id));
        let lines = Vec::from_iter(self.contents.iter());
        let index = store.prepare_lines(&lines, |(key, _)| &key.0, store.head().kept_contents.as_ref())?;

        let _turn = self.repository.take_a_turn_after(self.claims)?;
        let mut draft = store.draft();
        let index = draft.put(&index)?;
        store.commit(|transaction| {
            transaction.keep(draft);
            transaction.replace_the_kept_contents(index, self.contents.clone(), unused);
            Ok(())
        })?;
        self.commit_at = Instant::now() + SHORTEST_TIME_BETWEEN_COMMITS.max(10 * started.elapsed());
        Ok(())
    }

    fn pages(&self) -> usize {
        self.written.len() + self.unwritten.len()
    }

    fn end_the_page(&mut self) -> Result<()> {
        self.unwritten_bytes += self.tail.len();
        self.unwritten.push(take(&mut self.tail));
        if self.unwritten_bytes >= BYTES_PER_TURN || self.unwritten.len() >= PAGES_PER_TURN {
            self.write_the_pages()?;
        }
        Ok(())
    }

    fn write_the_pages(&mut self) -> Result<()> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        let _turn = self.repository.take_a_turn_after(self.claims)?;
        let store = &self.repository.store;
        let mut draft = store.draft();
        for page in take(&mut self.unwritten) {
            self.written.push(draft.put_target_page(page)?);
        }
        self.unwritten_bytes = 0;
        store.commit(|transaction| {
            transaction.keep_loose(draft, LooseOwner::Targets);
            Ok(())
        })
    }
}

impl Sink for Storing<'_> {
    fn before_a_large_one(&mut self, length: u64) -> Result<()> {
        // It may take long, and what is finished should not wait for it.
        if length > BYTES_PER_TURN as u64 { self.commit() } else { Ok(()) }
    }

    fn start(&mut self) {
        self.first_page = self.pages();
        self.length = 0;
        self.tail = Vec::new();
    }

    fn write(&mut self, mut chunk: &[u8]) -> Result<()> {
        self.length += chunk.len() as u64;
        while !chunk.is_empty() {
            let (now, later) = chunk.split_at(chunk.len().min(TARGET_PAGE - self.tail.len()));
            self.tail.extend_from_slice(now);
            chunk = later;
            if self.tail.len() == TARGET_PAGE {
                self.end_the_page()?;
            }
        }
        Ok(())
    }

    fn end(&mut self, number: usize, outcome: Checked<()>) -> Result<ControlFlow<()>> {
        self.progress.inc(1);
        match outcome {
            Ok(()) => {
                if !self.tail.is_empty() {
                    self.end_the_page()?;
                }
                self.finished.push((self.keys[number], self.length, self.first_page..self.pages()));
            }
            Err(problem) => _ = self.failures.insert(number, problem),
        }
        if self.commit_at <= Instant::now() {
            self.commit()?;
            if self.is_overtaken() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
