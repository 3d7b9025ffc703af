//! `sle-run races` in the target: the tool that shows a program to the detector of `sle_races`.
//!
//! Translated code appends accesses to its thread's log. The log is checked when it is full and before anything
//! that changes the thread's clock. Synchronisation is heard of in all code, logged or not. Nothing is logged
//! until the first thread is created, when all code is translated afresh.

mod emit;
mod kernel;
mod library;
mod log;
mod marks;
mod report;
mod sites;
mod watcher;

use super::analysis::{Analysis, Kept};
use super::calls::SystemCall;
use super::functions::Call;
use super::threads::Thread;
use crate::mutex::{Futex, Mutex};
use crate::{start, sys};
use alloc::boxed::Box;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, Ordering::*};
use hashbrown::HashSet;
use linux_raw_sys::general as linux;
use sle_abi::races::Record;
use sle_dbt::AppAddr;
use sle_races::Detector;
use watcher::Watcher;

pub struct Races;

struct Process;

// SAFETY: a free `Futex` is zero, and the mappings are as they should be.
unsafe impl sle_races::Host for Process {
    type Lock = Futex;

    fn map(bytes: usize, transient: bool) -> *mut u8 {
        if transient { wiped_by_fork(reserve(bytes, 0), bytes) } else { reserve(bytes, 0) }
    }

    fn map_low(bytes: usize) -> *mut u8 {
        wiped_by_fork(reserve(bytes, linux::MAP_32BIT), bytes)
    }

    fn compact(page: usize) {
        // SAFETY: the advice changes no contents. Kernels before 6.1 refuse it.
        let _ = unsafe { sys::call(linux::__NR_madvise, [page, sle_races::HUGE_PAGE, linux::MADV_COLLAPSE as usize]) };
    }

    fn retract(report: usize) {
        // SAFETY: it is the first word of a record in the journal, which stays mapped.
        unsafe { &*core::ptr::with_exposed_provenance::<AtomicU64>(report) }.store(Record::Retracted as u64, Relaxed);
    }

    fn ring(bell: usize) {
        // SAFETY: a bell is the limit of a log, which stays mapped until its thread has been dismissed.
        unsafe { &*core::ptr::with_exposed_provenance::<AtomicU64>(bell) }.store(0, Relaxed);
    }
}

/// Maps zeroes, which a core dump leaves out. A process that looks for races is never detached from, so the
/// mapping needs no record.
fn reserve(bytes: usize, flags: u32) -> *mut u8 {
    let arguments = [0, bytes, sys::READ_WRITE as usize, (sys::PRIVATE | flags) as usize, usize::MAX, 0];
    // SAFETY: the calls concern only the new mapping.
    unsafe {
        let Ok(memory) = sys::call(linux::__NR_mmap, arguments) else {
            panic!("looking for races needs several GB of address space; lift the limit on it with ulimit -v unlimited")
        };
        let _ = sys::call(linux::__NR_madvise, [memory, bytes, linux::MADV_DONTDUMP as usize]);
        core::ptr::with_exposed_provenance_mut(memory)
    }
}

fn wiped_by_fork(memory: *mut u8, bytes: usize) -> *mut u8 {
    // SAFETY: the memory is new, and zeroes are valid for what will be kept there.
    let outcome = unsafe { sys::call(linux::__NR_madvise, [memory.addr(), bytes, linux::MADV_WIPEONFORK as usize]) };
    assert!(outcome.is_ok(), "looking for races needs Linux 4.14 or later");
    memory
}

/// What the threads of a process share.
struct Shared {
    detector: Detector<Process>,
    notes: sites::Notes,
    /// The pairs of instructions that have been reported.
    reported: Mutex<HashSet<[u64; 2]>>,
    /// How many threads have been created.
    created: AtomicU64,
    main_has_left: AtomicBool,
}

static SHARED: AtomicPtr<Shared> = AtomicPtr::new(core::ptr::null_mut());

#[inline]
fn shared() -> &'static Shared {
    #[cold]
    fn make() -> &'static Shared {
        let (detector, reported, created, main_has_left) = Default::default();
        let shared =
            Box::leak(Box::new(Shared { detector, notes: sites::Notes::new(), reported, created, main_has_left }));
        SHARED.store(shared, Release);
        shared
    }
    // SAFETY: it is made while there is one thread, and never freed.
    unsafe { SHARED.load(Acquire).as_ref() }.unwrap_or_else(make)
}

#[inline]
fn detector() -> &'static Detector<Process> {
    &shared().detector
}

#[inline]
fn is_full() -> bool {
    start::options().whole.races.full
}

#[inline]
fn has_threads() -> bool {
    shared().created.load(Relaxed) != 0
}

/// Whether translated code keeps a list of the calls in progress. A full log has them all anyway.
#[inline]
fn links_calls() -> bool {
    !(is_full() && has_threads())
}

impl Analysis for Races {
    fn called(&self, thread: &mut Thread, number: u32, address: u64) -> u64 {
        Watcher::of(thread).serve(thread, number, address);
        0
    }

    fn function_entered(&self, thread: &mut Thread, call: &Call) -> bool {
        Watcher::of(thread).entered(thread, call)
    }

    fn function_returned(&self, thread: &mut Thread, call: &Call, result: u64) {
        Watcher::of(thread).returned(thread, call, result);
    }

    fn before_system_call(&self, thread: &mut Thread, call: &SystemCall) {
        Watcher::of(thread).before_system_call(thread, call);
    }

    fn after_system_call(&self, thread: &mut Thread, call: &SystemCall, result: i64) {
        Watcher::of(thread).after_system_call(thread, call, result);
    }

    fn signal_arrived(&self, thread: &mut Thread, _signal: u32, pc: AppAddr) -> Kept {
        let watcher = Watcher::of(thread);
        watcher.signalled();
        watcher.interrupt(thread, pc)
    }

    fn handler_returned(&self, thread: &mut Thread, kept: Kept) {
        Watcher::of(thread).resume(thread, kept);
    }

    fn thread_created(&self, parent: &mut Thread, child: &mut Thread) {
        Watcher::of(parent).beget(parent, child);
    }

    fn thread_ended(&self, thread: &mut Thread) {
        Watcher::of(thread).end(thread);
        Watcher::remove(thread);
    }

    fn thread_started(&self, thread: &mut Thread) {
        Watcher::of(thread);
    }

    fn before_fork(&self, thread: &mut Thread) {
        Watcher::of(thread).held_for_fork = Some(Box::new((shared().reported.lock(), detector().hold())));
    }

    fn after_fork(&self, thread: &mut Thread, in_child: bool) {
        let watcher = Watcher::of(thread);
        watcher.held_for_fork = None;
        if in_child {
            watcher.forked();
        }
    }
}
