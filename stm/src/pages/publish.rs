//! Publishing the bytes of a page copy that a section has written, and no others.

use crate::memory::{Memory, PAGE, aligned_pieces, span};

const LINE: usize = 64;

/// Stores to `page` each byte of `copy` that is all ones in `written`. An aligned word that was written whole is
/// stored whole. Then `original` equals `copy`, and `written` is clear.
pub(super) fn publish(
    page: usize,
    copy: &[u8; PAGE],
    written: &mut [u8; PAGE],
    original: &mut [u8; PAGE],
    memory: &impl Memory,
) {
    let lines =
        copy.as_chunks::<LINE>().0.iter().zip(written.as_chunks_mut::<LINE>().0).zip(original.as_chunks_mut().0);
    for (at, ((new, written), old)) in (page..).step_by(LINE).zip(lines) {
        let words = || written.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
        if words().fold(!0, |all, word| all & word) == !0 {
            memory.store(at, new);
        } else if words().any(|word| word != 0) {
            for ((at, new), written) in (at..).step_by(8).zip(new.as_chunks().0).zip(words()) {
                publish_word(at, new, written, memory);
            }
        } else {
            continue;
        }
        (*old, *written) = (*new, [0; LINE]);
    }
}

fn publish_word(address: usize, new: &[u8; 8], mut written: u64, memory: &impl Memory) {
    while written != 0 {
        let first = written.trailing_zeros();
        let run = span(address + first as usize / 8, (written >> first).trailing_ones() as usize / 8);
        aligned_pieces(run).for_each(|(at, size)| memory.store(at, &new[at - address..][..size]));
        // The carry runs through the lowest run of ones.
        written &= written.wrapping_add(1 << first);
    }
}
