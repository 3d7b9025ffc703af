//! One thread's open regions, and how they compare with its real sections.
//!
//! Each access waits in a line for as many more as it takes to end a region. If its region has not been
//! touched again when it comes out, it was the last. By then it is also known whether any region covers it,
//! so sections are scored there too.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use hashbrown::HashMap;
use sle_abi::discover::Section;

const NONE: u32 = u32::MAX;

/// What one access adds to its region.
#[derive(Clone, Copy, Default)]
pub struct Touch {
    pub address: u64,
    pub pc: u64,
    pub reads: bool,
    pub writes: bool,
    pub is_shared: bool,
    pub is_contested: bool,
    pub is_unprotected: bool,
    /// Whether the thread holds no lock.
    pub is_bare: bool,
}

/// One end of a region: when, where, and how many of the thread's earlier accesses were in real sections.
#[derive(Clone, Copy, Default)]
pub struct End {
    pub time: u64,
    pub pc: u64,
    pub inside: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Open {
    pub object: u32,
    pub first: End,
    pub last: End,
    pub is_shared: bool,
    /// The accesses to contested words, folded into the first.
    pub contested: Option<Touch>,
    /// Whether there is more than one such word.
    pub is_wide: bool,
    /// The first and the last such access that was made with no lock.
    pub bare: Option<(u64, u64)>,
    pub address: u64,
    /// Whether it is among the regions that cover what is coming out of the line.
    is_counted: bool,
    /// Whether another region has taken its place.
    is_merged: bool,
}

impl Open {
    #[inline]
    fn add(&mut self, touch: &Touch) {
        self.is_shared |= touch.is_shared;
        if touch.is_contested {
            let first = self.contested.get_or_insert(*touch);
            self.is_wide |= first.address != touch.address;
            (first.reads, first.writes) = (first.reads | touch.reads, first.writes | touch.writes);
            first.is_unprotected |= touch.is_unprotected;
            if touch.is_bare {
                self.bare = Some((self.bare.map_or(touch.pc, |(first, _)| first), touch.pc));
            }
        }
    }
}

/// Totals over the accesses that have come out of the line.
#[derive(Clone, Copy, Default)]
struct Totals {
    time: u64,
    covered: u64,
    endings: u64,
}

/// The start or the end of a real section, on its way through the line.
struct Mark {
    time: u64,
    lock: u64,
    /// At the end, where it is scored.
    section: Option<&'static Section>,
}

#[derive(Default)]
pub struct Trail {
    gap: u64,
    /// The accesses so far, and those of them that were in real sections.
    now: u64,
    inside: u64,
    /// The region of each waiting access.
    line: VecDeque<u32>,
    regions: Vec<Open>,
    unused: Vec<u32>,
    by_object: HashMap<u32, u32>,
    covering: u32,
    totals: Totals,
    marks: VecDeque<Mark>,
    /// The sections whose starts have come out.
    begun: Vec<(u64, Totals)>,
}

impl Trail {
    pub fn new(gap: u32) -> Self {
        Self { gap: gap.into(), ..Self::default() }
    }

    /// Hears of an access, to `object` unless that is zero. Returns a region that has ended, if one has.
    #[inline]
    pub fn step(&mut self, object: u32, touch: &Touch, in_section: bool) -> Option<&Open> {
        let end = End { time: self.now, pc: touch.pc, inside: self.inside };
        (self.now, self.inside) = (self.now + 1, self.inside + u64::from(in_section));
        let mut index = NONE;
        if object != 0 {
            index = *self.by_object.entry(object).or_insert_with(|| {
                let index = self.unused.pop().unwrap_or_else(|| {
                    self.regions.push(Open::default());
                    self.regions.len() as u32 - 1
                });
                self.regions[index as usize] = Open { object, first: end, address: touch.address, ..Open::default() };
                index
            });
            let region = &mut self.regions[index as usize];
            region.last = End { inside: self.inside, ..end };
            region.add(touch);
        }
        self.line.push_back(index);
        if self.line.len() as u64 > self.gap { self.release() } else { None }
    }

    /// Lets the oldest access out of the line. Returns its region if that ends with it.
    #[inline]
    pub fn release(&mut self) -> Option<&Open> {
        self.score();
        let (index, time) = (self.line.pop_front()?, self.totals.time);
        self.totals.time += 1;
        let Some(region) = self.regions.get_mut(index as usize) else {
            self.totals.covered += u64::from(self.covering != 0);
            return None;
        };
        if region.is_shared && !core::mem::replace(&mut region.is_counted, true) {
            self.covering += 1;
        }
        self.totals.covered += u64::from(self.covering != 0);
        if region.last.time != time {
            return None;
        }
        self.covering -= u32::from(region.is_counted);
        self.unused.push(index);
        if region.is_merged {
            return None;
        }
        self.totals.endings +=
            u64::from(region.is_counted && self.marks.front().is_none_or(|mark| mark.time != time + 1));
        self.by_object.remove(&region.object);
        Some(region)
    }

    pub fn is_drained(&mut self) -> bool {
        self.score();
        self.line.is_empty()
    }

    /// One object has become part of another. Of two regions, the one that started first goes on.
    pub fn merge(&mut self, part: u32, whole: u32) {
        let Some(index) = self.by_object.remove(&part) else { return };
        self.regions[index as usize].object = whole;
        let Some(other) = self.by_object.insert(whole, index) else { return };
        let mut pair = [index, other];
        pair.sort_by_key(|&index| self.regions[index as usize].first.time);
        self.by_object.insert(whole, pair[0]);
        let Ok([earlier, later]) = self.regions.get_disjoint_mut(pair.map(|index| index as usize)) else { return };
        (later.is_merged, earlier.is_shared) = (true, earlier.is_shared | later.is_shared);
        later.contested.inspect(|touch| earlier.add(touch));
    }

    /// Forgets what the open regions have done to contested words.
    pub fn acquit(&mut self) {
        self.regions
            .iter_mut()
            .for_each(|region| (region.contested, region.is_wide, region.bare) = (None, false, None));
    }

    /// A real section starts here, or with its record ends here.
    pub fn mark(&mut self, lock: u64, section: Option<&'static Section>) {
        // A thread may take locks for ever without touching anything.
        if let Some(section) = section
            && self
                .marks
                .pop_back_if(|mark| (mark.time, mark.lock) == (self.now, lock) && mark.section.is_none())
                .is_some()
        {
            return section.empty.add(1);
        }
        self.marks.push_back(Mark { time: self.now, lock, section });
    }

    #[inline]
    fn score(&mut self) {
        const MOST_OPEN: usize = 256;
        while let Some(Mark { lock, section, .. }) = self.marks.pop_front_if(|mark| mark.time <= self.totals.time) {
            let start = self.begun.iter().rposition(|&(other, _)| other == lock).map(|at| self.begun.remove(at).1);
            let (Some(section), Some(start)) = (section, start) else {
                self.begun.drain(..self.begun.len().saturating_sub(MOST_OPEN));
                self.begun.extend(section.is_none().then_some((lock, self.totals)));
                continue;
            };
            match (self.totals.time - start.time, self.totals.covered - start.covered) {
                (0, _) => &section.empty,
                (_, 0) => &section.uncovered,
                (length, covered) if covered < length => &section.partial,
                _ if self.totals.endings != start.endings => &section.overlapped,
                _ => &section.full,
            }
            .add(1);
        }
    }
}
