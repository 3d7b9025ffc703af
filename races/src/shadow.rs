//! The accesses that a later one could race with.
//!
//! A granule has four *cells*, each an access to some of its bytes. An access displaces those that happened
//! before it and that it stands in for. If accesses to different bytes overflow the cells, the granule is *split*,
//! and each byte gets four of its own. Only when a byte has more than four is one dropped.
//!
//! Threads update cells without a lock. Two that meet may lose a cell, but every cell is a true record.

use crate::clock::Clock;
use crate::sparse::Sparse;
use crate::{GRANULE, Host, each_byte};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::*};

const WRITES: u64 = 1 << 8;
const CONTEXT_SHIFT: u32 = 9;
const SLOT_SHIFT: u32 = 28;
const EPOCH_SHIFT: u32 = 38;
pub const CONTEXTS: usize = 1 << (SLOT_SHIFT - CONTEXT_SHIFT);
pub const SLOTS: usize = 1 << (EPOCH_SHIFT - SLOT_SHIFT);
pub const LAST_EPOCH: u32 = (1 << (u64::BITS - EPOCH_SHIFT)) - 1;

/// The first cell of a split granule. No access has epoch zero.
const SPLIT: u64 = WRITES;

/// One access. Its low byte has a bit for each byte of the granule.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cell(u64);

impl Cell {
    #[inline]
    pub fn new(slot: usize, epoch: u32, context: u32, writes: bool) -> Self {
        let when = u64::from(epoch) << EPOCH_SHIFT | (slot as u64) << SLOT_SHIFT;
        Self(when | u64::from(context) << CONTEXT_SHIFT | if writes { WRITES } else { 0 })
    }

    #[inline]
    pub fn of_bytes(self, bytes: u8) -> Self {
        Self(self.0 & !0xff | u64::from(bytes))
    }

    pub fn bytes(self) -> u8 {
        self.0 as u8
    }

    pub fn writes(self) -> bool {
        self.0 & WRITES != 0
    }

    pub fn context(self) -> u32 {
        (self.0 >> CONTEXT_SHIFT) as u32 % CONTEXTS as u32
    }

    pub fn slot(self) -> usize {
        (self.0 >> SLOT_SHIFT) as usize % SLOTS
    }

    pub fn epoch(self) -> u32 {
        (self.0 >> EPOCH_SHIFT) as u32
    }

    #[inline]
    fn is_before(self, clock: &Clock) -> bool {
        self.epoch() <= clock.get(self.slot())
    }

    /// Whether everything that conflicts with `other` conflicts with this.
    fn covers(self, other: Self) -> bool {
        other.0 & !self.0 & (WRITES | 0xff) == 0
    }
}

#[repr(align(32))]
struct Cells([AtomicU64; 4]);

impl Cells {
    #[inline]
    fn load(&self) -> [Cell; 4] {
        self.0.each_ref().map(|cell| Cell(cell.load(Acquire)))
    }

    /// Checks `new` against the cells, and says whether it found a place among them.
    #[inline(always)]
    fn update(&self, mut new: Cell, clock: &Clock, race: &mut impl FnMut(Cell)) -> bool {
        let (mut place, bytes) = (None, new.bytes());
        for cell in &self.0 {
            let old = Cell(cell.load(Relaxed));
            let mut rest = old.bytes();
            if old.of_bytes(0) == new.of_bytes(0) {
                if old.covers(new) && place.is_none() {
                    return true;
                }
                (new, rest) = (new.of_bytes(new.bytes() | rest), 0);
            } else if rest & bytes != 0 {
                if !old.is_before(clock) {
                    if old.writes() || new.writes() {
                        race(old.of_bytes(rest & bytes));
                    }
                } else if new.writes() || !old.writes() {
                    rest &= !bytes;
                }
            }
            if rest == 0 && place.is_none() {
                place = Some(cell);
            } else if rest != old.bytes() {
                cell.store(if rest == 0 { 0 } else { old.of_bytes(rest).0 }, Relaxed);
            }
        }
        place.or_else(|| self.spare(new)).map(|cell| cell.store(new.0, Relaxed)).is_some()
    }

    /// A cell that can go because another access of its kind would remain. There is none if splitting would help.
    #[cold]
    fn spare(&self, new: Cell) -> Option<&AtomicU64> {
        let cells = Some(self.load()).filter(|cells| cells.iter().all(|cell| cell.bytes() == new.bytes()))?;
        let of_kind = |writes: bool| cells.iter().chain([&new]).filter(|cell| cell.writes() == writes).count();
        let first = new.slot() + new.epoch() as usize;
        let mut turns = (first..first + cells.len()).map(|turn| turn % cells.len());
        turns.find(|&index| of_kind(cells[index].writes()) > 1).map(|index| &self.0[index])
    }
}

/// See the module's documentation.
pub struct Shadow<H> {
    granules: Sparse<Cells, H>,
    /// By address. They mean something only while their granule is split.
    bytes: Sparse<Cells, H>,
}

impl<H: Host> Shadow<H> {
    pub fn new() -> Self {
        // SAFETY: cells are atomics.
        unsafe { Self { granules: Sparse::new(), bytes: Sparse::new() } }
    }

    #[inline]
    pub fn prefetch(&self, address: u64) {
        self.granules.prefetch(address / GRANULE);
    }

    /// Remembers an access by the thread with this clock, and shows `race` the part of each that it races with.
    #[inline(always)]
    pub fn record(&self, granule: u64, new: Cell, clock: &Clock, race: &mut impl FnMut(Cell)) {
        let cells = self.granules.entry(granule);
        if cells.0[0].load(Acquire) == SPLIT || !cells.update(new, clock, race) {
            self.record_bytes(granule, new, clock, race);
        }
    }

    #[cold]
    fn record_bytes(&self, granule: u64, new: Cell, clock: &Clock, race: &mut impl FnMut(Cell)) {
        let cells = self.granules.entry(granule);
        let whole = cells.load();
        if whole[0].0 != SPLIT {
            for (address, bit) in each_byte(granule, u8::MAX) {
                for (cell, old) in self.bytes.entry(address).0.iter().zip(whole) {
                    cell.store(if old.bytes() & bit != 0 { old.of_bytes(bit).0 } else { 0 }, Relaxed);
                }
            }
            cells.0[0].store(SPLIT, Release);
        }
        for (address, bit) in each_byte(granule, new.bytes()) {
            self.bytes.entry(address).update(new.of_bytes(bit), clock, race);
        }
    }

    /// Whether any of the bytes has a write that did not happen before this clock.
    pub fn has_unordered_write(&self, granule: u64, bytes: u8, clock: &Clock) -> bool {
        let is_one = |cell: &Cell| cell.writes() && cell.bytes() & bytes != 0 && !cell.is_before(clock);
        let has_one = |cells: Option<&Cells>| cells.is_some_and(|cells| cells.load().iter().any(is_one));
        match self.granules.get(granule) {
            Some(cells) if cells.0[0].load(Acquire) == SPLIT => {
                each_byte(granule, bytes).any(|(address, _)| has_one(self.bytes.get(address)))
            }
            cells => has_one(cells),
        }
    }

    #[inline]
    pub fn forget(&self, granules: Range<u64>) {
        self.granules.clear(granules, |_, cells| cells.0.iter().for_each(|cell| cell.store(0, Relaxed)));
    }
}
