//! Hostile and flaky servers.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    net::TcpStream,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use crate::support::*;

fn endless(stream: &mut TcpStream, chunk: &[u8], pause: Duration) -> io::Result<()> {
    stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    loop {
        stream.write_all(chunk)?;
        std::thread::sleep(pause);
    }
}

fn gzip_bomb(stream: &mut TcpStream) -> io::Result<()> {
    stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n")?;
    let mut encoder = flate2::write::GzEncoder::new(stream, flate2::Compression::fast());
    loop {
        encoder.write_all(&[b' '; 65536]).and_then(|()| encoder.flush())?;
    }
}

#[test]
fn a_hostile_answer_is_unverifiable_and_costs_little_memory() {
    type Answer = fn(&mut TcpStream) -> io::Result<()>;
    let cases: [(Answer, &str); 10] = [
        (|stream| endless(stream, &[b' '; 65536], Duration::ZERO), "too_large"),
        (gzip_bomb, "too_large"),
        (
            |stream| {
                final_reply(
                    stream,
                    200,
                    "Content-Encoding: zstd\r\n",
                    &zstd::bulk::compress(&vec![b' '; 1 << 26], 1)?,
                )
            },
            "too_large",
        ),
        (|stream| final_reply(stream, 200, "", &[b'['; 50_000]), "max_json_depth"),
        (|stream| endless(stream, b" ", Duration::from_millis(50)), "(timeout)"),
        (|stream| endless(stream, b"", Duration::from_secs(600)), "no data for 1s"),
        (|stream| final_reply(stream, 200, "", b"<!doctype html><p>Sign in"), "HTML"),
        (|stream| final_reply(stream, 302, "Location: ?again\r\n", b""), "redirect loop"),
        (|stream| final_reply(stream, 302, "Location: file:///nowhere\r\n", b""), "refused a redirect"),
        (|stream| stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{"), "unreachable"),
    ];
    for file in ["timestamp.json", "leaves.jsonl"] {
        let (mut repository, watch) = signed(LISTING_ONLY);
        repository.release(&[("app", 4)]);
        for (answer, saying) in cases {
            watch.server.answer(file, answer);
            let audit = watch.command("audit", &[&"--timeout=1s"]);
            let mut capped = std::process::Command::new("sh");
            capped
                .args(["-c", "ulimit -d 262144; ulimit -t 60; exec \"$@\"", "sh"])
                .arg(audit.get_program())
                .args(audit.get_args());
            Output::of(capped.env("NO_PROXY", "*").env("RAYON_NUM_THREADS", "2"))
                .exits(3, saying)
                .exits(3, file);
        }
        watch.server.mend();
        watch.signs();
    }
}

#[test]
fn every_limit_names_its_setting() {
    let cases = [
        (BOTH, "max_root_size", "100"),
        (BOTH, "max_timestamp_size", "100"),
        (BOTH, "max_leaf_size", "100"),
        (LISTING_ONLY, "max_leaf_size", "10"),
        (BOTH, "max_snapshot_size", "100"),
        (WALKED, "max_role_size", "100"),
        (LISTED, "max_listing_size", "100"),
        (BOTH, "max_leaves", "4"),
        (WALKED, "max_leaves", "4"),
        (LISTING_ONLY, "max_leaves", "4"),
        (BOTH, "max_json_depth", "5"),
        (BOTH, "max_new_roots", "1"),
    ];
    for (shape, setting, value) in cases {
        let mut repository = Repository::new(shape);
        (0..2).for_each(|_| repository.write_root(json!({"deep": [[[[[]]]]]})));
        repository.release(&[]);
        let watch = Watch::new(&repository);
        watch
            .try_audit(&[&format!("--{}={value}", setting.replace('_', "-"))])
            .exits(3, "too_large")
            .exits(3, setting);
        watch.signs();
    }
}

#[test]
fn an_endless_root_chain_ends_the_poll_and_keeps_its_progress() {
    let (repository, watch) = signed(PLAIN);
    let repository = std::sync::Mutex::new(repository);
    watch.server.intercept(move |_, _| {
        repository.lock().unwrap().write_root(json!({}));
        None
    });
    let watch = watch.with(&[&"--max-new-roots=5"]);
    assert_eq!([watch.audit()["root_version"].clone(), watch.audit()["root_version"].clone()], [6, 11]);
}

#[test]
fn a_walk_survives_cycles_and_four_billion_absent_bins() {
    let mut repository = Repository::new(WALKED);
    let key = repository.delegate.clone();
    for (role, child) in [("app", "lib"), ("lib", "app")] {
        repository.body(role)["delegations"] =
            json!({"keys": key.ring(), "roles": [key.signs(json!({"name": child, "paths": ["*"]}))]});
    }
    repository.body("web")["delegations"] = json!({"keys": key.ring(), "succinct_roles": key.signs(json!({"bit_length": 32, "name_prefix": "b"}))});
    repository.release(&[("undelegated", 1)]);
    let watch = Watch::new(&repository);
    watch.refuses("missing_file");
    assert!(watch.server.asked().len() < 5000);
}

#[test]
fn a_large_download_survives_failures_and_reuses_connections() {
    let mut repository = Repository::new(LISTED);
    repository.add_bulk(600);
    repository.release(&[]);
    let watch = Watch::new(&repository);
    let count = AtomicUsize::new(0);
    let listing = repository.files.get("1.leaves.jsonl").unwrap();
    watch.server.intercept(move |_, stream| match count.fetch_add(1, SeqCst) {
        2 => Some(
            write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", listing.len())
                .and_then(|()| stream.write_all(&listing[..999])),
        ),
        number if number % 100 == 10 => Some(final_reply(stream, 503, "", b"")),
        number if number % 100 == 60 => Some(Ok(())),
        _ => None,
    });
    watch.signs();
    let requests = watch.server.requests();
    assert!(
        requests.len() > 615
            && requests.iter().map(|request| request.connection).collect::<BTreeSet<_>>().len() < 120
    );
    assert!(requests.iter().all(|request| request.head.contains("cache-control: no-cache") != request.name.starts_with("1.")));
}

#[test]
fn retry_after_silences_the_node_even_when_clients_ask() {
    let (_, watch) = signed(PLAIN);
    watch.server.answer("", |stream| final_reply(stream, 429, "Retry-After: 600\r\n", b""));
    watch.server.requests();
    let node = watch.start();
    eventually(|| (node.metric("polls_total", "unverifiable") == 1.0).then_some(()));
    for _ in 0..15 {
        node.get(&format!("signatures/{}", "0".repeat(64)));
        std::thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(watch.server.asked().len(), 1);
}

#[test]
fn retry_after_may_be_a_date() {
    let (_, watch) = signed(PLAIN);
    let later = httpdate::fmt_http_date(std::time::SystemTime::now() + Duration::from_secs(600));
    watch
        .server
        .answer("", move |stream| final_reply(stream, 503, &format!("Retry-After: {later}\r\n"), b""));
    watch.refuses("unreachable");
    assert_eq!(watch.server.asked().len(), 1);
}

#[test]
fn an_outage_is_logged_a_few_times_only() {
    let (_, watch) = signed(PLAIN);
    watch.server.fail("timestamp.json", 401);
    let node = Node::start(watch.command("run", &[&"--interval=1ms", &"--log-format=json"]), watch.path());
    eventually(|| (node.metric("polls_total", "unverifiable") > 30.0).then_some(()));
    let lines: Vec<Value> = node.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        (1..5).contains(&lines.iter().filter(|line| line["kind"] == "unreachable").count()),
        "{lines:#?}"
    );
}

#[test]
fn the_token_stays_with_the_repository() {
    let (mut repository, watch) = signed(PLAIN);
    repository.release(&[]);
    let [mirror, peer, elsewhere] = [(); 3].map(|()| Server::new(&repository.files));
    let target = format!("Location: {}/2.snapshot.json\r\n", elsewhere.url());
    watch.server.answer("snapshot.json", move |stream| final_reply(stream, 307, &target, b""));
    let token = watch.write("token", "s3cret\r\n");
    let watch = watch.with(&[&"--token-file", &token, &"--mirror", &mirror.url(), &"--peer", &peer.base]);
    watch.signs();
    assert!(
        watch
            .server
            .requests()
            .iter()
            .all(|request| request.head.contains("authorization: bearer s3cret\r\n"))
    );
    for other in [mirror, peer, elsewhere] {
        let requests = other.requests();
        assert!(!requests.is_empty() && requests.iter().all(|request| !request.head.contains("s3cret")));
    }
    let mut verbose = watch.command("run", &[]);
    verbose.env("RUST_LOG", "trace");
    let node = Node::start(verbose, watch.path());
    eventually(|| (node.metric("polls_total", "ok") > 0.0).then_some(()));
    for text in
        [node.log(), node.get("/").body, node.get("/metrics").body, node.get("metadata/1.targets.json").head]
    {
        assert!(!text.contains("s3cret"));
    }
}

#[test]
fn absent_bins_of_one_publisher_hide_no_role_of_another() {
    let mut repository = Repository::with_roles(WALKED, &["honest", "wasteful-1", "wasteful-2"]);
    let key = repository.delegate.clone();
    for role in ["wasteful-1", "wasteful-2"] {
        let bins = key.signs(json!({"bit_length": 32, "name_prefix": role}));
        repository.body(role)["delegations"] = json!({"keys": key.ring(), "succinct_roles": bins});
    }
    let names = Vec::from_iter((0..200).map(|number| format!("bulk{number}")));
    let roles = Vec::from_iter(names.iter().map(|name| key.signs(json!({"name": name, "paths": ["*"]}))));
    repository.body("honest")["delegations"] = json!({"keys": key.ring(), "roles": roles});
    repository.release(&Vec::from_iter(names.iter().map(|name| (name.as_str(), 1))));
    assert_eq!(Watch::new(&repository).signs()["leaves"], 204);
}
