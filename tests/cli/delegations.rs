//! TAPs 3, 4 and 15 in the client.

use crate::support::*;

const ROLES: [&str; 4] = ["a", "b", "c", "fallback"];

/// Each letter of `offers` is what that role lists for `x`, and `-` is nothing.
fn multi_role(draft: bool, agreement: usize, terminating: bool, offers: &str) -> Watch {
    let mut repository = Repository::with_roles(BOTH, &ROLES);
    let key = repository.delegate.clone();
    let entry = |roles: &[&str], agreement: usize| {
        let info: Vec<_> = roles.iter().map(|role| key.signs(json!({"rolename": role}))).collect();
        match draft {
            true => json!({"paths": ["*"], "terminating": terminating, "roles": roles}),
            false => {
                json!({"paths": ["*"], "terminating": terminating, "roleinfo": info, "min_roles_in_agreement": agreement})
            }
        }
    };
    let delegations = [entry(&ROLES[..3], agreement), entry(&ROLES[3..], 1)];
    *repository.body("targets") = match draft {
        true => {
            json!({"keys": key.ring(), "delegations": delegations, "roles": Value::from_iter(ROLES.map(|role| (role, key.signs(json!({})))))})
        }
        false => json!({"keys_for_delegations": key.ring(), "delegations": delegations}),
    };
    for (role, offer) in ROLES.into_iter().zip(offers.chars()).filter(|(_, offer)| *offer != '-') {
        repository.offer(role, "x", &offer.to_string());
    }
    repository.release(&[]);
    Watch::new(&repository)
}

#[test]
fn multi_role_delegations_need_agreement_and_keep_priority() {
    let cases = [
        (false, 2, false, "pqqf", Some("q"), false),
        (false, 1, false, "-pqf", Some("p"), false),
        (false, 2, false, "pq-f", Some("f"), true),
        (false, 2, true, "pq-f", None, true),
        (true, 3, false, "pppf", Some("p"), false),
        (true, 3, false, "pp-f", None, true),
        (true, 3, false, "---f", Some("f"), false),
        (true, 3, true, "---f", None, false),
    ];
    for (draft, agreement, terminating, offers, expected, warns) in cases {
        let watch = multi_role(draft, agreement, terminating, offers);
        assert_eq!(Client::new(&watch).download("x", &[]).ok().as_deref(), expected, "{offers}");
        let report = watch.with(&[&"--deep"]).signs();
        assert_eq!(kinds(&report["warnings"]), vec!["role_disagreement"; warns.into()], "{offers}");
    }
}

#[test]
fn roles_that_share_a_file_must_each_sign_it() {
    let mut repository = Repository::with_roles(BOTH, &["shared"]);
    let build = repository.delegate.clone();
    let qa = Key::new();
    let role = |key: &Key| key.signs(json!({"filename": "shared.json"}));
    *repository.body("targets") = json!({"keys": {&build.id: build.public, &qa.id: qa.public},
        "roles": {"build": role(&build), "qa": role(&qa)}, "delegations": [{"paths": ["*"], "roles": ["build", "qa"]}]});
    repository.offer("shared", "x", "one");
    repository.release(&[]);
    let watch = Watch::new(&repository);
    fails_with(Client::new(&watch).download("x", &[]), "required signatures");
    repository.files.put(
        "1.shared.json",
        envelope(&metadata("targets", 1, repository.bodies["shared"].clone()), &[build, qa]),
    );
    assert_eq!(Client::new(&watch).download("x", &[]).unwrap(), "one");
}

#[test]
fn a_cycle_is_left_and_a_bin_is_found_among_four_billion() {
    let bin = format!("bin-{}", &sha256("x")[..8]);
    let mut repository = Repository::with_roles(BOTH, &["a", "b", "bins", &bin]);
    let key = repository.delegate.clone();
    for (role, children) in [("targets", &["a", "bins"][..]), ("a", &["b"]), ("b", &["a"])] {
        let roles: Vec<_> =
            children.iter().map(|child| key.signs(json!({"name": child, "paths": ["*"]}))).collect();
        repository.body(role)["delegations"] = json!({"keys": key.ring(), "roles": roles});
    }
    repository.body("bins")["delegations"] = json!({"keys": key.ring(), "succinct_roles": key.signs(json!({"bit_length": 32, "name_prefix": "bin"}))});
    repository.offer(&bin, "x", "one");
    repository.release(&[]);
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    assert_eq!(Client::new(&watch).download("x", &[]).unwrap(), "one");
    let report = watch.signs();
    assert_eq!(
        (kinds(&report["warnings"]), &report["warning_count"]),
        (vec!["missing_role"; 100], &json!(u32::MAX))
    );
    assert!(watch.server.asked().len() < 20);
}

