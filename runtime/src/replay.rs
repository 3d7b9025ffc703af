//! The loop that repeats a section's loads, in which a commit spends most of its time. Compiled code
//! takes twice the instructions, so it is written by hand over the format in [`sle_stm::reads`].

use crate::guarded::guarded;
use core::ops::Range;
use sle_stm::reads::{ADDRESS_MASK, SITE_TAG, TAG, VALUE, entry_size};

const _: () = assert!(TAG == 7);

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
                // Each kind of entry ends with its own copy of the step to the next, and so with one taken branch.
                ".macro next_entry length",
                "add {entry}, \\length; cmp {entry}, {end}; jae 7f",
                "mov {address}, [{entry}]; cmp {address}, {mask}",
                ".endm",
                ".macro compare_word",
                "sub {address}, {near}",
                "cmp {found}, [{entry} + {value}]; jne 7f",
                "cmp {address}, {reach}; jb 7f",
                "next_entry {word_entry}",
                ".endm",
                "next_entry 0; ja 5f",
                ".p2align 5",
                "2: mov {found}, [{address}]; compare_word; ja 5f",
                "mov {found}, [{address}]; compare_word; jbe 2b",
                // Entries with a tag, the commonest sizes first.
                "5: mov {size}, {address}; shr {size}, 56; and {address}, {mask}",
                "cmp {size:e}, 4; ja 52f; jb 53f",
                "mov {found:e}, [{address}]; compare_word; jbe 2b; jmp 5b",
                "53: cmp {size:e}, 1; jne 54f",
                "movzx {found:e}, byte ptr [{address}]; compare_word; jbe 2b; jmp 5b",
                "54: movzx {found:e}, word ptr [{address}]; compare_word; jbe 2b; jmp 5b",
                "52: cmp {size:e}, 8; je 2b",
                "cmp {size:e}, 32; jne 55f",
                "movdqu {now}, [{address}]; movdqu {then}, [{entry} + {value}]; pcmpeqb {now}, {then}",
                "movdqu {same}, [{address} + 16]; movdqu {then}, [{entry} + {value} + 16]; pcmpeqb {same}, {then}",
                "pand {same}, {now}; pmovmskb {found:e}, {same}; cmp {found:e}, 0xffff; jne 7f",
                "sub {address}, {near}; add {address}, 24; lea {found}, [{reach} + 24]; cmp {address}, {found}; jb 7f",
                "next_entry {value}+32; ja 5b; jmp 2b",
                "55: cmp {size:e}, {site_tag}; jne 56f",
                "next_entry {word_entry}; jbe 2b; jmp 5b",
                "56: lea {found}, [{address} + {size} - 8]; sub {found}, {near}",
                "lea {size}, [{reach} + {size} - 8]; cmp {found}, {size}; jb 7f",
                "sub {size}, {reach}; pcmpeqb {same}, {same}",
                "mov {found}, {size}",
                "6: movdqu {now}, [{address} + {found} - 8]; movdqu {then}, [{entry} + {found} + {value} - 8]",
                "pcmpeqb {now}, {then}; pand {same}, {now}",
                "sub {found}, 16; ja 6b",
                "pmovmskb {found:e}, {same}; cmp {found:e}, 0xffff; jne 7f",
                "add {entry}, {size}; next_entry {value}+8; jbe 2b; jmp 5b",
                "7: .purgem next_entry; .purgem compare_word"
            ],
            entry = inout(reg) entry, end = in(reg) end, mask = in(reg) ADDRESS_MASK,
            near = in(reg) lock.start.wrapping_sub(7), reach = in(reg) lock.end.wrapping_sub(lock.start) + 7,
            address = out(reg) _, found = out(reg) _, size = out(reg) _,
            now = out(xmm_reg) _, then = out(xmm_reg) _, same = out(xmm_reg) _,
            value = const VALUE, word_entry = const entry_size(8), site_tag = const SITE_TAG,
        );
    }
    log.get(entry.addr() - log.as_ptr().addr()..).unwrap_or_default()
}
