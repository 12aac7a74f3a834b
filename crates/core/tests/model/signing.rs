//! Writes the small world's documents as real metadata, and verifies them with the real code, once each.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, LazyLock, RwLock},
};

use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use tuf_auditor_core::{
    audit::{Authentic, SignedSnapshot, Trust},
    digest::Digest,
    fault::Checked,
    limits::DEEPEST_JSON,
    tuf::{self, Canonical, Envelope, KeySet, PublicKey, Signature, Verified},
};

use super::documents::{Keys, Leaves, Names, Role, Root, Snapshot, Timestamp};

const ROOT_KEY: u8 = 16;
static KEYS: LazyLock<Vec<SigningKey>> =
    LazyLock::new(|| (0..=ROOT_KEY).map(|number| SigningKey::from_bytes(&[number; 32])).collect());

type Cache<K, V> = LazyLock<RwLock<HashMap<K, V>>>;

fn cached<K: Eq + Hash, V: Clone>(cache: &Cache<K, V>, key: K, make: impl FnOnce() -> V) -> V {
    if let Some(value) = cache.read().unwrap().get(&key) {
        return value.clone();
    }
    let value = make();
    cache.write().unwrap().insert(key, value.clone());
    value
}

fn sign(kind: &str, version: u8, mut signed: Value, signers: impl Iterator<Item = u8>) -> String {
    (signed["_type"], signed["spec_version"], signed["version"]) =
        (json!(kind), json!("1.0"), json!(version));
    if signed["expires"].is_null() {
        signed["expires"] = json!("2099-01-01T00:00:00Z");
    }
    let mut envelope = Envelope::unsigned(Canonical::of(&signed).unwrap());
    for number in signers {
        let sig = const_hex::encode(KEYS[number as usize].sign(envelope.message()).to_bytes());
        envelope.add_signature(Signature { keyid: number.to_string(), sig });
    }
    envelope.to_json()
}

pub fn merkle_root(leaves: Leaves) -> Digest {
    Digest::of([leaves.app, leaves.has_lib.into()])
}

pub fn real_root(root: Root) -> Arc<Verified<tuf::Root>> {
    static CACHE: Cache<Root, Arc<Verified<tuf::Root>>> = LazyLock::new(RwLock::default);
    let make = || {
        let role = |role: Role| {
            let keyids = Vec::from_iter(role.keys.numbers().map(|number| number.to_string()));
            json!({"keyids": keyids, "threshold": role.threshold})
        };
        let offline = json!({"keyids": [ROOT_KEY.to_string()], "threshold": 1});
        let mut signed = json!({"consistent_snapshot": true, "roles": {
            "root": offline, "targets": offline, "timestamp": role(root.timestamp), "snapshot": role(root.snapshot)}});
        for number in root.timestamp.keys.with(root.snapshot.keys).numbers().chain([ROOT_KEY]) {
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

fn snapshot_text(snapshot: Snapshot) -> String {
    let mut signed =
        json!({"release": snapshot.release, "meta": {"app.json": {"version": snapshot.leaves.app}}});
    if snapshot.leaves.has_lib {
        signed["meta"]["lib.json"] = json!({"version": 1});
    }
    sign("snapshot", snapshot.version, signed, snapshot.signers.numbers())
}

/// None if root does not accept it.
pub fn real_timestamp(timestamp: Timestamp, root: Root) -> Option<Arc<Authentic>> {
    static CACHE: Cache<(Timestamp, Role), Option<Arc<Authentic>>> = LazyLock::new(RwLock::default);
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
            signed["merkle_root"] = json!(merkle_root(leaves));
        }
        let text = sign("timestamp", timestamp.version, signed, timestamp.signers.numbers());
        let trust = Trust { root: &real_root(root), auditors: &KeySet::new() };
        trust.authenticate(text.as_bytes(), DEEPEST_JSON).ok().map(Arc::new)
    };
    cached(&CACHE, (timestamp, root.timestamp), make)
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
