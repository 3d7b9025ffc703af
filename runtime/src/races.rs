//! The strict order's report of unlocked writes. A read that changed during a section, while nobody
//! committed and nobody held its lock, was written by code that does not take that lock.

use crate::engine::Engine;
use crate::thread::Thread;
use crate::{modules, start};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use sle_abi::journal::Kind;
use sle_stm::order::Order;

/// The turns taken and the lock's stamp, at a moment when nobody was at the lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Watch {
    turns: u64,
    stamp: u64,
}

impl Watch {
    /// Starts watching the attempt that is beginning, if the order is strict and all is quiet.
    #[inline]
    pub fn start(thread: &Thread, engine: &Engine) -> Option<Self> {
        (start::options().order == Order::Strict).then(|| Self::now(thread, engine))?
    }

    #[cold]
    fn now(thread: &Thread, engine: &Engine) -> Option<Self> {
        let [only] = thread.section.locks.all() else { return None };
        let look =
            || Some(Self { turns: engine.order.quiet_turns()?, stamp: start::policy().stamp(only.lock.address) });
        look().filter(|&before| only.stamped && !only.lock.looks_contended() && look() == Some(before))
    }

    /// Reports the attempt's conflict if it was a race. Each instruction is reported once. Vector
    /// loads are left out, since string functions read past their strings.
    #[cold]
    pub fn judge_conflict(self, thread: &Thread, engine: &Engine, own_turns: u64) {
        static REPORTED: [AtomicU64; 256] = [const { AtomicU64::new(0) }; _];
        let stamped_throughout = thread.section.epoch.is_some() && thread.section.epoch == start::policy().epoch();
        if stamped_throughout
            && Self::now(thread, engine) == Some(Self { turns: self.turns + own_turns, ..self })
            && let (Some(read), Some(journal)) = (thread.changed_read(), start::journal())
            && read.bytes.len() <= 8
            && REPORTED[read.site % REPORTED.len()].swap(read.site as u64, Relaxed) != read.site as u64
        {
            let places = [read.bytes.start, read.site].map(|address| modules::place_of(address as u64).0);
            journal.append(Kind::Race, places.into_iter());
        }
    }
}
