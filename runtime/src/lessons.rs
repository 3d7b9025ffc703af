//! What a run learns about call sites: kept for this run, written down for the next, and taken
//! from the last. A lesson only ever changes speed, so a wrong one is harmless.

use crate::engine::{self, Engine};
use crate::locks::Lock;
use crate::report::LockLog;
use crate::{heap_tags, modules, polling, start, sys, translation};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use sle_abi::journal::{Kind, Lesson};
use sle_dbt::{AppAddr, Origin};
use sle_stm::abort::Abort;
use sle_stm::blacklist::{Key, Record};
use sle_stm::order::Order;
use sle_stm::policy::{Comparison, Surroundings, Verdict};
use sle_stm::transaction::Transaction;

/// A section that logs more than this is tried with page copies.
const LONG_LOG: usize = 16 * 1024;
/// This many sections in a row that copy no page end the trial.
const FRUITLESS_RUNS: u8 = 16;
const SLOT_BITS: u32 = 6;

/// Sites that some thread has tried with page copies. The others then need not fill their logs to find out.
static TRIED: [AtomicU64; 1 << SLOT_BITS] = [const { AtomicU64::new(0) }; _];

/// Notes a lesson about the code at `address` for the next run.
pub fn record(address: u64, lesson: Lesson, detail: u8) {
    if let Some(journal) = start::journal().filter(|_| start::options().learn) {
        journal.append(Kind::Lesson, [modules::place_of(address).0, lesson as u64, detail.into()].into_iter());
    }
}

/// The last run's lessons of one kind about modules that are loaded now: (address, detail).
fn recalled(lesson: Lesson) -> impl Iterator<Item = (u64, u8)> {
    let relevant = start::hints().iter().filter(move |hint| hint.lesson == lesson);
    relevant.filter_map(|hint| Some((modules::address_in(hint.module, hint.offset.into())?, hint.detail)))
}

/// Applies the last run's lessons to a new engine.
#[cold]
pub fn warm_up(engine: &Engine) {
    for (site, _) in recalled(Lesson::Paused) {
        engine.blacklist.condemn(Key::whole_site(site), sys::now());
    }
    recalled(Lesson::Allocation).for_each(|(site, pages)| heap_tags::recall(site, pages));
    for (pc, variant) in recalled(Lesson::Trace).filter(|&(_, variant)| variant <= crate::barriers::MERGED) {
        let _ = translation::get(engine, Origin { pc: AppAddr(pc), variant });
    }
}

/// Hears that sections at `site`, with these records against them, have been paused again.
pub fn paused(site: u64, before: [Option<Record>; 2]) {
    if before.iter().flatten().any(|record| record.pauses == 2) {
        record(site, Lesson::Paused, 0);
    }
}

/// One lock call, as the policy sees it.
pub struct World {
    pub lock: Lock,
    pub site: u64,
}

impl Surroundings for World {
    fn now(&self) -> u64 {
        sys::now()
    }

    fn core(&self) -> u32 {
        sys::core()
    }

    fn traces(&self) -> u64 {
        engine::made().map_or(0, |engine| engine.cache.fragments() as u64)
    }

    fn precedent(&self) -> Option<bool> {
        // A lock in a module is known by its own address, and any other by where it is taken.
        let known =
            recalled(Lesson::Verdict).find(|&(address, _)| address == self.lock.address || address == self.site);
        known.map(|(_, elide)| elide != 0)
    }

    fn may_poll(&self) -> bool {
        polling::suits(self.lock)
    }

    fn stand_aside(&self) {
        polling::nap(1);
    }

    fn compared(&self, comparison: Comparison) {
        LockLog::of(self.lock, self.site, 0).compared(comparison);
    }

    fn decided(&self, verdict: Verdict) {
        LockLog::of(self.lock, self.site, 0).decided(verdict);
        let name = if modules::contains(self.lock.address as usize) { self.lock.address } else { self.site };
        record(name, Lesson::Verdict, verdict.elide.into());
    }
}

#[derive(Clone, Copy)]
struct Habit {
    site: u64,
    /// How many more sections may go without copying a page. At zero the site uses the logs.
    credit: u8,
}

/// Which of one thread's call sites run with page copies. All zeroes is a valid value.
pub struct Habits {
    habits: [Habit; 1 << SLOT_BITS],
    recalled: bool,
}

impl Habits {
    fn slot(&mut self, site: u64) -> &mut Habit {
        &mut self.habits[sle_stm::scatter(site, SLOT_BITS)]
    }

    #[cold]
    fn recall(&mut self) {
        self.recalled = true;
        recalled(Lesson::Dense).for_each(|(site, _)| _ = self.try_copies(site));
    }

    #[inline(always)]
    pub fn is_dense(&mut self, site: u64) -> bool {
        if !self.recalled {
            self.recall();
        }
        let habit = self.slot(site);
        if habit.site == site {
            habit.credit > 0
        } else {
            TRIED[sle_stm::scatter(site, SLOT_BITS)].load(Relaxed) == site && self.try_copies(site)
        }
    }

    /// Strict order replays every read by itself, so it copies no pages.
    #[cold]
    fn try_copies(&mut self, site: u64) -> bool {
        let habit = self.slot(site);
        let untried = habit.site != site && start::options().order != Order::Strict;
        if untried {
            *habit = Habit { site, credit: FRUITLESS_RUNS };
            if TRIED[sle_stm::scatter(site, SLOT_BITS)].swap(site, Relaxed) != site {
                record(site, Lesson::Dense, 0);
            }
        }
        untried
    }

    /// Says whether a section that failed for `reason` should try again, now with page copies.
    pub fn adapts_to(&mut self, reason: Abort, site: u64) -> bool {
        reason == Abort::LogFull && self.try_copies(site)
    }

    #[inline(always)]
    pub fn committed(&mut self, site: u64, was_dense: bool, transaction: &Transaction) {
        if was_dense {
            let habit = self.slot(site);
            habit.credit = if transaction.pages.is_empty() { habit.credit.saturating_sub(1) } else { FRUITLESS_RUNS };
        } else if transaction.reads.position() > LONG_LOG {
            self.try_copies(site);
        }
    }
}
