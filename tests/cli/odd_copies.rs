//! What anyone can do to a file that no hash binds: add to what is not signed, or answer with a sibling's.

use crate::support::*;

const JUNKS: [fn(&str) -> String; 5] = [
    |text| text.replacen("\"signatures\": [", "\"signatures\": [7,", 1),
    |text| text.replacen("\"signatures\": [", r#""signatures": [{"keyid": "a", "sig": "z"},"#, 1),
    |text| text.replacen('{', r#"{"x": 1,"#, 1),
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
    assert!(signatures.iter().all(|it| const_hex::decode(it["sig"].as_str().unwrap()).is_ok()));
}

#[test]
fn junk_is_never_served_and_an_ordinary_copy_is_served_as_it_is() {
    for junk in JUNKS {
        let mut repository = as_sigstores();
        repository.rotate("targets");
        repository.release(&[]);
        let (watch, honest) = (Watch::new(&repository).with(&[&"--deep"]), repository.files.frozen());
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
    let (watch, honest) = (Watch::new(&repository), repository.files.text("1.snapshot.json"));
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
    let (app, lib) = (repository.files.text("1.app.json"), repository.files.text("1.lib.json"));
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
