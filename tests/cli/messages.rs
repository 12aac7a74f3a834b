//! Webhooks and commands.

use std::{
    io::{BufRead, BufReader, Read},
    net::TcpListener,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU16, Ordering::SeqCst},
    },
};

use crate::support::*;

#[derive(Clone)]
struct Hook {
    url: String,
    /// With 0, it takes a message and never answers.
    status: Arc<AtomicU16>,
    taken: Arc<Mutex<Vec<Value>>>,
}

impl Hook {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/secret-path?secret-query", listener.local_addr().unwrap());
        let hook = Self { url, status: Arc::new(200.into()), taken: Arc::default() };
        let own = hook.clone();
        std::thread::spawn(move || {
            let mut unanswered = Vec::new();
            for mut stream in listener.incoming().flatten() {
                let mut reader = BufReader::new(&stream);
                let head = Vec::from_iter(
                    (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()),
                );
                let Some(length) = head.iter().find_map(|line| line.strip_prefix("content-length: ")) else {
                    continue;
                };
                let Ok(message) = serde_json::from_reader(reader.take(length.parse().unwrap())) else {
                    continue;
                };
                let status = own.status.load(SeqCst);
                own.taken.lock().unwrap().extend((status <= 200).then_some(message));
                match status {
                    0 => unanswered.push(stream),
                    _ => _ = final_reply(&mut stream, status, "", b""),
                }
            }
        });
        hook
    }

    fn field(&self, name: &str) -> Vec<Value> {
        self.taken.lock().unwrap().iter().map(|message| message[name].clone()).collect()
    }

    #[track_caller]
    fn waits_for(&self, events: &[&str]) {
        eventually(|| (self.field("event").len() >= events.len()).then_some(()));
        assert_eq!(self.field("event"), events, "{:?}", self.field("text"));
    }
}

fn hooked() -> (Repository, Watch, Hook) {
    let mut repository = Repository::new(PLAIN);
    let hook = Hook::new();
    repository.offer("app", "app/x", "good");
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository).with(&[&"--deep", &"--watch=app/*", &"--notify-url", &hook.url]);
    watch.signs();
    (repository, watch, hook)
}

#[test]
fn audits_send_each_event_once_through_both_channels_and_an_outage() {
    let (mut repository, watch, hook) = hooked();
    let inbox = watch.path().join("inbox");
    let watch = watch.with(&[&"--notify-command", &format!("cat >> {}", inbox.display())]);
    repository.stamp();
    watch.signs();
    assert!(!inbox.exists());

    hook.status.store(500, SeqCst);
    repository.rotate("timestamp");
    repository.offer("app", "app/x", "evil");
    repository.release(&[("app", 4)]);
    let output = watch.try_audit(&[]).exits(0, "notify_url has failed: HTTP 500");
    assert!(output.err.contains("watched target \"app/x\" is changed") && !output.err.contains("secret"));
    hook.status.store(200, SeqCst);
    repository.release(&[("app", 1)]);
    for _ in 0..2 {
        watch.refuses("rollback");
    }
    hook.waits_for(&["root_change", "watched_change", "incident"]);
    assert_eq!(hook.field("targets")[1][0]["differs"], json!(["hashes"]));
    assert_eq!(hook.field("incident")[2]["id"], "default-1");
    assert_eq!(lines(&hook.taken.lock().unwrap()), std::fs::read_to_string(inbox).unwrap());
}

#[test]
fn a_message_outlasts_a_kill_and_a_run_without_a_channel() {
    let (mut repository, mut watch, hook) = hooked();
    let flags = std::mem::take(&mut watch.flags);
    repository.rotate("targets");
    repository.release(&[("targets", 2)]);
    watch.signs();
    watch.flags = flags;
    hook.status.store(0, SeqCst);
    let node = watch.start();
    hook.waits_for(&["root_change"]);
    assert_eq!(node.metric("notify_backlog_messages", "notify_url"), 1.0);
    node.signs(&repository.stamp());
    drop(node);
    hook.status.store(200, SeqCst);
    let node = watch.start();
    eventually(|| (node.metric("notify_backlog_messages", "notify_url") == 0.0).then_some(()));
    hook.waits_for(&["root_change"; 2]);
    assert_eq!(hook.field("id")[0], hook.field("id")[1]);
    assert!(!(node.log() + &node.get("/metrics").body + &node.get("/").body).contains("secret"));
}

