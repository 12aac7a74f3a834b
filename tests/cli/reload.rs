//! `config reload` and SIGHUP.

use std::{io::Read, process::Command};

use crate::support::*;

fn configure(home: &Watch, top: &str, repositories: &[(&str, &Watch, &str)]) {
    let table = |(name, watch, more): &(&str, &Watch, &str)| {
        format!(
            "[[repository]]\nname = {name:?}\nurls = [{:?}]\nroot = {:?}\n{more}\n",
            watch.server.url(),
            watch.root
        )
    };
    let tables: String = repositories.iter().map(table).collect();
    home.write("config.toml", format!("state = \"state\"\ninterval = \"100ms\"\n{top}\n{tables}"));
}

fn start(home: &Watch) -> Node {
    Node::start(
        command(&[&"run", &"--new-history", &"--config", &home.path().join("config.toml")]),
        home.path(),
    )
}

fn reload(home: &Watch) -> Output {
    run(&[&"config", &"reload", &"--state", &home.state])
}

fn served() -> (Repository, Watch, Value) {
    let mut repository = Repository::new(PLAIN);
    let first = repository.release(&[("app", 3)]);
    let watch = Watch::on_disk(&repository);
    (repository, watch, first)
}

fn signature_in(name: &str, timestamp: &Value) -> String {
    format!("/v1/repositories/{name}/signatures/{}", digest(timestamp))
}

#[test]
fn repositories_come_change_and_go_and_keep_their_history() {
    let (mut one, home, first) = served();
    let (mut two, other, second) = served();
    configure(&home, "", &[("default", &home, "")]);
    reload(&home).exits(2, "no node answers");
    let node = start(&home);
    let key = node.signs(&first)["keyid"].clone();
    reload(&home).exits(0, "nothing has changed");

    configure(&home, "", &[("other", &other, "")]);
    Output::of(Command::new("kill").args(["-HUP", &node.process.id().to_string()])).ok();
    node.wait_for(&signature_in("other", &second), 200);
    assert_eq!(node.get("key").status, 404);
    eventually(|| node.log().contains("added other; removed default").then_some(()));

    let rollback = one.release(&[("app", 2)]);
    one.files.take("1.timestamp.json");
    configure(&home, "", &[("default", &home, ""), ("other", &other, "deep = true\nmax_version_jump = 5")]);
    reload(&home).exits(0, "added default; changed other");
    node.refuses(&rollback);
    assert_eq!(node.signs(&first)["keyid"], key);
    node.wait_for("/v1/repositories/other/metadata/3.app.json", 200);
    two.release(&[("app", 99)]);
    eventually(|| {
        (kinds(&node.wait_for("/v1/repositories/other", 200)["findings"]) == ["policy"]).then_some(())
    });
    configure(&home, "", &[("other", &other, "")]);
    reload(&home).exits(0, "changed other; removed default");
    // A poll that was under way may end first.
    eventually(|| {
        home.server.requests();
        (0..3).for_each(|_| _ = eventually(|| other.server.asked().pop()));
        home.server.requests().is_empty().then_some(())
    });
}

#[test]
fn a_bad_config_changes_nothing() {
    let (mut repository, home, first) = served();
    let (_, other, _) = served();
    configure(&home, "", &[("default", &home, "")]);
    let node = start(&home);
    node.signs(&first);
    run(&[&"key", &"generate", &home.path().join("outside.pem")]).ok();
    for (top, more, saying) in [
        ("nonsense", "", "config.toml"),
        ("idle_timeout = \"9s\"\ncors_origins = [\"*\"]", "", "idle_timeout, cors_origins needs a restart"),
        ("", "ca_file = \"absent.pem\"", "absent.pem"),
        ("", "key = \"outside.pem\"", "has no history"),
        ("", "key = \"outside.pem\"\nnew_history = true\nsigner = \"echo locked >&2; false\"", "locked"),
        ("", "signer = \"TOKEN=sesame sign", "signer"),
        ("", "key = \"state/repositories/default/key.pem\"", "also the key of repository default"),
    ] {
        configure(&home, top, &[("good", &other, ""), ("wrong", &other, more)]);
        reload(&home).exits(2, saying).exits(2, "nothing has changed");
        assert!(node.log().contains(saying) && !home.state.join("repositories/good").exists());
        assert!(!node.log().contains("sesame"));
        node.signs(&repository.release(&[]));
    }
}

#[test]
fn a_key_file_is_read_again() {
    let (_repository, home, first) = served();
    let file = home.path().join("key.pem");
    run(&[&"key", &"generate", &file]).ok();
    configure(&home, "", &[("default", &home, "key = \"key.pem\"\nnew_history = true")]);
    let node = start(&home);
    let before = node.signs(&first)["keyid"].clone();
    configure(&home, "", &[("default", &home, "key = \"key.pem\"")]);
    reload(&home).exits(0, "nothing has changed");
    std::fs::remove_file(&file).unwrap();
    run(&[&"key", &"generate", &file]).ok();
    reload(&home).exits(0, "changed default");
    eventually(|| (node.signs(&first)["keyid"] != before).then_some(()));
}

#[test]
fn a_poll_that_hangs_holds_up_only_its_own_change() {
    let (_one, home, first) = served();
    let (_two, other, second) = served();
    configure(&home, "timeout = \"1h\"", &[("default", &home, "")]);
    let mut node = start(&home);
    let (sender, reached) = std::sync::mpsc::channel();
    node.signs(&first);
    home.server.answer("timestamp.json", move |stream| {
        _ = sender.send(());
        stream.read(&mut [0]).map(drop)
    });
    reached.recv().unwrap();
    configure(&home, "", &[("default", &home, ""), ("other", &other, "")]);
    let signal =
        |name: &str| Output::of(Command::new("kill").args([name, &node.process.id().to_string()])).ok();
    signal("-HUP");
    node.wait_for(&signature_in("other", &second), 200);
    node.serves(&first);
    signal("-TERM");
    assert!(node.process.wait().unwrap().success());
}

#[test]
fn signing_goes_on_while_a_change_waits_for_a_download() {
    let (mut repository, home, first) = served();
    configure(&home, "timeout = \"1h\"\ndeep = true", &[("default", &home, "")]);
    let (sender, reached) = std::sync::mpsc::channel();
    home.server.answer("app.json", move |stream| {
        _ = sender.send(());
        stream.read(&mut [0]).map(drop)
    });
    let node = start(&home);
    node.signs(&first);
    reached.recv().unwrap();
    configure(&home, "", &[("default", &home, "")]);
    Output::of(Command::new("kill").args(["-HUP", &node.process.id().to_string()])).ok();
    eventually(|| node.log().contains("the reload waits").then_some(()));
    node.signs(&repository.release(&[]));
    assert_eq!(node.get("/readyz").status, 200);
}
