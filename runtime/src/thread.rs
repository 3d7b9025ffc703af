//! Each thread's state, and how a thread finds its own.
//!
//! `%gs` points at it. A new thread inherits its creator's `%gs`, so the state also names its
//! owner, by the owner's `%fs` base. State is never unmapped; that of a dead thread is handed on.

use crate::engine::Engine;
use crate::section::Section;
use crate::signals::ThreadSignals;
use crate::start::Zeroed;
use crate::sys;
use core::mem::offset_of;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use linux_raw_sys::general as linux;
use sle_dbt::Context;
use sle_stm::memory::PAGE;
use sle_stm::policy::Tally;
use sle_stm::transaction::Transaction;

/// Threads beyond this many take real locks.
pub const MOST_THREADS: usize = 4096;
const TABLE_BITS: u32 = 13;
const STACK_BYTES: usize = 256 * 1024;
const SIGNAL_STACK_BYTES: usize = 64 * 1024;
const READ_LOG_BYTES: usize = 512 * 1024;

// One mapping holds everything. A log that is full faults on the guard page behind it.
const STACK: usize = PAGE;
const SIGNAL_STACK: usize = STACK + STACK_BYTES;
const STATE: usize = SIGNAL_STACK + SIGNAL_STACK_BYTES;
const READ_LOG: usize = STATE + size_of::<Thread>().next_multiple_of(PAGE);
const WRITE_LOG: usize = READ_LOG + READ_LOG_BYTES + PAGE;
const MAPPING_BYTES: usize = WRITE_LOG + sle_stm::writes::CAPACITY + PAGE;

/// How far below a thread's state its stack starts.
pub const STACK_TOP_BELOW_STATE: usize = STATE - (STACK + STACK_BYTES);
/// Where the fault flag of [`crate::guarded`] is.
pub const FAULTED: usize = offset_of!(Thread, faulted);

/// Room for one operand, at any offset up to 255.
#[repr(C, align(64))]
pub struct Stage(pub [u8; 256 + 64]);

/// What barriers keep between their own instructions.
#[repr(C)]
pub struct Scratch {
    /// An operand that was loaded or is to be stored, at the offset given by the low byte of its address.
    pub operand: Stage,
    /// A store is made over zeroes and over ones, to see which bytes it writes.
    pub over: [Stage; 2],
    pub lanes: crate::gathers::Lanes,
    /// The operand of a routine for at most a word.
    pub word: u64,
    /// Registers that a routine borrows.
    pub spill: [u64; 3],
    pub routines: crate::barriers::routines::Table,
    pub store_address: u64,
    /// The stack pointer as it was last set outright.
    pub replaced_stack: u64,
    /// Instructions left until an injected abort, or stores that a run ahead may still drop.
    pub countdown: i32,
}

/// All zeroes is a valid value.
#[repr(C)]
pub struct Thread {
    /// First, since the translator expects it at `%gs`.
    pub context: Context,
    owner: AtomicUsize,
    /// The owner's process id and thread id.
    identity: AtomicU64,
    pub faulted: AtomicBool,
    /// The engine and the generation of its cache that the context is prepared for.
    prepared_for: (u32, u32),
    /// Picks this thread's shard of shared counters.
    pub number: usize,
    pub signals: ThreadSignals,
    pub tally: Tally,
    pub section: Section,
    pub scratch: Scratch,
    pub profiler: crate::profile::Profiler,
    pub transaction: Transaction,
    pub recovery: crate::deadlocks::Recovery,
}

/// The address of every thread's state, hashed.
// SAFETY: it holds atomics only.
static TABLE: Zeroed<[AtomicUsize; 1 << TABLE_BITS]> = unsafe { Zeroed::new() };
/// The same in order of creation.
// SAFETY: it holds atomics only.
static LIST: Zeroed<[AtomicUsize; MOST_THREADS]> = unsafe { Zeroed::new() };
static COUNT: AtomicUsize = AtomicUsize::new(0);
static NEXT_TO_EXAMINE: AtomicUsize = AtomicUsize::new(0);

fn probes(address: usize) -> impl Iterator<Item = &'static AtomicUsize> {
    let home = sle_stm::scatter((address / PAGE) as u64, TABLE_BITS);
    (home..).map(|at| &TABLE[at % TABLE.len()])
}

