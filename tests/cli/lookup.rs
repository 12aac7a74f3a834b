//! `client lookup`, as a program in another language would call it.

use crate::support::*;

fn look_up(client: &Client, watch: &Watch, paths: &[&str]) -> Output {
    let trusted = client.folder.path().join("trusted");
    let mut command =
        command(&[&"client", &"--metadata-dir", &trusted, &"--metadata-url", &watch.server.url()]);
    Output::of(command.args(paths.iter().flat_map(|path| ["--target-name", path])).arg("lookup"))
}

#[test]
fn a_target_is_found_or_proved_absent_and_never_downloaded() {
    for shape in [PLAIN, LISTED] {
        let mut repository = Repository::new(shape);
        repository.offer("app", "app/x", "one");
        repository.offer("lib", "lib/y", "other");
        repository.body("app")["targets"]["app/x"]["custom"] = json!({"notes": "a\nb", "size": u64::MAX});
        repository.release(&[]);
        let watch = Watch::new(&repository);
        let client = Client::new(&watch);
        let lines = [
            json!({"path": "app/x", "length": 3, "hashes": {"sha256": sha256("one")},
                "custom": {"notes": "a\nb", "size": u64::MAX}, "role": "app"}),
            json!({"path": "lib/y", "length": 5, "hashes": {"sha256": sha256("other")}, "custom": null, "role": "lib"}),
        ];
        assert_eq!(look_up(&client, &watch, &["app/x", "lib/y"]).ok().json_lines(), lines);
        let partly = look_up(&client, &watch, &["app/x", "app/none", "lib/y"]).exits(4, "\"app/none\"");
        assert_eq!(partly.json_lines(), lines);
        assert!(watch.server.asked().iter().all(|name| name.ends_with(".json")));
        look_up(&client, &watch, &[]).exits(1, "lookup needs --target-name");
    }
}

#[test]
fn a_role_that_is_withheld_proves_nothing_absent() {
    let (repository, watch) = signed(PLAIN);
    repository.files.take("3.app.json");
    look_up(&Client::new(&watch), &watch, &["lib/none", "app/x"]).exits(1, "3.app.json");
}
