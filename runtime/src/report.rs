//! Telling the frontend what happened, through the board. Counts are kept only if asked for.

use crate::locks::Lock;
use crate::{engine, modules, start};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use sle_abi::board::{Counts, LockReport, SHARDS};
use sle_abi::catalogue::Family;
use sle_abi::journal::{Kind, packed};
use sle_dbt::{Listing, Program};
use sle_stm::abort::Abort;
use sle_stm::policy::{Verdict, Way};

/// Where one thread counts the sections of one lock.
#[derive(Clone, Copy)]
pub struct LockLog(Option<(&'static LockReport, &'static Counts)>);

impl LockLog {
    #[inline(always)]
    pub fn of(lock: Lock, site: u64, thread_number: usize) -> Self {
        if start::options().count {
            Self::find(lock.address, lock.kind.family, site, thread_number)
        } else {
            Self(None)
        }
    }

    #[inline(never)]
    fn find(address: u64, family: Family, site: u64, thread_number: usize) -> Self {
        let Some(board) = start::board() else { return Self(None) };
        // Processes forked from one program have the same modules, and their locks count as one.
        let (report, claimed) = board.lock_report(address ^ (start::setup() as *const _ as u64) << 20 | 1 << 63);
        if claimed {
            report.family.store(family as u8, Relaxed);
            report.lock.store(modules::place_of(address).0, Relaxed);
            report.address.store(address, Relaxed);
            report.site.store(modules::place_of(site).0, Relaxed);
        }
        Self(Some((report, &report.counts[thread_number % SHARDS])))
    }

    #[inline]
    fn count(self, counter: impl FnOnce(&Counts) -> &AtomicU64) -> Option<u64> {
        self.0.map(|(_, counts)| counter(counts).fetch_add(1, Relaxed))
    }

    #[inline]
    pub fn elided(self) {
        self.count(|counts| &counts.elided);
    }

    pub fn paused(self) {
        self.count(|counts| &counts.paused);
    }

    #[inline]
    pub fn ran_ahead(self) {
        self.count(|counts| &counts.ran_ahead);
    }

    pub fn polled(self) {
        self.count(|counts| &counts.polled);
    }

    pub fn fell_back(self) {
        self.count(|counts| &counts.fell_back);
    }

    /// Counts a failed attempt, and now and then notes the address to blame, if there is one.
    pub fn aborted(self, reason: Abort, culprit: impl FnOnce() -> u64) {
        let sampled =
            self.count(|counts| &counts.aborts[reason as usize]).is_some_and(|before| (before + 1).is_power_of_two());
        if let (Some((report, _)), Some(culprit @ 1..)) = (self.0, sampled.then(culprit)) {
            report.culprits[reason as usize].store(modules::place_of(culprit).0, Relaxed);
        }
    }

    pub fn unsuitable(self) {
        if let Some((report, _)) = self.0 {
            report.unsuitable.store(1, Relaxed);
        }
    }

    pub fn decided(self, Verdict { winner, loser, paces }: Verdict) {
        crate::perf_map::catch_up();
        let Some((report, _)) = self.0 else { return };
        for (side, [way, rival]) in [[winner, loser], [loser, winner]].into_iter().enumerate() {
            let record = &report.ways[way as usize];
            record.verdicts[usize::from(way == winner)].fetch_add(1, Relaxed);
            record.rival.store(rival as u8, Relaxed);
            record.paces[0].store(paces[side], Relaxed);
            record.paces[1].store(paces[1 - side], Relaxed);
        }
        report.champion.store(winner as u8, Relaxed);
    }

    pub fn spent(self, way: Way, ticks: u64, saved: i64) {
        if let Some((report, _)) = self.0 {
            report.ways[way as usize].ticks.fetch_add(ticks, Relaxed);
            report.ways[way as usize].saved.fetch_add(saved, Relaxed);
        }
    }
}

pub fn runtime_failure() {
    if let Some(board) = start::board() {
        board.other_locks.counts[0].aborts[Abort::RuntimeFailure as usize].fetch_add(1, Relaxed);
    }
}

/// Reports a new fragment.
pub fn fragment(listing: &Listing, program: &dyn Program) {
    let Some(board) = start::board() else { return };
    board.fragments.fetch_add(1, Relaxed);
    if !engine::has_failed() {
        self::listing(listing, program);
    }
}

/// Puts as much of a fragment in the journal as the user asked for.
pub fn listing(listing: &Listing, program: &dyn Program) {
    crate::perf_map::fragment(listing);
    let Listing { origin, address, code, main_length, steps } = *listing;
    if let Some(journal) = start::journal().filter(|_| start::options().dump) {
        let place = modules::place_of(origin.pc.0).0;
        let head = [place, origin.pc.0, origin.variant.into(), address.0, main_length as u64, steps.len() as u64];
        let steps = steps.iter().flat_map(|&(pc, length, offset)| {
            let mut bytes = [0; 16];
            program.read_code(pc, &mut bytes[..length]);
            let bytes = u128::from_le_bytes(bytes);
            [pc.0, offset as u64, bytes as u64, (bytes >> 64) as u64]
        });
        journal.append(Kind::Listing, head.into_iter().chain(steps).chain(packed(code)));
    }
}
