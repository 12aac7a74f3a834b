//! The records that clients of the present head need, in memory, so that they are served without the database.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use anyhow::Result;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::store::{
    Head,
    encoding::decode,
    postgres::{pool::Session, rows::as_records},
    records::{EXPORTED, PULSE, STATUS, Signed, log_key, root_key, sighting_key, signed_key},
};

/// Only the newest roots are kept in memory, up to this size. Whoever has the root keys could otherwise fill the
/// memory.
const MOST_BYTES_OF_ROOTS: i64 = 8 << 20;
const NOTES: [&[u8]; 3] = [STATUS, PULSE, EXPORTED];

/// Values by key. The value is None for a record that is known not to exist.
type Records = HashMap<Vec<u8>, Option<Vec<u8>>>;

#[derive(Default)]
pub(super) struct Kept {
    records: Records,
    /// The records of the roots. They never change, so they are read again only when there is a new root.
    roots: Arc<Records>,
}

#[derive(Default)]
pub(super) struct KeptRecords(RwLock<Kept>);

impl KeptRecords {
    fn kept(&self) -> RwLockReadGuard<'_, Kept> {
        self.0.read()
    }

    fn kept_mut(&self) -> RwLockWriteGuard<'_, Kept> {
        self.0.write()
    }

    /// None if the record is not kept here, so that the database must be asked. `Some(None)` if it is known not to
    /// exist.
    pub fn get(&self, key: &[u8]) -> Option<Option<Vec<u8>>> {
        let kept = self.kept();
        kept.records.get(key).or_else(|| kept.roots.get(key)).cloned()
    }

    pub fn update(&self, key: &[u8], value: &[u8]) {
        if let Some(kept) = self.kept_mut().records.get_mut(key) {
            *kept = Some(value.to_vec());
        }
    }

    pub fn replace(&self, kept: Kept) {
        *self.kept_mut() = kept;
    }

    pub fn read_the_notes(&self, session: &mut Session, name: &str) -> Result<()> {
        let notes = read(session, name, NOTES.map(<[u8]>::to_vec).into())?;
        self.kept_mut().records.extend(notes);
        Ok(())
    }

    /// Reads the records that clients of `head` need. The caller passes them to `replace` when it shows that head.
    pub fn read_for(&self, session: &mut Session, name: &str, head: &Head) -> Result<Kept> {
        let releases = head.serving.releases().map(|release| release.timestamp_sha256);
        let timestamps =
            BTreeSet::from_iter(releases.chain(head.latest.iter().map(|it| it.timestamp_sha256)));
        let keys = timestamps.iter().flat_map(|&timestamp| [signed_key(timestamp), sighting_key(timestamp)]);
        let mut records = read(session, name, keys.chain(NOTES.map(<[u8]>::to_vec)).collect())?;
        let entries = timestamps.iter().filter_map(|&timestamp| {
            let signed: Signed = decode(records.get(&signed_key(timestamp))?.as_ref()?, u64::MAX).ok()??;
            Some(log_key(signed.sequence))
        });
        records.extend(read(session, name, entries.collect())?);

        let mut roots = self.kept().roots.clone();
        let newest = root_key(head.history.root_version);
        if !roots.contains_key(&newest) {
            let rows = session.query(
                "SELECT key, value
                 FROM (SELECT key, value, sum(octet_length(value)) OVER (ORDER BY key DESC) AS so_far
                       FROM tuf_auditor_records WHERE repository = $1 AND key BETWEEN $2 AND $3) AS roots
                 WHERE so_far <= $4 OR key = $3",
                &[&name, &root_key(0), &newest, &MOST_BYTES_OF_ROOTS],
            )?;
            roots = Arc::new(as_records(rows)?.into_iter().map(|(key, value)| (key, Some(value))).collect());
        }
        Ok(Kept { records, roots })
    }
}

fn read(session: &mut Session, name: &str, keys: Vec<Vec<u8>>) -> Result<Records> {
    let sql = "SELECT key, value FROM tuf_auditor_records WHERE repository = $1 AND key = ANY($2)";
    let found = as_records(session.query(sql, &[&name, &keys])?)?;
    let mut records = Records::from_iter(keys.into_iter().map(|key| (key, None)));
    records.extend(found.into_iter().map(|(key, value)| (key, Some(value))));
    Ok(records)
}
