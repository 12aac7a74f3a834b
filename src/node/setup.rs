//! Opens a repository's key and history, and refuses them if they do not belong together.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use tuf_auditor_client::{Auditors, fetch::read_root};
use tuf_auditor_core::{remote::RootFile, tuf::Root};

use super::{Auditor, Repository, Settings, cluster::terms};
use crate::{
    signer::Signer,
    store::{Head, Histories, StateDir, Store},
};

const NO_ROOT: &str = "a new history needs a trusted root; give --root FILE";

/// Reads every file that the settings name, and touches no state.
pub fn check(settings: &Settings) -> Result<()> {
    given_root(settings)?;
    settings.sources()?;
    settings.auditors.as_ref().map(Auditors::network).transpose()?;
    settings.own_key().map(drop)
}

/// Like [`check`], but also reads the history. It fails where [`open`] would, or if the key cannot sign, and it changes
/// nothing.
pub fn check_beside(histories: &Histories, settings: &Settings) -> Result<()> {
    let checked = || {
        settings.sources()?;
        let FoundState { store, signer, given_root, .. } = find(histories, settings)?;
        signer.as_ref().map(Signer::try_it).transpose()?;
        match (store, signer) {
            (Some(store), Some(signer)) => store.check_the_terms(&terms(settings, signer.public_hex())),
            (Some(_), None) => Ok(()),
            (None, _) => given_root.context(NO_ROOT).map(drop),
        }
    };
    checked().with_context(|| format!("repository {}", settings.name))
}

pub fn open(histories: &Histories, settings: Settings) -> Result<Auditor> {
    let name = settings.name.clone();
    open_unnamed(histories, settings).with_context(|| format!("repository {name}"))
}

/// What exists of a repository's state. Opening the repository creates the store and the key if they are None.
struct FoundState<'a> {
    state: &'a StateDir,
    store: Option<Arc<Store>>,
    signer: Option<Signer>,
    given_root: Option<RootFile>,
}

fn find<'a>(histories: &'a Histories, settings: &Settings) -> Result<FoundState<'a>> {
    let name = &settings.name;
    let state = histories.state().context("an auditor needs a state directory")?;
    // Build the quorum's network now, so that a bad `ca_file` in the auditors file stops the start, and not each poll.
    settings.auditors.as_ref().map(Auditors::network).transpose()?;
    let inner_key = state.key_file(name);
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
    let store = histories.store(name)?;
    match (store.as_ref().map(|store| store.head()), key_file) {
        (None, Some(file)) if !settings.new_history => bail!(
            "the key {} has no history in {histories}, and may have signed things that an empty one does not know; restore a \
             backup, or if the key has never signed, pass --new-history, or for a reload set new_history = true",
            file.display()
        ),
        (Some(head), _) if settings.key.is_none() => {
            check_the_states_own_key(&head, signer.as_ref(), &inner_key)?
        }
        _ => {}
    }
    let given_root = given_root(settings)?;
    if let (Some(store), Some((root, _)), Some(file)) = (&store, &given_root, &settings.root) {
        check_the_given_root(store, root).with_context(|| file.display().to_string())?;
    }
    Ok(FoundState { state, store, signer, given_root })
}

/// Checks that the key in the state directory is the one that the history signs with, or a new one after a restore. Any
/// 32 bytes are a valid key, so a damaged file would otherwise pass for a new key, which only the operator may choose.
fn check_the_states_own_key(head: &Head, key: Option<&Signer>, file: &Path) -> Result<()> {
    let Some(last) = head.keys.last() else { return Ok(()) };
    let key = key.map(Signer::public_hex);
    let is_new = key.as_ref().is_none_or(|key| !head.keys.contains(key));
    let file = file.display();
    let is_the_last = key.as_ref() == Some(last);
    if is_the_last || (head.restored && is_new) {
        return Ok(());
    }
    ensure!(is_new, "the key in the state directory was replaced by another; give that one with --key");
    bail!(
        "its history was signed with a key that is not in {file}, which is gone, damaged or replaced; give that key with \
         --key, or change keys with `tuf-auditor key generate {file}` and one start with `--key {file}`"
    )
}

fn given_root(settings: &Settings) -> Result<Option<RootFile>> {
    settings.root.as_deref().map(|file| read_root(file, &settings.limits)).transpose()
}

/// Refuses a given root that the history shows to be of another chain. A root that is more than one version ahead is
/// checked later, when a poll reaches its version.
fn check_the_given_root(store: &Store, given: &Root) -> Result<()> {
    let present = store.current_root()?;
    let version = given.version();
    let first_root = store.head().first_root;
    let is_related = if version > present.version() {
        version - 1 > present.version() || present.check_the_successor(given).is_ok()
    } else if let Some(known) = store.root(version)? {
        known.envelope.digest() == given.envelope.digest()
    } else {
        // The given root is older than the history's first, so only a key that they share can relate the two.
        let first = store.root(first_root)?.context("the first root is not stored")?;
        given.shares_a_key_with(&first)
    };
    ensure!(
        is_related,
        "this root, version {version}, is not of the chain of the history, which has versions {first_root} to {}; give \
         one of those or a later one of the same repository, or start another history",
        present.version()
    );
    Ok(())
}

fn open_unnamed(histories: &Histories, settings: Settings) -> Result<Auditor> {
    let FoundState { state, store, signer, given_root } = find(histories, &settings)?;
    let store = match store {
        Some(store) => store,
        None => {
            let (root, text) = given_root.as_ref().context(NO_ROOT)?;
            histories.create(&settings.name, root, text)?
        }
    };
    let signer = signer.map_or_else(|| Signer::generate(&state.key_file(&settings.name)), Ok)?;
    store.join(terms(&settings, signer.public_hex()))?;
    // Check the database server before the port opens. A poll checks it too, but this node may not lead for a while.
    store.check_the_server()?;
    let root = store.current_root()?;
    let is_shared = store.is_shared();
    let mut auditor = Auditor::new(
        Arc::new(Repository::new(settings, store, &state.path, signer.public, &root, given_root)?),
        signer,
        root,
    )?;
    if !is_shared {
        auditor.take_the_lead()?;
    }
    Ok(auditor)
}
