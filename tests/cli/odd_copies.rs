//! What anyone can do to a file that no hash binds: add to what is not signed, or answer with a sibling's.

use crate::support::*;

const JUNKS: [fn(&str) -> String; 6] = [
    |text| text.replacen("\"signatures\": [", "\"signatures\": [7,", 1),
    |text| text.replacen("\"signatures\": [", r#""signatures": [{"keyid": "a", "sig": "z"},"#, 1),
    |text| text.replacen('{', r#"{"x": 1,"#, 1),
    |text| text.replacen("\"signatures\": [", r#""signatures": [{"keyid": "zz", "sig": "00"},"#, 1),
    |text| text.to_owned() + &" ".repeat(100_000),
    |text| {
        let useless =
            String::from_iter((0..20_000).map(|keyid| format!(r#"{{"keyid": "{keyid}", "sig": "00"}},"#)));
        text.replacen("\"signatures\": [", &format!("\"signatures\": [{useless}"), 1)
    },
];

fn as_sigstores() -> Repository {
    let mut repository = Repository::new(PLAIN);
    repository.pins_snapshot = false;
    repository
}

#[track_caller]
fn is_a_clean_form(served: &str, honest: &str) {
    let [served_json, honest] = [served, honest].map(|text| serde_json::from_str::<Value>(text).unwrap());
    let signatures = served_json["signatures"].as_array().unwrap();
    assert!(served.len() < 20_000 && served_json.as_object().unwrap().len() == 2);
    assert_eq!(served_json["signed"], honest["signed"]);
    assert!(honest["signatures"].as_array().unwrap().iter().all(|it| signatures.contains(it)));
    let is_hex = |text: &Value| const_hex::decode(text.as_str().unwrap()).is_ok();
    assert!(signatures.iter().all(|it| is_hex(&it["sig"]) && is_hex(&it["keyid"])));
}

#[test]
fn junk_is_never_served_and_an_ordinary_copy_is_served_as_it_is() {
    for junk in JUNKS {
        let mut repository = as_sigstores();
        repository.rotate("targets");
        repository.release(&[]);
        let watch = Watch::new(&repository).with(&[&"--deep"]);
        let honest = repository.files.frozen();
        let names = ["2.root.json", "1.snapshot.json", "1.app.json"];
        names.iter().for_each(|name| repository.files.put(name, junk(&honest.text(name))));
        watch.signs();
        let node = watch.start();
        let served = |name: &str| node.get(&format!("metadata/{name}")).body;
        names.iter().for_each(|name| is_a_clean_form(&served(name), &honest.text(name)));
        ["1.root.json", "1.lib.json"].iter().for_each(|name| assert_eq!(served(name), honest.text(name)));
    }
}

#[test]
fn a_cleaned_snapshot_gives_way_to_an_ordinary_copy_and_to_nothing_else() {
    let mut repository = as_sigstores();
    repository.release(&[]);
    let watch = Watch::new(&repository);
    let honest = repository.files.text("1.snapshot.json");
    let served_after = |shown: String| {
        repository.files.put("1.snapshot.json", shown);
        watch.signs();
        watch.start().get("metadata/1.snapshot.json").body
    };
    let mut another = serde_json::from_str::<Value>(&honest).unwrap()["signed"].take();
    another["nonce"] = 1.into();
    let cleaned = served_after(JUNKS[0](&honest));
    assert_eq!(served_after(envelope(&another, &repository.keys["snapshot"])), cleaned);
    assert_eq!(served_after(honest.clone()), honest);
    assert_eq!(served_after(JUNKS[0](&honest)), honest);
}

#[test]
fn a_cleaned_file_keeps_its_signed_length_and_fits_what_clients_read() {
    let mut repository = as_sigstores();
    repository.body("lib")["custom"] = "x".repeat(2_000_000).into();
    repository.prepare(&[]);
    let app = repository.files.text("1.app.json");
    let lib = repository.files.text("1.lib.json");
    let odd = JUNKS[0](&app);
    repository.extras.insert("app".into(), json!({"length": odd.len()}));
    repository.release(&[]);
    repository.files.put("1.app.json", odd.clone());
    repository.files.put("1.lib.json", lib + &" ".repeat(3_100_000));
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    watch.signs();
    let node = watch.start();
    let served = node.get("metadata/1.app.json").body;
    is_a_clean_form(&served, &app);
    assert_eq!(served.len(), odd.len());
    assert!((2_000_000..5_000_000).contains(&node.get("metadata/1.lib.json").body.len()));
}

/// An auditor that has stored what `first` gives for version 2 of `app`. The repository has its own again.
fn misled(first: impl Fn(&Repository) -> String) -> (Repository, Watch) {
    let mut repository = as_sigstores();
    repository.offer("app", "app/x", "mended");
    repository.offer("lib", "lib/x", "other");
    repository.release(&[("app", 2), ("lib", 2)]);
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    let honest = repository.files.text("2.app.json");
    repository.files.put("2.app.json", first(&repository));
    watch.signs();
    repository.files.put("2.app.json", honest);
    (repository, watch)
}

fn signed_as_app(repository: &Repository, path: &str) -> String {
    let targets = json!({path: {"length": 6, "hashes": {"sha256": sha256("flawed")}}});
    envelope(&metadata("targets", 2, json!({"targets": targets})), std::slice::from_ref(&repository.delegate))
}

fn warns_of_a_rewrite(node: &Node) {
    eventually(|| (kinds(&node.polls()["warnings"]) == ["role_rewritten"]).then_some(()));
}

#[test]
fn a_siblings_file_is_found_out_and_replaced() {
    let (mut repository, watch) = misled(|repository| repository.files.text("2.lib.json"));
    let node = watch.start();
    warns_of_a_rewrite(&node);
    assert_eq!(node.get("metadata/2.app.json").body, repository.files.text("2.app.json"));
    drop(node);
    let node = watch.start();
    warns_of_a_rewrite(&node);
    node.serves(&repository.release(&[("app", 3)]));
    assert_eq!(node.polls()["warning_count"], 0);
}

#[test]
fn a_second_body_by_the_roles_own_key_is_a_warning_and_is_not_served() {
    let (repository, watch) = misled(|repository| repository.files.text("2.app.json"));
    let audited = repository.files.text("2.app.json");
    repository.files.put("2.app.json", signed_as_app(&repository, "app/x"));
    let node = watch.start();
    warns_of_a_rewrite(&node);
    assert_eq!(node.get("metadata/2.app.json").body, audited);
}

#[test]
fn a_replay_of_the_old_epochs_file_is_found_out_and_replaced() {
    for is_late in [false, true] {
        let (mut repository, watch) = misled(|repository| signed_as_app(repository, "app/x"));
        repository.rotate("timestamp");
        repository.release(&[]);
        let honest = repository.files.text("2.app.json");
        if is_late {
            repository.files.take("2.app.json");
            watch.signs();
        }
        repository.files.put("2.app.json", signed_as_app(&repository, "app/x"));
        watch.signs();
        repository.files.put("2.app.json", honest.clone());
        let node = watch.start();
        warns_of_a_rewrite(&node);
        assert_eq!(node.get("metadata/2.app.json").body, honest);
    }
}

#[test]
fn one_wrong_answer_at_the_second_read_after_a_rotation_does_not_last() {
    for sibling in ["2.lib.json", "empty"] {
        let (mut repository, watch) = misled(|repository| repository.files.text("2.app.json"));
        repository.rotate("timestamp");
        repository.release(&[]);
        watch.signs();
        let empty = envelope(
            &metadata("targets", 2, json!({"targets": {}})),
            std::slice::from_ref(&repository.delegate),
        );
        let wrong = std::sync::Mutex::new(Some(repository.files.get(sibling).unwrap_or(empty.into())));
        watch.server.intercept(move |request, stream| {
            let body = wrong.lock().unwrap().take_if(|_| request.name == "2.app.json")?;
            Some(final_reply(stream, 200, "", &body))
        });
        let node = watch.start();
        warns_of_a_rewrite(&node);
        eventually(|| {
            (node.get("metadata/2.app.json").body == repository.files.text("2.app.json")).then_some(())
        });
    }
}

#[test]
fn a_cleaned_role_gives_way_and_each_file_is_read_again_only_once() {
    let (repository, watch) = misled(|repository| JUNKS[0](&repository.files.text("2.app.json")));
    watch.server.requests();
    let node = watch.start();
    eventually(|| {
        (node.get("metadata/2.app.json").body == repository.files.text("2.app.json")).then_some(())
    });
    node.polls();
    drop(node);
    let node = watch.start();
    (0..4).for_each(|_| assert_eq!(node.polls()["warning_count"], 0));
    let reads = Vec::from_iter(watch.server.requests().into_iter().filter(|it| it.name == "2.lib.json"));
    assert!(matches!(&reads[..], [only] if only.head.contains("cache-control: no-cache")));
}

#[test]
fn a_forgery_at_the_second_read_changes_nothing() {
    let (repository, watch) = misled(|repository| repository.files.text("2.app.json"));
    let audited = repository.files.text("2.app.json");
    repository.files.put("2.app.json", audited.replace("app/x", "app/y"));
    watch.server.requests();
    let node = watch.start();
    eventually(|| watch.server.asked().contains(&"2.app.json".into()).then_some(()));
    assert_eq!((&node.polls()["warning_count"], node.get("metadata/2.app.json").body), (&json!(0), audited));
}
