//! Config files, and many repositories in one process.

use crate::support::*;

fn table(name: &str, watch: &Watch) -> String {
    format!(
        "[[repository]]\nname = \"{name}\"\nurls = [\"{}\"]\nroot = {:?}\n",
        watch.server.url(),
        watch.root
    )
}

#[test]
fn the_worst_verdict_is_the_exit_code_and_each_has_its_own_key() {
    let [(_, good), (mut thief, bad), (_, down)] = [(); 3].map(|()| signed(BOTH));
    let config = good.write(
        "config.toml",
        format!("state = \"all\"\n{}{}{}", table("a", &down), table("b", &bad), table("c", &good)),
    );
    down.server.fail("", 401);
    run(&[&"audit", &"--config", &config]).exits(3, "next     check the URL");
    thief.release(&[("app", 1)]);
    let reports = run(&[&"audit", &"--config", &config, &"--json"]).exits(1, "").json_lines();
    assert_eq!(
        reports.iter().map(|report| &report["verdict"]).collect::<Vec<_>>(),
        ["unverifiable", "violation", "ok"]
    );
    assert!(
        reports[0]["key"] != reports[1]["key"] && good.path().join("all/repositories/c/key.pem").exists()
    );
}

#[test]
fn a_hanging_repository_delays_no_other() {
    let [(mut repository, quick), (_, hanging)] = [(); 2].map(|()| signed(BOTH));
    hanging.server.answer("", |stream| std::io::copy(stream, &mut std::io::sink()).map(drop));
    let config = format!(
        "state = \"all\"\ninterval = \"50ms\"\ntimeout = \"1h\"\n{}{}",
        table("a", &hanging),
        table("default", &quick)
    );
    let node =
        Node::start(command(&[&"run", &"--config", &quick.write("config.toml", config)]), quick.path());
    (4..7).for_each(|version| _ = node.signs(&repository.release(&[("app", version)])));
    assert_eq!(node.wait_for("/v1/repositories", 200)[0]["polled_at"], Value::Null);
    assert_eq!(node.metric("open_incidents", "repository=\"a\""), 0.0);
}

#[test]
fn mistakes_are_named_with_their_line() {
    let (_, watch) = signed(PLAIN);
    let one = table("a", &watch);
    let key = format!("key = {:?}\n", Key::new().save(watch.path()));
    let cases = [
        (format!("{one}intervall = \"1s\""), "line 6"),
        (format!("{one}interval = \"30\""), "with its unit"),
        (format!("{one}max_root_size = \"big\""), "4 MiB"),
        (format!("{one}listen = \"127.0.0.1:1\""), "belong at the top"),
        (format!("root = \"x\"\n{one}"), "belongs in a [[repository]]"),
        (format!("{one}{one}"), "line 6: the name a is used twice"),
        (table("../a", &watch), "cannot name a repository"),
        (format!("{one}{key}{}{key}", table("b", &watch)), "share a key"),
        (one.replace("root.json", "absent.json"), "absent.json"),
        ("[[repository]]\nname = \"a\"".into(), "has no URL"),
        (String::new(), "no repository"),
    ];
    for (text, message) in cases {
        let config = watch.write("config.toml", format!("state = \"s\"\n{text}"));
        run(&[&"config", &"check", &config]).exits(2, message).exits(2, "config.toml");
    }
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let (repository, watch) = signed(PLAIN);
    let key = Key::new();
    let utf16 = |text: &str| {
        format!("\u{feff}{}", text.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    watch.write("root.json", utf16(&repository.files.text("1.root.json")));
    watch.write("key.pem", utf16(&key.pem));
    let config = format!(
        "state = \"s\"\n{}key = \"key.pem\"\nnew_history = true\nmax_root_size = \"1 MiB\"\n",
        table("a", &watch)
    );
    run(&[&"audit", &"--json", &"--config", &watch.write("config.toml", utf16(&config))]).exits(0, key.hex());
}

#[test]
fn every_shipped_config_loads() {
    let (_, watch) = signed(PLAIN);
    let deploy = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy");
    let configs: Vec<_> = glob::glob(&format!("{}/**/*.toml", deploy.display())).unwrap().flatten().collect();
    assert_eq!(configs.len(), 5);
    watch.write("password", "secret");
    for name in ["key", "key.pem"] {
        run(&[&"key", &"generate", &watch.path().join(name)]).ok();
    }
    for config in configs {
        let text =
            std::fs::read_to_string(config).unwrap().replace("/run/secrets/", "").replace("/secrets/", "");
        let text = text.replace("?sslmode=verify-full&sslrootcert=database-ca.pem", "");
        run(&[&"config", &"check", &watch.write("config.toml", text)]).exits(0, "is valid");
    }
}

#[test]
fn completions_and_the_man_page_name_the_commands() {
    run(&[&"completions", &"bash"]).exits(0, "--require-full-history");
    run(&[&"man"]).exits(0, ".TH tuf-auditor");
}
