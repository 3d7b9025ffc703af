//! The inferred regions, ranked and named.

use super::records;
use crate::board::SharedBoard;
use crate::names::Names;
use serde::Serialize;
use sle_abi::discover;
use sle_abi::journal::Place;
use sle_profiler::profile::Site;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// The sums of every process's records of one region.
#[derive(Default)]
pub struct Tally {
    pub count: u64,
    pub shared: u64,
    pub suggested: u64,
    unprotected: u64,
    bare: u64,
    pub inside: u64,
    pub outside: u64,
    /// A word that it touches, and where that was allocated.
    subject: Option<[Place; 2]>,
}

pub type Tallies = BTreeMap<[Place; 2], Tally>;

#[derive(Serialize)]
pub struct Region {
    pub start: Site,
    pub end: Site,
    pub protected: bool,
    /// Whether it has touched its data while it held no lock at all.
    pub unlocked: bool,
    pub suggested: bool,
    pub count: u64,
    pub variable: Option<String>,
    pub allocation: Option<Site>,
}

pub fn tallies(board: &SharedBoard, names: &Names) -> Tallies {
    let mut tallies = Tallies::new();
    for record in records::<discover::Region>(board) {
        let ends = [&record.start, &record.end].map(|end| names.canonical(Place(end.get())));
        // The C library makes some accesses before the program has called anything.
        if ends.iter().any(|&end| names.module(end).is_none()) {
            continue;
        }
        let tally = tallies.entry(ends).or_default();
        if tally.subject.is_none() || (tally.suggested == 0 && record.suggested.get() != 0) {
            tally.subject = Some([&record.variable, &record.allocation].map(|place| Place(place.get())));
        }
        let sums = [
            (&mut tally.count, &record.count),
            (&mut tally.shared, &record.shared),
            (&mut tally.suggested, &record.suggested),
            (&mut tally.unprotected, &record.unprotected),
            (&mut tally.bare, &record.bare),
            (&mut tally.inside, &record.inside),
            (&mut tally.outside, &record.outside),
        ];
        sums.into_iter().for_each(|(sum, part)| *sum = sum.saturating_add(part.get()));
    }
    tallies
}

/// The suggestions, or with `all` every region on a shared object. Those that hold no lock come first,
/// then those whose data has no lock in common, and within each kind the commonest.
pub fn ranked(tallies: &Tallies, names: &Names, all: bool) -> Vec<Region> {
    let mut chosen: Vec<_> =
        tallies.iter().filter(|(_, tally)| tally.suggested != 0 || (all && tally.shared != 0)).collect();
    chosen.sort_by_key(|(_, tally)| Reverse((tally.bare, tally.unprotected, tally.suggested, tally.shared)));
    let region = |(&[start, end], tally): (&[Place; 2], &Tally)| {
        let [variable, allocation] = tally.subject.unwrap_or([Place(0); 2]);
        Region {
            start: names.site(start),
            end: names.site(end),
            protected: tally.unprotected == 0 && tally.outside < tally.count,
            unlocked: tally.bare != 0,
            suggested: tally.suggested != 0,
            count: tally.count,
            variable: names.module(variable).map(|_| names.variable(variable)),
            allocation: names.module(allocation).map(|_| names.call_site(allocation)),
        }
    };
    chosen.into_iter().map(region).collect()
}
