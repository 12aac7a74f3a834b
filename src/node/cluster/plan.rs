//! Who should lead each repository. Every node gets the same answer from the same roll. No I/O.

use std::{cmp::Reverse, collections::BTreeMap};

use crate::store::{Move, NodeId, Roll};

/// The moves that `node` should make. It gives away only repositories that it leads itself, and takes only those whose
/// leader is gone.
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

/// The node that should lead each of the roll's repositories, in their order, or None if no node offers to. A leader
/// that is still a candidate stays, unless another candidate leads at least two repositories fewer.
fn leaders(roll: &Roll) -> Vec<Option<NodeId>> {
    let candidates =
        Vec::from_iter(roll.leaderships.iter().map(|leadership| candidates(roll, &leadership.name)));
    let mut leaders = Vec::from_iter(
        roll.leaderships
            .iter()
            .zip(&candidates)
            .map(|(leadership, nodes)| Some(leadership.leader).filter(|it| nodes.contains(it))),
    );
    let mut loads = Loads::default();
    for &leader in leaders.iter().flatten() {
        loads.add_one_to(leader);
    }
    // Repositories without a leader are assigned first, since that alone may even out the loads.
    for (leader, candidates) in leaders.iter_mut().zip(&candidates).filter(|(leader, _)| leader.is_none()) {
        *leader = loads.idlest_of(candidates);
        if let Some(leader) = *leader {
            loads.add_one_to(leader);
        }
    }
    // Only the busiest node gives one away. The nodes make their moves at different times and plan again in between,
    // and in any other order a node that has just been given a repository could be the next to give it away.
    loop {
        let moves =
            leaders.iter().zip(&candidates).enumerate().filter_map(|(place, (leader, candidates))| {
                let from = (*leader)?;
                let to = loads.idlest_of(candidates)?;
                (loads.of(from) > loads.of(to) + 1).then_some((place, from, to))
            });
        let Some((place, from, to)) = moves.min_by_key(|&(_, from, _)| Reverse(loads.of(from))) else {
            return leaders;
        };
        leaders[place] = Some(to);
        loads.take_one_from(from);
        loads.add_one_to(to);
    }
}

/// How many repositories each node leads.
#[derive(Default)]
struct Loads(BTreeMap<NodeId, usize>);

impl Loads {
    fn of(&self, node: NodeId) -> usize {
        self.0.get(&node).copied().unwrap_or(0)
    }

    fn idlest_of(&self, nodes: &[NodeId]) -> Option<NodeId> {
        nodes.iter().copied().min_by_key(|&node| self.of(node))
    }

    fn add_one_to(&mut self, node: NodeId) {
        *self.0.entry(node).or_default() += 1;
    }

    fn take_one_from(&mut self, node: NodeId) {
        *self.0.entry(node).or_default() -= 1;
    }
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

    fn check_the_spread(nodes: NodeId, leaders: &[NodeId]) {
        let mut roll = roll(1..=nodes, leaders);
        let moves = settle(&mut roll);
        let load_of = |id| roll.leaderships.iter().filter(|it| it.leader == id).count();
        let loads = Vec::from_iter((1..=nodes).map(load_of));
        assert_eq!(loads.iter().sum::<usize>(), leaders.len());
        assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1, "{loads:?}");
        let moved =
            roll.leaderships.iter().zip(leaders).filter(|(leadership, was)| leadership.leader != **was);
        assert_eq!(moves, moved.count());
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]

        #[test]
        fn repositories_spread_evenly_and_each_moves_once(
            nodes in 1..6i64,
            leaders in prop::collection::vec(0..8i64, 0..40),
        ) {
            check_the_spread(nodes, &leaders);
        }
    }

    #[test]
    fn a_node_keeps_what_it_has_just_been_given() {
        check_the_spread(5, &[3, 3, 0, 5, 2, 4, 0, 0, 4, 0, 5, 4, 4, 4, 0, 5, 5]);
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
