//! Which release the built-in client takes behind a quorum.

use std::{io::Write, path::Path, time::Duration};

use crate::support::*;

/// `app/x` is flawed in the first release, and fixed in the second. Gives the files as they were in between.
fn flawed_then_fixed(shape: Shape) -> (Repository, Value, Files) {
    let mut repository = Repository::new(shape);
    repository.offer("app", "app/x", "flawed");
    repository.release(&[("app", 2)]);
    let old = repository.files.frozen();
    repository.offer("app", "app/x", "fixed");
    let fixed = repository.release(&[("app", 3)]);
    (repository, fixed, old)
}

fn roll_back(repository: &mut Repository) -> Value {
    repository.offer("app", "app/x", "flawed");
    repository.release(&[("app", 2)])
}

/// What a fresh client finds, and its log.
fn look_up(watch: &Watch, server: &Server, auditors: &Path) -> (&'static str, String) {
    let client = Client::new(watch);
    let trusted = client.folder.path().join("trusted");
    let flags: Arguments = &[&"--auditors", &auditors, &"--target-name=app/x", &"--timeout=1h", &"lookup"];
    let output = Output::of(
        command(&[&"client", &"--metadata-dir", &trusted, &"--metadata-url", &server.url()]).args(flags),
    );
    let found = ["flawed", "fixed"].into_iter().find(|content| output.out.contains(&sha256(content)));
    (found.unwrap_or("nothing"), output.err)
}

fn hang(server: &Server) {
    server.answer("", |_| {
        std::thread::sleep(Duration::from_secs(3600));
        Ok(())
    });
}

#[test]
fn a_replay_a_rollback_and_an_outage_each_give_the_newest_release_and_a_warning() {
    for shape in [PLAIN, BOTH, TILED] {
        let (mut repository, fixed, old) = flawed_then_fixed(shape);
        let watch = Watch::new(&repository);
        let node = watch.start();
        node.signs(&fixed);
        let file = auditors_file(&watch, 1, &[pin(&node)]);
        assert_eq!(look_up(&watch, &watch.server, &file), ("fixed", String::new()));
        let hung = Server::new(&old);
        hang(&hung);
        node.refuses(&roll_back(&mut repository));
        for (server, warning) in [
            (&Server::new(&old), "serves version 1, which is older"),
            (&watch.server, "fell from version 3 to 2"),
            (&hung, "the repository's cannot be used"),
        ] {
            let (found, log) = look_up(&watch, server, &file);
            assert!(found == "fixed" && log.contains("WARN") && log.contains(warning), "{found}: {log}");
        }
    }
}

#[test]
fn an_export_that_lags_and_an_auditor_that_hangs_hold_up_no_install() {
    let (mut repository, _, _) = flawed_then_fixed(PLAIN);
    let watch = Watch::new(&repository);
    let export = watch.path().join("export");
    let watch = watch.with(&[&format!("--export=file://{}", export.display())]);
    let key = watch.signs()["key"]["keyval"]["public"].as_str().unwrap().to_owned();
    repository.release(&[("lib", 2)]);
    let hung = Server::new(&Files::default());
    hang(&hung);
    let exported = (format!("{}/v1/repositories/default", export.display()), key);
    let file = auditors_file(&watch, 1, &[(hung.base, Key::new().hex().into()), exported]);
    // It would not end if the wait applied.
    let flags: Arguments = &[&"--auditors", &file, &"--wait=1h"];
    assert_eq!(Client::new(&watch).download("app/x", flags).unwrap(), "fixed");
}

#[test]
fn the_wait_applies_where_the_files_of_the_signed_release_are_gone() {
    // The newer release overwrites the top-level role, or only one that a lookup needs.
    for changed in ["targets", "app"] {
        let (mut repository, fixed, _) = flawed_then_fixed(Shape { consistent: false, ..PLAIN });
        let watch = Watch::new(&repository);
        let node = watch.start();
        let old_snapshot = repository.files.text("snapshot.json");
        let (copy, pin_of_the_copy) = copy_of(&node, &[&fixed]);
        copy.files.put("timestamp.json", repository.files.text("timestamp.json"));
        copy.files.put("snapshot.json", old_snapshot);
        let newer = repository.release(&[(changed, 9)]);
        node.signs(&newer);
        let (later, _) = copy_of(&node, &[&newer]);
        // The auditor catches up only once the client has failed with the older release.
        let files = copy.files.clone();
        let overwritten = format!("{changed}.json");
        copy.intercept(move |request, _| {
            if request.name == overwritten {
                files.0.lock().unwrap().extend(later.files.0.lock().unwrap().clone());
            }
            None
        });
        let file = auditors_file(&watch, 1, &[pin_of_the_copy]);
        assert_eq!(look_up(&watch, &watch.server, &file).0, "fixed");
    }
}

#[test]
fn a_slow_repository_is_waited_for_where_the_auditors_lack_its_roots() {
    let (mut repository, _, _) = flawed_then_fixed(PLAIN);
    repository.rotate("timestamp");
    let release = repository.release(&[]);
    let watch = Watch::new(&repository);
    let node = watch.start();
    node.signs(&release);
    let file = auditors_file(&watch, 1, &[copy_of(&node, &[&release]).1]);
    let slow = Server::new(&repository.files);
    slow.intercept(|request, _| {
        std::thread::sleep(Duration::from_millis(if request.name == "2.root.json" { 2000 } else { 0 }));
        None
    });
    assert_eq!(look_up(&watch, &slow, &file).0, "fixed");
}

