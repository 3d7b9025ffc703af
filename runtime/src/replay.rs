//! The loop that repeats a section's loads, in which a commit spends most of its time. Compiled code
//! takes twice the instructions, so it is written by hand over the format in [`sle_stm::reads`].

use crate::guarded::guarded;
use core::ops::Range;
use sle_stm::reads::{ADDRESS_MASK, SITE_TAG, TAG, VALUE, entry_size};

/// The rest of `log` from the first entry that differs from memory, comes within a word of `lock`,
/// or cannot be read.
#[inline(always)]
pub fn skip_unchanged<'a>(log: &'a [u8], lock: &Range<usize>) -> &'a [u8] {
    let Range { start: mut entry, end } = log.as_ptr_range();
    // SAFETY: the log holds whole entries, and the other loads are guarded. A word at `address`
    // touches the lock if `address - near` is below `reach`.
    unsafe {
        guarded!(
            [
                "jmp 4f",
                ".p2align 5",
                "2: mov {address}, [{entry}]",
                "cmp {address}, {mask}; ja 5f",
                "20: mov {found}, [{address}]",
                "3: sub {address}, {near}",
                "cmp {found}, [{entry} + {value}]; jne 7f",
                "cmp {address}, {reach}; jb 7f",
                "30: add {entry}, {word_entry}",
                "4: cmp {entry}, {end}; jb 2b",
                "jmp 7f",
                // Entries with a tag, the commonest sizes first.
                "5: movzx {size:e}, byte ptr [{entry} + {tag}]",
                "and {address}, {mask}",
                "cmp {size:e}, 4; jne 52f",
                "mov {found:e}, [{address}]; jmp 3b",
                "52: jb 53f",
                "cmp {size:e}, 8; je 20b",
                "cmp {size:e}, 32; jne 54f",
                "movdqu {now}, [{address}]; movdqu {then}, [{entry} + {value}]; pcmpeqb {now}, {then}",
                "movdqu {same}, [{address} + 16]; movdqu {then}, [{entry} + {value} + 16]; pcmpeqb {same}, {then}",
                "pand {same}, {now}; pmovmskb {found:e}, {same}; cmp {found:e}, 0xffff; jne 7f",
                "sub {address}, {near}; add {address}, 24; lea {found}, [{reach} + 24]; cmp {address}, {found}; jb 7f",
                "add {entry}, {value} + 32; jmp 4b",
                "54:",
                "cmp {size:e}, {site_tag}; je 30b",
                "lea {found}, [{address} + {size} - 8]; sub {found}, {near}",
                "lea {size}, [{reach} + {size} - 8]; cmp {found}, {size}; jb 7f",
                "sub {size}, {reach}; pcmpeqb {same}, {same}",
                "mov {found}, {size}",
                "6: movdqu {now}, [{address} + {found} - 8]; movdqu {then}, [{entry} + {found} + {value} - 8]",
                "pcmpeqb {now}, {then}; pand {same}, {now}",
                "sub {found}, 16; ja 6b",
                "pmovmskb {found:e}, {same}; cmp {found:e}, 0xffff; jne 7f",
                "lea {entry}, [{entry} + {size} + {value} + 8]; jmp 4b",
                "53: movzx {found:e}, byte ptr [{address}]",
                "cmp {size:e}, 1; je 3b",
                "movzx {found:e}, word ptr [{address}]; jmp 3b",
                "7:"
            ],
            entry = inout(reg) entry, end = in(reg) end, mask = in(reg) ADDRESS_MASK,
            near = in(reg) lock.start.wrapping_sub(7), reach = in(reg) lock.end.wrapping_sub(lock.start) + 7,
            address = out(reg) _, found = out(reg) _, size = out(reg) _,
            now = out(xmm_reg) _, then = out(xmm_reg) _, same = out(xmm_reg) _,
            tag = const TAG, value = const VALUE, word_entry = const entry_size(8), site_tag = const SITE_TAG,
        );
    }
    log.get(entry.addr() - log.as_ptr().addr()..).unwrap_or_default()
}
