//! `keep_targets`.

use std::io::Read;

use crate::support::*;

pub fn keeping(repository: &Repository, pattern: &str) -> Watch {
    let watch = Watch::new(repository);
    let url = format!("{}/targets", watch.server.base);
    watch.with(&[&"--deep", &"--keep-targets", &pattern, &"--targets-url", &url])
}

/// Under its name with the hash, and without.
pub fn offer(repository: &mut Repository, role: &str, path: &str, content: &str) {
    repository.offer(role, path, content);
    repository.files.put(&format!("targets/{path}"), content);
}

fn hashed(name: &str, content: &str) -> String {
    format!("metadata/targets/app/{}.{name}", sha256(content))
}

fn noise(length: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(length).collect()
}

#[test]
fn kept_targets_are_served_without_the_repository_and_in_ranges() {
    let mut repository = Repository::new(PLAIN);
    let contents = [
        ("empty", String::new()),
        ("small", noise(1000)),
        ("medium", noise(600_000)),
        ("large", noise(9 << 20)),
    ];
    contents.iter().for_each(|(name, content)| repository.offer("app", &format!("app/{name}"), content));
    repository.offer("lib", "lib/other", "other");
    repository.release(&[]);
    let watch = keeping(&repository, "app/*");
    assert_eq!(watch.signs()["warning_count"], 0);
    watch.server.fail("", 500);
    let node = watch.start();
    assert_eq!(node.get("metadata/targets/lib/other").status, 302);
    assert_eq!(node.get(&hashed("small", "another file")).status, 302);
    for (name, content) in &contents {
        let whole = node.get(&hashed(name, content));
        assert!(whole.status == 200 && whole.body == *content, "{name}");
        let tag = whole.head.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap();
        let ask = |headers: String| {
            get_with(&node.address, &format!("/v1/repositories/default/{}", hashed(name, content)), &headers)
        };
        assert_eq!(ask(format!("If-None-Match: {tag}\r\n")).status, 304);
        assert_eq!(ask(format!("Range: bytes={}-\r\n", content.len())).status, 416);
        assert_eq!(ask("Range: bytes=0-1\r\nIf-Range: \"old\"\r\n".into()).status, 200);
        let end = content.len();
        let third = content.len() / 3;
        for (range, part) in [
            (format!("{third}-{}", 2 * third), third..2 * third + 1),
            ("-7".into(), end.max(7) - 7..end),
            ("1-99999999".into(), 1..end),
        ] {
            if let Some(expected) = content.get(part.clone()).filter(|it| !it.is_empty()) {
                let reply = ask(format!("Range: bytes={range}\r\nIf-Range: {tag}\r\n"));
                assert!(reply.status == 206 && reply.body == expected, "{name} {range}");
                assert!(reply.head.contains(&format!(
                    "content-range: bytes {}-{}/{end}",
                    part.start,
                    part.end - 1
                )));
            }
        }
    }
}

#[test]
fn clients_wait_for_a_kept_target_but_not_for_ever_and_no_signature_does() {
    let mut repository = Repository::new(UNVERSIONED);
    offer(&mut repository, "app", "app/x", "one");
    offer(&mut repository, "app", "app/same", "same");
    let first = repository.release(&[]);
    let watch = keeping(&repository, "*").with(&[&"--timeout=1h"]);
    let node = watch.start();
    node.serves(&first);
    assert_eq!(node.get("metadata/targets/app/x").body, "one");

    offer(&mut repository, "app", "app/x", "two");
    repository.files.put("targets/app/x", "bad");
    let second = repository.release(&[("app", 2)]);
    eventually(|| (kinds(&node.polls()["warnings"]) == ["bad_target"]).then_some(()));
    let bodies = || ["x", "same"].map(|name| node.get(&format!("metadata/targets/app/{name}")).body);
    assert!(node.served().unwrap()["signed"] == second || bodies() == ["one", "same"]);
    repository.files.put("targets/app/x", "two");
    node.serves(&second);
    eventually(|| (bodies() == ["two", "same"]).then_some(()));

    watch.server.answer("app/x", |stream| stream.read(&mut [0]).map(drop));
    offer(&mut repository, "app", "app/x", "three");
    let third = repository.release(&[("app", 3)]);
    node.signs(&third);
    eventually(|| watch.server.asked().contains(&"app.json".into()).then_some(()));
    node.serves(&third);
    assert_eq!((node.get("metadata/targets/app/x").status, &*bodies()[1]), (302, "same"));
}

