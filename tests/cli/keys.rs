//! Key schemes, thresholds, and auditors inside the timestamp role.

use std::sync::Arc;

use ed25519_dalek::pkcs8::{EncodePrivateKey, EncodePublicKey};
use rsa::{
    Generate,
    signature::{RandomizedSigner, SignatureEncoding, Signer},
};
use sha2::Sha256;

use crate::support::*;

fn key(keytype: &str, scheme: &str, public: String, secret: &impl EncodePrivateKey, sign: Sign) -> Key {
    let public = json!({"keytype": keytype, "scheme": scheme, "keyval": {"public": public}});
    Key {
        id: digest(&public),
        public,
        sign,
        pem: secret.to_pkcs8_pem(Default::default()).unwrap().to_string(),
    }
}

fn pem(public: &impl EncodePublicKey) -> String {
    public.to_public_key_pem(Default::default()).unwrap()
}

/// One P-256 key in both of its encodings.
fn p256_keys() -> [Key; 2] {
    let secret = p256::ecdsa::SigningKey::generate();
    let signer = secret.clone();
    let sign: Sign =
        Arc::new(move |message| Signer::<p256::ecdsa::DerSignature>::sign(&signer, message).to_vec());
    let point = const_hex::encode(secret.verifying_key().to_sec1_point(false));
    [
        key("ecdsa", "ecdsa-sha2-nistp256", pem(secret.verifying_key()), &secret, sign.clone()),
        key("ecdsa-sha2-nistp256", "ecdsa-sha2-nistp256", point, &secret, sign),
    ]
}

fn every_scheme() -> Vec<Key> {
    let curve = p384::ecdsa::SigningKey::generate();
    let signer = curve.clone();
    let sign: Sign =
        Arc::new(move |message| Signer::<p384::ecdsa::DerSignature>::sign(&signer, message).to_vec());
    let mut keys =
        [&p256_keys()[..], &[key("ecdsa", "ecdsa-sha2-nistp384", pem(curve.verifying_key()), &curve, sign)]]
            .concat();
    let secret = rsa::PrivateKey::new(&mut getrandom::SysRng, 2048).unwrap();
    for salt in [0, 32, 222] {
        let signer = rsa::pss::SigningKey::<Sha256>::new_with_salt_len(secret.clone(), salt);
        let sign: Sign = Arc::new(move |message| {
            signer.try_sign_with_rng(&mut getrandom::SysRng, message).unwrap().to_vec()
        });
        keys.push(key("rsa", "rsassa-pss-sha256", pem(&secret.to_public_key()), &secret, sign));
    }
    let signer = rsa::pkcs1v15::SigningKey::<Sha256>::new(secret.clone());
    keys.push(key(
        "rsa",
        "rsa-pkcs1v15-sha256",
        pem(&secret.to_public_key()),
        &secret,
        Arc::new(move |message| signer.sign(message).to_vec()),
    ));
    keys
}

#[test]
fn every_scheme_verifies_rejects_and_publishes() {
    for key in every_scheme() {
        let (mut repository, watch) = signed_by(Watch::on_disk, PLAIN);
        repository.set_keys("timestamp", vec![key.clone()]);
        repository.stamp();
        watch.signs();
        let folder = watch.path().join("metadata");
        repository.files.write_to(&folder);
        repository
            .files
            .put("timestamp.json", repository.files.text("timestamp.json").replace("2099", "2098"));
        watch.refuses("bad_signature");
        run(&[&"publish", &folder, &"--timestamp-key", &key.save(watch.path())]).ok();
        run(&[&"audit", &folder, &"--state", &watch.state]).exits(0, "timestamp 3 is counter-signed");
    }
}

#[test]
fn one_key_counts_once_under_any_label_or_encoding() {
    let twin = Key::new();
    for keys in [p256_keys(), [twin.labelled("other"), twin]] {
        let (mut repository, watch) = signed(PLAIN);
        repository.timestamp_threshold = 2;
        repository.set_keys("timestamp", keys.to_vec());
        repository.stamp();
        watch.refuses("bad_signature");
    }
}

