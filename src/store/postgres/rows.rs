//! Reads and writes a history's records and pages, many in one statement.

use std::{collections::BTreeMap, ops::Range};

use anyhow::Result;

use super::{bigint, pool::Session};
use crate::store::{
    backend::{HEAD, Part},
    commit::Record,
};

const FULL_BATCH: usize = 4 << 20;
const RECORDS_PER_READ: usize = 256;
const PAGES_PER_READ: i64 = 32;

pub(super) type PageRow = (u64, Vec<u8>);

/// Records and pages that are collected to be sent to the database together.
#[derive(Default)]
pub(super) struct UnsentRows {
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    pub pages: BTreeMap<u64, Vec<u8>>,
    bytes: usize,
}

impl UnsentRows {
    pub fn add(&mut self, part: Part) {
        match part {
            Part::Record { key, value } => {
                self.bytes += key.len() + value.len();
                self.records.insert(key.to_vec(), value.to_vec());
            }
            Part::Page { id, bytes } => {
                self.bytes += size_of::<u64>() + bytes.len();
                self.pages.insert(id, bytes.to_vec());
            }
        }
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= FULL_BATCH
    }

    pub fn send(self, session: &mut Session, name: &str) -> Result<()> {
        if !self.pages.is_empty() {
            let (ids, pages): (Vec<_>, Vec<_>) =
                self.pages.into_iter().map(|(id, bytes)| (bigint(id), bytes)).unzip();
            session.execute(
                "INSERT INTO tuf_auditor_pages (repository, id, bytes)
                 SELECT $1, * FROM unnest($2::bigint[], $3::bytea[])
                 ON CONFLICT (repository, id) DO UPDATE SET bytes = excluded.bytes",
                &[&name, &ids, &pages],
            )?;
        }
        if !self.records.is_empty() {
            let (keys, values): (Vec<_>, Vec<_>) = self.records.into_iter().unzip();
            session.execute(
                "INSERT INTO tuf_auditor_records SELECT $1, * FROM unnest($2::bytea[], $3::bytea[])
                 ON CONFLICT (repository, key) DO UPDATE SET value = excluded.value",
                &[&name, &keys, &values],
            )?;
        }
        Ok(())
    }
}

pub(super) fn record(session: &mut Session, name: &str, key: &[u8]) -> Result<Option<Vec<u8>>> {
    let sql = "SELECT value FROM tuf_auditor_records WHERE repository = $1 AND key = $2";
    Ok(session.first_row(sql, &[&name, &key])?.map(|row| row.try_get(0)).transpose()?)
}

pub(super) fn as_records(rows: Vec<tokio_postgres::Row>) -> Result<Vec<Record>> {
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

pub(super) fn records(
    session: &mut Session,
    name: &str,
    keys: Range<&[u8]>,
    limit: usize,
) -> Result<Vec<Record>> {
    as_records(session.query(
        "SELECT key, value FROM tuf_auditor_records
         WHERE repository = $1 AND key >= $2 AND key < $3 AND key <> $4 ORDER BY key LIMIT $5",
        &[&name, &keys.start, &keys.end, &HEAD, &bigint(limit as u64)],
    )?)
}

/// Reads the first few pages in this range of ids. Freed pages are left out, except for the page `ids.start`.
pub(super) fn pages(session: &mut Session, name: &str, ids: Range<u64>) -> Result<Vec<PageRow>> {
    first_pages(session, name, ids.clone(), bigint(ids.start))
}

fn first_pages(
    session: &mut Session,
    name: &str,
    ids: Range<u64>,
    even_if_freed: i64,
) -> Result<Vec<PageRow>> {
    let rows = session.query(
        "SELECT id, bytes FROM tuf_auditor_pages
         WHERE repository = $1 AND id >= $2 AND id < $3 AND (freed_at IS NULL OR id = $4) ORDER BY id LIMIT $5",
        &[&name, &bigint(ids.start), &bigint(ids.end), &even_if_freed, &PAGES_PER_READ],
    )?;
    rows.iter().map(|row| Ok((row.try_get::<_, i64>(0)?.cast_unsigned(), row.try_get(1)?))).collect()
}

/// Gives `visit` every record but the head, and then every page in use below `next_page`.
pub(super) fn visit_all(
    session: &mut Session,
    name: &str,
    next_page: u64,
    visit: &mut dyn FnMut(Part) -> Result<()>,
) -> Result<()> {
    let mut from = Vec::new();
    while let found = records(session, name, &from[..]..b"\xff", RECORDS_PER_READ)?
        && let Some((last, _)) = found.last()
    {
        found.iter().try_for_each(|(key, value)| visit(Part::Record { key, value }))?;
        from = [last, &[0][..]].concat();
    }
    let mut from = 0;
    while let found = first_pages(session, name, from..next_page, -1)?
        && let Some((last, _)) = found.last()
    {
        found.iter().try_for_each(|(id, bytes)| visit(Part::Page { id: *id, bytes }))?;
        from = last + 1;
    }
    Ok(())
}