/// Repositories `a`, `b` and `c`, each behind a broken mirror and with its roles in `delegations/`.
fn mapped(offers: &str, mut map: Value) -> Watch {
    let home = Watch::new(&Repository::new(PLAIN));
    for (name, offer) in ["a", "b", "c"].into_iter().zip(offers.chars()) {
        let mut repository = Repository::new(if name == "a" { PLAIN } else { BOTH });
        if offer != '-' {
            repository.offer("app", "app/x", &offer.to_string());
        }
        repository.release(&[]);
        repository.files.put("delegations/1.app.json", repository.files.take("1.app.json"));
        let watch = Watch::new(&repository);
        map["repositories"][name] = json!([home.server.base.clone() + "/gone", watch.server.base]);
        run(&[&"client", &"--metadata-dir", &home.path().join("roots").join(name), &"init", &watch.root])
            .ok();
    }
    home.write("map.json", map.to_string());
    home
}

#[test]
fn a_map_has_thresholds_backtracking_and_mirrors() {
    let rules = |first: Value| json!([first, {"paths": ["*"], "repositories": ["c"]}]);
    let pair =
        |terminating: bool| json!({"paths": ["*x"], "repositories": ["a", "b"], "terminating": terminating});
    let cases = [
        ("ppq", json!({"mapping": rules(pair(true))}), Some("p"), false),
        ("pqq", json!({"mapping": rules(pair(false))}), None, true),
        ("p-q", json!({"mapping": rules(pair(false))}), Some("q"), true),
        ("--q", json!({"mapping": rules(pair(true))}), None, false),
        ("p-q", json!({"assignments": rules(pair(false))}), None, true),
        ("--q", json!({"assignments": rules(pair(false))}), Some("q"), false),
        (
            "pqq",
            json!({"mapping": [{"paths": ["*"], "repositories": ["a", "b", "c"], "threshold": 2}]}),
            Some("q"),
            true,
        ),
    ];
    for (offers, map, expected, warns) in cases {
        let home = mapped(offers, map);
        let output = Output::of(
            command(&[
                &"client",
                &"--metadata-dir=roots",
                &"--map=map.json",
                &"--target-name=app/x",
                &"--target-dir=out",
                &"download",
            ])
            .current_dir(home.path()),
        );
        assert_eq!(
            std::fs::read_to_string(home.path().join("out/app/x")).ok().as_deref(),
            expected,
            "{offers}: {output:?}"
        );
        assert_eq!(output.code, i32::from(expected.is_none()));
        let config =
            home.write("config.toml", "state = \"s\"\nmap = \"map.json\"\nroots = \"roots\"\ndeep = true\n");
        let reports = run(&[&"audit", &"--config", &config, &"--json"]).ok().json_lines();
        assert_eq!(kinds(&reports[1]["warnings"]), vec!["map_disagreement"; warns.into()], "{offers}");
    }
}

#[test]
fn a_succinct_bin_ends_the_search() {
    let mut repository = Repository::with_roles(BOTH, &["bins", "bin-0", "bin-1", "later"]);
    let key = repository.delegate.clone();
    let roles = ["bins", "later"].map(|name| key.signs(json!({"name": name, "paths": ["*"]})));
    repository.body("targets")["delegations"] = json!({"keys": key.ring(), "roles": roles});
    repository.offer("later", "x", "one");
    repository.release(&[]);
    let watch = Watch::new(&repository);
    assert_eq!(Client::new(&watch).download("x", &[]).unwrap(), "one");
    let bins = key.signs(json!({"bit_length": 1, "name_prefix": "bin"}));
    repository.body("bins")["delegations"] = json!({"keys": key.ring(), "succinct_roles": bins});
    repository.release(&[("bins", 2)]);
    fails_with(Client::new(&watch).download("x", &[]), "no trusted role lists");
}
