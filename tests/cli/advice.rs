//! Advice names the likely cause.

use crate::support::*;

#[test]
fn a_403_for_everything_is_about_access_and_one_for_a_snapshot_is_not() {
    let (mut repository, watch) = signed(PLAIN);
    repository.release(&[]);
    watch.server.fail("snapshot.json", 403);
    watch.try_audit(&[]).exits(3, "half uploaded");
    watch.server.fail("", 403);
    watch.try_audit(&[]).exits(3, "has begun to refuse access");
}

#[test]
fn a_first_audit_with_another_repositorys_root_points_at_it() {
    let (repository, _) = signed(PLAIN);
    let mixed = Watch::new(&repository);
    mixed.write("root.json", Repository::new(PLAIN).files.text("1.root.json"));
    mixed.try_audit(&[]).exits(3, "--root is this repository's");
}

#[test]
fn a_true_proof_says_that_the_root_is_too_new() {
    let (mut repository, watch) = signed(PLAIN);
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
    let proof = watch.write("proof.json", watch.admin(&[&"incidents", &"export", &"default-1"]).ok().out);
    repository.rotate("timestamp");
    let root = watch.write("new.json", repository.files.text("2.root.json"));
    run(&[&"evidence", &"verify", &proof, &"--root", &root]).exits(1, "root 2 may be too new");
}

#[test]
fn only_a_missing_directory_gets_a_hint_about_urls() {
    let (_repository, watch) = signed(PLAIN);
    let audit = |place: &std::path::Path| {
        run(&[&"audit", &place, &"--root", &watch.root, &"--state", &watch.path().join("other")])
    };
    assert!(!audit(watch.path()).exits(3, "no such file").out.contains("https://"));
    audit(&watch.path().join("absent")).exits(3, "https://");
}

#[test]
fn detached_signatures_are_named() {
    let (repository, watch) = signed(PLAIN);
    let whole: Value = serde_json::from_str(&repository.files.text("timestamp.json")).unwrap();
    for bare in [whole["signed"].clone(), json!({"signed": whole["signed"]})] {
        repository.files.put("timestamp.json", bare.to_string());
        watch.try_audit(&[]).exits(3, "detached signatures").exits(3, "wire-format.md");
    }
}
