//! Writes the small world's documents as real metadata, and verifies them with the real code, once each.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, LazyLock, RwLock},
};

use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use tuf_auditor_core::{
    audit::{Authentic, SignedSnapshot, Trust, key_fingerprint},
    digest::Digest,
    fault::Checked,
    limits::DEEPEST_JSON,
    tuf::{self, Canonical, Envelope, Fingerprint, PublicKey, Signature, Verified},
};

use super::documents::{Keys, Leaves, Names, Role, Root, Snapshot, Timestamp, TreeKind};

const ROOT_KEY: u8 = 16;
pub const NODE: u8 = 17;
pub const OTHER_AUDITOR: u8 = 18;
const FIRST_TARGETS_KEY: u8 = 19;
static KEYS: LazyLock<Vec<SigningKey>> =
    LazyLock::new(|| (0..32).map(|number| SigningKey::from_bytes(&[number; 32])).collect());

pub type Cache<K, V> = LazyLock<RwLock<HashMap<K, V>>>;

pub fn cached<K: Eq + Hash, V: Clone>(cache: &Cache<K, V>, key: K, make: impl FnOnce() -> V) -> V {
    if let Some(value) = cache.read().unwrap().get(&key) {
        return value.clone();
    }
    let value = make();
    cache.write().unwrap().insert(key, value.clone());
    value
}

fn sign(kind: &str, version: u8, mut signed: Value, signers: impl Iterator<Item = u8>) -> String {
    signed["_type"] = json!(kind);
    signed["spec_version"] = json!("1.0");
    signed["version"] = json!(version);
    if signed["expires"].is_null() {
        signed["expires"] = json!("2099-01-01T00:00:00Z");
    }
    let mut envelope = Envelope::unsigned(Canonical::of(&signed).unwrap());
    for number in signers {
        envelope.add_signature(signature(number, &envelope));
    }
    envelope.to_json()
}

pub fn signature(key: u8, envelope: &Envelope) -> Signature {
    static CACHE: Cache<(u8, Digest), Signature> = LazyLock::new(RwLock::default);
    let sig = || const_hex::encode(KEYS[key as usize].sign(envelope.message()).to_bytes());
    cached(&CACHE, (key, envelope.digest()), || Signature { keyid: key.to_string(), sig: sig() })
}

pub fn fingerprint(key: u8) -> Fingerprint {
    static ALL: LazyLock<Vec<Fingerprint>> =
        LazyLock::new(|| KEYS.iter().map(|key| key_fingerprint(&key.verifying_key())).collect());
    ALL[key as usize]
}

pub fn public_hex(key: u8) -> String {
    const_hex::encode(KEYS[key as usize].verifying_key())
}

pub fn auditors_in(root: Root) -> impl Iterator<Item = u8> + Clone {
    [NODE, OTHER_AUDITOR].into_iter().take(root.auditors.into())
}

pub fn merkle_root(leaves: Leaves) -> Digest {
    Digest::of([leaves.app, leaves.has_lib.into()])
}

pub fn real_root(root: Root) -> Arc<Verified<tuf::Root>> {
    static CACHE: Cache<Root, Arc<Verified<tuf::Root>>> = LazyLock::new(RwLock::default);
    let make = || {
        let role = |keys: Vec<u8>, threshold: u32| json!({"keyids": Vec::from_iter(keys.iter().map(u8::to_string)), "threshold": threshold});
        let timestamp = Vec::from_iter(root.timestamp.keys.numbers().chain(auditors_in(root)));
        let snapshot = Vec::from_iter(root.snapshot.keys.numbers());
        let targets = FIRST_TARGETS_KEY + root.targets_key;
        let mut signed = json!({"consistent_snapshot": true, "roles": {
            "root": role(vec![ROOT_KEY], 1),
            "targets": role(vec![targets], 1),
            "timestamp": role(timestamp.clone(), root.timestamp.threshold + u32::from(root.auditors)),
            "snapshot": role(snapshot.clone(), root.snapshot.threshold),
        }});
        for number in timestamp.into_iter().chain(snapshot).chain([ROOT_KEY, targets]) {
            signed["keys"][number.to_string()] =
                PublicKey::ed25519_object(&KEYS[number as usize].verifying_key());
        }
        if root.is_expired {
            signed["expires"] = json!("2001-01-01T00:00:00Z");
        }
        let text = sign("root", root.version, signed, [ROOT_KEY].into_iter());
        Arc::new(tuf::Root::trust(text.as_bytes(), DEEPEST_JSON).unwrap())
    };
    cached(&CACHE, root, make)
}

