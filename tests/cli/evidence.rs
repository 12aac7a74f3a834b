//! Proofs hold for real faults, and for nothing that is assembled from an honest history.

use crate::support::*;

fn verify(watch: &Watch, proof: &Value) -> Output {
    run(&[&"evidence", &"verify", &watch.write("proof.json", proof.to_string()), &"--root", &watch.root])
}

/// Refuses the current timestamp, and gives the evidence.
fn convict(watch: &Watch, kind: &str) -> Value {
    watch.refuses(kind);
    let incident = watch.incidents().into_iter().rfind(|incident| incident["kind"] == kind).unwrap();
    serde_json::from_str(&watch.admin(&[&"incidents", &"export", &incident["id"].as_str().unwrap()]).ok().out)
        .unwrap()
}

#[test]
fn every_kind_is_proved_in_every_shape_and_for_no_other_root() {
    let stranger = Watch::new(&Repository::new(PLAIN));
    for shape in [BOTH, PLAIN, LISTING_ONLY, WALKED] {
        let (mut repository, watch) = signed(shape);
        repository.equivocate();
        verify(&watch, &convict(&watch, "equivocation")).exits(0, "two different timestamps");
        // The first leaf, one in the middle and the last.
        for role in ["app-cli", "lib", "web"] {
            repository.versions.remove(role);
            repository.release(&[]);
            verify(&watch, &convict(&watch, "role_removed")).exits(0, role);
            repository.versions.insert(role.into(), 1);
        }
        repository.release(&[("app", 2)]);
        let proof = convict(&watch, "rollback");
        verify(&watch, &proof).exits(0, "role \"app\" fell from version 3 to 2");
        verify(&stranger, &proof).exits(1, "does not hold");
    }
}

#[test]
fn inconsistent_trees_and_falling_snapshots_are_proved() {
    for (shape, message) in [(BOTH, "different leaves"), (LISTING_ONLY, "breaks the order")] {
        let (mut repository, watch) = signed(shape);
        repository.prepare(&[]);
        repository.write_tree(&repository.leaves().into_iter().rev().collect::<Vec<_>>());
        repository.stamp();
        verify(&watch, &convict(&watch, "inconsistent_tree")).exits(0, message);
    }
    let (mut repository, watch) = signed(PLAIN);
    let first = repository.timestamp.clone();
    repository.release(&[]);
    watch.signs();
    repository.timestamp = first;
    repository.stamp();
    verify(&watch, &convict(&watch, "rollback")).exits(0, "the snapshot fell from version 2 to 1");
}

#[test]
fn a_proof_in_a_large_tree_is_small_and_crosses_pages() {
    let mut repository = Repository::new(LISTING_ONLY);
    repository.add_bulk(3000);
    repository.release(&[]);
    let watch = Watch::new(&repository);
    watch.signs();
    repository.versions.remove("bulk01022");
    repository.release(&[]);
    let proof = convict(&watch, "role_removed");
    verify(&watch, &proof).exits(0, "bulk01022");
    assert!(proof.to_string().len() < 10_000);
}

#[test]
fn nothing_from_an_honest_history_verifies() {
    let mut repository = Repository::new(LISTED);
    let watch = Watch::new(&repository);
    let files = repository.files.clone();
    let lasting = Key::new();
    repository.release(&[("app", 3)]);
    repository.release(&[("app", 4)]);
    repository.set_keys("timestamp", vec![Key::new(), lasting.clone()]);
    repository.release(&[("app", 2)]);
    // This key signs on both sides of a reset.
    repository.set_keys("timestamp", vec![lasting]);
    repository.release(&[("app", 1)]);
    let exhibit = |timestamp: u64, tree: u64, roles: &[&str]| {
        let paths: Vec<_> =
            roles.iter().map(|role| files.text(&format!("{tree}.{role}-snapshot.json"))).collect();
        json!({"timestamp": files.text(&format!("{timestamp}.timestamp.json")), "merkle_files": paths})
    };
    let app = |version| exhibit(version, version, &["app"]);
    let cases = [
        ("rollback", app(2), app(1), "not the later one"),
        ("rollback", app(1), app(1), "not the later one"),
        ("rollback", app(1), app(2), "does not fall"),
        ("rollback", app(2), app(3), "either side of the key rotation"),
        ("rollback", app(3), app(4), "either side of the key rotation"),
        ("rollback", app(1), exhibit(2, 3, &["app"]), "another tree"),
        ("role_removed", app(1), exhibit(2, 2, &["app-cli", "lib"]), "two neighbours"),
        ("role_removed", app(1), exhibit(2, 2, &["lib", "targets"]), "two neighbours"),
        ("role_removed", app(1), exhibit(2, 2, &["lib"]), "two neighbours"),
        ("role_removed", app(1), exhibit(2, 2, &["app-cli"]), "two neighbours"),
        ("role_removed", app(1), exhibit(2, 2, &["web"]), "two neighbours"),
        ("role_removed", app(1), exhibit(2, 2, &[]), "two neighbours"),
        ("equivocation", app(1), app(1), "the same"),
        ("equivocation", app(1), app(2), "different versions"),
        ("inconsistent_tree", Value::Null, exhibit(2, 2, &["lib", "app"]), "no leaves out of order"),
        ("inconsistent_tree", Value::Null, exhibit(2, 2, &["app", "app"]), "no leaves out of order"),
    ];
    let roots: Vec<_> = (1..=3).map(|version| files.text(&format!("{version}.root.json"))).collect();
    for (kind, earlier, offending, why) in cases {
        let proof = json!({"_type": "audit-evidence", "format": 1, "kind": kind, "role": "app", "auditor_keys": [],
            "roots": roots, "earlier": earlier, "offending": offending});
        verify(&watch, &proof).exits(1, why);
    }
}

