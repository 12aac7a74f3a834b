//! The crate `tuf-auditor-client`, as a package manager would embed it.

use std::sync::Arc;

use tuf_auditor_client::{Auditors, Client, ErrorKind, Lookup, Options};

use crate::support::*;

fn options(watch: &Watch) -> Options {
    Options::new(watch.path().join("trusted"))
        .with_trusted_root(std::fs::read(&watch.root).unwrap())
        .with_metadata_url(watch.server.url())
        .with_targets_url(format!("{}/targets", watch.server.base))
}

async fn install(
    client: &Client,
    path: &str,
    folder: std::path::PathBuf,
) -> Result<Option<String>, ErrorKind> {
    let Lookup::Found(target) = client.lookup(path).await.map_err(|error| error.kind())? else {
        return Ok(None);
    };
    let file = client.download(&target, folder).await.map_err(|error| error.kind())?;
    Ok(Some(std::fs::read_to_string(file).unwrap()))
}

#[tokio::test(flavor = "multi_thread")]
async fn tasks_share_a_client_that_takes_only_what_the_quorum_has_signed() {
    let mut repository = Repository::new(BOTH);
    (0..20).for_each(|number| repository.offer("app", &format!("app/{number}"), &format!("build {number}")));
    let good = repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    let node = watch.start();
    node.signs(&good);
    let auditors = Auditors::from_file(auditors_file(&watch, 1, &[pin(&node)])).unwrap();
    let auditors = auditors.with_wait(std::time::Duration::from_secs(1));
    let opening = tokio::spawn(Client::open(options(&watch).with_auditors(auditors)));
    let client = Arc::new(opening.await.unwrap().unwrap());
    let refresh = || {
        let client = client.clone();
        tokio::spawn(async move { client.refresh().await })
    };
    refresh().await.unwrap().unwrap();
    let installs = Vec::from_iter((0..=20).map(|number| {
        let client = client.clone();
        let folder = watch.path().join("out");
        tokio::spawn(async move { install(&client, &format!("app/{number}"), folder).await })
    }));
    for (number, installed) in installs.into_iter().enumerate() {
        assert_eq!(installed.await.unwrap(), Ok((number < 20).then(|| format!("build {number}"))));
    }

    node.refuses(&repository.release(&[("app", 2)]));
    refresh().await.unwrap().unwrap();
    assert_eq!(install(&client, "app/1", watch.path().join("out")).await, Ok(Some("build 1".into())));
    drop(node);
    assert!(refresh().await.unwrap().unwrap_err().to_string().contains("the quorum is not met"));
    // It does not fall back on the refresh before.
    assert_eq!(install(&client, "app/1", watch.path().join("out")).await, Err(ErrorKind::Unverifiable));
}

#[tokio::test]
async fn the_shipped_root_gives_way_to_a_newer_one_and_errors_say_whose_fault_they_are() {
    let mut repository = Repository::new(PLAIN);
    repository.rotate("timestamp");
    repository.offer("app", "app/x", "one");
    repository.release(&[]);
    let watch = Watch::new(&repository);
    Client::open(options(&watch)).await.unwrap().refresh().await.unwrap();
    repository.files.take("2.root.json");
    let client = Client::open(options(&watch)).await.unwrap();
    let out = watch.path().join("out");
    repository
        .files
        .0
        .lock()
        .unwrap()
        .iter_mut()
        .filter(|(name, _)| name.starts_with("targets/"))
        .for_each(|(_, bytes)| *bytes = b"two".into());
    assert_eq!(install(&client, "app/x", out.clone()).await, Err(ErrorKind::Unverifiable));
    assert!(matches!(client.lookup("app/x").await, Ok(Lookup::Found(_))));
    assert_eq!(std::fs::read_dir(out).unwrap().count(), 0);
    watch.server.fail("", 500);
    assert_eq!(client.refresh().await.unwrap_err().kind(), ErrorKind::Unreachable);

    let without_a_root = Options::new(watch.path().join("empty")).with_metadata_url(watch.server.url());
    assert_eq!(Client::open(without_a_root).await.unwrap_err().kind(), ErrorKind::Local);
    let another = Repository::new(PLAIN).files.text("1.root.json");
    let seeded = |root: &[u8]| {
        Client::open(Options::new(watch.path().join("other")).with_metadata_url(".").with_trusted_root(root))
    };
    drop(seeded(&std::fs::read(&watch.root).unwrap()).await.unwrap());
    assert!(
        seeded(another.as_bytes()).await.unwrap_err().to_string().contains("already trusts root version 1")
    );
}
