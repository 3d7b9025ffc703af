//! The doors of indirect targets, which any thread may look up without the cache's lock.
//!
//! Only the cache writes here. A key stays once it is in, so a reader never sees one move.

use crate::address::{CacheAddr, Origin};
use core::sync::atomic::{AtomicU64, Ordering};

const BITS: u32 = 17;
const SLOTS: usize = 1 << BITS;
pub(super) const MOST_KEYS: usize = SLOTS / 4 * 3;

struct Slot {
    key: AtomicU64,
    /// Zero once the fragment is gone.
    door: AtomicU64,
}

/// All zeroes is an empty one. It is whole pages, so the kernel can do the zeroing.
#[repr(C, align(4096))]
pub struct Directory([Slot; SLOTS]);

impl Directory {
    /// The slot that holds `origin` or where it belongs, and its key. Addresses above the
    /// application's half of the address space have none.
    #[inline]
    fn slot(&self, origin: Origin) -> Option<(&Slot, u64)> {
        let key = (origin.pc.0 >> 56 == 0).then(|| origin.key())?;
        // Neighbouring code shares pages of the table, each of which costs a fault.
        let page = (key >> 16).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BITS);
        let home = (page + (key >> 5 & 0x7ff)) as usize;
        let mut slots = (0..).map(|step: usize| &self.0[(home + step * (step + 1) / 2) % SLOTS]);
        slots.find(|slot| [0, key].contains(&slot.key.load(Ordering::Acquire))).map(|slot| (slot, key))
    }

    /// Where an indirect branch enters the translation of `origin`.
    #[inline]
    pub fn find(&self, origin: Origin) -> Option<CacheAddr> {
        let (slot, key) = self.slot(origin)?;
        let door = (slot.key.load(Ordering::Acquire) == key).then(|| slot.door.load(Ordering::Acquire))?;
        (door != 0).then_some(CacheAddr(door))
    }

    pub(super) fn set(&self, origin: Origin, door: Option<CacheAddr>) {
        if let Some((slot, key)) = self.slot(origin) {
            slot.door.store(door.unwrap_or_default().0, Ordering::Release);
            slot.key.store(key, Ordering::Release);
        }
    }

    /// No thread may be looking.
    pub(super) fn clear(&self) {
        let used = self.0.iter().filter(|slot| slot.key.load(Ordering::Relaxed) != 0);
        used.for_each(|slot| slot.key.store(0, Ordering::Relaxed));
    }
}
