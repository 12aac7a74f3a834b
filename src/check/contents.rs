//! Reads a release that has passed as clients would, for the comparisons that an auditor does not make.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};

use crate::{
    audit::{Contents, Document, Objections, Report, WarningKind},
    fault::{Fault, separate},
    limits::DEEPEST_JSON,
    mirrors::Mirrors,
    node::{CachedRoles, ParsedRoles, Repository},
    tuf::{
        Content, Delegate, Envelope, FileName, Header, MetaFile, RoleLoader, Root, Targets, Timestamp,
        Verified, find_target,
    },
};

/// The store tidies odd files up, so with `files` each is read as it lies there.
pub(super) fn last_passed_release(
    repository: &Repository,
    report: &Report,
    files: Option<&Mirrors>,
) -> Result<Contents> {
    let (store, limits) = (&repository.store, &repository.settings.limits);
    let (head, root) = (store.head(), store.current_root()?);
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
        let (name, stored) = (root.naming.role(named.version, "snapshot"), store.blob(&snapshot.file.blob)?);
        let envelope = read("snapshot", name, stored, named.content.length.is_some())?;
        let header = Header { version: named.version, expires: snapshot.signed.expires() };
        roles.insert("snapshot".into(), (header, envelope.digest()));
        listed = entries_of(&envelope)?;
    }
    let mut samples = Vec::new();
    for file in store.last_role_files()?.all().iter().filter(|file| file.delegate.is_some()) {
        let has_a_signed_length = listed.get(&file.role).is_some_and(|(_, content)| content.length.is_some());
        let name = root.naming.role(file.version, &file.role);
        let envelope = read(&file.role, name, store.blob(&file.file.blob)?, has_a_signed_length)?;
        let mut role = Targets::from_envelope(&envelope)?;
        roles.insert(file.role.clone(), (role.header, envelope.digest()));
        samples.extend(
            [role.targets.pop_first(), role.targets.pop_last()].into_iter().flatten().map(|(path, _)| path),
        );
    }

    note_the_searches(repository, &root, &samples, &mut objections)?;
    let misplaced = report.warnings.iter().filter(|it| it.kind == WarningKind::MisplacedTarget.into());
    misplaced
        .filter_map(|warning| warning.role.as_ref())
        .for_each(|role| objections.note_a_misplaced_target(role));
    objections.note_the_number_of_roots(root.version());
    let listed = listed.into_iter().map(|(role, (version, _))| (role, version)).collect();
    let mut contents = Contents { roles, root, timestamp: Some(timestamp.envelope), listed, objections };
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

fn entries_of(snapshot: &Envelope) -> Result<BTreeMap<String, (u64, Content)>> {
    let mut entries = BTreeMap::new();
    for (file, entry) in snapshot.signed().object()?.required("meta", |meta| meta.members())? {
        let entry = MetaFile::parse(entry)?;
        entries
            .insert(file.strip_suffix(".json").unwrap_or(&file).to_owned(), (entry.version, entry.content));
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

/// The targets of one role nearly always take the same way, so `samples` has two of each.
fn note_the_searches(
    repository: &Repository,
    root: &Root,
    samples: &[String],
    objections: &mut Objections,
) -> Result<()> {
    let roles = CachedRoles::of_the_last_deep_audit(&repository.store, &ParsedRoles::default())?;
    let (mut counting, top) = (Counting { roles, loads: 0 }, Delegate::top_level(root));
    for path in samples {
        counting.loads = 0;
        // The deep audit names a role that fails.
        if let Ok(Some(found)) = separate(find_target(&mut counting, &top, path))? {
            objections.note_a_search(&found.listed_by.role, counting.loads);
        }
    }
    Ok(())
}
