//! The process's code cache: getting a thread into it, and emptying it while threads run.
//!
//! A flush withdraws every fragment and makes the *generation* odd. Threads come out within one pass
//! of the fragment that they are in, and wait. The first to see that all are out resets the cache and
//! makes the generation even. A thread in a system call is out already. Nobody waits with the lock held.

use super::regions::Regions;
use super::threads::{self, Thread};
use super::{analysis, count};
use crate::mutex::{Guard, Mutex};
use crate::start::{self, Zeroed};
use crate::{engine, heap, mappings, modules, report, sys};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use linux_raw_sys::general as linux;
use sle_dbt::whole::{Cache, Directory, Door, Full, LinkId, Spot, Zone};
use sle_dbt::{AppAddr, CacheAddr, Listing};
use sle_stm::memory::PAGE;

const CACHE_BYTES: usize = 256 << 20;
/// The most of a limited address space that the cache takes, in each of its views and again in the heap.
const SHARE_OF_LIMIT: usize = 16;
/// The decoder's tables, and the making of one fragment.
const LEAST_HEAP: usize = 4 << 20;
/// Pages of the cache are made ready this many bytes at a time, which costs far less than their faults.
const READY_STEP: usize = 64 << 10;
/// How far from the program's file the first zone and its users may be.
const REACH: u64 = 1 << 29;

pub struct Code {
    cache: Cache,
    zones: [Zone; 2],
    /// How much of each zone has its pages.
    ready: [usize; 2],
    pub regions: Regions,
}

static CODE: Mutex<Option<Code>> = Mutex::new(None);
// SAFETY: its documentation says so.
static DIRECTORY: Zeroed<Directory> = unsafe { Zeroed::new() };
static GENERATION: AtomicU32 = AtomicU32::new(2);
/// Set for good once threads are to go back to native code.
static LEAVING: AtomicBool = AtomicBool::new(false);

/// The cache, which a thread that has state can count on.
pub fn lock() -> lock_api::MappedMutexGuard<'static, crate::mutex::Futex, Code> {
    Guard::map(CODE.lock(), |code| code.as_mut().expect("the cache is made first"))
}

fn cache_bytes() -> usize {
    let mut limit = linux::rlimit64 { rlim_cur: u64::MAX, rlim_max: 0 };
    // SAFETY: the kernel fills in the structure.
    let _ = unsafe { sys::call(linux::__NR_getrlimit, [linux::RLIMIT_AS as usize, sys::output(&mut limit)]) };
    let wanted = Some(start::options().whole.cache_kibibytes as usize * 1024).filter(|&bytes| bytes != 0);
    wanted.unwrap_or(CACHE_BYTES).min(limit.rlim_cur as usize / SHARE_OF_LIMIT).next_multiple_of(2 * PAGE)
}

fn heap_bytes(zone_bytes: usize) -> usize {
    LEAST_HEAP + 2 * zone_bytes
}

/// A program's file is usually too far from its libraries for one zone to reach the data of both. The
/// first zone goes below it, where nothing grows. The kernel puts the second beside the libraries.
fn new_cache(zone_bytes: usize) -> Option<(Cache, [Zone; 2])> {
    let program = modules::program();
    let zone = |hint: usize| {
        let (executable, writable) = mappings::map_twice(hint, zone_bytes)?;
        Some(Zone { executable: CacheAddr(executable as u64), writable, capacity: zone_bytes })
    };
    let zones = [zone(program.start.saturating_sub(zone_bytes + (16 << 20)) / PAGE * PAGE)?, zone(0)?];
    let near = (program.start as u64).saturating_sub(REACH)..program.end as u64 + REACH;
    // SAFETY: the zones are new, and the directory has never been used or was wiped by a fork.
    Some((unsafe { Cache::new(zones, near, &DIRECTORY, heap_bytes(zone_bytes) - LEAST_HEAP / 2) }, zones))
}

/// Makes the cache, unless there is one.
pub fn start() -> Option<()> {
    if CODE.lock().is_none() {
        let zone_bytes = cache_bytes() / 2;
        heap::grow(heap_bytes(zone_bytes))?;
        engine::wipe_on_fork(&*DIRECTORY);
        let (regions, (cache, zones)) = (Regions::survey()?, new_cache(zone_bytes)?);
        *CODE.lock() = Some(Code { cache, zones, ready: [0; 2], regions });
    }
    Some(())
}

/// How a thread comes to its target.
#[derive(Clone, Copy)]
pub enum Way {
    /// As an indirect branch does. This takes no lock if the target has been reached so before.
    Indirect,
    /// With every register in place.
    Direct,
    /// By this branch, which also says what the target is.
    Link(LinkId),
}

