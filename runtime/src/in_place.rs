//! Running a section from the cache with every access made where it was aimed.
//!
//! Its tool has exact faults, so whenever the thread is out of the cache it can go on natively from `pc`.

use crate::engine::Engine;
use crate::thread::Thread;
use crate::translation;
use core::sync::atomic::Ordering;
use sle_dbt::{AppAddr, CacheAddr, Context, Exit, Origin};

/// Has the next [`run`] start at `pc`, if that can be translated. The thread is prepared for `engine`.
pub fn enter(thread: &mut Thread, engine: &Engine, pc: AppAddr) -> bool {
    translation::get(thread, engine, Origin { pc, variant: 0 }).map(|code| thread.context.resume_at(code)).is_ok()
}

/// Runs on after [`enter`] or [`Exit::Called`], to the next exit that is not just a missing link. There is
/// none if a signal is waiting or the cache is full.
pub fn run(thread: &mut Thread, engine: &Engine, pc: &mut AppAddr) -> Option<Exit> {
    loop {
        thread.context.budget.store(i32::MAX, Ordering::Relaxed);
        if thread.signals.is_waiting() {
            return None;
        }
        // SAFETY: `%gs` points at this thread's state, which `prepare` readied for this cache.
        let exit = unsafe { Context::run(core::ptr::from_mut(thread).cast()) };
        *pc = AppAddr(thread.context.address);
        if exit == Exit::Faulted {
            *pc = engine.cache.recover(&mut thread.context, CacheAddr(thread.signals.fault_instruction)).unwrap_or(*pc);
        }
        let Exit::Unlinked(variant, branch) = exit else { return Some(exit) };
        translation::link(thread, engine, variant, branch).ok()?;
    }
}
