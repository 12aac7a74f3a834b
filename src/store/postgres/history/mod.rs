//! One history in the database, as one process sees it.

mod kept_pages;
mod kept_records;
mod news;
mod write;

use std::{
    collections::HashSet,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use kept_pages::KeptPages;
use kept_records::KeptRecords;
use parking_lot::{Mutex, MutexGuard};

use super::{
    Database, Refused, Witness, bigint, keys,
    pool::Session,
    rows::{self, UnsentRows},
    server,
};
use crate::store::{
    FORMAT, Head,
    backend::{Backend, HEAD, Part},
    commit::{Commit, Record},
    coordination::{Authority, Coordination, News, Terms},
    encoding::decode,
    failover::ReachedServer,
};

/// Tidying reads the size of every row of the history, so it is done no more often than this.
const TIME_BETWEEN_TIDYINGS: Duration = Duration::from_secs(300);

pub(in crate::store) struct SharedHistory {
    database: Arc<Database>,
    name: String,
    /// The draft's pages that have not been sent to the database yet. The lock is also held while writing and while
    /// reading what other processes wrote, so that the two never overlap.
    unsent: Mutex<UnsentRows>,
    /// This lock is never held while waiting for the database.
    standing: Mutex<RowState>,
    records: KeptRecords,
    pages: KeptPages,
}

/// What this process knows of the repository's row.
#[derive(Clone, Default)]
struct RowState {
    /// The commit that wrote the head which this process shows to its readers.
    commit: Option<Witness>,
    next_page: u64,
    stamp: i64,
    claim: StampState,
    bytes: u64,
    /// The key and policy under which this process audits the repository. None if it does not audit it.
    terms: Option<Terms>,
    /// Why this process must sign nothing.
    objection: Option<String>,
    /// Whether the database has lost `commit`. Nothing more is read from it for this history while that is so.
    has_gone_back: bool,
    /// Whether the database answers and has a later head, which this process does not show yet.
    is_behind: bool,
    tidy_at: Option<Instant>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum StampState {
    #[default]
    None,
    /// This process set the stamp, and has read everything that was written before.
    Held,
    /// Another process has changed the stamp.
    Lost,
}

impl RowState {
    fn revision(&self) -> Option<(i64, i64)> {
        self.commit.as_ref().map(|commit| (commit.mark, self.stamp))
    }
}

impl SharedHistory {
    /// None if the repository has no history.
    pub(super) fn open(database: &Arc<Database>, name: &str) -> Result<Option<(Self, Head)>> {
        let witness = database.state().map(|state| Witness::read(&Witness::path(state, name)));
        let history = Self {
            database: database.clone(),
            name: name.to_owned(),
            unsent: Mutex::default(),
            standing: Mutex::new(RowState { commit: witness.transpose()?.flatten(), ..RowState::default() }),
            records: KeptRecords::default(),
            pages: KeptPages::new(database.clone()),
        };
        let head = history.read_everything(&mut history.unsent())?;
        Ok(head.map(|head| (history, head)))
    }

    fn standing(&self) -> MutexGuard<'_, RowState> {
        self.standing.lock()
    }

    fn unsent(&self) -> MutexGuard<'_, UnsentRows> {
        self.unsent.lock()
    }

    /// A session for reading what belongs to the head that is shown. Fails if the database has lost that head.
    fn session(&self) -> Result<Session<'_>> {
        let standing = self.standing();
        ensure!(!standing.has_gone_back, Refused(standing.objection.clone().unwrap_or_default()));
        drop(standing);
        self.database.pool.session()
    }

    /// Gives the head, both decoded and as the bytes of its record.
    fn read_the_head(&self, session: &mut Session) -> Result<(Head, Vec<u8>)> {
        let value = rows::record(session, &self.name, HEAD)?.unwrap_or_default();
        let head: Option<Head> = decode(&value, u64::MAX).map_err(|why| self.damage(why))?;
        let head = head.filter(|head| head.format <= FORMAT);
        Ok((head.ok_or_else(|| self.damage("its head has an unknown format"))?, value))
    }

    /// Saves the commit in the state directory. That must come before its head is shown, so that this node would notice
    /// if the database lost it.
    fn witness(&self, commit: &Witness) -> Result<()> {
        self.database.state().map_or(Ok(()), |state| commit.save(&Witness::path(state, &self.name)))
    }
}

