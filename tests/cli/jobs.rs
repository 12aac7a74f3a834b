//! The jobs that follow a node's polls: where their failures show, and what many repositories share.

use std::{path::PathBuf, process::Command};

use crate::{kept::keeping, support::*};

fn with_many_targets() -> Repository {
    let mut repository = Repository::new(PLAIN);
    for number in 0..70 {
        repository.offer("app", &format!("app/{number}"), &number.to_string());
    }
    repository.release(&[]);
    repository
}

/// Starts a node that may open 256 files. It keeps and exports the targets of each named repository.
fn mirroring(home: &Watch, repositories: &[(String, &Watch)]) -> Node {
    let mut config = format!(
        "state = \"state\"\nexport = \"file://{}/out\"\nfull_export = true\ndeep = true\nkeep_targets = [\"*\"]\n\
         interval = \"1s\"\ntimeout = \"10m\"\n",
        home.path().display()
    );
    for (name, Watch { server, root, .. }) in repositories {
        config += &format!(
            "[[repository]]\nname = {name:?}\nurls = [{:?}]\nroot = {root:?}\ntargets_url = \"{}/targets\"\n",
            server.url(),
            server.base
        );
    }
    let auditor = command(&[&"run", &"--config", &home.write("config.toml", config)]);
    let mut limited = Command::new("sh");
    limited
        .args(["-c", "ulimit -n 256; exec \"$@\"", "sh"])
        .arg(auditor.get_program())
        .args(auditor.get_args());
    limited.env("NO_PROXY", "*").env_remove("TUF_AUDITOR_DATABASE");
    Node::start(limited, home.path())
}

fn exported(home: &Watch, repository: &str, file: &str) -> PathBuf {
    home.path().join("out/v1/repositories").join(repository).join(file)
}

#[test]
fn many_mirrors_stay_within_the_limit_on_open_files_and_obey_sigterm() {
    let mut repository = with_many_targets();
    let watch = Watch::on_disk(&repository);
    let mirrors = Vec::from_iter((0..30).map(|number| (format!("mirror-{number}"), &watch)));
    let mut node = mirroring(&watch, &mirrors);
    let all_have = |file: &str| {
        eventually(|| mirrors.iter().all(|(name, _)| exported(&watch, name, file).exists()).then_some(()))
    };
    all_have(&format!("metadata/targets/app/{}.69", sha256("69")));
    all_have(&format!("signatures/{}", digest(&repository.stamp())));
    assert!(!node.log().contains("ERROR") && !node.log().contains("Too many"), "{}", node.log());

    Output::of(Command::new("kill").arg(node.process.id().to_string())).ok();
    assert!(eventually(|| node.process.try_wait().unwrap()).success());
}

#[test]
fn repositories_whose_targets_hang_hold_up_no_other() {
    let slow = Watch::on_disk(&with_many_targets());
    slow.server.intercept(|request, _| {
        while request.name.starts_with("targets/") {
            std::thread::park();
        }
        None
    });
    let repository = with_many_targets();
    let healthy = Watch::on_disk(&repository);
    healthy.server.fail("timestamp.json", 404);
    let mut mirrors = Vec::from_iter((0..8).map(|number| (format!("slow-{number}"), &slow)));
    mirrors.push(("healthy".into(), &healthy));
    let _node = mirroring(&healthy, &mirrors);

    // Half of the 64 connections, and the one that each repository may always have.
    let mut hanging = 0;
    eventually(|| {
        hanging += slow.server.asked().iter().filter(|name| name.starts_with("targets/")).count();
        (hanging >= 32 + 8).then_some(())
    });
    healthy.server.mend();
    let last_target = exported(&healthy, "healthy", &format!("metadata/targets/app/{}.69", sha256("69")));
    eventually(|| last_target.exists().then_some(()));
}

#[test]
fn an_export_and_a_channel_that_fail_are_warnings_until_they_work() {
    let mut repository = with_many_targets();
    let watch = keeping(&repository, "app/1");
    let obstacle = watch.write("out", "a file, where the export needs a folder");
    let inbox = watch.path().join("inbox");
    let watch = watch.with(&[
        &format!("--export=file://{}", obstacle.display()),
        &format!("--notify-command=cat >> {}/messages", inbox.display()),
    ]);
    watch.signs();
    repository.rotate("targets");
    let timestamp = repository.release(&[("targets", 2)]);
    assert_eq!(kinds(&watch.signs()["warnings"]), ["failing_export", "unsent_message"]);

    let node = watch.start();
    let warns_of =
        |wanted: &[&str]| eventually(|| (kinds(&node.polls()["warnings"]) == wanted).then_some(()));
    node.serves(&timestamp);
    warns_of(&["failing_export", "unsent_message"]);
    assert_eq!(node.metric("local_error", ""), 0.0);
    std::fs::remove_file(obstacle).unwrap();
    warns_of(&["unsent_message"]);
    std::fs::create_dir(inbox).unwrap();
    warns_of(&[]);
}
