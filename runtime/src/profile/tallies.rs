//! Finding the tally for a lock call.
//!
//! A site's first locks get tallies of their own. The rest are counted together, except that one which
//! keeps being contended gets its own from then on.

use crate::lock_kinds::Kind;
use crate::{entry, modules};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::*};
use sle_abi::recording::{Recording, flag};
use sle_stm::scatter;

const LOCKS_FOR_SITE: u32 = 64;
const SLOT_BITS: u32 = 11;
const PROBES: usize = 16;

/// A site's counts of the locks that it has named and the traces that it has been granted.
pub fn quota(recording: &Recording, site: u64) -> &[AtomicU32; 2] {
    &recording.quotas[scatter(site, recording.quotas.len().ilog2())]
}

#[derive(Clone, Copy)]
struct Slot {
    /// Zero while the slot is free. The top bit says that the lock is taken for reading.
    site: u64,
    lock: u64,
    tally: usize,
}

/// One thread's tallies. All zeroes is an empty index.
pub struct Index {
    slots: [Slot; 1 << SLOT_BITS],
    /// The numbers of the thread's address space and of its recorder.
    pub space: u64,
    pub recorder: usize,
}

impl Index {
    pub fn clear(&mut self) {
        self.slots.iter_mut().filter(|slot| slot.site != 0).for_each(|slot| slot.site = 0);
    }

    /// The slot for a key, which is free unless it has that key.
    #[inline(always)]
    fn slot(&mut self, site: u64, lock: u64) -> Option<&mut Slot> {
        let home = scatter(site ^ lock.rotate_left(20), SLOT_BITS);
        let fits = |slot: &Slot| (slot.site, slot.lock) == (site, lock) || slot.site == 0;
        let at = (home..home + PROBES).map(|at| at % self.slots.len()).find(|&at| fits(&self.slots[at]))?;
        Some(&mut self.slots[at])
    }

    /// The tally for calls of this kind from `site` on `lock`, unless there is no room for it.
    #[inline(always)]
    pub fn find(&mut self, recording: &Recording, site: u64, lock: u64, kind: &Kind) -> Option<usize> {
        match self.slot(site | u64::from(kind.shared) << 63, lock) {
            Some(slot) if slot.site != 0 => Some(slot.tally),
            _ => self.find_slowly(recording, site, lock, kind),
        }
    }

    #[inline(never)]
    fn find_slowly(&mut self, recording: &Recording, site: u64, lock: u64, kind: &Kind) -> Option<usize> {
        let [named, _] = quota(recording, site ^ self.space << 48);
        let (may_name, count) = (named.load(Relaxed) < LOCKS_FOR_SITE, || _ = named.fetch_add(1, Relaxed));
        let flags = self.name(recording, lock, may_name.then_some(0), count);
        let own = flags.and_then(|flags| self.make(recording, site, lock, kind, flags));
        own.or_else(|| self.make(recording, site, 0, kind, 0))
    }

    /// Gives a lock that was counted with others tallies of its own.
    pub fn promote(&self, recording: &Recording, lock: u64) {
        self.name(recording, lock, Some(flag::LATE), || ());
    }

    /// The flags of `lock`, if it has tallies of its own. With `flags` it is given them if there is room.
    fn name(&self, recording: &Recording, lock: u64, flags: Option<u64>, named: impl FnOnce()) -> Option<u64> {
        let (table, key) = (&recording.named_locks, (lock ^ self.space << 47) << 8 >> 8);
        let home = scatter(key, table.len().ilog2());
        let claim = |slot: &AtomicU64| Some(slot.compare_exchange(0, key | flags? << 56, Relaxed, Relaxed));
        for slot in (home..home + PROBES).map(|at| &table[at % table.len()]) {
            let found = match slot.load(Relaxed) {
                0 => claim(slot)?.unwrap_or_else(|other| other),
                found => found,
            };
            if found == 0 {
                super::express::note_named(lock);
                named();
                return flags;
            } else if found << 8 >> 8 == key {
                return Some(found >> 56);
            }
        }
        None
    }

    fn make(&mut self, recording: &Recording, site: u64, lock: u64, kind: &Kind, flags: u64) -> Option<usize> {
        let (space, recorder, key) = (self.space, self.recorder, site | u64::from(kind.shared) << 63);
        let slot = self.slot(key, lock)?;
        if slot.site == 0 {
            // The last tallies are kept for locks that are counted together, so that no site goes without.
            let room = recording.tallies.len() - if lock == 0 { 0 } else { recording.tallies.len() / 4 };
            let take = |used: u64| (used < room as u64).then_some(used + 1);
            let index = recording.tallies_used.fetch_update(Relaxed, Relaxed, take).ok()? as usize;
            let tally = &recording.tallies[index];
            entry::on_own_stack(&mut || {
                modules::announce(space);
                tally.site.set(modules::place_of(site).0);
            });
            tally.lock.set(lock);
            tally.space.set(space);
            tally.recorder.set(recorder as u64);
            tally.family.set(kind.family as u64);
            core::sync::atomic::fence(Release);
            let flags = flags | if modules::is_loader(site as usize) { flag::LOADER } else { 0 };
            tally.flags.set(flags | flag::READY | if kind.shared { flag::SHARED } else { 0 });
            *slot = Slot { site: key, lock, tally: index };
        }
        Some(slot.tally)
    }
}