impl Backend for SharedHistory {
    fn record(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.records.get(key) {
            Some(kept) => Ok(kept),
            None => rows::record(&mut self.session()?, &self.name, key),
        }
    }

    fn records(&self, keys: Range<&[u8]>, limit: usize) -> Result<Vec<Record>> {
        rows::records(&mut self.session()?, &self.name, keys, limit)
    }

    fn note(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut unsent = self.unsent();
        let mut batch = UnsentRows::default();
        batch.add(Part::Record { key, value });
        self.write(&mut unsent, |session| batch.send(session, &self.name))?;
        self.records.update(key, value);
        Ok(())
    }

    /// There is nothing to flush, since each note is committed in a transaction of its own.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn page(&self, id: u64) -> Result<Option<Vec<u8>>> {
        if let Some(page) = self.pages.get(id) {
            return Ok(Some(page));
        }
        let next_page = self.standing().next_page;
        if id < next_page {
            return self.pages.fetch(&mut self.session()?, &self.name, id..next_page);
        }
        let unsent = self.unsent().pages.get(&id).cloned();
        match unsent {
            Some(page) => Ok(Some(page)),
            None => {
                Ok(rows::pages(&mut self.session()?, &self.name, id..id + 1)?.pop().map(|(_, page)| page))
            }
        }
    }

    fn put_page(&self, id: u64, bytes: &[u8]) -> Result<()> {
        self.add_to_the_draft(id, bytes)
    }

    fn has_page(&self, id: u64) -> Result<bool> {
        let sql = "SELECT FROM tuf_auditor_pages WHERE repository = $1 AND id = $2 AND freed_at IS NULL";
        Ok(self.session()?.first_row(sql, &[&self.name, &bigint(id)])?.is_some())
    }

    /// This needs no claim. It only gives a damaged page its own bytes back, so any node may do it.
    fn replace_page(&self, id: u64, bytes: &[u8]) -> Result<()> {
        let mut batch = UnsentRows::default();
        batch.add(Part::Page { id, bytes });
        batch.send(&mut self.session()?, &self.name).map(|()| self.forget_the_copy(id))
    }

    fn discard_pages(&self, ids: &[Range<u64>]) -> Result<()> {
        // Only pages of the draft are removed here. A commit marks the pages that it frees, and `tidy` removes them.
        let next_page = self.standing().next_page;
        ids.iter().filter(|ids| ids.start >= next_page).try_for_each(|ids| self.remove_from_the_draft(ids))
    }

    fn commit(&self, commit: Commit) -> Result<()> {
        self.commit_as(Authority::Leader, commit)
    }

    /// Ignores the given head and reads one from a snapshot of the database, since other nodes go on committing.
    fn copy(&self, _: &Head, visit: &mut dyn FnMut(Part) -> Result<()>) -> Result<()> {
        let mut session = self.session()?;
        session.begin_a_snapshot()?;
        session.allow_pauses()?;
        let (head, value) = self.read_the_head(&mut session)?;
        visit(Part::Record { key: HEAD, value: &value })?;
        rows::visit_all(&mut session, &self.name, head.next_page, visit)
    }

    fn needs_tidying(&self) -> Result<bool> {
        Ok(self.standing().tidy_at.is_some_and(|due| due <= Instant::now()))
    }

    /// Deletes the pages that were freed over ten minutes ago, and measures the history's size. The delay lets other
    /// nodes finish sending those pages to clients. No head refers to them, so a wrong clock cannot harm the history.
    fn tidy(&self) -> Result<()> {
        self.standing().tidy_at = Some(Instant::now() + TIME_BETWEEN_TIDYINGS);
        let mut session = self.session()?;
        let mark_before = self.standing().revision().map(|(mark, _)| mark);
        session.execute(
            "DELETE FROM tuf_auditor_pages WHERE repository = $1 AND freed_at < now() - interval '10 minutes'",
            &[&self.name],
        )?;
        let row = session.first_row(
            "UPDATE tuf_auditor_repositories SET bytes =
                 (SELECT coalesce(sum(pg_column_size(pages.bytes)), 0) FROM tuf_auditor_pages AS pages
                  WHERE repository = $1)
               + (SELECT coalesce(sum(pg_column_size(key) + pg_column_size(value)), 0) FROM tuf_auditor_records
                  WHERE repository = $1)
             WHERE name = $1
             RETURNING bytes, EXISTS (SELECT FROM tuf_auditor_pages WHERE repository = $1 AND freed_at IS NOT NULL)",
            &[&self.name],
        )?;
        let row = row.ok_or_else(|| self.damage("it is gone"))?;
        let mut standing = self.standing();
        standing.bytes = row.try_get::<_, i64>(0)?.cast_unsigned();
        let has_freed_pages: bool = row.try_get(1)?;
        if !has_freed_pages && standing.revision().map(|(mark, _)| mark) == mark_before {
            standing.tidy_at = None;
        }
        Ok(())
    }

    fn size_in_bytes(&self) -> u64 {
        self.standing().bytes
    }

    fn damage(&self, why: &str) -> anyhow::Error {
        self.database.damage(&self.name, why)
    }

    /// There is nothing to wait for, since the server rolls back a transaction whose connection is cut.
    fn close(&self) {}

    fn shared(&self) -> Option<&dyn Coordination> {
        Some(self)
    }
}

