//! Roots that list auditors.

use crate::support::*;

/// A plain repository whose root requires the auditor.
fn requiring(pins_snapshot: bool) -> (Repository, Watch) {
    let (mut repository, own) = (Repository::new(PLAIN), Key::new());
    repository.add_auditors(std::slice::from_ref(&own));
    repository.pins_snapshot = pins_snapshot;
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository).with_key(&own);
    (repository, watch)
}

#[test]
fn hashes_that_an_epoch_has_had_must_stay_until_it_ends() {
    let (mut repository, watch) = requiring(true);
    assert_eq!(watch.signs()["warnings"], json!([]));
    repository.shape = LISTED;
    repository.release(&[]);
    watch.signs();
    (repository.shape, repository.pins_snapshot) = (PLAIN, false);
    repository.release(&[]);
    watch.refuses("policy");
    repository.rotate("timestamp");
    repository.release(&[]);
    assert_eq!(kinds(&watch.signs()["warnings"]), ["unpinned_snapshot"]);
}

#[test]
fn an_auditor_that_root_does_not_list_lets_the_hashes_go() {
    let (mut repository, watch) = signed(PLAIN);
    repository.pins_snapshot = false;
    repository.release(&[]);
    assert_eq!(watch.signs()["warnings"], json!([]));

    // Its next key is listed, so the same timestamp gets no signature from that.
    let next = Key::new();
    repository.add_auditors(std::slice::from_ref(&next));
    watch.with_key(&next).refuses("policy");
}

#[test]
fn the_setting_overrides_either_way() {
    let (mut repository, watch) = requiring(true);
    watch.signs();
    repository.pins_snapshot = false;
    repository.release(&[]);
    let report = watch.with(&[&"--require-pinned-snapshot=false"]).signs();
    assert_eq!(kinds(&report["warnings"]), ["unpinned_snapshot"]);

    let mut unlisted = Repository::new(PLAIN);
    unlisted.pins_snapshot = false;
    unlisted.release(&[]);
    Watch::new(&unlisted).with(&[&"--require-pinned-snapshot"]).refuses("policy");
}

#[test]
fn a_lasting_condition_is_in_every_report_and_is_counted_once() {
    let (mut repository, watch) = requiring(false);
    repository.timestamp_threshold = 1;
    repository.write_root(json!({}));
    let node = watch.start();
    eventually(|| (node.metric("polls_total", "\"ok\"") > 2.0).then_some(()));
    let report = node.wait_for("/v1/repositories/default", 200);
    assert_eq!(kinds(&report["warnings"]), ["unpinned_snapshot", "auditors_meet_threshold"]);
    assert_eq!(node.metric("warnings_total", "auditors_meet_threshold"), 1.0);
}
