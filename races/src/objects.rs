//! Synchronisation objects: the clocks that releases leave at an address for acquisitions to take.
//!
//! Each half of a granule has a clock. A release adds to it and never replaces it, which can only add order.
//! Bytes that an atomic instruction has used are *marked*, in a table that translated code can test.

use crate::clock::Clock;
use crate::sparse::Sparse;
use crate::{GRANULE, Host, Mutex, each_byte, pieces};
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::*};

/// How many marked addresses have each value of their low 16 bits, and of their low 32. The first table is small
/// enough to stay in the processor's caches, and rules out nearly every address.
#[derive(Clone, Copy)]
pub struct Marks {
    /// A count that reaches its limit stays there.
    pub coarse: &'static [AtomicU8; 1 << u16::BITS],
    /// Likewise.
    pub fine: &'static [AtomicU8; 1 << u32::BITS],
}

/// One round of one barrier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Round {
    /// Tells the barrier from a later one at its address. It is zero until a thread has arrived.
    barrier: u32,
    number: u32,
}

#[derive(Default)]
struct Object {
    /// A barrier has the clock of every arrival so far, and then that of the latest round to be complete.
    clocks: [Clock; 2],
    round: Round,
    arrivals: u32,
    /// Whether a barrier's rounds have failed to be of the same threads throughout.
    is_irregular: bool,
    /// The reports that a mark would take back, each with its byte.
    doubted: Vec<(u8, usize)>,
}

impl Object {
    #[inline]
    fn halves(&mut self, bytes: u8) -> impl Iterator<Item = &mut Clock> {
        self.clocks.iter_mut().zip([0x0f, 0xf0]).filter(move |(_, half)| bytes & half != 0).map(|(clock, _)| clock)
    }
}

struct Place<H: Host> {
    object: Mutex<H, Option<Box<Object>>>,
    /// These change under the lock.
    exists: AtomicBool,
    marked: AtomicU8,
}

/// See the module's documentation.
pub struct Objects<H: Host> {
    places: Sparse<Place<H>, H>,
    marks: Marks,
    barriers: AtomicU32,
}

impl<H: Host> Objects<H> {
    pub fn new() -> Self {
        // SAFETY: zeroes are a free lock, no box, and atomics.
        unsafe {
            let marks =
                Marks { coarse: &*H::map_low(1 << u16::BITS).cast(), fine: &*H::map(1 << u32::BITS, true).cast() };
            Self { places: Sparse::new(), marks, barriers: AtomicU32::new(0) }
        }
    }

    pub fn marks(&self) -> Marks {
        self.marks
    }

    #[inline]
    fn with<T>(&self, granule: u64, change: impl FnOnce(&mut Object) -> T) -> T {
        let place = self.places.entry(granule);
        let mut object = place.object.lock();
        place.exists.store(true, Relaxed);
        change(object.get_or_insert_default())
    }

    fn count_marks(&self, granule: u64, bytes: u8, change: i8) {
        for (address, _) in each_byte(granule, bytes) {
            for count in [&self.marks.coarse[usize::from(address as u16)], &self.marks.fine[address as u32 as usize]] {
                let changed = |count: u8| (count != u8::MAX).then(|| count.saturating_add_signed(change));
                let _ = count.fetch_update(SeqCst, SeqCst, changed);
            }
        }
    }

    #[inline]
    fn marked(&self, granule: u64) -> u8 {
        self.places.get(granule).map_or(0, |place| place.marked.load(Acquire))
    }

    #[inline]
    pub fn is_marked(&self, address: u64) -> bool {
        self.marks.coarse[usize::from(address as u16)].load(Acquire) != 0
            && self.marked(address / GRANULE) >> (address % GRANULE) & 1 != 0
    }

    pub fn doubt(&self, address: u64, report: usize) {
        self.with(address / GRANULE, |object| object.doubted.push((1 << (address % GRANULE), report)));
        if self.is_marked(address) {
            H::retract(report);
        }
    }

    /// Marks bytes of a granule. If any is new, `earlier` may then give a clock for the stores that went unseen.
    #[inline]
    pub fn mark(&self, granule: u64, bytes: u8, earlier: impl FnOnce() -> Option<Clock>) {
        if bytes & !self.marked(granule) == 0 {
            return;
        }
        self.with(granule, |object| {
            let before = self.places.entry(granule).marked.fetch_or(bytes, SeqCst);
            self.count_marks(granule, bytes & !before, 1);
            object.doubted.iter().filter(|(byte, _)| byte & bytes != 0).for_each(|&(_, report)| H::retract(report));
            if let Some(clock) = earlier() {
                object.halves(bytes).for_each(|half| half.join(&clock));
            }
        });
    }

    #[inline]
    pub fn release(&self, address: u64, size: u64, clock: &Clock) {
        for (granule, bytes) in pieces(address, size) {
            self.with(granule, |object| object.halves(bytes).for_each(|half| half.join(clock)));
        }
    }

    #[inline]
    pub fn acquire(&self, address: u64, size: u64, clock: &mut Clock) {
        for (granule, bytes) in pieces(address, size) {
            if self.places.get(granule).is_some_and(|place| place.exists.load(Relaxed)) {
                self.with(granule, |object| object.halves(bytes).for_each(|half| clock.join(half)));
            }
        }
    }

    #[inline]
    pub fn exchange(&self, address: u64, size: u64, clock: &mut Clock) {
        for (granule, bytes) in pieces(address, size) {
            self.with(granule, |object| {
                for half in object.halves(bytes) {
                    half.join(clock);
                    clock.join(half);
                }
            });
        }
    }

    /// Returns the round that the thread has joined.
    pub fn arrive(&self, barrier: u64, clock: &Clock) -> Round {
        self.with(barrier / GRANULE, |object| {
            while object.round.barrier == 0 {
                object.round.barrier = self.barriers.fetch_add(1, Relaxed);
            }
            object.clocks[0].join(clock);
            object.arrivals = object.arrivals.wrapping_add(1);
            object.round
        })
    }

    /// The first thread to leave closes the round, so that a slow one is not ordered after what a fast one
    /// does next. Returns false if the barrier has been forgotten.
    pub fn depart(&self, barrier: u64, round: Round, parties: u32, clock: &mut Clock) -> bool {
        self.with(barrier / GRANULE, |object| {
            if object.round == round {
                object.is_irregular |= core::mem::take(&mut object.arrivals) != parties;
                object.round.number = round.number.wrapping_add(1);
                let [all, complete] = &mut object.clocks;
                complete.join(all);
            }
            clock.join(&object.clocks[usize::from(!object.is_irregular)]);
            object.round.barrier == round.barrier
        })
    }

    #[inline]
    pub fn forget(&self, granules: Range<u64>) {
        self.places.clear(granules, |granule, place| {
            if place.exists.load(Relaxed) {
                let mut object = place.object.lock();
                place.exists.store(false, Relaxed);
                self.count_marks(granule, place.marked.swap(0, SeqCst), -1);
                *object = None;
            }
        });
    }
}
