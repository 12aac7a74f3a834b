//! Brings a repository's key and history together, or refuses to.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::{Auditor, Repository, Settings, serving::Choice, upgrade::upgrade};
use crate::{
    client::Auditors,
    fetch::{Mirrors, Network, read_root},
    signer::Signer,
    store::{Histories, Store},
    tuf::Root,
};

/// Reads every file that the settings name, and touches no state.
pub fn check(settings: &Settings) -> Result<()> {
    settings.root.as_deref().map(|root| read_root(root, &settings.limits)).transpose()?;
    let mut mirrors =
        Mirrors::at(&settings.urls, &Network::new(settings.timeout, settings.ca_file.as_deref())?)?;
    settings.token_file.as_deref().map(|file| mirrors.authorise(file)).transpose()?;
    settings.auditors.as_ref().map(Auditors::network).transpose()?;
    settings.key.as_deref().map(Signer::load).transpose().map(drop)
}

pub fn open(histories: &Histories, settings: Settings) -> Result<Auditor> {
    let name = settings.name.clone();
    open_unnamed(histories, settings).with_context(|| format!("repository {name}"))
}

fn open_unnamed(histories: &Histories, settings: Settings) -> Result<Auditor> {
    let (name, state) = (&settings.name, histories.state().context("an auditor needs a state directory")?);
    // A bad `ca_file` in the auditors file stops the start, and not each poll.
    settings.auditors.as_ref().map(Auditors::network).transpose()?;
    let inner_key = state.folder(name).join("key.pem");
    let key_file = settings.key.as_ref().or(Some(&inner_key).filter(|file| file.exists()));
    let signer = key_file.map(|file| Signer::load(file)).transpose()?;
    if let Some(other) = signer
        .as_ref()
        .map(|signer| histories.other_user_of(&signer.public_hex(), name))
        .transpose()?
        .flatten()
    {
        bail!(
            "its key is also the key of repository {other}; a timestamp does not name its repository, so a shared key \
             would let one vouch for the other's rollback. Give each its own key"
        );
    }
    let store = match (histories.store(name)?, key_file) {
        (Some(store), _) => store,
        (None, Some(file)) if !settings.new_history => bail!(
            "the key {} has no history in {}, and may have signed things that an empty one does not know; restore a \
             backup, or pass --new-history if the key has never signed",
            file.display(),
            state.path.display()
        ),
        (None, _) => {
            let file =
                settings.root.as_deref().context("a new history needs a trusted root; give --root FILE")?;
            let (root, text) = read_root(file, &settings.limits)?;
            histories.create(name, &root, &text)?
        }
    };
    let signer = match signer {
        Some(signer) => signer,
        None if store.head().keys.is_empty() || store.head().restored => Signer::generate(&inner_key)?,
        None => bail!(
            "its history was signed with a key that is not in {0}; give that key with --key, or change keys with \
             `tuf-auditor key generate {0}`",
            inner_key.display()
        ),
    };
    upgrade(&store)?;
    let root = store.current_root()?;
    adopt(&store, &settings, &signer, &root)?;
    // The settings may have changed since the last run.
    Choice::new(&root, &settings, None).commit(&store, Vec::new())?;
    Auditor::new(Arc::new(Repository::new(settings, store, signer.public, &root)?), signer, root)
}

/// Records the key and the co-auditors before anything is signed.
fn adopt(store: &Store, settings: &Settings, signer: &Signer, root: &Root) -> Result<()> {
    let (head, key) = (store.head(), signer.public_hex());
    let mut co_auditors = head.co_auditors.clone();
    co_auditors.learn(root, &settings.co_auditors);
    let same_key = head.keys.last() == Some(&key);
    if same_key && !head.restored && co_auditors == head.co_auditors {
        return Ok(());
    }
    let retired = !same_key && head.keys.contains(&key);
    ensure!(
        !retired || settings.key.is_some(),
        "the key in the state directory was replaced by another; give that one with --key"
    );
    if head.restored && head.keys.contains(&key) {
        tracing::warn!(
            repository = store.name,
            "a restored history does not know what this key signed after the backup"
        );
    } else if !same_key && !head.keys.is_empty() {
        tracing::warn!(repository = store.name, key, "signing with a new key, which clients must now pin");
    }
    store.commit(|transaction| {
        let head = &mut transaction.head;
        head.keys.retain(|other| *other != key);
        head.keys.push(key);
        (head.restored, head.co_auditors) = (false, co_auditors);
        Ok(())
    })
}