#[test]
fn an_auditor_in_the_threshold_cannot_frame_the_repository() {
    let own = Key::new();
    let mut repository = Repository::new(LISTED);
    repository.root_version = 0;
    repository.add_auditors(std::slice::from_ref(&own));
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    let key_file = own.save(watch.path());
    let watch = watch.with(&[&"--key", &key_file, &"--new-history"]);
    watch.signs();
    let rollback = repository.release(&[("app", 2)]);
    let mut proof = convict(&watch, "rollback");
    verify(&watch, &proof).exits(0, &repository.keys["timestamp"][0].id);
    proof["offending"]["timestamp"] = envelope(&rollback, std::slice::from_ref(&own)).into();
    for claimed in [&own.id, &repository.keys["timestamp"][0].id] {
        proof["auditor_keys"] = json!([claimed]);
        verify(&watch, &proof).exits(1, "not signed by the keys");
    }
}

#[test]
fn leaving_out_the_root_of_a_recovery_proves_nothing() {
    let mut repository = Repository::new(PLAIN);
    let watch = Watch::new(&repository);
    let files = repository.files.clone();
    (0..3).for_each(|_| _ = repository.release(&[]));
    repository.rotate("snapshot");
    repository.snapshot_version = 0;
    repository.release(&[]);
    let mut proof = json!({"_type": "audit-evidence", "format": 1, "kind": "rollback", "auditor_keys": [], "roots": [],
        "earlier": {"timestamp": files.text("3.timestamp.json")}, "offending": {"timestamp": files.text("4.timestamp.json")}});
    verify(&watch, &proof).exits(1, "without both snapshots");
    proof["earlier"]["snapshot"] = files.text("3.snapshot.json").into();
    proof["offending"]["snapshot"] = files.text("1.snapshot.json").into();
    verify(&watch, &proof).exits(1, "not signed by the keys");

    // Timestamps alone cannot show a snapshot key's rotation, so the reader must bring the later root.
    let first = files.text("4.timestamp.json");
    repository.equivocate();
    proof["kind"] = json!("equivocation");
    proof["earlier"] = json!({"timestamp": first});
    proof["offending"] = json!({"timestamp": files.text("4.timestamp.json")});
    let file = watch.write("proof.json", proof.to_string());
    let later = watch.write("later.json", files.text("2.root.json"));
    run(&[&"evidence", &"verify", &file, &"--root", &watch.root, &"--later-root", &later])
        .exits(1, "either side");
}

#[test]
fn a_lasting_fault_stores_its_snapshots_once() {
    let mut repository = Repository::new(PLAIN);
    repository.versions.extend((0..2000).map(|number| (format!("bulk{}", sha256(format!("{number}"))), 1)));
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    watch.signs();
    repository.prepare(&[("app", 2)]);
    let mut size_after = |incidents| {
        (0..incidents).for_each(|_| _ = repository.stamp());
        verify(&watch, &convict(&watch, "rollback")).ok();
        watch.admin(&[&"backup", &"-"]).ok().out.len()
    };
    assert!(size_after(1) * 3 > size_after(5) * 2);
}