pub fn snapshot_text(snapshot: Snapshot) -> String {
    let mut signed =
        json!({"release": snapshot.release, "meta": {"app.json": {"version": snapshot.leaves.app}}});
    if snapshot.leaves.has_lib {
        signed["meta"]["lib.json"] = json!({"version": 1});
    }
    sign("snapshot", snapshot.version, signed, snapshot.signers.numbers())
}

pub fn snapshot_digest(snapshot: Snapshot) -> Digest {
    static CACHE: Cache<Snapshot, Digest> = LazyLock::new(RwLock::default);
    cached(&CACHE, snapshot, || {
        Envelope::parse(snapshot_text(snapshot).as_bytes(), DEEPEST_JSON).unwrap().digest()
    })
}

/// None if root does not accept it.
pub fn real_timestamp(timestamp: Timestamp, root: Root) -> Option<Arc<Authentic>> {
    static CACHE: Cache<(Timestamp, Role, u8), Option<Arc<Authentic>>> = LazyLock::new(RwLock::default);
    let make = || {
        let mut signed = json!({"release": timestamp.release, "meta": {}});
        match timestamp.snapshot {
            Names::NoSnapshot => {}
            Names::ByVersion(version) => signed["meta"]["snapshot.json"] = json!({"version": version}),
            Names::ByHash(snapshot) => {
                let hashes = json!({"sha256": Digest::of(snapshot_text(snapshot))});
                signed["meta"]["snapshot.json"] = json!({"version": snapshot.version, "hashes": hashes});
            }
        }
        if let Some(leaves) = timestamp.tree {
            signed["merkle_root"] = json!(match timestamp.tree_kind {
                TreeKind::Sorted => tuf::MerkleRoot::Sorted(merkle_root(leaves)),
                TreeKind::Prefix => tuf::MerkleRoot::Prefix(merkle_root(leaves)),
                TreeKind::WrongPrefix => tuf::MerkleRoot::Prefix(Digest::of(merkle_root(leaves).0)),
            });
        }
        let text = sign("timestamp", timestamp.version, signed, timestamp.signers.numbers());
        let trust = Trust { root: &real_root(root), auditors: &auditors_in(root).map(fingerprint).collect() };
        trust.authenticate(text.as_bytes(), DEEPEST_JSON).ok().map(Arc::new)
    };
    cached(&CACHE, (timestamp, root.timestamp, root.auditors), make)
}

pub fn real_snapshot(snapshot: Snapshot, named_by: &Authentic, root: Root) -> Checked<SignedSnapshot> {
    static CACHE: Cache<(Snapshot, bool, Role), Checked<SignedSnapshot>> = LazyLock::new(RwLock::default);
    let listed = named_by.snapshot().unwrap();
    let make = || {
        let parsed =
            tuf::Snapshot::parse_listed(snapshot_text(snapshot).as_bytes(), listed, DEEPEST_JSON).unwrap();
        let root = real_root(root);
        Ok(SignedSnapshot::new(&root.verify_snapshot(parsed)?, listed, &root))
    };
    cached(&CACHE, (snapshot, listed.content.is_pinned(), root.snapshot), make)
}

/// The signers of a real timestamp, as the small world names them.
pub fn signers_of(timestamp: &Authentic) -> Keys {
    let numbers = timestamp.envelope.signatures.iter().map(|it| it.keyid.parse::<u8>().unwrap());
    numbers.fold(Keys::NONE, |keys, number| keys.with(Keys(1 << number)))
}

/// Every signature in the small world is valid.
pub fn signers_in(text: &str) -> Vec<u8> {
    let envelope = Envelope::parse(text.as_bytes(), DEEPEST_JSON).unwrap();
    envelope.signatures.iter().map(|it| it.keyid.parse().unwrap()).collect()
}