#[inline]
fn is_state(address: usize) -> bool {
    probes(address)
        .map(|slot| slot.load(Ordering::Acquire))
        .take_while(|&found| found != 0)
        .any(|found| found == address)
}

/// The owner and the identity of the state at `address`, the only fields that other threads use.
#[inline]
fn ownership(address: usize) -> (&'static AtomicUsize, &'static AtomicU64) {
    let thread = core::ptr::with_exposed_provenance::<Thread>(address);
    // SAFETY: callers pass addresses from the table, which stay mapped.
    unsafe { (&(*thread).owner, &(*thread).identity) }
}

/// This thread's state, if it has any.
#[inline(always)]
pub fn current() -> Option<*mut Thread> {
    let (fs, gs) = sys::segment_bases();
    (is_state(gs) && ownership(gs).0.load(Ordering::Relaxed) == fs).then(|| core::ptr::with_exposed_provenance_mut(gs))
}

/// Drops a `%gs` that was merely inherited. A thread must not pass one on: its owner may be dead,
/// and the new thread may get that owner's `%fs`.
pub fn disown_inherited() {
    if is_state(sys::segment_bases().1) && current().is_none() {
        // SAFETY: `%gs` was ours.
        unsafe { sys::set_gs(0) };
    }
}

fn identity() -> u64 {
    u64::from(sys::process_id()) << 32 | u64::from(sys::thread_id())
}

/// Gives this thread state, unless the application uses `%gs` or there is no memory.
#[cold]
pub fn claim() -> Option<*mut Thread> {
    let (fs, gs) = sys::segment_bases();
    if fs == 0 || (gs != 0 && !is_state(gs)) || !crate::engine::owns_memory() {
        return None;
    }
    let me = identity();
    let address = inherit(fs, me).or_else(create)?;
    let thread = core::ptr::with_exposed_provenance_mut::<Thread>(address);
    // SAFETY: the state is this thread's alone now, and `%gs` was unused.
    unsafe {
        (*thread).signals = ThreadSignals::default();
        (*thread).context.trap_on_leave(false);
        (*thread).identity.store(me, Ordering::Relaxed);
        (*thread).context.fs_base = fs as u64;
        (*thread).tally.thread_pointer = fs as u64;
        (*thread).owner.store(fs, Ordering::Release);
        sys::set_gs(address);
    }
    Some(thread)
}

/// The state of a dead thread: one that had this `%fs`, or one of a few that are examined.
fn inherit(fs: usize, me: u64) -> Option<usize> {
    let list = &LIST[..COUNT.load(Ordering::Acquire).min(MOST_THREADS)];
    let all = || list.iter().map(|slot| slot.load(Ordering::Acquire)).filter(|&address| address != 0);
    let take_if = |address: usize, is_dead: &dyn Fn(usize, u64) -> bool| {
        let (owner, identity) = ownership(address);
        let was = identity.load(Ordering::Acquire);
        let dead = was != 0 && is_dead(owner.load(Ordering::Acquire), was);
        // A zero identity marks state that is changing hands.
        let taken = dead && identity.compare_exchange(was, 0, Ordering::AcqRel, Ordering::Relaxed).is_ok();
        taken.then_some((address, was))
    };
    // After a fork, the one thread that survived still has its parent's identity.
    let is_ours = |was: u64| was >> 32 == me >> 32;
    let has_exited = |_: usize, was: u64| is_ours(was) && !sys::signal_thread((was >> 32) as u32, was as u32, 0);
    let (found, was) = all().find_map(|address| take_if(address, &|owner, _| owner == fs)).or_else(|| {
        let from = NEXT_TO_EXAMINE.fetch_add(4, Ordering::Relaxed) % list.len().max(1);
        all().skip(from).take(4).find_map(|address| take_if(address, &has_exited))
    })?;
    ownership(found).0.store(0, Ordering::Release);
    // A fork leaves the other threads' state as it was at that instant, in a section or not.
    (is_ours(was) || wipe(found)).then_some(found)
}

