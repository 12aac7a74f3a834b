//! The settings that decide what is signed and served, and so must be the same on every node.

use std::collections::BTreeSet;

use tuf_auditor_core::audit::{LeafMode, Policy};

use crate::{node::Settings, store::Terms};

pub fn terms(settings: &Settings, key: String) -> Terms {
    let Policy {
        leaves,
        require_full_history,
        max_version_jump,
        max_lifetime,
        require_pinned_snapshot,
        // These only bound the work of one poll.
        max_catch_up: _,
        catch_up_time: _,
    } = settings.policy;
    let co_auditors = Vec::from_iter(BTreeSet::from_iter(settings.co_auditors.iter().map(String::as_str)));
    let policy = [
        ("leaves", (leaves == LeafMode::Listing).then(|| "listing".into())),
        ("require_full_history", require_full_history.then(|| "true".into())),
        ("max_version_jump", max_version_jump.map(|most| most.to_string())),
        ("max_lifetime", max_lifetime.map(|most| format!("{}s", most.as_secs_f64()))),
        ("require_pinned_snapshot", require_pinned_snapshot.map(|required| required.to_string())),
        ("deep", settings.deep.then(|| "true".into())),
        ("co_auditors", (!co_auditors.is_empty()).then(|| co_auditors.join(" "))),
        ("auditors", settings.auditors.as_ref().map(|auditors| auditors.describe_the_quorum())),
    ];
    let policy = policy.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
    Terms { key, policy, version: settings.version }
}
