//! Faults of the auditor's own disk and limits.

use std::{io::Read, io::Write, net::TcpStream, process::Command};

use crate::{kept::keeping, support::*};

fn noise(length: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(length).collect()
}

fn flip_a_bit_in_the_middle_of_the_pages(watch: &Watch) {
    let file = watch.state.join("repositories/default/pages");
    let mut bytes = std::fs::read(&file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 4;
    std::fs::write(file, bytes).unwrap();
}

/// The answer may break off.
fn is_whole(node: &Node, path: &str, content: &str) -> bool {
    let mut stream = TcpStream::connect(&node.address).unwrap();
    let mut answer = Vec::new();
    write!(stream, "GET /v1/repositories/default/metadata/{path} HTTP/1.0\r\n\r\n").unwrap();
    _ = stream.read_to_end(&mut answer);
    answer.ends_with(content.as_bytes())
}

#[test]
fn a_damaged_file_is_loud_until_it_is_fetched_again() {
    for path in ["1.app.json", "targets/app/x"] {
        let mut repository = Repository::new(PLAIN);
        let is_a_role = path.ends_with(".json");
        let target = noise(if is_a_role { 1 } else { 3 << 20 });
        repository.offer("app", "app/x", &target);
        (0..if is_a_role { 3000 } else { 0 })
            .for_each(|_| repository.offer("app", &format!("app/{}", noise(50)), ""));
        repository.release(&[]);
        let content = if is_a_role { repository.files.text(path) } else { target };
        let watch = keeping(&repository, "app/x").without_a_database();
        watch.signs();
        flip_a_bit_in_the_middle_of_the_pages(&watch);
        let name = if is_a_role { path.into() } else { format!("targets/app/{}.x", sha256(&content)) };
        repository.files.put(&name, content.replacen('a', "b", 1));

        let node = watch.start();
        assert!(!is_whole(&node, path, &content));
        eventually(|| node.log().contains("is damaged, and cannot be fetched again").then_some(()));
        assert_eq!(node.metric("local_error", ""), 1.0);
        assert_eq!(node.get(&format!("metadata/{path}")).status, if is_a_role { 503 } else { 302 });
        repository.files.put(&name, &*content);
        eventually(|| {
            (is_whole(&node, path, &content) && node.metric("local_error", "") == 0.0).then_some(())
        });
        drop(node);
        watch.server.fail("", 500);
        assert!(is_whole(&watch.start(), path, &content));
    }
}

#[test]
fn the_states_own_key_changes_only_when_it_is_named() {
    let (_repository, watch) = signed_by(Watch::on_disk, PLAIN);
    let file = watch.state.join("repositories/default/key.pem");
    let before = watch.signs()["key"].clone();
    let mut pem = std::fs::read(&file).unwrap();
    pem[60] = if pem[60] == b'A' { b'B' } else { b'A' };
    std::fs::write(&file, pem).unwrap();
    watch.try_audit(&[]).exits(2, "damaged or replaced");
    watch.try_audit(&[&"--key", &file]).exits(0, "signing with a new key");
    assert_ne!(watch.signs()["key"], before);
}

#[test]
fn a_burst_of_connections_leaves_descriptors_for_signing() {
    let (mut repository, watch) = signed(PLAIN);
    let inner = watch.command("run", &[&"--interval=100ms"]);
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -n 256; exec \"$@\"", "sh"]).arg(inner.get_program()).args(inner.get_args());
    limited.env("NO_PROXY", "*").env_remove("RUST_LOG");
    let node = Node::start(limited, watch.path());
    let burst = Vec::from_iter((0..300).map(|_| {
        let address = node.address.parse().unwrap();
        TcpStream::connect_timeout(&address, std::time::Duration::from_millis(5))
    }));
    repository.release(&[("app", 4)]);
    eventually(|| node.log().contains("is signed version=2").then_some(()));
    assert!(
        node.log().contains("raise the limit on open files") && !node.log().contains("os error 24"),
        "{}",
        node.log()
    );
    drop(burst);
    node.signs(&repository.release(&[("app", 5)]));
}

#[test]
fn a_backup_that_cannot_be_written_names_its_place() {
    let (mut repository, watch) = signed_by(Watch::on_disk, PLAIN);
    let node = watch.start();
    // It must not fit in a buffer.
    (0..10).for_each(|_| _ = node.signs(&repository.release(&[])));
    let limited = "trap '' XFSZ; ulimit -f 1; exec \"$0\" backup \"$1\" --state \"$2\"";
    let mut backup = Command::new("sh");
    backup
        .args(["-c", limited, env!("CARGO_BIN_EXE_tuf-auditor")])
        .arg(watch.path().join("my.bak"))
        .arg(&watch.state);
    Output::of(&mut backup).exits(2, "my.bak: File too large");
}

#[test]
fn json_for_a_terminal_has_no_controls() {
    let mut repository = Repository::new(PLAIN);
    let path = "app/\u{9b}2J\u{202e}\u{e0001}";
    repository.release(&[]);
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    watch.signs();
    repository.offer("app", path, "x");
    repository.release(&[("app", 2)]);
    watch.signs();
    let printed = watch.admin(&[&"changes", &"--json"]).ok();
    assert!(printed.out.is_ascii());
    assert_eq!(printed.json_lines().pop().unwrap()["targets"][0]["path"], path);
}
