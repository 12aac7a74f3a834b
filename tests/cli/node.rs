//! The running node and its public port.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

#[test]
fn an_incident_outlives_a_crash_and_ends_when_acknowledged() {
    let (mut repository, mut watch) = signed(BOTH);
    // Too long for a socket address.
    watch.state = watch.path().join("long".repeat(40));
    let node = watch.start();
    let good = repository.release(&[("app", 4)]);
    let signature = node.signs(&good);
    let bad = repository.release(&[("app", 2)]);
    assert_eq!(kinds(&node.refuses(&bad)["findings"]), ["rollback"]);
    drop(node);

    watch.server.fail("", 503);
    let mut node = watch.start();
    assert_eq!((node.metric("open_incidents", "rollback"), node.metric("signed_version", "")), (1.0, 2.0));
    assert_eq!(node.signs(&good), signature);
    watch.try_audit(&[]).exits(2, "in use by another running tuf-auditor");
    watch.admin(&[&"status"]).exits(0, "1 incident");
    watch.admin(&[&"incidents", &"ack", &"default-9"]).exits(2, "no incident");
    watch.admin(&[&"incidents", &"ack", &"--all"]).exits(0, "default-1 is acknowledged");
    eventually(|| (node.metric("open_incidents", "rollback") == 0.0).then_some(()));
    assert_eq!(node.metric("violations_total", "rollback"), 1.0);
    node.refuses(&bad);
    kill_process(Pid::from_child(&node.process), Signal::TERM).unwrap();
    assert!(node.process.wait().unwrap().success());
    assert_eq!(watch.incidents()[0]["acknowledged"], true);
}

#[test]
fn the_served_timestamp_has_the_signature_once_under_the_current_keyid() {
    let own = Key::new();
    let mut repository = Repository::new(PLAIN);
    repository.add_auditors(&[own.labelled("first")]);
    let timestamp = repository.release(&[]);
    let repository_key = repository.keys["timestamp"][0].labelled(&repository.keys["timestamp"][0].id);
    repository.files.put(
        "timestamp.json",
        envelope(&timestamp, &[repository_key.clone(), own.labelled("first"), Key::new()]),
    );
    let watch = Watch::new(&repository);
    let key_file = own.save(watch.path());
    let watch = watch.with(&[&"--key", &key_file, &"--new-history"]);
    let node = watch.start();
    let keyids = || {
        let served = node.wait_for("metadata/timestamp.json", 200);
        let mut keyids: Vec<_> =
            served["signatures"].as_array().unwrap().iter().map(|it| it["keyid"].clone()).collect();
        keyids.retain(|keyid| *keyid != repository_key.id);
        keyids
    };
    assert_eq!(keyids(), ["first"]);
    repository.add_auditors(&[own.labelled("second")]);
    eventually(|| (keyids() == ["second"]).then_some(()));
    assert_eq!(node.signs(&timestamp)["keyid"], "second");
    assert_eq!(node.get("metadata/3.root.json").body, repository.files.text("3.root.json"));
    assert_eq!(node.wait_for("log", 200).as_array().unwrap().len(), 1);
}

#[test]
fn a_question_brings_a_poll_forward_but_not_many() {
    let (mut repository, watch) = signed(PLAIN);
    let node = Node::start(watch.command("run", &[&"--interval=1h"]), watch.path());
    eventually(|| (node.metric("polls_total", "\"ok\"") == 1.0).then_some(()));
    let started = std::time::Instant::now();
    (0..200).for_each(|number| assert_eq!(node.get(&format!("signatures/{number:064}")).status, 404));
    node.signs(&repository.release(&[]));
    assert!(node.metric("polls_total", "\"ok\"") <= 3.0 + started.elapsed().as_secs_f64());
}

#[test]
fn redirects_stay_below_the_base_and_absence_is_not_cached() {
    let (_, watch) = signed(BOTH);
    let node = watch.start();
    let outside =
        ["..", "%2e%2e", "..%2Fsecret", "a%2F..%2F..%2Fsecret", "..%5Csecret", "a/../../b", "a/%2E./b"];
    for file in outside.into_iter().chain(["a//b", "a/b/", "a/..%20/b", "9.root.json", "%2Ftimestamp.json"]) {
        assert_eq!(node.get(&format!("metadata/{file}")).status, 404, "{file}");
    }
    for file in [
        "1.app.json",
        "%2F%2Fexample.org",
        "http%3A%2F%2Fexample.org",
        "a%0D%0AX%3A%20y",
        "a%3Fb%23c",
        "%252e%252e",
        "targets/a/b%2Fc/d%20e%3F",
    ] {
        assert!(
            node.get(&format!("metadata/{file}"))
                .head
                .contains(&format!("location: {}/{file}\r\n", watch.server.url())),
            "{file}"
        );
    }
    assert!(node.get(&format!("signatures/{}", "0".repeat(64))).head.contains("cache-control: no-store"));
    assert!(node.get("metadata/timestamp.json").head.contains("cache-control: no-cache"));
    node.get("/made-up-path");
    node.get("/v1/repositories/made-up-name");
    assert!(!node.get("/metrics").body.contains("made-up"));
}