#[test]
fn a_proof_outranks_the_votes_of_auditors_that_began_late() {
    let (mut repository, fixed, _) = flawed_then_fixed(PLAIN);
    let watch = Watch::new(&repository);
    let export = watch.path().join("export");
    let watch = watch.with(&[&format!("--export=file://{}", export.display())]);
    let old = watch.start();
    old.signs(&fixed);
    let bad = roll_back(&mut repository);
    old.refuses(&bad);
    ["1.timestamp.json", "2.timestamp.json"].into_iter().for_each(|file| _ = repository.files.take(file));
    let late_watch = Watch::new(&repository);
    let late = late_watch.start();
    late.signs(&bad);
    let exported = export.join("v1/repositories/default");
    eventually(|| exported.join("evidence").join(digest(&bad)).exists().then_some(()));
    for url in [old.url(), exported.display().to_string()] {
        let (found, log) =
            look_up(&watch, &watch.server, &auditors_file(&watch, 1, &[pin(&late), (url, old.key())]));
        assert!(found == "fixed" && log.contains("a proof rules it out"), "{found}: {log}");
    }
}

#[test]
fn a_refusal_without_a_proof_that_holds_outranks_nothing() {
    let (repository, fixed, _) = flawed_then_fixed(PLAIN);
    let watch = Watch::new(&repository);
    let node = watch.start();
    node.signs(&fixed);
    // It is good evidence, about another repository.
    let (mut other, theirs) = signed(PLAIN);
    other.release(&[("app", 1)]);
    theirs.refuses("rollback");
    let mut evidence = theirs.start().wait_for("incidents/default-1/evidence", 200);
    evidence["offending"]["timestamp"] = repository.files.text("timestamp.json").into();
    let liar = Server::new(&Files::default());
    liar.files.put(&format!("evidence/{}", digest(&fixed)), evidence.to_string());
    liar.intercept(|request, stream| {
        request.name.starts_with("signatures/").then(|| final_reply(stream, 409, "", b"{}"))
    });
    let file = auditors_file(&watch, 1, &[(liar.base.clone(), Key::new().hex().into()), pin(&node)]);
    let (found, log) = look_up(&watch, &watch.server, &file);
    assert!(found == "fixed" && log.contains("has shown no proof"), "{found}: {log}");
    assert!(liar.asked().contains(&format!("evidence/{}", digest(&fixed))));
}

#[test]
fn the_proof_of_a_swap_rules_out_the_snapshot_and_not_the_timestamp() {
    let (mut repository, _, _) = flawed_then_fixed(PLAIN);
    repository.pins_snapshot = false;
    let release = repository.release(&[]);
    let watch = Watch::new(&repository);
    let old = watch.start();
    old.signs(&release);
    repository.versions.insert("app".into(), 2);
    repository.write_snapshot(json!({}));
    old.wait_for(&format!("evidence/{}", digest(&release)), 200);
    ["1.timestamp.json", "2.timestamp.json"].into_iter().for_each(|file| _ = repository.files.take(file));
    let late_watches = [(); 2].map(|()| Watch::new(&repository));
    let late = late_watches.each_ref().map(Watch::start);
    late.iter().for_each(|node| _ = node.signs(&release));
    let pins = [pin(&late[0]), pin(&late[1]), pin(&old)];
    assert_eq!(look_up(&watch, &watch.server, &auditors_file(&watch, 2, &pins)).0, "nothing");
    assert_eq!(look_up(&watch, &watch.server, &auditors_file(&watch, 1, &pins)).0, "fixed");
}

#[test]
fn the_evidence_about_a_private_repository_is_not_exported() {
    let (mut repository, watch) = signed(PLAIN);
    let bad = repository.release(&[("app", 1)]);
    let is_exported = |folder: &str, flags: Arguments| {
        let export = watch.path().join(folder);
        let flag = format!("--export=file://{}", export.display());
        Output::of(watch.command("audit", &[&flag]).args(flags)).exits(1, "rollback");
        export.join("v1/repositories/default/evidence").join(digest(&bad)).exists()
    };
    assert!(is_exported("public", &[]));
    assert!(!is_exported("private", &[&"--token-file", &watch.write("token", "secret")]));
}

#[test]
fn a_proof_holds_if_it_downloads_slowly_and_across_a_root_that_revokes_nothing() {
    let (mut repository, fixed, _) = flawed_then_fixed(PLAIN);
    let watch = Watch::new(&repository);
    let old = watch.start();
    old.signs(&fixed);
    let keys = vec![repository.keys["timestamp"][0].clone(), Key::new()];
    repository.timestamp_threshold = 2;
    repository.set_keys("timestamp", keys);
    let bad = roll_back(&mut repository);
    old.refuses(&bad);
    let late_watch = Watch::new(&repository);
    let late = late_watch.start();
    late.signs(&bad);
    let (export, pin_of_the_export) = copy_of(&old, &[&bad]);
    let evidence = export.files.text(&format!("evidence/{}", digest(&bad)));
    export.intercept(move |request, stream| {
        request.name.starts_with("evidence/").then(|| {
            write!(
                stream,
                "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
                evidence.len()
            )?;
            std::thread::sleep(Duration::from_secs(2));
            stream.write_all(evidence.as_bytes())
        })
    });
    let (found, log) =
        look_up(&watch, &watch.server, &auditors_file(&watch, 1, &[pin(&late), pin_of_the_export]));
    assert!(found == "nothing" && log.contains("a proof rules it out"), "{found}: {log}");
}
