//! `sle-run discover` in the target: feeding each thread's doings to the two analyses.
//!
//! A thread's log is worked off before any other event of its own, so each analysis sees one thread in
//! order, and different threads in the order of their locks. The insides of the catalogue's functions are
//! not watched.

mod pace;
mod tool;
mod watcher;

use super::analysis::{Analysis, Kept};
use super::calls::SystemCall;
use super::functions::Call;
use super::threads::Thread;
use crate::locks::Lock;
use crate::mutex::Mutex;
use crate::{modules, start};
use alloc::boxed::Box;
use core::sync::atomic::{AtomicU64, Ordering};
use linux_raw_sys::general as linux;
use sle_abi::catalogue::{Allocation, Role};
use sle_abi::discover::{Ledger, Record};
use sle_abi::journal::Place;
use sle_abi::ordering::Order;
use sle_dbt::AppAddr;
use sle_discover::locks::Recogniser;
use sle_discover::regions::Inference;
use watcher::Watcher;

struct Journal;

impl Ledger for Journal {
    /// What does not fit is kept all the same, where the frontend does not see it.
    fn keep<R: Record>(&self) -> &'static R {
        let kept = start::journal().and_then(|journal| journal.keep(R::KIND, core::iter::repeat_n(0, R::WORDS)));
        let words = kept.unwrap_or_else(|| Box::leak((0..R::WORDS).map(|_| AtomicU64::new(0)).collect()));
        R::in_words(words).expect("it was made to measure")
    }

    fn place(&self, address: u64) -> Place {
        modules::place_of(address)
    }

    fn is_global(&self, address: u64) -> bool {
        modules::is_application(address)
    }
}

struct Analyses {
    locks: Recogniser<Journal>,
    regions: Inference<Journal>,
}

static ANALYSES: Mutex<Option<Analyses>> = Mutex::new(None);
static TRANSLATIONS: AtomicU64 = AtomicU64::new(0);

fn with_analyses<T>(work: impl FnOnce(&mut Analyses) -> T) -> T {
    let new = || Analyses {
        locks: Recogniser::new(Journal),
        regions: Inference::new(Journal, start::options().whole.discover),
    };
    work(ANALYSES.lock().get_or_insert_with(new))
}

fn note_translation() {
    TRANSLATIONS.fetch_add(1, Ordering::Relaxed);
}

fn lock_of(call: &Call) -> Lock {
    let [first, second, third, ..] = call.arguments;
    Lock::named_by(call.hook, [first, second, third])
}

pub struct Discover;

impl Analysis for Discover {
    fn called(&self, thread: &mut Thread, number: u32, pc: u64) -> u64 {
        let watcher = Watcher::caught_up(thread);
        if number != tool::LOG_FULL {
            watcher.atomic(tool::outcome(thread, number, pc));
        }
        0
    }

    fn function_entered(&self, thread: &mut Thread, call: &Call) -> bool {
        let (watcher, first) = (Watcher::caught_up(thread), call.arguments[0]);
        match call.role() {
            Role::Serve(_) => return false,
            _ if watcher.is_muted() => return false,
            Role::Release(_) => watcher.release(lock_of(call).address),
            Role::Wait(_) => {
                watcher.release(call.arguments[1]);
                watcher.pause();
            }
            Role::Allocate(Allocation::Free | Allocation::Realloc) => watcher.free(first),
            Role::Order(Order::Barrier | Order::Join | Order::SemaphoreWait) => watcher.pause(),
            Role::Order(Order::Notify | Order::ThreadExit) => return false,
            _ => {}
        }
        watcher.mute(Some(call.stack_pointer));
        true
    }

    fn function_returned(&self, thread: &mut Thread, call: &Call, result: u64) {
        let (watcher, back) = (Watcher::caught_up(thread), call.return_address.0);
        watcher.mute(None);
        // A wrapper in a library, such as `operator new`, stands for the application's call to it.
        let site = if modules::is_application(back) { back } else { thread.slots[tool::CALL] + 1 };
        match call.role() {
            _ if modules::is_c_library(back) && !matches!(call.role(), Role::Acquire { .. }) => {}
            Role::Acquire { .. } if lock_of(call).was_taken(result) => {
                watcher.acquire(lock_of(call).address, (!modules::is_loader(back as usize)).then_some(site));
            }
            Role::Wait(_) => watcher.acquire(call.arguments[1], Some(site)),
            _ if let Some(block) = call.allocated(result) => {
                with_analyses(|all| all.regions.allocate(block, site));
            }
            Role::Order(Order::Barrier) => {
                with_analyses(|all| all.regions.passed_barrier(&mut watcher.regions, call.arguments[0]))
            }
            Role::Order(Order::Join) => with_analyses(|all| all.regions.joined(&mut watcher.regions)),
            _ => {}
        }
    }

    fn before_system_call(&self, thread: &mut Thread, call: &SystemCall) {
        let (watcher, [first, second, ..]) = (Watcher::caught_up(thread), call.arguments);
        let wakes =
            call.number() == linux::__NR_futex && second as u32 & !linux::FUTEX_PRIVATE_FLAG == linux::FUTEX_WAKE;
        watcher.locks.system_call(wakes.then_some(first));
        match call.number() {
            linux::__NR_munmap => with_analyses(|all| all.regions.retire(first..first.saturating_add(second))),
            linux::__NR_exit_group | linux::__NR_execve | linux::__NR_execveat => watcher.pause(),
            _ => {}
        }
    }

    fn signal_arrived(&self, thread: &mut Thread, _signal: u32, _pc: AppAddr) -> Kept {
        tool::INTERRUPTED.map(|slot| thread.slots[slot])
    }

    fn handler_returned(&self, thread: &mut Thread, kept: Kept) {
        tool::INTERRUPTED.into_iter().zip(kept).for_each(|(slot, word)| thread.slots[slot] = word);
    }

    fn thread_created(&self, parent: &mut Thread, child: &mut Thread) {
        Watcher::begin(child, Some(Watcher::caught_up(parent)));
    }

    fn thread_started(&self, thread: &mut Thread) {
        if thread.slots[tool::STATE] == 0 {
            // The frontend needs the program's file even if every lock is in a library.
            modules::place_of(modules::program().start as u64);
            Watcher::begin(thread, None);
        }
    }

    fn thread_ended(&self, thread: &mut Thread) {
        Watcher::end(thread);
    }

    fn before_fork(&self, _thread: &mut Thread) {
        core::mem::forget(ANALYSES.lock());
    }

    fn after_fork(&self, _thread: &mut Thread, _in_child: bool) {
        // SAFETY: this thread locked it just before, and kept no guard.
        unsafe { ANALYSES.force_unlock() };
    }
}