#[test]
fn useless_keys_and_signatures_are_ignored_but_repeats_are_malformed() {
    let (mut repository, watch) = signed(PLAIN);
    let good = repository.keys["timestamp"][0].clone();
    let unknown = Key { public: json!({"keytype": "future", "scheme": "x", "keyval": {}}), ..Key::new() };
    let silent = Key { sign: Arc::new(|_| Vec::new()), ..Key::new() };
    repository.set_keys("timestamp", vec![unknown, silent, good.clone()]);
    let timestamp = repository.stamp();
    watch.signs();
    repository.files.put("timestamp.json", envelope(&timestamp, &[good.clone(), good]));
    watch.refuses("malformed");
}

#[test]
fn auditors_fill_the_threshold_but_cannot_speak_for_the_repository() {
    let own = Key::new();
    let other = Key::new();
    let mut repository = Repository::new(BOTH);
    repository.add_auditors(&[own.labelled("ours"), other.labelled("theirs")]);
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    let key_file = own.save(watch.path());
    let watch = watch.with(&[&"--key", &key_file, &"--new-history"]);
    watch.refuses("bad_signature");
    let mut watch = watch.with(&[&"--co-auditor=theirs"]);
    assert_eq!(watch.signs()["countersignature"]["keyid"], "ours");
    let timestamp = repository.stamp();
    repository
        .files
        .put("timestamp.json", envelope(&timestamp, &[own.labelled("ours"), other.labelled("theirs")]));
    watch.refuses("bad_signature");

    // The co-auditor leaves the config and the root at once. That revokes no repository key.
    watch.flags.pop();
    repository.add_auditors(&[own]);
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
}

#[test]
fn a_signature_that_clients_cannot_read_does_not_count() {
    let (mut repository, watch) = signed(PLAIN);
    repository.stamp();
    repository.files.put(
        "timestamp.json",
        repository.files.text("timestamp.json").replace(r#""sig": ""#, r#""sig": "0x"#),
    );
    watch.refuses("bad_signature");
}

#[test]
fn a_co_auditor_is_named_by_its_label_or_its_usual_keyid_or_its_public_key() {
    let other = Key::new();
    let mut repository = Repository::new(PLAIN);
    repository.add_auditors(&[other.labelled("theirs")]);
    repository.release(&[]);
    for name in ["theirs", &other.id, other.hex()] {
        Watch::new(&repository).with(&[&"--co-auditor", &name]).signs();
    }
    Watch::new(&repository).with(&[&"--co-auditor", &Key::new().hex()]).refuses("bad_signature");
}

#[test]
fn what_is_not_supported_is_named_and_gets_no_other_advice() {
    let keyless =
        Key { public: json!({"keytype": "sigstore-oidc", "scheme": "Fulcio", "keyval": {}}), ..Key::new() };
    let dsse = r#"{"payload": "e30=", "payloadType": "application/vnd.tuf+json", "signatures": []}"#;
    let (mut repository, watch) = signed(PLAIN);
    repository.files.put("timestamp.json", dsse);
    let mut outputs = vec![watch.try_audit(&[]).exits(3, "DSSE")];
    repository.timestamp_threshold = 2;
    repository.set_keys("timestamp", vec![keyless.clone(), Key::new()]);
    repository.stamp();
    outputs.push(watch.try_audit(&[]).exits(3, "sigstore-oidc"));
    repository.set_keys("root", vec![keyless]);
    for (root, name) in [(repository.files.text("3.root.json"), "sigstore-oidc"), (dsse.into(), "DSSE")] {
        let watch = Watch::new(&repository);
        watch.write("root.json", root);
        outputs.push(watch.try_audit(&[]).exits(2, name));
    }
    for text in outputs.into_iter().map(|output| output.out + &output.err) {
        assert!(
            text.contains("wire-format.md") && !text.contains("co-auditor") && !text.contains("unchanged"),
            "{text}"
        );
    }
}

#[test]
fn a_failed_signature_points_to_a_hidden_or_a_new_root() {
    for role in ["timestamp", "snapshot"] {
        let (mut repository, watch) = signed(PLAIN);
        repository.rotate(role);
        repository.release(&[]);
        repository.files.take("2.root.json");
        watch.try_audit(&[]).exits(3, "cached 404 for 2.root.json").exits(3, "started again");
        fails_with(Client::new(&watch).download("app/file", &[]), "cached 404 for 2.root.json");
    }
}
