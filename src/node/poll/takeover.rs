//! What an auditor does to a history before its first poll, and each time that it takes over from another node.

use anyhow::Result;
use tuf_auditor_core::{
    serving::Event,
    tuf::{Root, Verified},
};

use super::upgrade::upgrade;
use crate::{
    node::{Channel, Repository, Settings},
    signer::Signer,
    store::{LooseOwner, Writer},
};

/// Upgrades the history, and brings it in line with the key and the settings. Gives the present root.
pub(super) fn make_the_history_fit(
    writer: &Writer,
    repository: &Repository,
    signer: &Signer,
) -> Result<Verified<Root>> {
    let store = &*repository.store;
    let settings = &repository.settings;
    upgrade(writer)?;
    store.check_the_server()?;
    writer.free_loose_pages(LooseOwner::Roles)?;
    writer.free_loose_pages(LooseOwner::Targets)?;
    let root = store.current_root()?;
    adopt(writer, settings, signer, &root)?;
    // The settings may have changed since the last run.
    writer.use_the_channels(&Vec::from_iter(settings.channels.iter().map(Channel::name)))?;
    let mut events = Vec::new();
    match store.head().roles.clone() {
        Some(roles) if settings.deep => events.push(Event::RolesVerified(roles)),
        Some(_) => writer.commit(|transaction| {
            transaction.forget_the_roles();
            Ok(())
        })?,
        None => {}
    }
    events.push(Event::Polled { current: None });
    writer.tell(events, &repository.setup(&root))?;
    // Load the tree's index now, so that damage to it stops the start, and not just the first poll.
    store.tree()?;
    Ok(root)
}

/// Records the key and the co-auditors before anything is signed.
fn adopt(writer: &Writer, settings: &Settings, signer: &Signer, root: &Root) -> Result<()> {
    let store = writer.store();
    let head = store.head();
    let key = signer.public_hex();
    let mut co_auditors = head.co_auditors.clone();
    co_auditors.learn(root, &settings.co_auditors);
    let same_key = head.keys.last() == Some(&key);
    if same_key && !head.restored && co_auditors == head.co_auditors {
        return Ok(());
    }
    let mut has_gone_back = false;
    if let Some(old_key) = head.keys.last().filter(|_| !same_key) {
        tracing::warn!(repository = store.name, key, "signing with a new key, which clients must now pin");
        has_gone_back = store.has_lost_a_commit_of(old_key)?;
    }
    writer.commit(|transaction| {
        if has_gone_back {
            transaction.await_a_good_poll();
        }
        transaction.adopt_a_key(key);
        transaction.learn_the_co_auditors(root, &settings.co_auditors);
        Ok(())
    })
}
