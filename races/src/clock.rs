//! Vector clocks: for each slot, the latest epoch that is known to have happened before.

use alloc::vec::Vec;

/// The first slots are kept in place, which saves most programs a cache miss for each lock.
const NEAR: usize = 4;

/// Slots beyond its end are at zero, which no access has.
#[derive(Clone, Default)]
pub struct Clock {
    near: [u32; NEAR],
    far: Vec<u32>,
}

impl Clock {
    #[inline]
    pub fn get(&self, slot: usize) -> u32 {
        self.near.get(slot).or_else(|| self.far.get(slot - NEAR)).copied().unwrap_or(0)
    }

    #[inline]
    fn reach(&mut self, far_slots: usize) {
        if self.far.len() < far_slots {
            self.far.resize(far_slots, 0);
        }
    }

    #[inline]
    pub fn raise(&mut self, slot: usize, epoch: u32) {
        self.reach((slot + 1).saturating_sub(NEAR));
        let own = if slot < NEAR { &mut self.near[slot] } else { &mut self.far[slot - NEAR] };
        *own = epoch.max(*own);
    }

    #[inline]
    pub fn join(&mut self, other: &Self) {
        self.near = core::array::from_fn(|slot| self.near[slot].max(other.near[slot]));
        self.reach(other.far.len());
        self.far.iter_mut().zip(&other.far).for_each(|(own, &other)| *own = other.max(*own));
    }
}
