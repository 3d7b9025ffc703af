//! Taking a real lock by polling it, where the policy has found that quicker than queueing.
//!
//! The lock is taken by its library's own try function, so the application gets just what its call
//! would have given it. Whatever is in doubt is left to that call. The thread is inside the runtime,
//! so a signal ends the polling and then finds it in its own code.

use crate::guarded::AppMemory;
use crate::locks::Lock;
use crate::report::LockLog;
use crate::signals::ThreadSignals;
use crate::thread::Thread;
use crate::{start, sys};
use core::sync::atomic::AtomicU32;
use sle_abi::catalogue::{Family, Patience};
use sle_dbt::AppAddr;
use sle_stm::memory::Memory;
use sle_stm::polling::Waiter;

/// Whether `lock` is of a kind whose waiters queue at once, and need not.
pub fn suits(lock: Lock) -> bool {
    matches!(lock.kind.family, Family::Mutex | Family::RwLock | Family::GMutex)
        && lock.try_function() != 0
        && lock.has_known_layout()
        && lock.is_plain()
}

/// Polls the lock of the call at the checkpoint. If that takes it, sets the context to return from
/// the call, and says so.
#[inline(never)]
pub fn take(thread: &mut Thread) -> bool {
    let (id, Thread { section, signals, context, number, .. }) = (thread.id(), thread);
    let (lock, site) = (section.checkpoint.lock(), section.checkpoint.return_address);
    AppMemory.reset();
    let wanted = lock.kind.patience == Patience::Endless && start::policy().favours_polling(lock.address);
    if !wanted || !suits(lock) || lock.is_held_by(id) || AppMemory.faulted() {
        return false;
    }
    let (log, mut wait) = (LockLog::of(lock, site, *number), Wait { lock, signals });
    let Some(result) = wait.try_take().or_else(|| section.poller.wait(&mut wait)) else { return false };
    log.polled();
    section.checkpoint.return_into(context, result);
    context.leave_to(AppAddr(site));
    true
}

/// Sleeps on a futex of its own, which any sandbox that lets a program use locks allows.
pub fn nap(microseconds: u64) {
    sys::wait_microseconds(&AtomicU32::new(0), 0, microseconds as i64);
}

struct Wait<'a> {
    lock: Lock,
    signals: &'a ThreadSignals,
}

impl Waiter for Wait<'_> {
    type Taken = u64;

    fn try_take(&mut self) -> Option<u64> {
        let lock = self.lock;
        lock.looks_free().then(|| lock.try_as_asked()).flatten().filter(|&result| lock.was_taken(result))
    }

    fn spin(&mut self, ticks: u64) {
        let start = sys::now();
        while sys::now().wrapping_sub(start) < ticks {
            core::hint::spin_loop();
        }
    }

    fn nap(&mut self, microseconds: u64) -> bool {
        // A frontend that is detaching takes the patch away, and then waits for the thread to leave.
        let patch = &self.lock.hook().patch;
        let patched = (patch.at as usize..).zip(patch.jump()).all(|(at, &byte)| AppMemory.load(at, 1) == byte.into());
        let wanted = patched && !self.signals.is_waiting() && start::policy().is_polled(self.lock.address);
        wanted.then(|| nap(microseconds)).is_some()
    }
}
