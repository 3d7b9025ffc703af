//! What the threads of one process share, made when the first section needs it.
//!
//! A forked child starts afresh: its parent's other threads may have been half-way through a
//! commit, and the code cache, being a shared mapping, is not inherited.

use crate::start::Zeroed;
use crate::{mappings, sys};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use linux_raw_sys::general as linux;
use sle_abi::setup::Elide;
use sle_dbt::{Cache, CacheAddr};
use sle_stm::blacklist::Blacklist;
use sle_stm::order::CommitOrder;

const CACHE_BYTES: usize = 48 << 20;
/// Traced code is shorter, and a recording already takes much of a limited address space.
const PROFILE_CACHE_BYTES: usize = 8 << 20;
/// The decoder's tables take about half a megabyte, and one trace far less.
const HEAP_BYTES: usize = 4 << 20;

/// All zeroes is a valid value.
pub(crate) struct Engine {
    pub order: CommitOrder,
    pub blacklist: Blacklist,
    pub cache: Cache,
    /// How many commits may be outstanding.
    pub queue: u64,
    /// Tells this engine from those of the process's ancestors.
    pub serial: u32,
    /// Whether the last run's lessons have been applied.
    pub warm: AtomicBool,
}

const NOT_STARTED: u8 = 0;
const STARTING: u8 = 1;
const RUNNING: u8 = 2;
const FAILED: u8 = 3;

/// State that the kernel zeroes in a forked child.
#[repr(C, align(4096))]
pub(crate) struct Process {
    state: AtomicU8,
    id: AtomicU32,
    /// Held while the table of signal actions changes.
    pub changing_actions: AtomicBool,
    /// The number of its address space in a profile, or zero.
    pub space: AtomicU64,
    /// The addresses of the profile's passes that are in force.
    pub passes: [AtomicUsize; crate::profile::PASSES],
}

// SAFETY: it holds atomics only.
pub(crate) static PROCESS: Zeroed<Process> = unsafe { Zeroed::new() };
/// The latest engine made in this process or inherited from its parent.
static ENGINE: AtomicUsize = AtomicUsize::new(0);
/// Set while an engine is being made, and for good once the heap cannot be trusted.
static HEAP_IN_DOUBT: AtomicBool = AtomicBool::new(false);

pub(crate) fn watch_forks() {
    wipe_on_fork(&*PROCESS);
}

/// Has the kernel zero `pages`, which are whole pages of atomics, in a forked child.
pub(crate) fn wipe_on_fork<T>(pages: &T) {
    let page = [sys::input(pages), size_of::<T>(), linux::MADV_WIPEONFORK as usize];
    // SAFETY: the pages hold nothing else, and all zeroes is valid for them.
    if unsafe { sys::call(linux::__NR_madvise, page) }.is_err() {
        HEAP_IN_DOUBT.store(true, Ordering::Relaxed);
    }
}

/// Whether this is the process that owns our memory, and not a `vfork` child that borrows it.
/// A process must ask before it makes such a child.
pub(crate) fn owns_memory() -> bool {
    let id = sys::process_id();
    PROCESS.id.compare_exchange(0, id, Ordering::Relaxed, Ordering::Relaxed).err().is_none_or(|owner| owner == id)
}

/// The latest engine, even one that has failed.
fn latest() -> Option<&'static Engine> {
    // SAFETY: the address is zero or that of an engine, which stays mapped.
    unsafe { core::ptr::with_exposed_provenance::<Engine>(ENGINE.load(Ordering::Acquire)).as_ref() }
}

/// This process's engine, if it has made one.
#[inline]
pub(crate) fn made() -> Option<&'static Engine> {
    latest().filter(|_| PROCESS.state.load(Ordering::Acquire) >= RUNNING)
}

#[inline]
pub(crate) fn running() -> Option<&'static Engine> {
    (PROCESS.state.load(Ordering::Acquire) == RUNNING).then(latest)?
}

#[inline]
pub(crate) fn is_unborn() -> bool {
    PROCESS.state.load(Ordering::Relaxed) == NOT_STARTED
}

/// Whether sections will never again run from the cache.
#[inline]
pub(crate) fn has_failed() -> bool {
    PROCESS.state.load(Ordering::Relaxed) == FAILED
}

/// Sends every later section to its real lock.
pub(crate) fn fail() {
    HEAP_IN_DOUBT.store(true, Ordering::Relaxed);
    PROCESS.state.store(FAILED, Ordering::Release);
    crate::report::runtime_failure();
}

#[cold]
pub(crate) fn start() {
    if PROCESS.state.compare_exchange(NOT_STARTED, STARTING, Ordering::Acquire, Ordering::Relaxed).is_err() {
        return;
    }
    let forked_in_translation = latest().is_some_and(|inherited| inherited.cache.is_translating());
    let usable = !HEAP_IN_DOUBT.swap(true, Ordering::Acquire) && !forked_in_translation && owns_memory();
    let Some(engine) = usable.then(make).flatten().filter(|_| crate::signals::take_over()) else {
        return fail();
    };
    ENGINE.store(sys::input(engine), Ordering::Release);
    HEAP_IN_DOUBT.store(false, Ordering::Release);
    PROCESS.state.store(RUNNING, Ordering::Release);
}

fn make() -> Option<&'static Engine> {
    if latest().is_none() {
        crate::heap::grow(HEAP_BYTES)?;
    }
    // SAFETY: the memory is new and zeroed, which is a valid engine.
    let engine = unsafe { &mut *core::ptr::with_exposed_provenance_mut::<Engine>(sys::allocate(size_of::<Engine>())?) };
    engine.queue = sys::cores().into();
    engine.serial = latest().map_or(1, |inherited| inherited.serial + 1);
    let size = if crate::start::options().elide == Elide::Profile { PROFILE_CACHE_BYTES } else { CACHE_BYTES };
    let (executable, writable) = mappings::map_twice(0, size)?;
    // SAFETY: the views are new, and nobody else knows of the engine yet.
    unsafe { engine.cache.open(CacheAddr(executable as u64), core::ptr::with_exposed_provenance_mut(writable), size) }
        .ok()?;
    Some(engine)
}
