//! A repository that publishes honestly or otherwise. It shares no code with the auditor.

use std::{
    collections::BTreeMap,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use ed25519_dalek::{Signer, SigningKey, pkcs8::EncodePrivateKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub const FUTURE: &str = "2099-01-01T00:00:00Z";
pub const PAST: &str = "2001-01-01T00:00:00Z";

pub fn sha256(data: impl AsRef<[u8]>) -> String {
    const_hex::encode(Sha256::digest(data))
}

pub fn canonical(value: &Value) -> String {
    let join = |parts: Vec<String>| parts.join(",");
    match value {
        Value::String(text) => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
        Value::Array(items) => format!("[{}]", join(items.iter().map(canonical).collect())),
        Value::Object(fields) => {
            format!(
                "{{{}}}",
                join(
                    fields
                        .iter()
                        .map(|(key, value)| format!("{}:{}", canonical(&json!(key)), canonical(value)))
                        .collect()
                )
            )
        }
        other => other.to_string(),
    }
}

pub fn digest(value: &Value) -> String {
    sha256(canonical(value))
}

pub fn is_signed_by(key: &Value, sig: &Value, signed: &Value) -> bool {
    let bytes = |hex: &Value| const_hex::decode(hex.as_str().unwrap()).unwrap();
    let key = ed25519_dalek::VerifyingKey::try_from(&bytes(&key["keyval"]["public"])[..]).unwrap();
    key.verify_strict(
        canonical(signed).as_bytes(),
        &ed25519_dalek::Signature::from_slice(&bytes(sig)).unwrap(),
    )
    .is_ok()
}

pub type Sign = Arc<dyn Fn(&[u8]) -> Vec<u8> + Send + Sync>;

#[derive(Clone)]
pub struct Key {
    pub id: String,
    pub public: Value,
    pub sign: Sign,
    pub pem: String,
}

impl Key {
    pub fn new() -> Self {
        Self::from_seed(std::array::from_fn(|_| fastrand::u8(..)))
    }

    pub fn from_seed(seed: [u8; 32]) -> Self {
        let secret = SigningKey::from_bytes(&seed);
        let public = json!({"keytype": "ed25519", "scheme": "ed25519", "keyval": {"public": const_hex::encode(secret.verifying_key())}});
        let pem = secret.to_pkcs8_pem(Default::default()).unwrap().to_string();
        Self {
            id: digest(&public),
            public,
            pem,
            sign: Arc::new(move |message| secret.sign(message).to_vec()),
        }
    }

    pub fn labelled(&self, id: &str) -> Self {
        Self { id: id.into(), ..self.clone() }
    }

    pub fn hex(&self) -> &str {
        self.public["keyval"]["public"].as_str().unwrap()
    }

    pub fn save(&self, folder: &Path) -> PathBuf {
        let path = folder.join(format!("{}.pem", sha256(&self.pem)));
        std::fs::write(&path, &self.pem).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
        path
    }

    /// The fields that name this key as the only signer of a delegated role.
    pub fn signs(&self, mut entry: Value) -> Value {
        entry["keyids"] = json!([self.id]);
        entry["threshold"] = json!(1);
        entry
    }

    pub fn ring(&self) -> Value {
        json!({&self.id: self.public})
    }
}

pub fn envelope(signed: &Value, keys: &[Key]) -> String {
    let message = canonical(signed);
    let signatures: Vec<_> = keys
        .iter()
        .map(|key| json!({"keyid": key.id, "sig": const_hex::encode((key.sign)(message.as_bytes()))}))
        .collect();
    format!("{:#}", json!({"signed": signed, "signatures": signatures}))
}

pub fn metadata(kind: &str, version: u64, mut fields: Value) -> Value {
    let common = json!({"_type": kind, "spec_version": "1.0.31", "version": version, "expires": FUTURE});
    for (name, value) in common.as_object().unwrap() {
        fields.as_object_mut().unwrap().entry(name).or_insert(value.clone());
    }
    fields
}

pub fn lines(values: &[Value]) -> String {
    values.iter().map(|value| format!("{value}\n")).collect()
}

/// The root of `leaves`, with the steps up to it appended to each leaf's path.
fn climb(leaves: &[Value], paths: &mut [Vec<(String, i8)>]) -> String {
    if let [leaf] = leaves {
        return digest(leaf);
    }
    let half = leaves.len().next_power_of_two() / 2;
    let (left_paths, right_paths) = paths.split_at_mut(half);
    let left = climb(&leaves[..half], left_paths);
    let right = climb(&leaves[half..], right_paths);
    left_paths.iter_mut().for_each(|path| path.push((right.clone(), -1)));
    right_paths.iter_mut().for_each(|path| path.push((left.clone(), 1)));
    sha256(left + &right)
}

pub fn merkle_root(leaves: &[Value]) -> String {
    climb(leaves, &mut vec![Vec::new(); leaves.len()])
}

#[derive(Clone, Default)]
pub struct Files(pub Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

impl Files {
    pub fn put(&self, name: &str, bytes: impl Into<Vec<u8>>) {
        self.0.lock().unwrap().insert(name.into(), bytes.into());
    }

    pub fn get(&self, name: &str) -> Option<Vec<u8>> {
        self.0.lock().unwrap().get(name).cloned()
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.get(name).unwrap()).unwrap()
    }

    pub fn take(&self, name: &str) -> Vec<u8> {
        self.0.lock().unwrap().remove(name).unwrap()
    }

    pub fn frozen(&self) -> Self {
        Self(Arc::new(Mutex::new(self.0.lock().unwrap().clone())))
    }

    pub fn write_to(&self, folder: &Path) {
        std::fs::create_dir_all(folder).unwrap();
        for (name, bytes) in &*self.0.lock().unwrap() {
            let path =
                folder.join(if name.starts_with("tiles/") { name.clone() } else { name.replace('/', "%2F") });
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, bytes).unwrap();
        }
    }
}

impl Repository {
    /// As tuf-on-ci keeps it in git.
    pub fn write_a_checkout(&self, top: &Path) {
        let folder = top.join("metadata");
        std::fs::create_dir_all(folder.join("root_history")).unwrap();
        let copy =
            |from: String, to: String| std::fs::write(folder.join(to), self.files.text(&from)).unwrap();
        for version in 1..=self.root_version {
            copy(format!("{version}.root.json"), format!("root_history/{version}.root.json"));
        }
        let top_level = [
            ("root", self.root_version),
            ("snapshot", self.snapshot_version),
            ("timestamp", self.timestamp_version),
        ];
        for (role, version) in
            self.versions.iter().map(|(role, &version)| (role.as_str(), version)).chain(top_level)
        {
            copy(format!("{version}.{role}.json"), format!("{role}.json"));
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub snapshot: bool,
    pub tree: bool,
    /// Whether the tree is a prefix tree.
    pub tiles: bool,
    pub listing: bool,
    pub merkle_files: bool,
    pub consistent: bool,
}

pub const BOTH: Shape =
    Shape { snapshot: true, tree: true, tiles: false, listing: false, merkle_files: true, consistent: true };
pub const PLAIN: Shape = Shape { tree: false, ..BOTH };
pub const LISTED: Shape = Shape { snapshot: false, listing: true, ..BOTH };
pub const LISTING_ONLY: Shape = Shape { merkle_files: false, ..LISTED };
pub const WALKED: Shape = Shape { snapshot: false, ..BOTH };
pub const UNVERSIONED: Shape = Shape { consistent: false, ..BOTH };
pub const TILED: Shape = Shape { snapshot: false, ..TILED_WITH_A_SNAPSHOT };
pub const TILED_WITH_A_SNAPSHOT: Shape = Shape { tiles: true, ..BOTH };
pub const SHAPES: [Shape; 9] = [
    TILED,
    TILED_WITH_A_SNAPSHOT,
    BOTH,
    PLAIN,
    LISTED,
    LISTING_ONLY,
    WALKED,
    UNVERSIONED,
    Shape { merkle_files: false, ..BOTH },
];

pub struct Repository {
    pub shape: Shape,
    pub files: Files,
    /// What the next release lists, with further leaf fields and the roles' own contents.
    pub versions: BTreeMap<String, u64>,
    pub extras: BTreeMap<String, Value>,
    pub bodies: BTreeMap<String, Value>,
    pub keys: BTreeMap<&'static str, Vec<Key>>,
    pub delegate: Key,
    pub auditors: Vec<Key>,
    pub timestamp_threshold: u64,
    pub pins_snapshot: bool,
    pub root_version: u64,
    pub snapshot_version: u64,
    pub timestamp_version: u64,
    /// The next timestamp, apart from its version.
    pub timestamp: Value,
}

impl Repository {
    pub fn new(shape: Shape) -> Self {
        Self::with_roles(shape, &["app", "app-cli", "lib", "web"])
    }

    pub fn with_roles(shape: Shape, roles: &[&str]) -> Self {
        let delegate = Key::new();
        let delegations: Vec<_> = roles
            .iter()
            .map(|role| delegate.signs(json!({"name": role, "paths": [format!("{role}/*")]})))
            .collect();
        let mut repository = Self {
            shape,
            files: Files::default(),
            versions: roles.iter().chain(&["targets"]).map(|role| (role.to_string(), 1)).collect(),
            extras: BTreeMap::new(),
            bodies: [(
                "targets".into(),
                json!({"delegations": {"keys": delegate.ring(), "roles": delegations}}),
            )]
            .into(),
            keys: ["root", "timestamp", "snapshot", "targets"].map(|role| (role, vec![Key::new()])).into(),
            delegate,
            auditors: Vec::new(),
            timestamp_threshold: 1,
            pins_snapshot: true,
            root_version: 0,
            snapshot_version: 0,
            timestamp_version: 0,
            timestamp: Value::Null,
        };
        repository.write_root(json!({}));
        repository
    }

    pub fn write_root(&mut self, mut fields: Value) {
        self.root_version += 1;
        fields["consistent_snapshot"] = self.shape.consistent.into();
        for (&role, keys) in &self.keys {
            let (auditors, threshold) = if role == "timestamp" {
                (&self.auditors[..], self.timestamp_threshold)
            } else {
                (&[][..], 1)
            };
            keys.iter().chain(auditors).for_each(|key| fields["keys"][&key.id] = key.public.clone());
            fields["roles"][role] = json!({"keyids": keys.iter().chain(auditors).map(|key| &key.id).collect::<Vec<_>>(), "threshold": threshold});
        }
        let root = envelope(&metadata("root", self.root_version, fields), &self.keys["root"]);
        self.files.put(&format!("{}.root.json", self.root_version), root);
    }

    pub fn set_keys(&mut self, role: &'static str, keys: Vec<Key>) {
        self.keys.insert(role, keys);
        self.write_root(json!({}));
    }

    pub fn rotate(&mut self, role: &'static str) {
        self.set_keys(role, vec![Key::new()]);
    }

    /// The first half of a gentle rotation: a new key joins the role and takes over the signing. Gives both keys.
    pub fn overlap(&mut self, role: &'static str) -> [Key; 2] {
        let keys = [self.keys[role][0].clone(), Key::new()];
        self.set_keys(role, keys.to_vec());
        self.keys.insert(role, vec![keys[1].clone()]);
        keys
    }

    pub fn add_auditors(&mut self, auditors: &[Key]) {
        self.auditors = auditors.to_vec();
        self.timestamp_threshold = 1 + auditors.len() as u64;
        self.write_root(json!({}));
    }

    pub fn put(&self, version: u64, name: &str, text: String) {
        self.files.put(&if self.shape.consistent { format!("{version}.{name}") } else { name.into() }, text);
    }

    pub fn body(&mut self, role: &str) -> &mut Value {
        self.bodies.entry(role.into()).or_insert(json!({}))
    }

    pub fn offer(&mut self, role: &str, path: &str, content: &str) {
        self.body(role)["targets"][path] =
            json!({"length": content.len(), "hashes": {"sha256": sha256(content)}});
        let (folder, name) = path
            .rsplit_once('/')
            .map_or((String::new(), path), |(folder, name)| (format!("{folder}/"), name));
        self.files.put(&format!("targets/{folder}{}.{name}", sha256(content)), content);
    }

    pub fn leaves(&self) -> Vec<Value> {
        let mut names: Vec<_> = self.versions.keys().collect();
        names.sort_by_key(|name| format!("{name}.json"));
        let leaf = |name: &String| {
            let mut leaf = self.extras.get(name).cloned().unwrap_or(json!({}));
            leaf["name"] = json!(name);
            leaf["version"] = json!(self.versions[name]);
            leaf
        };
        names.into_iter().map(leaf).collect()
    }

    pub fn release(&mut self, changes: &[(&str, u64)]) -> Value {
        self.prepare(changes);
        self.stamp()
    }

    /// Writes everything but the timestamp.
    pub fn prepare(&mut self, changes: &[(&str, u64)]) {
        self.versions.extend(changes.iter().map(|&(role, version)| (role.into(), version)));
        self.timestamp = json!({"meta": {}});
        for (role, &version) in self.versions.iter().filter(|(role, _)| !role.starts_with("bulk")) {
            let mut body = self.bodies.get(role).cloned().unwrap_or(json!({}));
            body.as_object_mut().unwrap().entry("targets").or_insert(json!({}));
            let keys =
                if role == "targets" { self.keys["targets"].clone() } else { vec![self.delegate.clone()] };
            self.put(version, &format!("{role}.json"), envelope(&metadata("targets", version, body), &keys));
        }
        if self.shape.snapshot {
            self.snapshot_version += 1;
            self.write_snapshot(json!({}));
        }
        if self.shape.tree {
            self.write_tree(&self.leaves());
        }
    }

    pub fn write_snapshot(&mut self, mut fields: Value) {
        for mut leaf in self.leaves() {
            let name = leaf.as_object_mut().unwrap().remove("name").unwrap();
            fields["meta"][format!("{}.json", name.as_str().unwrap())] = leaf;
        }
        let text = envelope(&metadata("snapshot", self.snapshot_version, fields), &self.keys["snapshot"]);
        self.timestamp["meta"]["snapshot.json"] = match self.pins_snapshot {
            true => {
                json!({"version": self.snapshot_version, "length": text.len(), "hashes": {"sha256": sha256(&text)}})
            }
            false => json!({"version": self.snapshot_version}),
        };
        self.put(self.snapshot_version, "snapshot.json", text);
    }

    pub fn write_tiles(&mut self, tree: &Value) {
        let (root, tiles) = super::prefix::cut(tree);
        self.timestamp["merkle_root"] = root.into();
        tiles.into_iter().for_each(|(path, text)| self.files.put(&path, text));
    }

    /// From the top down, in the last tree.
    pub fn tiles_towards(&self, role: &str) -> Vec<String> {
        let mut paths = Vec::new();
        super::prefix::look_up(&self.timestamp["merkle_root"], role, &mut |path| {
            paths.push(path.to_owned());
            self.files.text(path)
        });
        paths
    }

    pub fn write_tree(&mut self, leaves: &[Value]) {
        if self.shape.tiles {
            return self.write_tiles(&super::prefix::tree(leaves));
        }
        let version = if self.shape.snapshot { self.snapshot_version } else { self.timestamp_version + 1 };
        let mut paths = vec![Vec::new(); leaves.len()];
        self.timestamp["merkle_root"] = climb(leaves, &mut paths).into();
        for (leaf, path) in leaves.iter().zip(paths).filter(|_| self.shape.merkle_files) {
            let mut file = json!({"leaf_contents": leaf, "merkle_path": {}, "path_directions": {}});
            for (index, (sibling, side)) in path.into_iter().enumerate() {
                file["merkle_path"][index.to_string()] = sibling.into();
                file["path_directions"][index.to_string()] = side.into();
            }
            self.put(version, &format!("{}-snapshot.json", leaf["name"].as_str().unwrap()), file.to_string());
        }
        if self.shape.listing {
            self.put(version, "leaves.jsonl", lines(leaves));
        }
    }

    /// Signs the next timestamp, and gives its `signed`.
    pub fn stamp(&mut self) -> Value {
        self.timestamp_version += 1;
        let signed = metadata("timestamp", self.timestamp_version, self.timestamp.clone());
        let text = envelope(&signed, &self.keys["timestamp"]);
        self.put(self.timestamp_version, "timestamp.json", text.clone());
        self.files.put("timestamp.json", text);
        signed
    }

    /// Signs another timestamp with the version of the last.
    pub fn equivocate(&mut self) -> Value {
        self.timestamp_version -= 1;
        self.timestamp["nonce"] = fastrand::u32(..).into();
        self.stamp()
    }

    /// Replaces leaves that take about `bytes` in a history, however they are compressed.
    pub fn change_ballast(&mut self, bytes: usize) {
        for name in (0..bytes / 30_000).map(|number| format!("bulk-ballast{number}")) {
            let noise = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(40_000));
            self.extras.insert(name.clone(), json!({"noise": noise}));
            self.versions.entry(name).or_insert(1);
        }
    }

    /// Leaves without role files, for trees that span several pages.
    pub fn add_bulk(&mut self, count: usize) {
        self.versions.extend((0..count).map(|number| (format!("bulk{number:05}"), 5)));
    }
}
