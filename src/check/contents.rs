//! Reads a release that has passed as clients would, for the comparisons that an auditor does not make.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result};
use tuf_auditor_core::{
    audit::{Contents, Document, Objections, Report, WarningKind},
    fault::{Fault, separate},
    limits::DEEPEST_JSON,
    serving::RoleFile,
    tuf::{
        Delegate, Delegations, Envelope, FileName, Header, Json, KeySet, RoleLoader, Root, Targets,
        Timestamp, Verified, find_target,
    },
};

use crate::{
    mirrors::Mirrors,
    node::{CachedRoles, ParsedRoles, Repository},
};

/// The store tidies odd files up, so with `files` each is read as it lies there.
pub(super) fn last_passed_release(
    repository: &Repository,
    report: &Report,
    files: Option<&Mirrors>,
) -> Result<Contents> {
    let store = &repository.store;
    let limits = &repository.settings.limits;
    let head = store.head();
    let root = store.current_root()?;
    let mut objections = Objections::default();
    let mut read =
        |role: &str, name: FileName, stored: Vec<u8>, has_a_signed_length: bool| -> Result<Envelope> {
            let bytes = files.map_or(Ok(stored), |files| files.get(&name, limits.snapshot, Ok))?;
            let envelope = Envelope::parse(&bytes, DEEPEST_JSON)?;
            objections.read(Document {
                role,
                envelope: &envelope,
                unsigned_length: (!has_a_signed_length).then_some(bytes.len() as u64),
            });
            Ok(envelope)
        };

    let passed = head.history.passed.as_ref().context("no release has passed")?;
    let text = store.seen_timestamp(passed.digest)?;
    let timestamp = Timestamp::parse(text.as_bytes(), DEEPEST_JSON)?;
    read("timestamp", FileName::timestamp(), text.into_bytes(), false)?;
    let mut roles = BTreeMap::from([
        ("root".to_owned(), (root.header, root.envelope.digest())),
        ("timestamp".to_owned(), (timestamp.header, passed.digest)),
    ]);
    let mut listed = BTreeMap::new();
    if let Some((snapshot, named)) =
        head.serving.newest().and_then(|it| it.snapshot.as_ref()).zip(timestamp.snapshot())
    {
        let name = root.naming.role(named.version, "snapshot");
        let stored = store.blob(&snapshot.file.blob)?;
        let envelope = read("snapshot", name, stored, named.content.length.is_some())?;
        let header = Header { version: named.version, expires: snapshot.signed.expires() };
        roles.insert("snapshot".into(), (header, envelope.digest()));
        listed = entries_of(&envelope)?;
    }
    let misplaced = report.warnings.iter().filter(|it| it.kind == WarningKind::MisplacedTarget.into());
    let misplaced = BTreeSet::from_iter(misplaced.filter_map(|warning| warning.role.as_deref()));
    let mut searches =
        Counting { roles: CachedRoles::of_the_last_deep_audit(store, &ParsedRoles::default())?, loads: 0 };
    let top = Delegate::top_level(&root);
    let mut hardest = Vec::new();
    let mut keys = BTreeMap::from([
        ("snapshot".to_owned(), root.snapshot.fingerprints()),
        ("targets".to_owned(), root.targets.fingerprints()),
    ]);
    let role_files = store.last_role_files()?;
    for file in role_files.all().iter().filter(|file| file.delegate.is_some()) {
        let has_a_signed_length = listed.get(&file.role).is_some_and(|entry| entry.has_a_length);
        let name = root.naming.role(file.version, &file.role);
        let envelope = read(&file.role, name, store.blob(&file.file.blob)?, has_a_signed_length)?;
        let role = Targets::from_envelope(&envelope)?;
        roles.insert(file.role.clone(), (role.header, envelope.digest()));
        add_the_keys_of_delegates(&role.delegations, role_files.all(), &mut keys);
        hardest.push((file.role.clone(), searches.for_each_of(&role, &top)?));
    }

    for (role, (most_roles_read, first_hidden)) in hardest {
        objections.note_a_search(&role, most_roles_read);
        if misplaced.contains(&*role) {
            objections.note_a_misplaced_target(&role);
        } else if let Some(path) = first_hidden {
            objections.note_a_hidden_target(&role, &path);
        }
    }
    objections.note_the_number_of_roots(root.version());
    let listed = listed.into_iter().map(|(role, entry)| (role, entry.version)).collect();
    let mut contents =
        Contents { roles, keys, root, timestamp: Some(timestamp.envelope), listed, objections };
    read_a_root(&mut contents.objections, &store.root_text(contents.root.version())?.unwrap_or_default())?;
    Ok(contents)
}

pub(super) fn read_a_root(objections: &mut Objections, text: &str) -> Result<Verified<Root>> {
    let root = Root::trust(text.as_bytes(), DEEPEST_JSON)?;
    objections.read(Document {
        role: "root",
        envelope: &root.envelope,
        unsigned_length: Some(text.len() as u64),
    });
    Ok(root)
}

fn add_the_keys_of_delegates(
    delegations: &Delegations,
    files: &[RoleFile],
    keys: &mut BTreeMap<String, KeySet>,
) {
    let mut add = |delegate: &Delegate| {
        keys.entry(delegate.role.to_string()).or_default().extend(delegate.signers.fingerprints());
    };
    match delegations {
        Delegations::Listed(listed) => listed.iter().flat_map(|it| &it.delegates).for_each(add),
        Delegations::Succinct(bins) => {
            for number in files.iter().filter_map(|file| bins.number(&file.role)) {
                add(&bins.delegate(number));
            }
        }
    }
}

struct ListedRole {
    version: u64,
    has_a_length: bool,
}

fn entries_of(snapshot: &Envelope) -> Result<BTreeMap<String, ListedRole>> {
    let mut entries = BTreeMap::new();
    for (file, entry) in snapshot.signed().object()?.required("meta", |meta| meta.members())? {
        let entry = entry.object()?;
        let version = entry.required("version", Json::unsigned)?;
        let length = entry.get("length");
        let has_a_length = length.is_some_and(|length| length.unsigned().is_ok());
        entries.insert(
            file.strip_suffix(".json").unwrap_or(&file).to_owned(),
            ListedRole { version, has_a_length },
        );
    }
    Ok(entries)
}

struct Counting<'a> {
    roles: CachedRoles<'a>,
    loads: usize,
}

impl RoleLoader for Counting<'_> {
    fn load(&mut self, delegate: &Delegate) -> Result<Arc<Targets>, Fault> {
        self.loads += 1;
        self.roles.load(delegate)
    }

    fn is_an_empty_bin(&self, bin: &Delegate) -> bool {
        self.roles.is_an_empty_bin(bin)
    }
}

impl Counting<'_> {
    /// Gives the most roles that a search for one of its targets reads, and the first target that none finds.
    fn for_each_of(&mut self, role: &Targets, top: &Delegate) -> Result<(usize, Option<String>)> {
        let mut most = 0;
        let mut first_hidden = None;
        for path in role.targets.keys() {
            self.loads = 0;
            match separate(find_target(self, top, path))? {
                Ok(None) => _ = first_hidden.get_or_insert_with(|| path.clone()),
                // The deep audit names a role that fails.
                Ok(Some(_)) | Err(_) => most = most.max(self.loads),
            }
        }
        Ok((most, first_hidden))
    }
}