#[test]
fn a_snapshot_named_by_version_does_not_date_its_timestamp() {
    let mut repository = Repository::new(PLAIN);
    repository.pins_snapshot = false;
    let watch = Watch::new(&repository);
    let files = repository.files.clone();
    (0..3).for_each(|_| _ = repository.release(&[]));
    let earlier =
        json!({"timestamp": files.text("3.timestamp.json"), "snapshot": files.text("3.snapshot.json")});
    let before_the_recovery = files.text("1.snapshot.json");
    repository.rotate("snapshot");
    repository.snapshot_version = 0;
    repository.release(&[("app", 3)]);
    let offending = json!({"timestamp": files.text("4.timestamp.json"), "snapshot": before_the_recovery});
    let forged = json!({"_type": "audit-evidence", "format": 1, "kind": "rollback", "auditor_keys": [],
        "roots": [files.text("2.root.json")], "earlier": earlier, "offending": offending});
    verify(&watch, &forged).exits(1, "either side");
    let mut twins = forged;
    let rival = metadata("timestamp", 4, json!({"meta": {"snapshot.json": {"version": 1}}, "epoch": 1}));
    twins["kind"] = json!("equivocation");
    twins["role"] = json!("app");
    twins["earlier"] = json!({"timestamp": envelope(&rival, &repository.keys["timestamp"]), "snapshot": before_the_recovery});

    verify(&watch, &twins).exits(1, "either side");

    watch.signs();
    repository.release(&[("app", 2)]);
    verify(&watch, &convict(&watch, "rollback")).exits(0, "from version 3 to 2.");
}

#[test]
fn a_revocation_between_the_documents_is_never_passed_over() {
    let mut repository = Repository::new(LISTED);
    let lasting = repository.keys["timestamp"][0].clone();
    let spare = Key::new();
    let watch = Watch::new(&repository);
    let files = repository.files.clone();
    repository.release(&[("app", 3)]);
    watch.signs();
    repository.rotate("snapshot");
    repository.release(&[("app", 2)]);
    let mut proof = convict(&watch, "rollback");
    verify(&watch, &proof).exits(0, "last in root version 2");

    repository.set_keys("timestamp", vec![lasting.clone(), spare.clone()]);
    repository.set_keys("timestamp", vec![lasting]);
    proof["roots"] = (1..=4).map(|version| files.text(&format!("{version}.root.json"))).collect();
    proof["auditor_keys"] = json!([spare.id]);
    verify(&watch, &proof).exits(1, &format!("add --auditor {}", spare.id));
    let file = watch.path().join("proof.json");
    run(&[&"evidence", &"verify", &file, &"--root", &watch.root, &"--auditor", &spare.id]).ok();
}

#[test]
fn a_snapshot_that_falls_across_timestamps_without_one_is_proved() {
    let (mut repository, watch) = signed(PLAIN);
    repository.release(&[]);
    repository.shape = LISTED;
    (4..6).for_each(|version| _ = repository.release(&[("app", version)]));
    watch.signs();
    repository.shape = PLAIN;
    repository.snapshot_version = 0;
    repository.release(&[]);
    verify(&watch, &convict(&watch, "rollback")).exits(0, "the snapshot fell from version 2 to 1");
}

#[test]
fn what_stands_still_or_may_go_or_follows_new_keys_proves_nothing() {
    let mut repository = Repository::new(PLAIN);
    let watch = Watch::new(&repository);
    let files = repository.files.clone();
    repository.versions.insert("root".into(), 1);
    repository.release(&[("app", 3)]);
    repository.stamp();
    repository.versions.remove("root");
    repository.release(&[]);
    repository.rotate("timestamp");
    repository.release(&[("app", 2)]);
    let exhibit = |timestamp: u64, snapshot: u64| {
        json!({"timestamp": files.text(&format!("{timestamp}.timestamp.json")),
            "snapshot": files.text(&format!("{snapshot}.snapshot.json"))})
    };
    let cases = [
        ("rollback", None, exhibit(2, 1), "does not fall"),
        ("rollback", Some("app"), exhibit(3, 2), "does not fall"),
        ("role_removed", Some("root"), exhibit(3, 2), "does not fall"),
        ("rollback", Some("app"), exhibit(4, 3), "either side"),
    ];
    for (kind, role, offending, why) in cases {
        let proof = json!({"_type": "audit-evidence", "format": 1, "kind": kind, "role": role, "auditor_keys": [],
            "roots": [files.text("2.root.json")], "earlier": exhibit(1, 1), "offending": offending});
        verify(&watch, &proof).exits(1, why);
    }
}

#[test]
fn a_root_that_revokes_nothing_adds_no_caveat() {
    let (mut repository, watch) = signed(PLAIN);
    repository.write_root(json!({}));
    repository.release(&[("app", 2)]);
    verify(&watch, &convict(&watch, "rollback")).exits(
        0,
        "roots 1 to 2 signed that, between timestamps 1 and 2, role \"app\" fell from version 3 to 2.",
    );
}

#[test]
fn a_snapshot_named_by_its_hash_dates_its_timestamp() {
    let (mut repository, watch) = signed(PLAIN);
    repository.rotate("snapshot");
    repository.release(&[]);
    let older = repository.timestamp.clone();
    repository.release(&[]);
    watch.signs();
    repository.timestamp = older;
    repository.stamp();
    verify(&watch, &convict(&watch, "rollback")).exits(0, "the snapshot fell from version 3 to 2");
}
