//! The distinct words that one execution of a section has touched, and how.

use super::tool::Deed;
use core::ops::Range;
use sle_abi::recording::{MOST_WORDS, Word};

const SLOT_BITS: u32 = 15;

/// Any bits are a valid value, and all zeroes an empty one.
#[repr(C)]
pub struct Footprint {
    /// Packed [`Word`]s, in the order in which they were first touched.
    words: [[u64; 2]; MOST_WORDS],
    /// An open-addressed table of indices into `words`, plus one.
    slots: [u16; 1 << SLOT_BITS],
}

const _: () = assert!(size_of::<Footprint>() <= sle_stm::writes::CAPACITY);

fn home(address: u64) -> usize {
    sle_stm::scatter(address / 64, SLOT_BITS) + address as usize / 8 % 8
}

impl Footprint {
    /// The first `count` words.
    pub fn words(&self, count: usize) -> &[u64] {
        self.words[..count].as_flattened()
    }

    /// Forgets the first `count` words, which are all that there are.
    pub fn clear(&mut self, count: usize) {
        for [address, _] in &self.words[..count] {
            let mut at = home(address & !7);
            while core::mem::take(&mut self.slots[at % (1 << SLOT_BITS)]) != 0 {
                at += 1;
            }
        }
    }

    /// Adds an access by the instruction at `pc`, unless there is no room. `count` is the number of words.
    pub fn add(&mut self, count: &mut usize, bytes: Range<u64>, deed: Deed, pc: u64) -> Option<()> {
        for address in (bytes.start & !7..bytes.end).step_by(8) {
            let (from, to) = (bytes.start.saturating_sub(address), (bytes.end - address).min(8));
            let mask = ((1u32 << to) - (1 << from)) as u8;
            let packed = self.word(count, address)?;
            let mut word = Word::unpack(*packed);
            if deed != Deed::Write {
                word.read = true;
                word.needed |= mask & !word.written;
                word.inspected |= deed != Deed::Add && mask & word.needed != 0;
            }
            if deed != Deed::Read {
                word.writer = if word.written == 0 { pc } else { word.writer };
                word.written |= mask;
            }
            *packed = word.pack();
        }
        Some(())
    }

    fn word(&mut self, count: &mut usize, address: u64) -> Option<&mut [u64; 2]> {
        let mut at = home(address);
        loop {
            let slot = &mut self.slots[at % (1 << SLOT_BITS)];
            match usize::from(*slot).checked_sub(1) {
                Some(index) if self.words.get(index)?[0] & !7 == address => return self.words.get_mut(index),
                Some(_) => at += 1,
                None => {
                    let word = self.words.get_mut(*count)?;
                    *count += 1;
                    (*slot, *word) = (*count as u16, Word { address, ..Word::default() }.pack());
                    return Some(word);
                }
            }
        }
    }
}