#[test]
fn the_log_is_paged_and_the_page_is_capped() {
    let (mut repository, watch) = signed(PLAIN);
    let last = (0..1004).map(|_| repository.stamp()).last().unwrap();
    let watch = watch.with(&[&"--max-catch-up=2000", &"--catch-up-time=1h"]);
    let export = watch.path().join("export");
    watch.try_audit(&[&"--export", &format!("file://{}", export.display())]).ok();
    let node = watch.start();
    assert_eq!(node.signs(&last)["attestation"]["signed"]["sequence"], 1005);
    let length = |query| node.wait_for(&format!("log{query}"), 200).as_array().unwrap().len();
    assert_eq!(
        ["", "?limit=99999999", "?from=1004", "?from=2000", "?from=0&limit=2"].map(length),
        [100, 1000, 2, 0, 2]
    );
    assert_eq!(node.get("log?from=-1").status, 400);
    for url in [node.url(), format!("{}/v1/repositories/default", export.display())] {
        run(&[&"log", &"verify", &url, &"--key", &node.key()]).exits(0, "1005 attestations");
    }
}

#[test]
fn a_slow_client_is_dropped_and_holds_up_the_next_only_until_then() {
    let (_, watch) = signed(PLAIN);
    let node = Node::start(watch.command("run", &[&"--max-connections=1"]), watch.path());
    let mut slow = TcpStream::connect(&node.address).unwrap();
    slow.write_all(b"GET /healthz HTTP/1.1\r\n").unwrap();
    let mut waiting = TcpStream::connect(&node.address).unwrap();
    waiting.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
    waiting.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    assert!(waiting.read(&mut [0]).is_err());
    waiting.set_read_timeout(Some(Duration::from_secs(50))).unwrap();
    assert!(std::io::read_to_string(waiting).unwrap().ends_with("ok\n"));
}

#[test]
fn the_page_escapes_names_and_forbids_scripts() {
    let name = "<script>alert(1)</script>";
    let mut repository = Repository::with_roles(PLAIN, &[name]);
    repository.release(&[(name, 2)]);
    let watch = Watch::new(&repository);
    let node = watch.start();
    node.refuses(&repository.release(&[(name, 1)]));
    let page = node.get("/");
    assert!(
        page.body.contains("&lt;script&gt;")
            && !page.body.contains("<script")
            && page.body.contains(&node.key())
    );
    assert!(page.head.contains("content-security-policy: default-src 'none'"));
}

#[test]
fn the_demo_tells_its_story_on_any_free_port() {
    let busy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let output = run(&[&"demo", &"--once", &"--listen", &busy.local_addr().unwrap().to_string()]).ok();
    assert_eq!((output.out.matches("signed:").count(), output.out.matches("REFUSED").count()), (4, 2));
}

#[test]
fn the_metrics_say_when_the_snapshot_expires() {
    let (mut repository, watch) = signed(PLAIN);
    repository.prepare(&[]);
    repository.write_snapshot(json!({"expires": "2098-01-01T00:00:00Z"}));
    repository.stamp();
    let node = watch.start();
    let series =
        r#"tuf_auditor_metadata_expiry_timestamp_seconds{repository="default",role="snapshot"} 4039372800"#;
    eventually(|| node.get("/metrics").body.contains(series).then_some(()));
}

#[test]
fn the_page_gives_the_public_url_to_paste() {
    let (_, watch) = signed(PLAIN);
    let node = Node::start(watch.command("run", &[&"--public-url=https://example.org/audit/"]), watch.path());
    assert!(node.get("/").body.contains(">https://example.org/audit/v1/repositories/default/metadata<"));
    Output::of(&mut watch.command("run", &[&"--public-url=example.org"])).exits(2, "expected a URL");
}

#[test]
fn an_idle_connection_stays_until_its_timeout_or_until_its_place_is_needed() {
    let nodes = ["--max-connections=9", "--max-connections=1", "--idle-timeout=1s"].map(|flag| {
        let (_, watch) = signed(PLAIN);
        (Node::start(watch.command("run", &[&flag]), watch.path()), watch)
    });
    let [mut lasting, mut crowded, mut brief] =
        nodes.each_ref().map(|(node, _)| KeptAlive::to(&node.address));
    for client in [&mut lasting, &mut crowded, &mut brief] {
        client.get("/healthz");
    }
    assert!(
        brief.is_closed_within(Duration::from_secs(50)) && crowded.is_closed_within(Duration::from_secs(50))
    );
    assert!(!lasting.is_closed_within(Duration::from_secs(3)));
    assert_eq!(lasting.get("/healthz"), "ok\n");
}

#[test]
fn a_failing_source_stays_down_while_the_next_poll_asks_it() {
    let (_, watch) = signed(PLAIN);
    watch.server.fail("", 401);
    let node = watch.start();
    node.polls();
    let (asked, was_asked) = std::sync::mpsc::channel();
    watch.server.answer("", move |stream| {
        _ = asked.send(());
        stream.read(&mut [0]).map(drop)
    });
    was_asked.recv().unwrap();
    assert_eq!(node.metric("source_up", ""), 0.0);
}
