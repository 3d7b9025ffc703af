//! Lock-order inversions: nestings that would be a deadlock if they all happened at once.
//!
//! Each took a lock that the next one held, and not both for reading. No two held the same lock, unless for
//! reading, since such a *gate* keeps them apart. One example is given for each set of sites.

use super::records::{Claim, Party, Record};
use petgraph::algo::kosaraju_scc;
use petgraph::graphmap::DiGraphMap;
use sle_abi::deadlocks::Topic;
use sle_abi::journal::Place;
use std::collections::{HashMap, HashSet};

/// The search gives up after trying this many nestings in all.
const EFFORT: usize = 5_000_000;

/// One of the locks that a nesting held, and the lock that it took.
#[derive(Clone, Copy)]
struct Edge<'a> {
    held: &'a Claim,
    nesting: &'a Party,
    process: u32,
}

impl Edge<'_> {
    fn sites(&self) -> (Place, Place) {
        (self.held.site, self.nesting.subject.site)
    }

    fn would_wait_for(&self, next: &Self) -> bool {
        clash(&self.nesting.subject, next.held)
    }

    fn can_coincide_with(&self, other: &Self) -> bool {
        !self.nesting.holds.iter().any(|ours| other.nesting.holds.iter().any(|theirs| clash(ours, theirs)))
    }
}

fn clash(a: &Claim, b: &Claim) -> bool {
    a.identity == b.identity && a.how.excludes(b.how)
}

/// The edges that lie on some cycle of locks.
fn cyclic_edges(records: &[Record]) -> Vec<Edge<'_>> {
    let nestings = records.iter().filter(|record| record.topic == Topic::Nesting);
    let mut edges: Vec<Edge> = nestings
        .flat_map(|Record { parties, process, .. }| {
            parties[0].holds.iter().map(|held| Edge { held, nesting: &parties[0], process: *process })
        })
        .collect();
    let ends = |edge: &Edge| (edge.held.identity, edge.nesting.subject.identity);
    let components = kosaraju_scc(&DiGraphMap::<u64, ()>::from_edges(edges.iter().map(ends)));
    let component_of: HashMap<u64, usize> = components
        .iter()
        .enumerate()
        .flat_map(|(number, locks)| locks.iter().map(move |&lock| (lock, number)))
        .collect();
    edges.retain(|edge| component_of[&ends(edge).0] == component_of[&ends(edge).1]);
    edges
}

/// A short inversion that starts with `first`, given the edges by the lock that they hold.
fn close<'a>(first: Edge<'a>, leaving: &HashMap<u64, Vec<Edge<'a>>>, effort: &mut usize) -> Option<Vec<Edge<'a>>> {
    let (mut paths, mut reached) = (vec![(first, None)], HashSet::new());
    let mut position = 0;
    while let Some(&(last, _)) = paths.get(position) {
        let path: Vec<Edge> = std::iter::successors(Some(position), |&at| paths[at].1).map(|at| paths[at].0).collect();
        if position != 0 && last.would_wait_for(&first) {
            return Some(path.into_iter().rev().collect());
        }
        for &next in leaving.get(&last.nesting.subject.identity).into_iter().flatten() {
            *effort = effort.checked_sub(path.len())?;
            let taken = next.nesting.subject;
            if last.would_wait_for(&next)
                && path.iter().all(|edge| edge.can_coincide_with(&next))
                && reached.insert((taken.identity, taken.how.0))
            {
                paths.push((next, Some(position)));
            }
        }
        position += 1;
    }
    None
}

/// The inversions among the nestings in `records`, except at the sites of their deadlocks; and whether the
/// search was complete.
pub fn find(records: &[Record]) -> (Vec<Record>, bool) {
    let (edges, mut leaving) = (cyclic_edges(records), HashMap::<u64, Vec<Edge>>::new());
    edges.iter().for_each(|&edge| leaving.entry(edge.held.identity).or_default().push(edge));
    let deadlocks = records.iter().filter(|record| matches!(record.topic, Topic::Deadlock | Topic::Recovered));
    let members = deadlocks.flat_map(|record| &record.parties);
    let mut explained: HashSet<(Place, Place)> =
        members.flat_map(|party| party.holds.iter().map(|held| (held.site, party.subject.site))).collect();
    let (mut found, mut effort) = (Vec::new(), EFFORT);
    for edge in edges {
        let Some(cycle) = (!explained.contains(&edge.sites())).then(|| close(edge, &leaving, &mut effort)).flatten()
        else {
            continue;
        };
        explained.extend(cycle.iter().map(Edge::sites));
        let parties = cycle.iter().map(|edge| Party { holds: vec![*edge.held], ..edge.nesting.clone() }).collect();
        found.push(Record { key: 0, times: 1, times_over: 0, topic: Topic::Nesting, process: edge.process, parties });
    }
    (found, effort > EFFORT / 100)
}
