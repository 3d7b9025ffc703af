//! What each thread holds and what it waits for.
//!
//! Only its thread changes a ledger, except that another may strike out a lock that it unlocks. The list
//! of locks does not change during a wait, so whoever finds the wait's number the same before and after
//! reading it has seen one moment. Ledgers are never unmapped; they are handed on with threads' state.

use super::cycles::Trail;
use crate::engine::{self, PROCESS};
use crate::guarded::AppMemory;
use crate::layouts::{MUTEX_KIND, MUTEX_OWNER, MUTEX_ROBUST};
use crate::locks::Lock;
use crate::start::{self, Zeroed};
use crate::sys;
use crate::thread::{MOST_THREADS, Thread};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, compiler_fence};
use sle_abi::catalogue::Family;
use sle_abi::deadlocks::{Hold, Holds, How, MOST_HOLDS, MUTEX_TAG_AT, RWLOCK_TAG_AT};
use sle_stm::memory::Memory;

/// In place of a lock that its thread turned out not to hold.
const STRUCK_OUT: u64 = 1;

/// The tag of every lock with no spare word, whose address has to do. It tells programs apart.
#[inline(always)]
pub fn common_tag() -> u64 {
    sys::input(start::setup()) as u64
}

/// A copy of a [`Hold`]: a lock that is held or wanted.
#[derive(Clone, Copy)]
pub struct Claim {
    pub lock: u64,
    pub site: u64,
    pub tag: u64,
    pub how: How,
}

impl Claim {
    #[inline(always)]
    pub fn of(lock: &Lock, site: u64) -> Self {
        let claim = Self { lock: lock.address, site, tag: 0, how: How::new(lock.kind.family, lock.kind.shared) };
        let has_room = |_: &usize| !claim.how.is(Family::Mutex) || lock.field(MUTEX_KIND) & MUTEX_ROBUST == 0;
        Self { tag: claim.tag_address().filter(has_room).map_or_else(common_tag, |at| AppMemory.load(at, 8)), ..claim }
    }

    #[inline(always)]
    pub fn tag_address(&self) -> Option<usize> {
        let offsets = [(Family::Mutex, MUTEX_TAG_AT), (Family::RwLock, RWLOCK_TAG_AT)];
        offsets.into_iter().find(|&(family, _)| self.how.is(family)).map(|(_, offset)| self.lock as usize + offset)
    }

    #[inline(always)]
    pub fn read(hold: &Hold) -> Self {
        let [lock, site, tag, how] = [&hold.lock, &hold.site, &hold.tag, &hold.how].map(|word| word.load(Acquire));
        Self { lock, site, tag, how: How(how) }
    }

    #[inline(always)]
    fn write(self, hold: &Hold) {
        hold.site.store(self.site, Relaxed);
        hold.tag.store(self.tag, Relaxed);
        hold.how.store(self.how.0, Relaxed);
        hold.lock.store(self.lock, Release);
    }

    /// A number that no other lock has, once this one has a tag.
    pub fn identity(&self) -> u64 {
        self.lock ^ self.tag.rotate_left(32)
    }

    pub fn is_void(&self) -> bool {
        self.lock <= STRUCK_OUT
    }
}

/// See the module's documentation. All zeroes is a valid value.
pub struct Ledger {
    holds: Holds,
    /// The process, and the id in the thread's state, that it was opened for.
    process: AtomicU64,
    opened_as: AtomicU32,
    /// The thread's `%fs` base.
    control_block: AtomicU64,
    /// The thread's id before a fork, which the mutexes that it held then still have.
    former_thread: AtomicU32,
    /// How many locks did not fit.
    unlisted: AtomicU32,
    pub name: [AtomicU64; 2],
    /// Odd during a wait.
    wait_number: AtomicU64,
    wanted: Hold,
    /// When its section first had to wait, however often it has been rolled back since; or zero.
    pub born: AtomicU64,
    pub looks: super::priorities::Looks,
    pub trail: Trail,
}

