//! Plays random honest and hostile histories against a model that is too simple to be wrong.

use std::collections::BTreeMap;

use crate::support::*;

const ROLES: [&str; 4] = ["app", "app-cli", "lib", "web"];

/// What an auditor that sees every timestamp must remember.
#[derive(Default)]
struct Model {
    passed: Option<(u64, BTreeMap<String, u64>)>,
}

impl Model {
    fn judge(&mut self, version: u64, leaves: &BTreeMap<String, u64>, expired: bool) -> &'static str {
        if self.passed.as_ref().is_some_and(|(_, old)| {
            old.iter().any(|(role, old)| leaves.get(role).is_none_or(|new| new < old))
        }) {
            return "violation";
        }
        self.passed = Some((version, leaves.clone()));
        if expired { "unverifiable" } else { "ok" }
    }
}

/// Gives the verdicts.
fn play(seed: u64) -> Vec<&'static str> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut repository = Repository::new(LISTED);
    let watch = Watch::new(&repository).with(&[&["--leaves=files", "--leaves=listing"][random.usize(..2)]]);
    let mut model = Model::default();
    let mut verdicts = Vec::new();
    let mut last_signed: Option<(Value, u64, BTreeMap<String, u64>)> = None;
    for step in 0..20 {
        let role = ROLES[random.usize(..ROLES.len())];
        let current = repository.versions.get(role).copied().unwrap_or(1);
        let action = if step == 0 { 0 } else { random.u8(..12) };
        match action {
            0..=2 => _ = repository.versions.insert(role.into(), current + random.u64(1..4)),
            3 => _ = repository.versions.insert(role.into(), current.saturating_sub(1).max(1)),
            4 => _ = repository.versions.remove(role),
            5 | 6 => {
                repository.versions =
                    model.passed.clone().map_or(repository.versions.clone(), |(_, leaves)| leaves)
            }
            7 => {
                repository.rotate("timestamp");
                model = Model::default();
                repository.timestamp_version = random.u64(..3);
                repository.versions.values_mut().for_each(|version| *version = 1);
            }
            8 => repository.rotate("targets"),
            _ => {}
        }
        repository.shape = [LISTED, BOTH, PLAIN][random.usize(..3)];
        repository.snapshot_version = repository.timestamp_version;
        repository.prepare(&[]);
        let expired = random.u8(..8) == 0;
        repository.timestamp["expires"] = if expired { PAST } else { FUTURE }.into();
        let expected = match (action, &model.passed) {
            (9, _) => {
                let forger = Key::new().labelled(&repository.keys["timestamp"][0].id);
                repository.files.put(
                    "timestamp.json",
                    envelope(&metadata("timestamp", 99, repository.timestamp.clone()), &[forger]),
                );
                "unverifiable"
            }
            (10, Some((version, _))) => {
                repository.timestamp["nonce"] = step.into();
                let twin = metadata("timestamp", *version, repository.timestamp.clone());
                repository.files.put("timestamp.json", envelope(&twin, &repository.keys["timestamp"]));
                "violation"
            }
            _ => {
                repository.stamp();
                model.judge(repository.timestamp_version, &repository.versions, expired)
            }
        };
        let report = watch.audit();
        assert_eq!(report["verdict"], expected, "seed {seed}, step {step}, action {action}: {report:#}");
        assert_eq!(report["countersignature"].is_object(), expected == "ok", "seed {seed}, step {step}");
        if expected == "ok" {
            // The promise itself, checked without the model.
            if let Some((_, version, leaves)) = last_signed.filter(|(epoch, ..)| *epoch == report["epoch"]) {
                assert!(
                    version < repository.timestamp_version
                        && leaves.iter().all(|(role, old)| repository.versions[role] >= *old)
                );
            }
            last_signed =
                Some((report["epoch"].clone(), repository.timestamp_version, repository.versions.clone()));
        }
        verdicts.push(expected);
    }
    for incident in watch.incidents() {
        let proof = watch.admin(&[&"incidents", &"export", &incident["id"].as_str().unwrap()]).ok().out;
        run(&[&"evidence", &"verify", &watch.write("proof.json", proof), &"--root", &watch.root]).ok();
    }
    verdicts
}

#[test]
fn the_auditor_agrees_with_the_model() {
    let seeds = std::env::var("MODEL_SEEDS").map_or(12, |count| count.parse().unwrap());
    let verdicts: Vec<_> = (first_seed()..).take(seeds).flat_map(play).collect();
    assert!(["ok", "violation", "unverifiable"].iter().all(|verdict| verdicts.contains(verdict)));
}
