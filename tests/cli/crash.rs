//! SIGKILL at random moments of starting, polling, committing, sweeping and compacting.

use std::{collections::BTreeMap, process::Stdio, time::Duration};

use crate::support::*;

#[test]
fn no_served_signature_is_lost_and_no_rollback_against_one_is_signed() {
    let rounds = std::env::var("CRASH_ROUNDS").map_or(36, |count| count.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(first_seed());
    let mut repository = Repository::new(LISTING_ONLY);
    repository.add_bulk(2100);
    let watch = Watch::new(&repository);
    let mut served = BTreeMap::new();
    let mut rollbacks = Vec::new();
    let mut floor = 0;
    let mut version = 1;
    let start = || Node::start(watch.command("run", &[&"--interval=1ms"]), watch.path());
    let mut longest_wait = Duration::from_millis(20);

    for round in 0..rounds {
        let mut starting =
            watch.command("run", &[&"--listen=127.0.0.1:0"]).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_micros(random.u64(..60_000)));
        starting.kill().unwrap();
        starting.wait().unwrap();

        // The thief moves first, before the restarted node has seen anything new.
        let rollback = (floor > 1).then(|| repository.release(&[("app", floor - 1)]));
        let node = start();
        for (digest, answer) in served.iter().skip(random.usize(..=served.len())).take(5) {
            assert_eq!(&node.wait_for(&format!("signatures/{digest}"), 200), answer, "round {round}");
        }
        if let Some(rollback) = rollback {
            let path = format!("signatures/{}", digest(&rollback));
            assert_eq!(
                eventually(|| Some(node.get(&path).status).filter(|&status| status != 404)),
                409,
                "round {round}"
            );
            rollbacks.push(digest(&rollback));
        }

        // New ballast replaces pages, so that there is something to free.
        version += 1;
        repository.change_ballast(300_000);
        // Old listings would fill the memory over a long run.
        repository.files.0.lock().unwrap().retain(|name, _| !name.ends_with(".jsonl"));
        let release = repository.release(&[("app", version), (&format!("bulk-{round}"), 1)]);
        // The wait grows when the kill came before the signature and shrinks when it came after.
        std::thread::sleep(longest_wait.mul_f64(random.f64()));
        let answer = node.get(&format!("signatures/{}", digest(&release)));
        drop(node);
        longest_wait = longest_wait.mul_f64(if answer.status == 200 { 0.8 } else { 1.3 });
        if answer.status == 200 {
            served.insert(digest(&release), serde_json::from_str::<Value>(&answer.body).unwrap());
            floor = version;
        }
    }

    let node = start();
    let last = node.signs(&repository.release(&[]))["attestation"]["signed"]["sequence"].clone();
    eventually(|| (node.wait_for("checkpoint", 200)["signed"]["sequence"] == last).then_some(()));
    run(&[&"log", &"verify", &node.url(), &"--key", &node.key()]).ok();
    for answer in served.values() {
        assert_eq!(
            node.wait_for(&format!("attestations/{}", answer["attestation"]["signed"]["sequence"]), 200),
            answer["attestation"]
        );
    }
    assert!(rollbacks.iter().all(|digest| node.get(&format!("signatures/{digest}")).status == 409));
    println!(
        "{rounds} rounds: {} killed after a signature was served, {} rollbacks refused",
        served.len(),
        rollbacks.len()
    );
    assert!(!served.is_empty() && served.len() < rounds && !rollbacks.is_empty());
}
