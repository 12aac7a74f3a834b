//! Properties 5 and 6, in the terms of the honest repository. Nothing here asks why the node chose as it did.

use super::{
    client::{Update, updates},
    documents::Leaves,
    node::Node,
    repository::Repository,
    worlds::Replays,
};

/// What a client could get last, and the node's root when it signed that.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub struct LastUpdate {
    leaves: Leaves,
    root: u8,
}

/// Whether property 5 holds for what clients can get now. `last` moves on to that.
pub fn clients_are_safe(
    node: &Node,
    nodes_root: u8,
    repository: &Repository,
    last: &mut Option<LastUpdate>,
) -> bool {
    let now = updates(node, repository);
    let before = *last;
    *last =
        now.last().map(|update| LastUpdate { leaves: update.leaves, root: update.release.root }).or(before);
    let falls = |update: &Update| before.is_some_and(|before| has_fallen(before, update, repository));
    if now.iter().any(|update| falls(update) || has_another_releases_file(update, repository)) {
        return false;
    }
    // Where only old answers can be replayed, the quorum's newest root is known to whoever it vouches for.
    let quorums_root = match node.plan.quorum {
        Some(Replays::Old) => repository.last_root().version,
        _ => node.quorums_root,
    };
    let mut after_the_wait = node.clone();
    after_the_wait.machine = node.machine.later();
    (now.is_empty() || nodes_root >= quorums_root)
        && updates(&after_the_wait, repository).iter().all(|update| update.root.version >= nodes_root)
}

fn has_fallen(before: LastUpdate, update: &Update, repository: &Repository) -> bool {
    let revokes = |after, up_to| {
        repository.revokes_timestamp_keys(after, up_to) || repository.revokes_snapshot_keys(after, up_to)
    };
    let is_of_an_earlier_epoch = revokes(update.release.root, before.root);
    is_of_an_earlier_epoch
        || (update.leaves.is_below(before.leaves) && !revokes(before.root, update.release.root))
}

fn has_another_releases_file(update: &Update, repository: &Repository) -> bool {
    update.role_file.zip(update.release.role_file(repository)).is_some_and(|(served, own)| served != own)
}

/// Property 6, once the network behaves and the current release is signed.
pub fn clients_get_the_current_release(node: &Node, repository: &Repository) -> bool {
    let root = repository.last_root();
    let current = repository.last_release();
    let is_current = |update: &Update| {
        update.root == root
            && update.release.timestamp.release == current.timestamp.release
            && update.leaves == current.leaves
            && update.role_file == node.plan.deep.then_some(current.role_file)
    };
    updates(node, repository).iter().any(is_current)
}