#[test]
fn failures_that_last_are_told_and_so_is_their_end() {
    let (mut repository, watch, hook) = hooked();
    let watch = watch.with(&[&"--notify-after=1ms"]);
    watch.server.fail("timestamp.json", 404);
    for _ in 0..2 {
        watch.refuses("missing_file");
    }
    watch.server.fail("app.json", 404);
    watch.signs();
    hook.waits_for(&["failing", "recovered"]);

    repository.release(&[("app", 4)]);
    for _ in 0..2 {
        watch.signs();
    }
    let mut watch = watch;
    watch.flags.retain(|flag| !flag.starts_with("--watch"));
    watch.signs();
    assert_eq!(hook.field("event").len(), 4);
    watch.flags.push("--watch=app/*".into());
    watch.server.mend();
    watch.signs();
    hook.waits_for(&["failing", "recovered", "failing", "failing", "recovered", "recovered"]);
    assert_eq!(hook.field("trouble")[1..4], ["no_signature", "clients_behind", "watch_unknown"]);
    assert!(hook.field("reason")[3].as_str().unwrap().contains("role \"app\" has no verified file"));
}

#[test]
fn a_poll_that_hangs_is_told() {
    let (_repository, watch, hook) = hooked();
    let watch = watch.with(&[&"--notify-after=1s", &"--timeout=1h"]);
    watch.server.answer("timestamp.json", |stream| stream.read(&mut [0]).map(drop));
    let _node = watch.start();
    hook.waits_for(&["failing"]);
    assert_eq!(hook.field("reason"), ["a poll does not end"]);
}

#[test]
fn an_expiry_is_told_once() {
    let (_repository, watch, hook) = hooked();
    for at in ["2098-12-01T00:00:00Z", "2098-12-25T00:00:00Z", "2098-12-26T00:00:00Z"] {
        watch.try_audit(&[&"--at", &at]).ok();
        assert_eq!(hook.field("event").is_empty(), at < "2098-12-2");
    }
    assert_eq!(hook.field("event"), ["expiring"; 8]);
    assert_eq!(hook.field("role")[..4], ["root", "snapshot", "targets", "timestamp"]);
}

#[test]
fn notify_test_tries_the_set_up_and_shows_no_secret() {
    let (_repository, watch, hook) = hooked();
    watch.write("hook", format!("\u{feff}{}\r\n", hook.url));
    let table = "[[repository]]\nurls = [\"nowhere\"]\nname = ";
    let config =
        |top: &str| watch.write("config.toml", format!("state = \"s\"\n{top}\n{table}\"a\"\n{table}\"b\"\n"));
    let test = |top: &str| run(&[&"notify", &"test", &"--config", &config(top)]);
    test("notify_url_file = \"hook\"").exits(0, "a: notify_url has taken");
    hook.waits_for(&["test"]);
    hook.status.store(404, SeqCst);
    for (output, code, words) in [
        (run(&[&"notify", &"test", &"--notify-url", &hook.url]), 1, "HTTP 404"),
        (run(&[&"notify", &"test", &"--notify-url=hooks.example/secret"]), 2, "starts with https://"),
        (test(&format!("notify-url = \"{}\"", hook.url)), 2, "unknown field"),
        (test("notify_command = \"echo no mailer >&2; exit 7 # secret\""), 1, "7, and said \"no mailer\""),
        (test("notify_command = \"sleep 600\"\ntimeout = \"100ms\""), 1, "did not end within"),
        (run(&[&"notify", &"test", &"--notify-url-file", &hook.url]), 2, "names a file"),
        (test(""), 2, "nothing to try"),
    ] {
        assert!(!output.exits(code, words).err.contains("secret"));
    }
}
