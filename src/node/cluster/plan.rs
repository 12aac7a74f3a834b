//! Who should lead each repository. Every node gets the same answer from the same roll. No I/O.

use std::collections::BTreeMap;

use crate::store::{Move, NodeId, Roll};

/// The moves that `node` should make: it takes what a node that is gone has left, and gives away only its own.
pub(super) fn moves_of(node: NodeId, roll: &Roll) -> Vec<Move<'_>> {
    let is_mine_to_make =
        |it: &Move| it.from == node || (it.to == node && !roll.nodes.contains_key(&it.from));
    let moves = roll.leaderships.iter().zip(leaders(roll)).filter_map(|(leadership, leader)| {
        Some(Move {
            name: &leadership.name,
            from: leadership.leader,
            to: leader.filter(|&it| it != leadership.leader)?,
        })
    });
    moves.filter(is_mine_to_make).collect()
}

fn candidates(roll: &Roll, name: &str) -> Vec<NodeId> {
    let willing = || roll.nodes.iter().filter(|(_, offer)| offer.repositories.contains(name));
    let healthy =
        Vec::from_iter(willing().filter(|(_, offer)| !offer.ailing.contains(name)).map(|(&id, _)| id));
    if healthy.is_empty() { willing().map(|(&id, _)| id).collect() } else { healthy }
}

/// For each leadership. A leader stays unless that leaves another node with two fewer.
fn leaders(roll: &Roll) -> Vec<Option<NodeId>> {
    let candidates =
        Vec::from_iter(roll.leaderships.iter().map(|leadership| candidates(roll, &leadership.name)));
    let mut leaders = Vec::from_iter(
        roll.leaderships
            .iter()
            .zip(&candidates)
            .map(|(leadership, nodes)| Some(leadership.leader).filter(|it| nodes.contains(it))),
    );
    let mut loads = BTreeMap::<NodeId, usize>::new();
    for &leader in leaders.iter().flatten() {
        *loads.entry(leader).or_default() += 1;
    }
    // The empty leaderships go first, since filling them may be all that is needed.
    let mut order = Vec::from_iter(0..leaders.len());
    order.sort_by_key(|&leadership| leaders[leadership].is_some());
    for leadership in order {
        let load = |node: NodeId| loads.get(&node).copied().unwrap_or(0);
        let Some(idlest) = candidates[leadership].iter().copied().min_by_key(|&node| load(node)) else {
            continue;
        };
        if leaders[leadership].is_none_or(|leader| load(leader) > load(idlest) + 1) {
            if let Some(relieved) = leaders[leadership].replace(idlest) {
                *loads.entry(relieved).or_default() -= 1;
            }
            *loads.entry(idlest).or_default() += 1;
        }
    }
    leaders
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::store::{Leadership, Offer};

    fn roll(nodes: impl Iterator<Item = NodeId>, leaders: &[NodeId]) -> Roll {
        let leadership =
            |(number, &leader)| Leadership { name: format!("r{number}"), leader, ..Leadership::default() };
        let leaderships = Vec::from_iter(leaders.iter().enumerate().map(leadership));
        let offer = Offer {
            repositories: leaderships.iter().map(|it| it.name.clone()).collect(),
            ..Offer::default()
        };
        Roll { nodes: nodes.map(|id| (id, offer.clone())).collect(), leaderships }
    }

    /// The nodes act in turn until none has a move. Gives the number of moves.
    fn settle(roll: &mut Roll) -> usize {
        let mut count = 0;
        while let Some(moves) = roll.nodes.keys().map(|&id| moves_of(id, roll)).find(|it| !it.is_empty()) {
            for (name, to) in Vec::from_iter(moves.iter().map(|it| (it.name.to_owned(), it.to))) {
                roll.leaderships.iter_mut().find(|leadership| leadership.name == name).unwrap().leader = to;
                count += 1;
            }
            assert!(count < 1000, "it never settles");
        }
        count
    }

    proptest! {
        #[test]
        fn repositories_spread_evenly_and_each_moves_once(
            nodes in 1..6i64,
            leaders in prop::collection::vec(0..8i64, 0..40),
        ) {
            let mut roll = roll(1..=nodes, &leaders);
            let moves = settle(&mut roll);
            let loads = Vec::from_iter((1..=nodes).map(|id| roll.leaderships.iter().filter(|it| it.leader == id).count()));
            prop_assert_eq!(loads.iter().sum::<usize>(), leaders.len());
            prop_assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1, "{loads:?}");
            prop_assert_eq!(moves, roll.leaderships.iter().zip(&leaders).filter(|(leadership, was)| leadership.leader != **was).count());
        }
    }

    #[test]
    fn a_node_that_ails_leads_only_if_no_other_can() {
        let mut roll = roll(1..=2, &[1]);
        roll.nodes.get_mut(&1).unwrap().ailing.insert("r0".into());
        assert_eq!(
            (moves_of(1, &roll), moves_of(2, &roll)),
            (vec![Move { name: "r0", from: 1, to: 2 }], vec![])
        );
        roll.nodes.get_mut(&2).unwrap().repositories.clear();
        roll.leaderships[0].leader = 9;
        assert_eq!((settle(&mut roll), roll.leaderships[0].leader), (1, 1));
    }
}
