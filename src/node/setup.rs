//! Brings a repository's key and history together, or refuses to.

use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::{Auditor, Repository, Settings, cluster::terms};
use crate::{client::Auditors, fetch::read_root, signer::Signer, store::Histories};

/// Reads every file that the settings name, and touches no state.
pub fn check(settings: &Settings) -> Result<()> {
    settings.root.as_deref().map(|root| read_root(root, &settings.limits)).transpose()?;
    settings.sources()?;
    settings.auditors.as_ref().map(Auditors::network).transpose()?;
    settings.own_key().map(drop)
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
    let signer = match settings.own_key()? {
        None => key_file.map(|file| Signer::load(file)).transpose()?,
        given => given,
    };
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
    signer.as_ref().map(|signer| histories.admit(name, &signer.public_hex())).transpose()?;
    let store = match (histories.store(name)?, key_file) {
        (Some(store), _) => store,
        (None, Some(file)) if !settings.new_history => bail!(
            "the key {} has no history in {histories}, and may have signed things that an empty one does not know; restore a \
             backup, or pass --new-history if the key has never signed",
            file.display()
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
    store.join(terms(&settings, signer.public_hex()))?;
    let (root, is_shared) = (store.current_root()?, store.is_shared());
    let mut auditor = Auditor::new(
        Arc::new(Repository::new(settings, store, &state.path, signer.public, &root)?),
        signer,
        root,
    )?;
    if !is_shared {
        let repository = auditor.repository.clone();
        auditor.lead(&mut repository.take_a_turn())?;
    }
    Ok(auditor)
}