/// Counts the thread as in the cache, and says where it enters. There is nowhere once threads are leaving.
pub fn enter(thread: &mut Thread, mut way: Way) -> Option<CacheAddr> {
    if let Way::Link(link) = way {
        thread.context.set_target(lock().cache.target_of(link));
    }
    let origin = thread.context.target();
    for round in 0.. {
        if !thread.shared.in_cache.load(Ordering::Relaxed) {
            thread.shared.in_cache.swap(true, Ordering::SeqCst);
        }
        let generation = GENERATION.load(Ordering::SeqCst);
        if generation % 2 == 1 {
            thread.leave_cache();
            if LEAVING.load(Ordering::Relaxed) {
                break;
            }
            if !finish_flush(generation) {
                sys::pause(sys::SPINS + round);
            }
            way = Way::Direct;
            continue;
        }
        if core::mem::replace(&mut thread.generation, generation) != generation {
            thread.context.forget_code();
        }
        // The directory has no room for the kernel's own addresses.
        let door = if matches!(way, Way::Indirect) && origin.pc.0 >> 56 == 0 { Door::Wanted } else { Door::Unwanted };
        let known = (door == Door::Wanted).then(|| DIRECTORY.find(origin)).flatten();
        if let Some(address) = known.or_else(|| lock().translate(thread, generation, way, door)) {
            if door == Door::Wanted {
                thread.context.remember(origin, address);
            }
            return Some(address);
        }
    }
    None
}

fn finish_flush(generation: u32) -> bool {
    let mut code = lock();
    let finishes = GENERATION.load(Ordering::SeqCst) == generation && !is_leaving() && !threads::any_in_cache();
    if finishes {
        // SAFETY: no thread is in the cache, and each will see the new generation before it enters.
        unsafe { code.cache.reset() };
        GENERATION.store(generation + 1, Ordering::SeqCst);
    }
    finishes
}

pub fn is_leaving() -> bool {
    LEAVING.load(Ordering::Relaxed)
}

/// Withdraws the translations of an instruction that has been seen to differ from them.
pub fn found_stale(pc: AppAddr) {
    lock().invalidate(pc.0..pc.0 + 1);
}

/// Has every thread go back to native code. Returns false if a stopped thread holds the cache's lock.
pub fn try_release() -> bool {
    CODE.try_lock().map(|mut code| code.as_mut().map(Code::release)).is_some()
}

impl Code {
    /// Gives nothing if a flush has begun.
    fn translate(&mut self, thread: &Thread, generation: u32, way: Way, door: Door) -> Option<CacheAddr> {
        if GENERATION.load(Ordering::Relaxed) != generation {
            return None;
        }
        self.make_ready();
        let (regions, before) = (&self.regions, self.cache.used());
        let list = |listing: Listing| report::listing(&listing, regions);
        let list = (start::options().dump || start::options().perf_map).then_some(&list as &dyn Fn(Listing));
        match self.cache.get(thread.context.target(), door, regions, analysis::chosen(), list) {
            Ok(address) => {
                if let Way::Link(link) = way {
                    self.cache.link(link);
                }
                if let Some(board) = start::board().filter(|_| self.cache.used() != before) {
                    board.fragments.fetch_add(1, Ordering::Relaxed);
                }
                Some(address)
            }
            Err(Full) => {
                assert!(before != [0; 2], "one fragment does not fit in the cache; give it a larger size");
                self.cache.withdraw_all();
                GENERATION.store(generation + 1, Ordering::SeqCst);
                count(|counts| &counts.flushes, 1);
                None
            }
        }
    }

    fn make_ready(&mut self) {
        for ((zone, ready), used) in self.zones.iter().zip(&mut self.ready).zip(self.cache.used()) {
            if used != 0 && used + PAGE > *ready && *ready < zone.capacity {
                let size = READY_STEP.min(zone.capacity - *ready);
                let views = [
                    (zone.writable, linux::MADV_POPULATE_WRITE),
                    (zone.executable.0 as usize, linux::MADV_POPULATE_READ),
                ];
                for (view, advice) in views {
                    // SAFETY: the advice changes no contents. Kernels before 5.14 refuse it.
                    let _ = unsafe { sys::call(linux::__NR_madvise, [view + *ready, size, advice as usize]) };
                }
                *ready += size;
            }
        }
    }

    pub fn translate_again(&mut self, pc: AppAddr) {
        self.cache.invalidate(pc.0..pc.0 + 1);
    }

    pub fn invalidate(&mut self, range: Range<u64>) {
        let before = self.cache.changes();
        self.cache.invalidate(range);
        count(|counts| &counts.withdrawn, self.cache.changes() - before);
    }

    pub fn spot(&self, rip: u64) -> Option<Spot> {
        self.cache.spot(CacheAddr(rip))
    }

    pub fn changes(&self) -> u64 {
        self.cache.changes()
    }

    fn release(&mut self) {
        self.cache.withdraw_all();
        LEAVING.store(true, Ordering::Relaxed);
        GENERATION.fetch_or(1, Ordering::SeqCst);
    }

    /// In a forked child, which inherits no code. The old books are left as they are, since freeing
    /// them would copy their pages.
    pub fn start_again(&mut self) {
        let generation = GENERATION.load(Ordering::Relaxed);
        if let Some((cache, zones)) = (!is_leaving()).then(|| new_cache(self.zones[0].capacity)).flatten() {
            core::mem::forget(core::mem::replace(&mut self.cache, cache));
            (self.zones, self.ready) = (zones, [0; 2]);
            GENERATION.store((generation | 1) + 1, Ordering::SeqCst);
        } else {
            // SAFETY: the only thread is not in the cache.
            unsafe { self.cache.reset() };
            count(|counts| &counts.given_up, (!is_leaving()).into());
            self.release();
        }
    }
}
