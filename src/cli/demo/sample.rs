//! The demo's repository: 1,024 TAP 15 bins in a directory, under a prefix tree.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use indicatif::ProgressBar;
use serde_json::{Value, json};
use tuf_auditor_client::local;
use tuf_auditor_core::{
    digest::Digest,
    time::whole_seconds,
    tuf::{Canonical, Envelope, PublicKey, Signature},
};

use crate::{
    keys::SigningKey,
    publisher::{Directory, LeafSource, Publication, Published, SPEC_VERSION, Survey, TreeKind},
};

const BIT_LENGTH: u32 = 10;
const DAY: Duration = Duration::from_secs(86_400);

pub struct Sample {
    folder: PathBuf,
    /// Signs root, targets and the bins.
    offline_key: SigningKey,
    /// Signs snapshot and timestamp.
    online_key: SigningKey,
    root_version: u64,
    snapshot_version: u64,
    versions: BTreeMap<String, u64>,
}

fn keyid(key: &SigningKey) -> String {
    key.public().map(|public| public.fingerprint().to_string()).unwrap_or_default()
}

fn key_ring(keys: &[&SigningKey]) -> Value {
    let listed = |key: &&SigningKey| match key.public() {
        Some(PublicKey::Ed25519(public)) => Some((keyid(key), PublicKey::ed25519_object(&public))),
        _ => None,
    };
    keys.iter().filter_map(listed).collect()
}

impl Sample {
    pub fn create(folder: &Path) -> Result<Self> {
        fs::create_dir(folder)?;
        let offline_key = SigningKey::generate()?;
        let online_key = SigningKey::generate()?;
        let mut sample = Self {
            folder: folder.to_owned(),
            offline_key,
            online_key,
            root_version: 0,
            snapshot_version: 0,
            versions: BTreeMap::new(),
        };
        sample.write_root()?;
        let bins = json!({"keyids": [keyid(&sample.offline_key)], "threshold": 1, "bit_length": BIT_LENGTH, "name_prefix": "bin"});
        sample.write_role("targets", 1, json!({"targets": {}, "delegations": {"keys": key_ring(&[&sample.offline_key]), "succinct_roles": bins}}))?;
        (0..1 << BIT_LENGTH)
            .try_for_each(|number| sample.set_version(&format!("bin-{number:03x}"), 1, None))?;
        Ok(sample)
    }

    fn write(&self, role: &str, kind: &str, version: u64, mut signed: Value, key: &SigningKey) -> Result<()> {
        signed["_type"] = kind.into();
        signed["spec_version"] = SPEC_VERSION.into();
        signed["version"] = version.into();
        signed["expires"] = json!(whole_seconds(jiff::Timestamp::now().checked_add(365 * DAY)?));
        let mut envelope = Envelope::unsigned(Canonical::of(&signed)?);
        if let Some((_, sig)) = key.sign_as_one_of(envelope.message(), &Vec::from_iter(&key.public()))? {
            envelope.add_signature(Signature { keyid: keyid(key), sig });
        }
        let scratch = self.folder.join(".next");
        let path = self.folder.join(format!("{version}.{role}.json"));
        let written = fs::write(&scratch, envelope.to_json()).and_then(|()| fs::rename(&scratch, &path));
        anyhow::Context::with_context(written, || local::cannot_write(&path))
    }

    fn write_root(&mut self) -> Result<()> {
        self.root_version += 1;
        let [offline, online] =
            [&self.offline_key, &self.online_key].map(|key| json!({"keyids": [keyid(key)], "threshold": 1}));
        let root = json!({
            "consistent_snapshot": true,
            "keys": key_ring(&[&self.offline_key, &self.online_key]),
            "roles": {"root": offline, "targets": offline, "snapshot": online, "timestamp": online},
        });
        self.write("root", "root", self.root_version, root, &self.offline_key)
    }

    fn write_role(&mut self, role: &str, version: u64, body: Value) -> Result<()> {
        self.versions.insert(format!("{role}.json"), version);
        self.write(role, "targets", version, body, &self.offline_key)
    }

    /// Signs this version of the role, with at most one target. The target's contents differ with each version.
    pub fn set_version(&mut self, role: &str, version: u64, target: Option<&str>) -> Result<()> {
        let contents = format!("release {version}");
        let entry = json!({"length": contents.len(), "hashes": {"sha256": Digest::of(&contents)}});
        let targets = serde_json::Map::from_iter(target.map(|path| (path.to_owned(), entry)));
        self.write_role(role, version, json!({"targets": targets}))
    }

    /// Makes the next snapshot list this version of the role, without signing the role. That is what a thief of the
    /// online key can do.
    pub fn list_version(&mut self, role: &str, version: u64) {
        self.versions.insert(format!("{role}.json"), version);
    }

    pub fn rotate_online_key(&mut self) -> Result<()> {
        self.online_key = SigningKey::generate()?;
        self.write_root()
    }

    pub fn release(&mut self, honestly: bool) -> Result<Published> {
        self.snapshot_version += 1;
        let meta: Value =
            self.versions.iter().map(|(file, version)| (file, json!({"version": version}))).collect();
        self.write("snapshot", "snapshot", self.snapshot_version, json!({"meta": meta}), &self.online_key)?;
        let keys = std::slice::from_ref(&self.online_key);
        let progress = &ProgressBar::hidden();
        let release = Publication {
            keys,
            lifetime: 7 * DAY,
            source: LeafSource::Snapshot(None),
            tree: Some(TreeKind::Prefix),
            after: None,
            is_uploaded_by_its_list: false,
            dry_run: false,
            progress,
        };
        let directory = Directory::open(&self.folder, &[], Survey::Whole)?;
        if honestly {
            release.publish(&directory, &mut |_| ())
        } else {
            release.publish_even_a_rollback(&directory)
        }
    }
}
