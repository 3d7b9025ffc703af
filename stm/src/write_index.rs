//! The latest buffered bytes of each word, for sections whose write log is too long to search.

use crate::sync::scatter;
use crate::writes::overlay;

/// A full write log touches fewer words than this: no entry covers more than three words for each
/// 32 bytes of log.
const SLOT_BITS: u32 = 15;
const SLOTS: usize = 1 << SLOT_BITS;

#[derive(Clone, Copy)]
struct Slot {
    /// The word's address with its lowest bit set, or zero for a free slot.
    key: usize,
    value: u64,
    mask: u64,
}

/// An open-addressed table that is only ever emptied whole. All zeroes is an empty one.
pub(crate) struct WriteIndex([Slot; SLOTS]);

fn words(address: usize, size: usize) -> impl Iterator<Item = usize> {
    (address & !7..address.saturating_add(size)).step_by(8)
}

/// Neighbouring words get neighbouring slots, so that a dense write set touches few pages.
fn home(word: usize) -> usize {
    (scatter(word as u64 / 64, SLOT_BITS) + word / 8 % 8) % SLOTS
}

impl WriteIndex {
    fn slot_of(&self, word: usize) -> usize {
        let mut at = home(word);
        while self.0[at].key != 0 && self.0[at].key != word | 1 {
            at = (at + 1) % SLOTS;
        }
        at
    }

    pub fn insert(&mut self, address: usize, data: &[u8]) {
        for word in words(address, data.len()) {
            let slot = &mut self.0[self.slot_of(word)];
            let known = if slot.key == 0 { (0, 0) } else { (slot.value, slot.mask) };
            let (value, mask) = overlay(known, word, address, data);
            *slot = Slot { key: word | 1, value, mask };
        }
    }

    /// The (value, mask) of the eight bytes at `address`.
    pub fn get(&self, address: usize) -> (u64, u64) {
        let (mut value, mut mask) = (0u128, 0u128);
        for (i, word) in words(address, 8).enumerate() {
            let slot = &self.0[self.slot_of(word)];
            if slot.key != 0 {
                value |= u128::from(slot.value) << (64 * i);
                mask |= u128::from(slot.mask) << (64 * i);
            }
        }
        let shift = 8 * (address % 8);
        ((value >> shift) as u64, (mask >> shift) as u64)
    }

    /// Frees the runs of slots that start at these words' homes. Doing so for every inserted store
    /// empties the table.
    pub fn erase_around(&mut self, address: usize, size: usize) {
        for word in words(address, size) {
            let mut at = home(word);
            while core::mem::take(&mut self.0[at].key) != 0 {
                at = (at + 1) % SLOTS;
            }
        }
    }
}
