//! Two roots with one version.

use crate::support::*;

/// An auditor at root 2, and the text of that root, which the repository is about to write again.
fn at_root_two() -> (Repository, Watch, String) {
    let (mut repository, watch) = signed(PLAIN);
    repository.write_root(json!({}));
    watch.signs();
    repository.root_version = 1;
    let first = repository.files.text("2.root.json");
    (repository, watch, first)
}

fn verify(watch: &Watch, root: &str) -> Output {
    let proof = watch.write("proof.json", watch.admin(&[&"incidents", &"export", &"default-1"]).ok().out);
    run(&[&"evidence", &"verify", &proof, &"--root", &watch.write("given.json", root)])
}

#[test]
fn a_failing_signature_leads_to_the_second_root_and_a_proof_for_either_side() {
    let (mut repository, watch, first) = at_root_two();
    repository.rotate("timestamp");
    repository.release(&[]);
    for _ in 0..2 {
        let finding = watch.refuses("equivocation");
        assert_eq!(json!([finding["role"], finding["found"]]), json!(["root", 2]));
    }
    assert_eq!(watch.incidents().len(), 1);
    watch
        .admin(&[&"incidents", &"list"])
        .exits(0, "equivocation: two different roots are signed as version 2");
    for root in [repository.files.text("1.root.json"), first, repository.files.text("2.root.json")] {
        verify(&watch, &root).exits(0, "two different roots are signed as version 2");
    }
    verify(&watch, &Repository::new(PLAIN).files.text("1.root.json")).exits(1, "does not hold");
}

#[test]
fn the_next_root_leads_to_the_second_and_signing_goes_on() {
    let (mut repository, watch, _) = at_root_two();
    repository.write_root(json!({"note": "the second"}));
    repository.write_root(json!({}));
    let report = watch.audit();
    assert_eq!((kinds(&report["findings"]), &report["root_version"]), (vec!["equivocation"], &json!(3)));
    assert!(report["countersignature"].is_object());
    watch.signs();
}

#[test]
fn a_node_reads_its_root_again_unprompted() {
    let (mut repository, watch, _) = at_root_two();
    repository.write_root(json!({"note": "the second"}));
    watch.signs();
    let node = watch.start();
    eventually(|| (node.metric("open_incidents", "equivocation") == 1.0).then_some(()));
    node.signs(&repository.release(&[]));
    assert!(node.get("/").body.contains("two different roots are signed as version 2"));
}

#[test]
fn two_timestamps_are_not_listed_as_two_roots() {
    let (mut repository, watch) = signed(PLAIN);
    repository.equivocate();
    watch.refuses("equivocation");
    watch.admin(&[&"incidents", &"list"]).exits(0, "equivocation in timestamp 1: two different timestamps");
}

#[test]
fn other_bytes_or_other_signers_make_no_second_root() {
    let (mut repository, watch, first) = at_root_two();
    repository.keys.insert("timestamp", vec![Key::new()]);
    repository.release(&[]);
    repository.files.put("2.root.json", serde_json::from_str::<Value>(&first).unwrap().to_string());
    watch.refuses("bad_signature");
    repository.rotate("root");
    watch.refuses("bad_signature");
}

#[test]
fn a_late_fork_is_proved_from_the_first_root() {
    let (mut repository, watch) = signed(PLAIN);
    (0..2).for_each(|_| repository.write_root(json!({})));
    watch.signs();
    repository.root_version = 2;
    repository.rotate("timestamp");
    repository.release(&[]);
    watch.refuses("equivocation");
    verify(&watch, &repository.files.text("1.root.json")).exits(0, "signed as version 3");
}
