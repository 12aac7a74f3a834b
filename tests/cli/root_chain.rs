//! A client of a node reaches the newest root that the node knows.

use crate::support::*;

#[test]
fn a_poll_that_stalls_does_not_hold_a_new_root_back() {
    let (mut repository, watch) = signed(PLAIN);
    repository.rotate("targets");
    watch.server.answer("timestamp.json", |_| {
        loop {
            std::thread::park();
        }
    });
    let node = Node::start(watch.command("run", &[&"--timeout=1h"]), watch.path());
    node.wait_for("metadata/2.root.json?last-signed", 200);
    node.wait_for("metadata/2.root.json", 200);
    assert_eq!(node.metric("polls_total", "unverifiable"), 0.0);
}
