//! Decides whether a key may sign in the database when a node starts, from what the node's state directory remembers.

use anyhow::{Result, ensure};
use tuf_auditor_client::local;

use super::{Database, Refused, Witness, keys, rows};
use crate::store::{StateDir, disk::Disk, records};

impl Database {
    /// Refuses a key that may have signed something that the database does not hold.
    pub(in crate::store) fn admit(&self, name: &str, key: &str) -> Result<()> {
        if let Some(state) = self.state() {
            self.compare_with_the_witness(state, name, key)?;
            self.compare_with_the_disk(state, name, key)?;
        }
        let objection = keys::objection_to(&mut self.pool.session()?, self.address(), key)?;
        objection.map_or(Ok(()), |why| Err(Refused(why).into()))
    }

    fn compare_with_the_witness(&self, state: &StateDir, name: &str, key: &str) -> Result<()> {
        let path = Witness::path(state, name);
        let Some(witness) = Witness::read(&path)? else { return Ok(()) };
        let mut session = self.pool.session()?;
        if witness.is_in(|record| rows::record(&mut session, name, record))? {
            return Ok(());
        }
        let why = keys::bar(session, self.address(), name, &witness)?;
        ensure!(witness.keys.iter().all(|barred| barred != key), Refused(why));
        tracing::warn!(repository = name, "{} lacks what this node saw under another key", self.address());
        local::if_present(std::fs::remove_file(&path), &path).map(drop)
    }

    /// The state directory may still hold a history from before the node moved to the database. Fails if this key was
    /// used there and the database lacks that history's last signature.
    fn compare_with_the_disk(&self, state: &StateDir, name: &str, key: &str) -> Result<()> {
        if !Disk::has_used(&state.folder(name), key) {
            return Ok(());
        }
        let Some(on_disk) = state.open(name)? else { return Ok(()) };
        let last_entry = records::log_key(on_disk.head().sequence());
        ensure!(
            on_disk.backend.record(&last_entry)?
                == rows::record(&mut self.pool.session()?, name, &last_entry)?,
            "{} has a history under this key, and {} lacks its last signature; move it there with `backup` and \
             `restore`, as in docs/cluster.md",
            state.folder(name).display(),
            self.address()
        );
        Ok(())
    }
}
