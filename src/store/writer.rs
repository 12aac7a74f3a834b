//! Who may write a history.
//!
//! | Whoever has | May |
//! |---|---|
//! | The [`Store`] | Read, acknowledge an incident, note the database server, and give a damaged page its bytes back |
//! | A [`Claim`] | Also write the small records that no ruling depends on, such as messages, warnings and progress |
//! | A [`Writer`] | Also open a [`Draft`] or a [`Staging`](super::Staging), and commit anything |
//!
//! A poll has the writer from its start to its end. So what a claim alone may write does not wait for a poll that hangs.

use std::{
    cell::Cell,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use anyhow::{Result, ensure};
use parking_lot::MutexGuard;

use super::{Draft, LooseOwner, Store, Transaction};

/// This process's right to write a history. It ends when another node takes the history over, when a write to the
/// database fails, and when this process claims the history again. Whatever was read under it may then be out of date.
#[derive(Clone)]
pub struct Claim {
    pub(super) store: Arc<Store>,
    number: u64,
}

/// The claim, and the lock that keeps a second writer away. Two drafts would give their pages the same ids.
pub struct Writer<'a> {
    pub(super) claim: &'a Claim,
    open_drafts: Cell<usize>,
    _lock: MutexGuard<'a, ()>,
}

impl Store {
    /// Ends every earlier claim of this process, and reads the history as it is from then on. Only the poller may call
    /// this, which `clippy.toml` enforces.
    pub fn claim(self: &Arc<Self>) -> Result<Claim> {
        let _no_writer = self.writer.lock();
        let number = self.claims.fetch_add(1, SeqCst) + 1;
        self.claim_it_from_other_nodes()?;
        Ok(Claim { store: self.clone(), number })
    }
}

impl Claim {
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// As far as this process knows. Only a write can tell for sure.
    pub fn is_held(&self) -> bool {
        !self.is_replaced() && self.store.is_claimed()
    }

    /// Whether this process has claimed the history again since.
    pub fn is_replaced(&self) -> bool {
        self.store.claims.load(SeqCst) != self.number
    }

    /// Waits until the present writer, which may be a whole poll, has ended.
    pub fn writer(&self) -> Result<Writer<'_>> {
        let lock = self.store.writer.lock();
        self.check()?;
        Ok(Writer { claim: self, open_drafts: Cell::new(0), _lock: lock })
    }

    /// Whether another node has taken over is for the database to say, at the write itself.
    pub(super) fn check(&self) -> Result<()> {
        ensure!(!self.is_replaced(), "the history was claimed again meanwhile");
        Ok(())
    }

    /// `proof` says where something was found that the key has signed, and that this history lacks.
    pub fn bar_a_key(&self, key: String, proof: String) -> Result<()> {
        // The proof holds whatever has become of the claim.
        self.store.commit(|transaction| {
            transaction.head.barred_keys.insert(key, proof);
            transaction.await_a_good_poll();
            Ok(())
        })
    }

    /// Only for changes that write no page.
    pub(super) fn commit<T>(&self, change: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        self.store.commit(|transaction| self.check().and_then(|()| change(transaction)))
    }
}

impl PartialEq for Claim {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.store, &other.store) && self.number == other.number
    }
}

impl<'a> Writer<'a> {
    pub fn store(&self) -> &'a Store {
        &self.claim.store
    }

    pub fn draft(&self) -> Draft<'_> {
        Draft::open(self.store(), &self.open_drafts)
    }

    /// Makes all of `change` durable, or none of it, and only then lets readers see it.
    pub fn commit<T>(&self, change: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        self.store().commit(change)
    }

    /// Frees the pages of a staging that never ended. Their owner must not be at work.
    pub fn free_loose_pages(&self, owner: LooseOwner) -> Result<()> {
        if !self.store().head().loose.contains_key(&owner) {
            return Ok(());
        }
        self.commit(|transaction| {
            transaction.garbage.extend(transaction.head.loose.remove(&owner).into_iter().flatten().flatten());
            Ok(())
        })
    }
}
