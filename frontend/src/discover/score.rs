//! How the inferred regions compare with the program's real sections, in Stechschulte's terms.

use super::records;
use super::regions::{Tallies, Tally};
use crate::board::SharedBoard;
use crate::names::Names;
use serde::Serialize;
use sle_abi::discover::Section;
use sle_abi::journal::Place;
use std::collections::BTreeMap;

/// Real sections, by how regions on shared objects cover them.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Coverage {
    pub full: u64,
    pub overlapped: u64,
    pub partial: u64,
    pub uncovered: u64,
}

impl Coverage {
    pub fn covered(&self) -> u64 {
        self.full + self.overlapped + self.partial
    }

    /// Counts a static section, as the worst of its executions that were covered at all.
    fn count_static(&mut self, executions: &Self, shared_later: bool) {
        let gaps = executions.partial + executions.uncovered != 0;
        *match executions.covered() {
            0 if !shared_later => &mut self.uncovered,
            _ if gaps => &mut self.partial,
            _ if executions.overlapped != 0 => &mut self.overlapped,
            _ => &mut self.full,
        } += 1;
    }

    fn add(&mut self, other: &Self) {
        let sums = [&mut self.full, &mut self.overlapped, &mut self.partial, &mut self.uncovered];
        let parts = [other.full, other.overlapped, other.partial, other.uncovered];
        sums.into_iter().zip(parts).for_each(|(sum, part)| *sum = sum.saturating_add(part).min(u64::MAX / 4));
    }
}

/// Static regions, by how much of them lies in real sections.
#[derive(Default, Serialize)]
pub struct Accuracy {
    pub inside: u64,
    pub partly_inside: u64,
    pub outside: u64,
}

impl Accuracy {
    fn of<'a>(tallies: impl Iterator<Item = &'a Tally>) -> Self {
        let mut accuracy = Self::default();
        for tally in tallies {
            *match tally.count {
                all if tally.inside == all => &mut accuracy.inside,
                all if tally.outside == all => &mut accuracy.outside,
                _ => &mut accuracy.partly_inside,
            } += 1;
        }
        accuracy
    }

    pub fn total(&self) -> u64 {
        self.inside + self.partly_inside + self.outside
    }
}

#[derive(Default, Serialize)]
pub struct Score {
    /// The static sections that touch memory under a lock that more than one thread takes,
    pub sections: Coverage,
    /// and their executions.
    pub executions: Coverage,
    /// The other static sections that touch memory.
    pub unshared_sections: Coverage,
    /// Those that touch none.
    pub empty_sections: u64,
    pub suggestions: Accuracy,
    pub shared_regions: Accuracy,
}

impl Score {
    pub fn of(board: &SharedBoard, names: &Names, tallies: &Tallies) -> Self {
        let mut sections: BTreeMap<Place, (Coverage, bool, bool)> = BTreeMap::new();
        for record in records::<Section>(board) {
            let (executions, is_shared, shared_later) =
                sections.entry(names.canonical(Place(record.site.get()))).or_default();
            let [full, overlapped, partial, uncovered] =
                [&record.full, &record.overlapped, &record.partial, &record.uncovered].map(|count| count.get());
            executions.add(&Coverage { full, overlapped, partial, uncovered });
            *is_shared |= record.is_shared.get() != 0;
            *shared_later |= record.shared_later.get() != 0;
        }
        let mut score = Self {
            suggestions: Accuracy::of(tallies.values().filter(|tally| tally.suggested != 0)),
            shared_regions: Accuracy::of(tallies.values().filter(|tally| tally.shared != 0)),
            ..Self::default()
        };
        for (executions, is_shared, shared_later) in sections.into_values() {
            if executions.covered() + executions.uncovered == 0 {
                score.empty_sections += 1;
            } else if is_shared {
                score.sections.count_static(&executions, shared_later);
                score.executions.add(&executions);
            } else {
                score.unshared_sections.count_static(&executions, shared_later);
            }
        }
        score
    }
}