impl Coordination for SharedHistory {
    fn join(&self, terms: Terms) -> Result<()> {
        let mut unsent = self.unsent();
        self.database.propose(&self.name, &terms)?.commit()?;
        let had_terms = self.standing().terms.replace(terms).is_some();
        // Forget the stamp, so that the next check for news reads the row again and compares it with the new terms.
        if had_terms {
            self.resign(&mut unsent, StampState::None);
            self.standing().stamp = 0;
        }
        Ok(())
    }

    fn check_the_terms(&self, terms: &Terms) -> Result<()> {
        self.database.propose(&self.name, terms).map(drop)
    }

    fn objection(&self) -> Option<String> {
        self.standing().objection.clone()
    }

    fn server(&self) -> Result<ReachedServer> {
        server::describe(&mut self.session()?)
    }

    fn has_lost_a_commit_of(&self, key: &str) -> Result<bool> {
        Ok(keys::objection_to(&mut self.session()?, self.database.address(), key)?.is_some())
    }

    fn is_behind(&self) -> bool {
        self.standing().is_behind
    }

    fn revision(&self) -> Option<(i64, i64)> {
        self.standing().revision()
    }

    fn was_taken_over(&self) -> bool {
        let standing = self.standing();
        standing.claim == StampState::Lost && standing.objection.is_none()
    }

    fn keep_pages(&self, next_page: u64, served: HashSet<u64>, useful: Option<&HashSet<u64>>) -> Result<()> {
        if let Some(useful) = useful {
            self.pages.forget_if(0..next_page, |id| !served.contains(&id) && !useful.contains(&id));
        }
        if served.is_empty() {
            return Ok(());
        }
        self.pages.fetch_the_missing(&mut self.session()?, &self.name, served)
    }

    fn copies_of_pages(&self) -> usize {
        self.pages.count()
    }

    fn forget_the_copy(&self, page: u64) {
        self.pages.forget(page..page.saturating_add(1));
    }

    fn news(&self) -> Result<News> {
        self.read_the_news()
    }

    fn claim(&self) -> Result<Head> {
        self.set_a_stamp()
    }

    fn check_the_claim(&self) -> Result<()> {
        self.own_stamp().map(drop)
    }

    fn commit_as(&self, authority: Authority, commit: Commit) -> Result<()> {
        self.write_a_commit(authority, commit)
    }
}
