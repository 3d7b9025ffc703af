//! What one thread has found to suit each lock call's sections. A habit only ever changes speed.

use crate::lessons;
use crate::start;
use sle_abi::journal::Lesson;
use sle_stm::abort::Abort;
use sle_stm::order::Order;
use sle_stm::reads::{ReadLog, entry_size};

const SLOT_BITS: u32 = 6;
/// Copying and comparing a page costs about as much as logging and validating this many loads.
const LOADS_WORTH_A_COPY: usize = 320;
/// A shorter log is not worth looking through.
pub const LONG_LOG: usize = 1024 * entry_size(8);
/// Page copies are granted for this many sections at first, and for four times as many each time that the next
/// logged section shows the same need, up to the second number.
const LEASES: [u16; 2] = [2, 2048];
/// After a long log that is spread over too many pages, this many more are not looked through.
const SPARSE_REST: u16 = 256;
/// A reader that could not do without a log uses one for this many sections, if a writer came between, and else for
/// that many.
const LOGGED_READS: [u16; 2] = [12, 1024];
/// The most stores that a run ahead drops, and the runs after which it may drop one more again.
const MOST_DROPS: u16 = 1024;
const RUNS_FOR_A_DROP: u16 = 32;

#[derive(Clone, Copy, Default)]
struct Habit {
    site: u64,
    /// How many more sections use page copies, and how many were granted last, unless the need has since gone.
    lease: u16,
    last_lease: u16,
    sparse_rest: u16,
    logged_reads: u16,
    /// How far below the most the allowance of dropped stores is, in parts of [`RUNS_FOR_A_DROP`].
    drops_withheld: u16,
}

/// All zeroes is a valid value.
pub struct Habits {
    habits: [Habit; 1 << SLOT_BITS],
    recalled: bool,
}

impl Habits {
    #[inline(always)]
    fn of(&mut self, site: u64) -> &mut Habit {
        let habit = &mut self.habits[sle_stm::scatter(site, SLOT_BITS)];
        if habit.site != site {
            *habit = Habit { site, ..Habit::default() };
        }
        habit
    }

    #[cold]
    fn recall(&mut self) {
        self.recalled = true;
        lessons::recalled(Lesson::Dense).for_each(|(site, _)| _ = self.grant_copies(site));
    }

    /// Whether the next attempt at `site` works on page copies.
    #[inline(always)]
    pub fn uses_copies(&mut self, site: u64) -> bool {
        if !self.recalled {
            self.recall();
        }
        self.of(site).lease > 0
    }

    /// Strict order validates every read by itself, so it copies no pages.
    #[cold]
    fn grant_copies(&mut self, site: u64) -> bool {
        let habit = self.of(site);
        if habit.lease > 0 || start::options().order == Order::Strict {
            return false;
        }
        if habit.last_lease == 0 {
            lessons::dense(site);
        }
        habit.lease = (4 * habit.last_lease).clamp(LEASES[0], LEASES[1]);
        habit.last_lease = habit.lease;
        true
    }

    /// Says whether a section that failed for `reason` should try again, now with page copies.
    pub fn adapts_to(&mut self, reason: Abort, site: u64) -> bool {
        reason == Abort::LogFull && self.grant_copies(site)
    }

    /// Hears of a commit on page copies.
    pub fn used_copies(&mut self, site: u64) {
        let habit = self.of(site);
        habit.lease = habit.lease.saturating_sub(1);
    }

    /// Hears of a commit that logged `reads`. Copies are no good to a section that has allocated, since the allocator
    /// writes to the heap's pages too.
    #[inline(always)]
    pub fn used_log(&mut self, site: u64, reads: &ReadLog, has_allocated: bool) {
        if reads.position() < LONG_LOG || has_allocated || !self.would_gain_from_copies(site, reads) {
            self.of(site).last_lease = 0;
        } else {
            self.grant_copies(site);
        }
    }

    #[inline(never)]
    fn would_gain_from_copies(&mut self, site: u64, reads: &ReadLog) -> bool {
        let habit = self.of(site);
        if habit.sparse_rest > 0 {
            habit.sparse_rest -= 1;
            return false;
        }
        let (loads, pages) = reads.spread();
        let is_dense = loads >= pages * LOADS_WORTH_A_COPY;
        habit.sparse_rest = if is_dense { 0 } else { SPARSE_REST };
        is_dense
    }

    /// Whether the reader of a rwlock at `site` is to go without a read log this time.
    #[inline(always)]
    pub fn reads_unlogged(&mut self, site: u64) -> bool {
        let habit = self.of(site);
        let left = habit.logged_reads;
        habit.logged_reads = left.saturating_sub(1);
        left == 0
    }

    /// Hears that such a reader has failed for `reason`.
    pub fn missed_log(&mut self, site: u64, reason: Abort) {
        self.of(site).logged_reads = LOGGED_READS[usize::from(reason == Abort::LockUse)];
    }

    /// How many stores the next run ahead from `site` may drop before it stops.
    #[inline(always)]
    pub fn stores_to_drop(&mut self, site: u64) -> i32 {
        let habit = self.of(site);
        habit.drops_withheld = habit.drops_withheld.saturating_sub(1);
        (MOST_DROPS - habit.drops_withheld.div_ceil(RUNS_FOR_A_DROP)).into()
    }

    /// Hears that a run ahead faulted or looped once it had dropped this many stores.
    pub fn went_astray(&mut self, site: u64, dropped: i32) {
        if dropped > 0 {
            self.of(site).drops_withheld = (MOST_DROPS - (dropped as u16 / 2).min(MOST_DROPS)) * RUNS_FOR_A_DROP;
        }
    }
}