/// Makes the state at `address`, which has no owner, and its logs as they were when new.
fn wipe(address: usize) -> bool {
    let thread = core::ptr::with_exposed_provenance_mut::<Thread>(address);
    // SAFETY: the pages are private, all zeroes is a valid thread, and the two fields that others read
    // are zero already.
    unsafe {
        let number = (*thread).number;
        let wiped = sys::call(linux::__NR_madvise, [address, MAPPING_BYTES - STATE, linux::MADV_DONTNEED as usize]);
        (*thread).number = number;
        wiped.is_ok()
    }
}

fn create() -> Option<usize> {
    let base = (COUNT.load(Ordering::Relaxed) < MOST_THREADS).then(|| sys::allocate(MAPPING_BYTES))??;
    // SAFETY: the calls concern only the new mapping.
    let guarded = [0, WRITE_LOG - PAGE, MAPPING_BYTES - PAGE].iter().all(|guard| unsafe {
        sys::call(linux::__NR_mprotect, [base + guard, PAGE, linux::PROT_NONE as usize]).is_ok()
    });
    let number = COUNT.fetch_add(1, Ordering::AcqRel);
    if !guarded || number >= MOST_THREADS {
        // SAFETY: nobody else has seen it.
        unsafe { sys::unmap(base, MAPPING_BYTES) };
        return None;
    }
    let address = base + STATE;
    // SAFETY: the memory is new and zeroed, which is a valid thread.
    unsafe { (*core::ptr::with_exposed_provenance_mut::<Thread>(address)).number = number };
    probes(address).find(|slot| slot.compare_exchange(0, address, Ordering::AcqRel, Ordering::Relaxed).is_ok());
    LIST[number].store(address, Ordering::Release);
    Some(address)
}

impl Thread {
    fn mapping(&self) -> usize {
        core::ptr::from_ref(self).addr() - STATE
    }

    /// The top of the stack that the runtime runs on.
    pub fn stack_top(&self) -> usize {
        self.mapping() + STACK + STACK_BYTES
    }

    /// The alternate signal stack for a thread whose application has none.
    pub fn signal_stack(&self) -> core::ops::Range<usize> {
        self.mapping() + SIGNAL_STACK..self.mapping() + STATE
    }

    /// The storage of the read log and of the write log, for modes that do not speculate.
    pub fn logs(&self) -> (*mut [u64], *mut u8) {
        let at = |offset: usize| core::ptr::with_exposed_provenance_mut::<u8>(self.mapping() + offset);
        (core::ptr::slice_from_raw_parts_mut(at(READ_LOG).cast(), READ_LOG_BYTES / 8), at(WRITE_LOG))
    }

    /// The kernel's id for the thread.
    pub fn id(&self) -> u32 {
        self.identity.load(Ordering::Relaxed) as u32
    }

    /// The read that made the attempt fail, if one did.
    pub fn changed_read(&self) -> Option<sle_stm::reads::Read> {
        let position = self.section.changed?;
        self.transaction.reads.iter().find(|read| read.position == position)
    }

    /// The generation of the cache that the thread's code comes from.
    pub fn generation(&self) -> u32 {
        self.prepared_for.1
    }

    /// The engine's serial number and that generation.
    #[inline(always)]
    pub fn code_version(&self) -> (u32, u32) {
        self.prepared_for
    }

    /// Readies the thread for the present contents of the engine's cache.
    #[inline(always)]
    pub fn prepare(&mut self, engine: &Engine) {
        let now = (engine.serial, engine.cache.generation());
        if self.prepared_for != now {
            self.prepare_anew(engine);
            self.prepared_for = now;
        }
    }

    #[cold]
    fn prepare_anew(&mut self, engine: &Engine) {
        if self.prepared_for.0 == 0 {
            // SAFETY: the two logs are parts of this thread's mapping that nothing else uses.
            let log = |offset: usize, size: usize| unsafe {
                core::slice::from_raw_parts_mut(core::ptr::with_exposed_provenance_mut(self.mapping() + offset), size)
            };
            let (reads, writes) = (log(READ_LOG, READ_LOG_BYTES), log(WRITE_LOG, sle_stm::writes::CAPACITY));
            self.transaction.open(reads, writes);
            self.scratch.over[1].0.fill(0xff);
            self.scratch.routines = crate::barriers::routines::table();
        }
        self.identity.store(identity(), Ordering::Release);
        self.context.prepare(&engine.cache);
        self.section.entries.clear();
    }
}
