//! What a run learns about call sites: kept for this run, written down for the next, and taken
//! from the last. A lesson only ever changes speed, so a wrong one is harmless.

use crate::barriers::Variant;
use crate::engine::Engine;
use crate::{heap_tags, modules, start, sys, translation};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use sle_abi::journal::{Kind, Lesson};
use sle_dbt::{AppAddr, Origin};
use sle_stm::blacklist::{Key, Record};

/// Notes a lesson about the code at `address` for the next run.
pub fn record(address: u64, lesson: Lesson, detail: u8) {
    if let Some(journal) = start::journal().filter(|_| start::options().learn) {
        journal.append(Kind::Lesson, [modules::place_of(address).0, lesson as u64, detail.into()].into_iter());
    }
}

/// The last run's lessons of one kind about modules that are loaded now: (address, detail).
pub fn recalled(lesson: Lesson) -> impl Iterator<Item = (u64, u8)> {
    let relevant = start::hints().iter().filter(move |hint| hint.lesson == lesson);
    relevant.filter_map(|hint| Some((modules::address_in(hint.module, hint.offset.into())?, hint.detail)))
}

/// Applies the last run's lessons to a new engine, once.
#[inline(always)]
pub fn warm_up(engine: &Engine) {
    if !engine.warm.load(Relaxed) && !engine.warm.swap(true, Relaxed) {
        apply(engine);
    }
}

#[cold]
fn apply(engine: &Engine) {
    for (site, _) in recalled(Lesson::Paused) {
        engine.blacklist.condemn(Key::whole_site(site), sys::now());
    }
    recalled(Lesson::Allocation).for_each(|(site, pages)| heap_tags::recall(site, pages));
    for (pc, variant) in recalled(Lesson::Trace).filter(|&(_, variant)| variant <= Variant::Ahead as u8) {
        translation::make_beforehand(engine, Origin { pc: AppAddr(pc), variant });
    }
}

/// Hears that sections at `site`, with these records against them, have been paused again.
pub fn paused(site: u64, before: [Option<Record>; 2]) {
    if before.iter().flatten().any(|record| record.pauses == 2) {
        record(site, Lesson::Paused, 0);
    }
}

/// Hears that sections at `site` have come to use page copies.
pub fn dense(site: u64) {
    const SLOT_BITS: u32 = 6;
    static RECORDED: [AtomicU64; 1 << SLOT_BITS] = [const { AtomicU64::new(0) }; _];
    if RECORDED[sle_stm::scatter(site, SLOT_BITS)].swap(site, Relaxed) != site {
        record(site, Lesson::Dense, 0);
    }
}
