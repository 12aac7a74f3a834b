//! Keys and histories: losing, damaging, saving and rotating them.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use crate::support::*;

fn folder(watch: &Watch) -> PathBuf {
    watch.state.join("repositories/default")
}

#[test]
fn a_damaged_history_never_starts_again_under_its_key() {
    type Damage = fn(&Path, &[u8]);
    let cases: [(Damage, &str); 7] = [
        (|it, _| fs::remove_dir_all(it.join("history-0")).unwrap(), "is damaged"),
        (|it, _| fs::write(it.join("history-0/db"), "").unwrap(), "is damaged"),
        (|it, _| fs::write(it.join("history-0/db"), vec![0x5a; 600_000]).unwrap(), "is damaged"),
        (|it, earlier| fs::write(it.join("history-0/db"), earlier).unwrap(), "is damaged"),
        (|it, _| fs::remove_file(it.join("seal.json")).unwrap(), "seal.json is gone"),
        (|it, _| fs::write(it.join("seal.json"), r#"{"format": 4}"#).unwrap(), "upgrade tuf-auditor"),
        (|it, _| fs::remove_file(it.join("key.pem")).unwrap(), "give that key with --key"),
    ];
    for (damage, message) in cases {
        let (mut repository, watch) = signed_by(Watch::on_disk, BOTH);
        let earlier = fs::read(folder(&watch).join("history-0/db")).unwrap();
        repository.release(&[("app", 9)]);
        watch.signs();
        damage(&folder(&watch), &earlier);
        repository.files.take("2.timestamp.json");
        repository.release(&[("app", 3)]);
        for _ in 0..2 {
            watch.try_audit(&[&"--new-history"]).exits(2, message);
        }
    }
}

#[test]
fn flipped_bytes_never_get_a_rollback_signed() {
    let mut random = fastrand::Rng::with_seed(first_seed());
    for _ in 0..20 {
        let (mut repository, watch) = signed_by(Watch::on_disk, LISTING_ONLY);
        repository.release(&[("app", 9)]);
        watch.signs();
        let database = folder(&watch).join("history-0/db");
        let mut bytes = fs::read(&database).unwrap();
        let used = bytes.iter().rposition(|&byte| byte != 0).unwrap();
        bytes[random.usize(..used)] ^= 0xff;
        fs::write(&database, bytes).unwrap();
        repository.files.take("2.timestamp.json");
        repository.release(&[("app", 3)]);
        let output = watch.try_audit(&[]);
        assert!(output.code == 1 || (output.code == 2 && output.err.contains("history in")), "{output:#?}");
    }
}

#[test]
fn a_key_without_its_history_needs_consent() {
    let (_, watch) = signed(PLAIN);
    let key = watch.path().join("outside.pem");
    let shown = run(&[&"key", &"generate", &key]).ok().out;
    assert_eq!(
        (run(&[&"key", &"show", &key]).out, key.metadata().unwrap().permissions().mode() & 0o777),
        (shown, 0o600)
    );
    run(&[&"key", &"generate", &key]).exits(2, "never overwritten");
    watch.try_audit(&[&"--name=second", &"--key", &key]).exits(2, "--new-history");
    assert_eq!(watch.try_audit(&[&"--name=second", &"--key", &key, &"--new-history"]).ok().err, "");
    watch
        .try_audit(&[&"--name=third", &"--key", &key, &"--new-history"])
        .exits(2, "also the key of repository second");
    fs::set_permissions(&key, PermissionsExt::from_mode(0o644)).unwrap();
    watch.try_audit(&[&"--name=second", &"--key", &key]).exits(0, "chmod 600");
}

#[test]
fn history_and_log_carry_across_a_new_auditor_key() {
    let (mut repository, watch) = signed_by(Watch::on_disk, PLAIN);
    let saved = watch.path().join("checkpoint.json");
    let node = watch.start();
    let old_key = node.key();
    run(&[&"log", &"verify", &node.url(), &"--key", &old_key, &"--save", &saved]).ok();
    drop(node);

    let new = Key::new();
    let key_file = new.save(watch.path());
    let mut watch = watch.with(&[&"--key", &key_file]);
    assert_eq!(watch.signs()["key"], new.public);
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
    let node = watch.start();
    run(&[&"log", &"verify", &node.url(), &"--key", &new.hex(), &"--checkpoint", &saved])
        .exits(0, "2 attestations");
    run(&[&"log", &"verify", &node.url(), &"--key", &old_key]).exits(1, "not signed by the key");
    drop(node);
    watch.flags.clear();
    watch.try_audit(&[]).exits(2, "was replaced");
}

#[test]
fn a_backup_of_a_running_node_restores_whole_and_never_over_a_history() {
    let (mut repository, watch) = signed(PLAIN);
    let node = watch.start();
    let good = repository.release(&[("app", 4)]);
    let signature = node.signs(&good);
    node.refuses(&repository.release(&[("app", 1)]));
    let backup = watch.path().join("backup");
    watch.admin(&[&"backup", &backup]).ok();
    watch.admin(&[&"backup", &watch.root]).exits(2, "is not a backup");
    let bytes = fs::read(&backup).unwrap();
    let old_key = node.key();
    let evidence = node.get("incidents/default-1/evidence").body;
    assert!(!String::from_utf8_lossy(&bytes).contains("PRIVATE KEY"));
    drop(node);
    watch.admin(&[&"restore", &backup]).exits(2, "never overwritten");

    let fresh = Watch::on_disk(&repository);
    let mut flipped = bytes.clone();
    flipped[bytes.len() - 60] ^= 1;
    let newer = [b"tuf-auditor backup format 4\n", &bytes[28..]].concat();
    for (bad, message) in [
        (&flipped[..], "checksum"),
        (&bytes[..bytes.len() / 2], "cut short"),
        (&newer, "upgrade"),
        (b"{}", "not a"),
    ] {
        fresh.admin(&[&"restore", &fresh.write("bad", bad)]).exits(2, message);
        assert!(!folder(&fresh).exists());
    }
    fresh.admin(&[&"restore", &backup, &"--keep-key"]).ok();
    let node = fresh.start();
    assert_eq!((node.signs(&good), node.get("incidents/default-1/evidence").body), (signature, evidence));
    assert_ne!(node.key(), old_key);
    node.refuses(&repository.release(&[("app", 3)]));
}

#[test]
fn what_a_crash_leaves_behind_is_cleared() {
    let (mut repository, watch) = signed_by(Watch::on_disk, PLAIN);
    let index = folder(&watch).join("history-0/snap.FFFF.generating");
    let copy = folder(&watch).join("history-1");
    fs::write(&index, "").unwrap();
    fs::create_dir(&copy).unwrap();
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
    assert!(!index.exists() && !copy.exists());
}

#[test]
fn freed_space_goes_back_to_the_disk_and_nothing_else_does() {
    let (mut repository, watch) = signed_by(Watch::on_disk, LISTING_ONLY);
    let node = watch.start();
    node.refuses(&repository.release(&[("app", 2)]));
    let evidence = node.get("incidents/default-1/evidence").body;
    let mut signatures = Vec::new();
    for version in 4..34 {
        repository.change_ballast(1_000_000);
        let release = repository.release(&[("app", version)]);
        signatures.push((node.signs(&release), release));
    }
    eventually(|| (node.metric("store_bytes", "") < 5e6).then_some(()));
    for database in ["history-0", "history-1"].map(|name| folder(&watch).join(name)) {
        // sled ignores a stray file here, but counts it in its size.
        fs::File::create(database.join("blobs/ballast")).unwrap().set_len(1 << 30).unwrap();
        eventually(|| (!database.exists()).then_some(()));
    }
    drop(node);

    let node = watch.start();
    assert!(signatures.iter().all(|(signature, release)| node.signs(release) == *signature));
    assert_eq!(node.get("incidents/default-1/evidence").body, evidence);
    node.refuses(&repository.release(&[("app", 32)]));
}

#[test]
fn a_damaged_history_hides_no_other_and_replaces_no_backup() {
    let (mut repository, watch) = signed_by(Watch::on_disk, PLAIN);
    let backup = watch.path().join("backup");
    watch.try_audit(&[&"--name=broken"]).ok();
    watch.admin(&[&"backup", &backup]).ok();
    let whole = fs::read(&backup).unwrap();
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
    fs::remove_file(watch.state.join("repositories/broken/seal.json")).unwrap();
    watch.admin(&[&"status"]).exits(2, "broken is damaged").exits(2, "default: VIOLATION");
    watch.admin(&[&"incidents", &"list"]).exits(2, "broken is damaged").exits(2, "default-1");
    watch.admin(&[&"backup", &backup]).exits(2, "broken is damaged");
    assert_eq!(fs::read(&backup).unwrap(), whole);
}

#[test]
fn a_damaged_page_file_is_neither_trusted_nor_backed_up() {
    type Damage = fn(&Path, &[u8]);
    let cases: [Damage; 4] = [
        |it, _| fs::remove_file(it).unwrap(),
        |it, _| fs::write(it, "").unwrap(),
        |it, _| fs::write(it, vec![0; fs::read(it).unwrap().len()]).unwrap(),
        |it, earlier| fs::write(it, [earlier, earlier].concat()).unwrap(),
    ];
    for damage in cases {
        let mut repository = Repository::new(LISTING_ONLY);
        repository.change_ballast(60_000);
        repository.release(&[("app", 3)]);
        let watch = Watch::on_disk(&repository);
        watch.signs();
        let file = folder(&watch).join("pages");
        let earlier = fs::read(folder(&watch).join("pages")).unwrap();
        repository.release(&[("app", 9)]);
        watch.signs();
        damage(&file, &earlier);
        repository.release(&[("app", 3)]);
        watch.try_audit(&[]).exits(2, "is damaged");
        watch.admin(&[&"backup", &watch.path().join("backup")]).exits(2, "is damaged");
    }
}
