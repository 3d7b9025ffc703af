//! The process and one lock call, as the policy sees them.

use crate::locks::Lock;
use crate::report::LockLog;
use crate::{dormancy, engine, lessons, modules, polling, run_ahead, start, sys};
use sle_abi::journal::Lesson;
use sle_stm::policy::{Surroundings, Verdict, Way};

/// About what it takes to be counted by the runtime, in ticks.
const TRIP_TO_RUNTIME: u64 = 64;

pub struct World {
    pub lock: u64,
    /// The call and its return address. There is none after a release, when the lock may be gone.
    pub call: Option<(Lock, u64)>,
}

impl World {
    /// What the cache folder knows the lock by: its own address if it is in a module, and else where it is taken.
    fn name(&self) -> u64 {
        match self.call {
            Some((_, site)) if !modules::contains(self.lock as usize) => site,
            _ => self.lock,
        }
    }

    fn log(&self) -> Option<LockLog> {
        self.call.map(|(lock, site)| LockLog::of(lock, site, 0))
    }
}

impl Surroundings for World {
    fn now(&self) -> u64 {
        sys::now()
    }

    fn core(&self) -> u32 {
        sys::core()
    }

    fn cores(&self) -> u64 {
        sys::cores().into()
    }

    fn counting_ticks(&self) -> u64 {
        match self.call {
            Some((lock, _)) if lock.kind.family.peek().is_none() || lock.hook().site.at != 0 => TRIP_TO_RUNTIME,
            _ => 0,
        }
    }

    fn traces(&self) -> u64 {
        engine::made().map_or(0, |engine| engine.cache.fragments() as u64)
    }

    fn precedent(&self) -> Option<bool> {
        let name = self.name();
        lessons::recalled(Lesson::Verdict).find(|&(address, _)| address == name).map(|(_, elide)| elide != 0)
    }

    /// A way tests the lock again at each call, so a wrong yes only wastes a trial.
    fn allows(&self, way: Way) -> bool {
        start::options().allows(way)
            && match (way, self.call) {
                (Way::Poll, Some((lock, _))) => polling::suits(lock),
                (Way::RunAhead, Some((lock, _))) => run_ahead::suits(lock),
                _ => true,
            }
    }

    fn stand_aside(&self) {
        polling::nap(1);
    }

    fn needs_gates(&self, is_active: bool) {
        if is_active { dormancy::wake() } else { dormancy::sleep_if_idle() }
    }

    fn decided(&self, verdict: Verdict) {
        self.log().inspect(|log| log.decided(verdict));
        if verdict.winner == Way::Elide || verdict.loser == Way::Elide {
            lessons::record(self.name(), Lesson::Verdict, (verdict.winner == Way::Elide).into());
        }
    }

    fn spent(&self, way: Way, ticks: u64, saved: i64) {
        self.log().inspect(|log| log.spent(way, ticks, saved));
    }
}