#[test]
fn a_release_is_not_served_before_its_targets_are_stored() {
    let mut repository = Repository::new(PLAIN);
    repository.release(&[]);
    let watch = keeping(&repository, "*");
    watch.signs();
    repository.offer("app", "app/x", "one");
    repository.release(&[("app", 2)]);
    watch.server.fail(".x", 404);
    assert_eq!(kinds(&watch.signs()["warnings"]), ["bad_target"]);
    assert_eq!(watch.start().served().unwrap()["signed"]["version"], 1);
}

#[test]
fn each_content_is_downloaded_once_and_goes_with_its_last_release() {
    let mut repository = Repository::new(PLAIN);
    repository.release(&[]);
    let watch = keeping(&repository, "*");
    let mut size_after = |versions: std::ops::Range<u64>| {
        for version in versions {
            let content = noise(300_000);
            repository.offer("app", "app/x", &content);
            repository.offer("app", "app/copy", &content);
            repository.offer("app", "app/stays", "stays");
            repository.release(&[("app", version)]);
            watch.signs();
            let downloads = watch.server.asked().iter().filter(|name| name.starts_with("targets/")).count();
            assert_eq!(downloads, if version == 2 { 2 } else { 1 });
        }
        watch.admin(&[&"backup", &watch.path().join("backup")]).ok();
        watch.path().join("backup").metadata().unwrap().len()
    };
    assert!(size_after(2..6) + 100_000 > size_after(6..10));

    let restored = keeping(&repository, "*");
    restored.admin(&[&"restore", &watch.path().join("backup")]).ok();
    restored.server.fail(".stays", 500);
    restored.signs();
    assert_eq!(restored.start().get(&hashed("stays", "stays")).body, "stays");
}

#[test]
fn a_limit_is_a_warning_that_names_it() {
    let mut repository = Repository::new(PLAIN);
    for (name, length) in [("a", 60), ("b", 50), ("c", 40), ("d", 900)] {
        repository.offer("app", &format!("app/{name}"), &noise(length));
    }
    repository.release(&[]);
    let watch = keeping(&repository, "*").with(&[&"--max-kept-size=100", &"--max-target-size=500"]);
    assert_eq!(kinds(&watch.signs()["warnings"]), ["unkept_target"; 2]);
    let output = watch
        .try_audit(&[])
        .exits(0, "\"app/a\" is not kept, as the kept targets would exceed max_kept_size");
    output.exits(0, "\"app/d\" is not kept, as it is above max_target_size");
    Watch::new(&repository).try_audit(&[&"--deep", &"--keep-targets=*"]).exits(2, "--targets-url");
}

#[test]
fn an_interrupted_run_goes_on_where_it_stopped() {
    let mut repository = Repository::new(PLAIN);
    repository.offer("app", "app/small", "one");
    repository.offer("app", "app/large", &noise(9 << 20));
    repository.release(&[]);
    let watch = keeping(&repository, "*").with(&[&"--timeout=1h"]);
    let (sender, reached) = std::sync::mpsc::channel();
    watch.server.answer(".large", move |stream| {
        _ = sender.send(());
        stream.read(&mut [0]).map(drop)
    });
    let mut audit = watch.command("audit", &[]).spawn().unwrap();
    reached.recv().unwrap();
    audit.kill().and_then(|()| audit.wait()).unwrap();
    watch.server.fail(".small", 500);
    assert_eq!(watch.signs()["warning_count"], 0);
}

#[test]
fn the_release_before_makes_room_for_the_served_one() {
    let mut repository = Repository::new(PLAIN);
    repository.offer("app", "app/x", &noise(60));
    repository.release(&[]);
    let watch = keeping(&repository, "*").with(&[&"--max-kept-size=100"]);
    watch.signs();
    let node = watch.start();
    let content = noise(60);
    repository.offer("app", "app/x", &content);
    node.serves(&repository.release(&[("app", 2)]));
    eventually(|| (node.get(&hashed("x", &content)).body == content).then_some(()));
    eventually(|| (node.polls()["warning_count"] == 0).then_some(()));
}
