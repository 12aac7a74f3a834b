//! The rest of a node's poll: it asks the other auditor, makes a deep audit, and chooses.

use tuf_auditor_core::{
    audit::{Attestation, Checkpoint, Verdict},
    digest::Digest,
    quorum::{Candidate, Question, Recency, Tally, Testimony},
    round::{Memory, Poll, Round},
    serving::Release,
    tuf::KeySet,
};

use super::{
    documents::Names,
    machine::{LONG_AGO, NOW},
    memory::Store,
    network::{Network, Served},
    repository::Repository,
    signing::{OTHER_AUDITOR, real_root, real_timestamp, signers_in, snapshot_digest},
    worlds::Replays,
};

pub fn serve_clients(store: &mut Store, network: &Network, poll: &Poll) {
    let Some(plan) = store.node().map(|node| node.plan) else {
        return;
    };
    let current = poll.signed().map(|it| it.digest());
    if let Some(shown) = poll.signed() {
        store.commit(|node, root| node.see_again(root, shown));
    }

    let mut their_root = None;
    if plan.quorum.is_some() && network.delivers() {
        let version = *their_root.insert(network.repository.last_root().version);
        network.wire.borrow_mut().served.push(Served::CheckpointWithRoot(version));
        if version > store.root().version {
            Round::take_new_roots(network, store).unwrap();
        }
    }
    let signatures =
        Vec::from_iter(lacking(store).iter().filter_map(|release| ask_about(release, store, network)));
    store.commit(|node, root| {
        their_root.into_iter().for_each(|version| node.hear_of_a_root(root, version));
        for (digest, root_in_the_testimony) in signatures {
            let signed = node.signed[&digest];
            let timestamp = real_timestamp(signed.timestamp, network.repository.root(signed.root)).unwrap();
            node.get_the_other_auditors_signature(root, &timestamp);
            node.quorums_root = node.quorums_root.max(root_in_the_testimony);
        }
        node.end_a_step(root, current);
    });

    let node = store.node().unwrap();
    let last_passed = store.judge().history.last_passed;
    let newest = node.machine.serving.newest().filter(|it| current.is_some() || it.roles.is_none());
    let due =
        last_passed.filter(|last| plan.deep && newest.is_some_and(|it| it.timestamp_sha256 == last.digest));
    if let Some(last) = due {
        let release = node.signed[&last.digest];
        let download = || {
            let file = release.role_file(network.repository)?;
            network.delivers().then(|| network.wire.borrow_mut().served.push(Served::Role(file)))?;
            Some(file)
        };
        store.commit(|node, root| node.audit_deeply(root, release, last.epoch, download));
        store.commit(|node, root| node.end_a_step(root, current));
    }
}

fn lacking(store: &Store) -> Vec<Release> {
    let node = store.node().unwrap();
    let serving = &node.machine.serving;
    let lacks_something = |release: &&Release| {
        let lacks_a_co_auditor =
            store.root().auditors == 2 && !signers_in(&release.timestamp).contains(&OTHER_AUDITOR);
        lacks_a_co_auditor || !serving.has_the_quorum(release, node.plan.quorum())
    };
    serving.candidates().iter().filter(lacks_something).cloned().collect()
}

/// Some if the other auditor's signature arrives and counts, with the root that its checkpoint names.
fn ask_about(release: &Release, store: &Store, network: &Network) -> Option<(Digest, u8)> {
    let node = store.node().unwrap();
    let repository = network.repository;
    let digest = release.timestamp_sha256;
    let place = node.signed[&digest].timestamp.release.filter(|_| network.delivers())?;
    let Some(replays) = node.plan.quorum else {
        network.wire.borrow_mut().served.push(Served::Signature { release: place, is_replayed: false });
        return Some((digest, 0));
    };
    let is_replayed = !network.delivers();
    let testimony = testimony(repository, place, digest, is_replayed.then_some(replays));
    let their_root = testimony.checkpoint.root_version? as u8;
    let root = &real_root(store.root());
    let auditors = KeySet::new();
    let mut tally = Tally::new(Question {
        quorum: node.plan.quorum()?,
        recency: Recency::default(),
        root: Some(root),
        auditors: &auditors,
        needs_the_threshold: false,
    });
    let signed = node.signed[&digest];
    let timestamp = (**real_timestamp(signed.timestamp, repository.root(signed.root))?).clone();
    tally.add(Candidate { timestamp, snapshot: release.snapshot_sha256 });
    tally.record_a_signature(0, 0, (String::new(), testimony), NOW).ok()?;
    tally.choice()?;
    network.wire.borrow_mut().served.push(Served::Signature { release: place, is_replayed });
    Some((digest, their_root))
}

/// The other auditor has followed the whole honest history. A `replay` is what it said just after that release.
fn testimony(
    repository: &Repository,
    place: u8,
    timestamp_sha256: Digest,
    replay: Option<Replays>,
) -> Testimony {
    let entry = |place: u8| {
        let release = repository.releases[usize::from(place)];
        Attestation {
            repository: String::new(),
            sequence: u64::from(place) + 1,
            previous: place.checked_sub(1).map(|before| Digest::of([before])),
            previous_key: None,
            epoch: 1,
            root_version: Some(release.root.into()),
            timestamp_version: release.timestamp.version.into(),
            timestamp_sha256,
            merkle_root: None,
            snapshot_sha256: (release.timestamp.snapshot != Names::NoSnapshot)
                .then(|| snapshot_digest(release.snapshot)),
            leaves: 0,
            history_from: 1,
            skipped: 0,
            known_since: None,
            issued_at: NOW,
        }
    };
    let (last, root) = match replay {
        Some(_) => (place, repository.releases[usize::from(place)].root),
        None => (repository.releases.len() as u8 - 1, repository.last_root().version),
    };
    let checkpoint = Checkpoint {
        repository: String::new(),
        sequence: u64::from(last) + 1,
        attestation_sha256: Some(Digest::of([last])),
        previous_key: None,
        root_version: Some(root.into()),
        given_root_version: None,
        last_ok: None,
        newer_since: None,
        verdict: Verdict::Ok,
        issued_at: if replay == Some(Replays::Old) { LONG_AGO } else { NOW },
    };
    let next = (last > place).then(|| entry(place + 1));
    Testimony { attestation: entry(place), attestation_sha256: Digest::of([place]), checkpoint, next }
}