/// By the number of the thread's state.
// SAFETY: it holds atomics only.
static LEDGERS: Zeroed<[AtomicUsize; MOST_THREADS]> = unsafe { Zeroed::new() };
static COUNT: AtomicUsize = AtomicUsize::new(0);

impl Ledger {
    #[inline(always)]
    pub fn at(address: usize) -> Option<&'static Self> {
        // SAFETY: callers pass zero or the address of a ledger, which stays mapped.
        unsafe { core::ptr::with_exposed_provenance::<Self>(address).as_ref() }
    }

    /// The ledger of the running thread, which has this state.
    #[inline(always)]
    pub fn of(thread: &Thread) -> Option<&'static Self> {
        let known = Self::at(LEDGERS[thread.number].load(Relaxed));
        let is_open = |ledger: &&Self| ledger.opened_as.load(Relaxed) == thread.id() && ledger.is_in_this_process();
        known.filter(is_open).or_else(|| Self::open(thread, known))
    }

    /// Lets gates find the ledger, and note a mutex that is held alone themselves.
    #[inline(always)]
    pub fn take_seat(&self) {
        let seats = &start::setup().seats;
        let seat = &seats.distances[usize::from(self.thread() as u16)];
        let distance = sys::input(&self.holds).wrapping_sub(sys::input(seats));
        if seat.load(Relaxed) != distance {
            seat.store(distance, Relaxed);
        }
    }

    #[inline(always)]
    fn is_in_this_process(&self) -> bool {
        self.process.load(Relaxed) == PROCESS.space.load(Relaxed)
    }

    /// Starts the ledger afresh, unless this is its thread under a new id after a fork.
    #[cold]
    fn open(thread: &Thread, known: Option<&'static Self>) -> Option<&'static Self> {
        let ledger = engine::owns_memory().then(|| known.or_else(|| Self::at(sys::allocate(size_of::<Self>())?)))??;
        let (process, id) = (sys::process_id(), sys::thread_id());
        PROCESS.space.store(process.into(), Relaxed);
        ledger.end_wait();
        let is_new = id != ledger.thread();
        if is_new && id == process && ledger.control_block.load(Relaxed) == thread.context.fs_base {
            ledger.former_thread.store(ledger.thread(), Relaxed);
        } else if is_new {
            ledger.truncate(0);
            ledger.unlisted.store(0, Relaxed);
            ledger.born.store(0, Relaxed);
            ledger.looks.reset();
        }
        ledger.holds.thread.store(id, Relaxed);
        ledger.control_block.store(thread.context.fs_base, Relaxed);
        ledger.opened_as.store(thread.id(), Relaxed);
        ledger.process.store(process.into(), Release);
        ledger.learn_name();
        LEDGERS[thread.number].store(sys::input(ledger), Release);
        COUNT.fetch_max(thread.number + 1, SeqCst);
        Some(ledger)
    }

    /// The ledgers of this process, those of dead threads among them.
    pub fn all() -> impl Iterator<Item = &'static Self> + Clone {
        let made = LEDGERS[..COUNT.load(SeqCst)].iter().filter_map(|slot| Self::at(slot.load(Acquire)));
        made.filter(|ledger| ledger.is_in_this_process())
    }

    /// Only for the ledger's own thread.
    pub fn learn_name(&self) {
        self.name.iter().zip(sys::thread_name()).for_each(|(slot, word)| slot.store(word, Relaxed));
    }

    #[inline(always)]
    pub fn thread(&self) -> u32 {
        self.holds.thread.load(Relaxed)
    }

    #[inline(always)]
    pub fn depth(&self) -> usize {
        self.holds.depth.load(Relaxed) as usize
    }

    #[inline(always)]
    pub fn entries(&self) -> &[Hold] {
        &self.holds.held[..self.depth().min(MOST_HOLDS)]
    }

    /// The locks that the thread holds, oldest first.
    #[inline(always)]
    pub fn claims(&self) -> impl DoubleEndedIterator<Item = Claim> + Clone {
        self.entries().iter().map(Claim::read).filter(|claim| !claim.is_void())
    }

    /// Whether a mutex agrees that this thread has it. A gate notes it before the wait, a condition wait
    /// lets it go, and it may have been initialised again or unmapped, so the kernel does the reading.
    pub fn really_has(&self, claim: &Claim) -> bool {
        if !claim.how.is(Family::Mutex) {
            return true;
        }
        let read = |address: u64| sys::read_words(address, &mut [0]).first().map(|&word| word as u32);
        match read(claim.lock + MUTEX_OWNER as u64) {
            Some(owner) => owner != 0 && [self.thread(), self.former_thread.load(Relaxed)].contains(&owner),
            // A sandbox may forbid the call.
            None => read(sys::input(self) as u64).is_none(),
        }
    }

    /// Notes a lock, or only counts it if there is no room.
    #[inline(always)]
    pub fn push(&self, claim: Claim) -> bool {
        let Some(hold) = self.holds.held.get(self.depth()) else {
            self.unlisted.fetch_add(1, Relaxed);
            return false;
        };
        // The entry is reserved before it is filled, so that a handler takes the next.
        self.holds.depth.store(self.depth() as u32 + 1, Relaxed);
        compiler_fence(SeqCst);
        claim.write(hold);
        true
    }

    /// Forgets the latest acquisition of `lock`, and says whether there may have been one.
    #[inline(always)]
    pub fn remove(&self, lock: u64) -> bool {
        let Some(position) = self.entries().iter().rposition(|hold| hold.lock.load(Relaxed) == lock) else {
            return self.unlisted.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1)).is_ok();
        };
        self.strike_out(position);
        self.close_gaps();
        true
    }

    #[inline(always)]
    pub fn strike_out(&self, position: usize) {
        self.holds.held[position].lock.store(STRUCK_OUT, Relaxed);
    }

    /// Strikes out every acquisition of `lock`. Any thread may call this.
    pub fn disown(&self, lock: u64) {
        for hold in self.entries().iter().filter(|hold| hold.lock.load(Relaxed) == lock) {
            let _ = hold.lock.compare_exchange(lock, STRUCK_OUT, Relaxed, Relaxed);
        }
    }

    /// Drops the entries that are struck out.
    #[inline(always)]
    pub fn close_gaps(&self) {
        let (entries, mut kept) = (self.entries(), 0);
        for (position, hold) in entries.iter().enumerate().filter(|(_, hold)| hold.lock.load(Relaxed) != STRUCK_OUT) {
            if kept != position {
                Claim::read(hold).write(&entries[kept]);
            }
            kept += 1;
        }
        self.truncate(kept);
    }

    #[inline(always)]
    pub fn truncate(&self, depth: usize) {
        for hold in self.entries().iter().skip(depth) {
            hold.lock.store(0, Relaxed);
            hold.how.store(0, Relaxed);
        }
        self.holds.depth.store(depth as u32, Release);
    }

    /// Of threads that close a cycle at once, at least one then sees all the others waiting.
    pub fn begin_wait(&self, claim: Claim) {
        claim.write(&self.wanted);
        self.wait_number.fetch_or(1, SeqCst);
    }

    #[inline(always)]
    pub fn end_wait(&self) {
        if let Some(number) = self.wait_number() {
            self.wait_number.store(number + 1, Release);
        }
    }

    /// What tells the thread's present wait from its others, if it is waiting.
    #[inline(always)]
    pub fn wait_number(&self) -> Option<u64> {
        Some(self.wait_number.load(SeqCst)).filter(|number| number % 2 == 1)
    }

    /// What it waits for, or last did.
    pub fn wanted(&self) -> Claim {
        Claim::read(&self.wanted)
    }
}
