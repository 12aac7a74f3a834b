//! Servers that refuse to answer so much.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use crate::support::*;

fn with_files(count: usize) -> Watch {
    let mut repository = Repository::new(BOTH);
    repository.add_bulk(count);
    repository.release(&[]);
    Watch::new(&repository)
}

#[test]
fn a_limit_for_each_period_is_waited_out() {
    for (status, header, seconds) in [(503, "", 3), (429, "Retry-After: 8\r\n", 8)] {
        let watch = with_files(25);
        let period = Mutex::new((Instant::now(), 0));
        watch.server.intercept(move |_, stream| {
            let (began, count) = &mut *period.lock().unwrap();
            if *count >= 20 && began.elapsed() >= Duration::from_secs(seconds) {
                *count = 0;
            }
            *count += 1;
            if *count == 20 {
                *began = Instant::now();
            }
            (*count > 20).then(|| final_reply(stream, status, header, b""))
        });
        watch.signs();
    }
}

#[test]
fn a_server_that_serves_nothing_more_is_given_up() {
    let watch = with_files(1000);
    let count = AtomicUsize::new(0);
    watch.server.intercept(move |_, stream| {
        (count.fetch_add(1, SeqCst) > 9).then(|| final_reply(stream, 503, "", b""))
    });
    watch.refuses("unreachable");
    assert!(watch.server.asked().len() < 64 * 12);
    watch.refuses("unreachable");
    assert_eq!(watch.server.asked().len(), 7);
}

#[test]
fn a_403_with_retry_after_is_not_the_end_of_the_roots() {
    for value in ["600", "0", "Mon, 01 Jan 2001 00:00:00 GMT"] {
        let (_, watch) = signed(PLAIN);
        let header = format!("Retry-After: {value}\r\n");
        watch.server.answer("2.root.json", move |stream| final_reply(stream, 403, &header, b""));
        watch.refuses("unreachable");
        watch.server.fail("2.root.json", 403);
        watch.signs();
    }
}

#[test]
fn those_who_ask_an_auditor_outlast_its_hiccups() {
    let (mut repository, watch) = signed(PLAIN);
    repository.offer("app", "app/file", "contents");
    let timestamp = repository.release(&[("app", 4)]);
    let node = watch.start();
    node.signs(&timestamp);
    node.polls();
    let copy = Server::new(&Files::default());
    let count = AtomicUsize::new(0);
    for path in [&format!("signatures/{}", digest(&timestamp)), "checkpoint", "log"] {
        copy.files.put(path, node.get(path).body);
    }
    copy.intercept(move |_, stream| match count.fetch_add(1, SeqCst) % 4 {
        0 => Some(final_reply(stream, 503, "", b"")),
        1 => Some(Ok(())),
        2 => Some(final_reply(stream, 403, "Retry-After: 0\r\n", b"")),
        _ => None,
    });
    let auditors = auditors_file(&watch, 1, &[(copy.base.clone(), node.key())]);
    let file = watch.write("timestamp.json", repository.files.text("timestamp.json"));
    run(&[&"verify", &file, &"--auditors", &auditors, &"--wait=1m", &"--max-age=1h"]).ok();
    Client::new(&watch).download("app/file", &[&"--auditors", &auditors, &"--wait=1m"]).unwrap();
    run(&[&"log", &"verify", &copy.base, &"--key", &node.key()]).exits(0, "2 attestations");

    copy.fail("log", 503);
    run(&[&"log", &"verify", &copy.base, &"--key", &node.key(), &"--wait=0s"]).exits(1, "was not checked");
    copy.answer("", |stream| final_reply(stream, 429, "Retry-After: 600\r\n", b""));
    copy.requests();
    run(&[&"verify", &file, &"--auditors", &auditors, &"--wait=1m"]).exits(1, "unreachable: HTTP 429");
    assert_eq!(copy.asked().len(), 1);

    // It would be asked for a minute, at least once a second.
    copy.fail("", 503);
    let auditors = auditors_file(&watch, 1, &[(copy.base.clone(), Key::new().hex().into()), pin(&node)]);
    run(&[&"verify", &file, &"--auditors", &auditors, &"--wait=1m"]).exits(0, "unreachable: HTTP 503");
    assert!(copy.asked().len() < 30);
}

#[test]
fn a_mirror_takes_over_from_a_server_that_is_slow_to_serve() {
    let watch = with_files(300);
    let count = AtomicUsize::new(0);
    let mirror = Server::new(&watch.server.files);
    watch.server.intercept(move |request, stream| {
        let is_refused = request.name.contains("bulk") && !count.fetch_add(1, SeqCst).is_multiple_of(8);
        is_refused.then(|| final_reply(stream, 503, "", b""))
    });
    watch.with(&[&"--mirror", &mirror.url()]).signs();
    assert!(mirror.asked().len() > 150);
}
