//! Touching application memory at addresses that may be bad.
//!
//! Each instruction that may fault is listed in a table with a place to go on from. The signal
//! handler sends it there and sets the thread's fault flag.

use crate::heap_tags;
use crate::thread::FAULTED;
use core::arch::asm;
use core::arch::x86_64::{__m128i, _mm_loadu_si128};
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering};
use sle_stm::heap_tags::{Block, Finding};
use sle_stm::memory::{Memory, PAGE};

/// Runs assembly, any instruction of which may fault and so skip the rest.
macro_rules! guarded {
    ([$($line:literal),+], $($operands:tt)*) => {
        core::arch::asm!(
            "8:", $($line,)+ "9:",
            ".pushsection sle_guarded, \"aR\"", ".balign 4", ".long 8b - ., 9b - 8b", ".popsection",
            $($operands)*
            options(nostack),
        )
    };
}
pub(crate) use guarded;

#[repr(C)]
struct Guard {
    distance: i32,
    length: u32,
}

unsafe extern "C" {
    static __start_sle_guarded: Guard;
    static __stop_sle_guarded: Guard;
}

/// Where to go on after a fault at `rip`, if it is guarded.
pub fn way_past(rip: u64) -> Option<u64> {
    let (first, end) = (&raw const __start_sle_guarded, &raw const __stop_sle_guarded);
    // SAFETY: the linker puts the two symbols around the table.
    let table = unsafe { core::slice::from_raw_parts(first, (end.addr() - first.addr()) / size_of::<Guard>()) };
    table.iter().find_map(|guard| {
        let start = (core::ptr::from_ref(guard).addr() as u64).wrapping_add_signed(guard.distance.into());
        (rip.wrapping_sub(start) < guard.length.into()).then_some(start + u64::from(guard.length))
    })
}

/// The application's memory. Only for a thread that is inside the runtime.
#[derive(Clone, Copy)]
pub struct AppMemory;

impl AppMemory {
    /// Forgets earlier faults.
    #[inline]
    pub fn reset(self) {
        // SAFETY: `%gs` points at this thread's state.
        unsafe { asm!("mov byte ptr gs:[{}], 0", const FAULTED, options(nostack, preserves_flags)) };
    }

    /// Copies out `bytes`, and says whether they were all there.
    pub fn copy(self, address: usize, bytes: &mut [u8]) -> bool {
        let left: usize;
        // SAFETY: only `bytes` is written.
        unsafe {
            guarded!(["rep movsb"], inout("rsi") address => _, inout("rdi") bytes.as_mut_ptr() => _, inout("rcx") bytes.len() => left,)
        };
        left == 0
    }

    /// Changes the word at `address` from zero to one, if it is there and zero.
    #[inline]
    pub fn take_word(self, address: usize) -> bool {
        let won: u32;
        // SAFETY: the word is a lock that the application asked to take.
        unsafe {
            guarded!(["lock cmpxchg [{a}], {one:e}", "sete {won:l}"], a = in(reg) address, one = in(reg) 1, won = inout(reg) 0 => won, inout("eax") 0 => _,)
        };
        won != 0
    }

    /// Clears a word that [`Self::take_word`] set, and returns what it held.
    #[inline]
    pub fn release_word(self, address: usize) -> u32 {
        // SAFETY: a lock stays mapped while it is held.
        unsafe { AtomicU32::from_ptr(core::ptr::with_exposed_provenance_mut(address)) }.swap(0, Ordering::Release)
    }

    /// Starts fetching the line at `address`.
    #[inline]
    pub fn prefetch_to_read(self, address: usize) {
        // SAFETY: a prefetch has no effect and cannot fault.
        unsafe { asm!("prefetcht0 [{}]", in(reg) address, options(nostack, preserves_flags, readonly)) };
    }

    /// Starts fetching the line at `address` for writing.
    #[inline]
    pub fn prefetch(self, address: usize) {
        // SAFETY: a prefetch has no effect and cannot fault.
        unsafe { asm!("prefetchw [{}]", in(reg) address, options(nostack, preserves_flags, readonly)) };
    }
}

impl Memory for AppMemory {
    #[inline]
    fn load(&self, address: usize, size: usize) -> u64 {
        let mut value;
        // SAFETY: a guarded load changes nothing. After a fault the value is what the register held.
        unsafe {
            match size {
                8 => guarded!(["mov {v}, [{a}]"], a = in(reg) address, v = lateout(reg) value,),
                4 => guarded!(["mov {v:e}, [{a}]"], a = in(reg) address, v = lateout(reg) value,),
                2 => guarded!(["movzx {v:e}, word ptr [{a}]"], a = in(reg) address, v = lateout(reg) value,),
                _ => guarded!(["movzx {v:e}, byte ptr [{a}]"], a = in(reg) address, v = lateout(reg) value,),
            }
        }
        value
    }

    #[inline(always)]
    fn skip_unchanged<'a>(&self, log: &'a [u8], lock: &Range<usize>) -> &'a [u8] {
        crate::replay::skip_unchanged(log, lock)
    }

    #[inline]
    fn store(&self, address: usize, bytes: &[u8]) {
        // SAFETY: the application made this store, and the address has been probed.
        unsafe {
            match *bytes {
                [a] => asm!("mov [{}], {}", in(reg) address, in(reg_byte) a, options(nostack)),
                [a, b] => asm!("mov [{}], {:x}", in(reg) address, in(reg) u16::from_le_bytes([a, b]), options(nostack)),
                [a, b, c, d] => {
                    asm!("mov [{}], {:e}", in(reg) address, in(reg) u32::from_le_bytes([a, b, c, d]), options(nostack))
                }
                [_, _, _, _, _, _, _, _] => {
                    asm!("mov [{}], {}", in(reg) address, in(reg) bytes.as_ptr().cast::<u64>().read_unaligned(), options(nostack))
                }
                _ => {
                    let (vectors, rest) = bytes.as_chunks::<16>();
                    for (i, vector) in vectors.iter().enumerate() {
                        let vector: __m128i = _mm_loadu_si128(vector.as_ptr().cast());
                        asm!("movups [{}], {}", in(reg) address + 16 * i, in(xmm_reg) vector, options(nostack));
                    }
                    for (i, &byte) in rest.iter().enumerate() {
                        asm!("mov [{}], {}", in(reg) address + 16 * vectors.len() + i, in(reg_byte) byte, options(nostack));
                    }
                }
            }
        }
    }

    #[inline]
    fn probe(&self, address: usize) {
        // SAFETY: being atomic, this cannot undo anybody's store.
        unsafe { guarded!(["lock or byte ptr [{a}], 0"], a = in(reg) address,) };
    }

    #[inline]
    fn faulted(&self) -> bool {
        let faulted: u8;
        // SAFETY: `%gs` points at this thread's state.
        unsafe {
            asm!("mov {}, byte ptr gs:[{}]", out(reg_byte) faulted, const FAULTED, options(nostack, preserves_flags))
        };
        faulted != 0
    }

    fn load_page(&self, address: usize, page: &mut [u8; PAGE]) {
        self.copy(address, page);
    }

    fn page_equals(&self, address: usize, page: &[u8; PAGE]) -> bool {
        let equal: u32;
        // SAFETY: the loop reads one page from each side, both aligned.
        unsafe {
            guarded!(
                [
                    "pcmpeqb {all}, {all}",
                    "2:",
                    ".irp at, 0, 16, 32, 48, 64, 80, 96, 112",
                    "movdqa {v}, [{a} + {i} + \\at]; pcmpeqb {v}, [{b} + {i} + \\at]; pand {all}, {v}",
                    ".endr",
                    "sub {i}, 128; jae 2b",
                    "pmovmskb {equal:e}, {all}"
                ],
                a = in(reg) address, b = in(reg) page, i = inout(reg) PAGE - 128 => _, equal = inout(reg) 0 => equal,
                v = out(xmm_reg) _, all = out(xmm_reg) _,
            )
        };
        equal == 0xffff
    }

    fn may_be_private(&self, page: usize) -> bool {
        let start = crate::start::setup().start;
        let is_heap = || start.options.private_heap && !crate::modules::contains(page);
        (is_heap() || is_marked(start.marked_ranges as usize, page)) && !crate::aliases::touch(&(page..page + 1))
    }

    fn block_at(&self, page: usize) -> Option<Block> {
        heap_tags::block_at(page)
    }

    fn learn(&self, page: usize, finding: Finding) {
        heap_tags::learn(page, finding);
    }
}

/// Whether `page` lies wholly in a range of the table that `include/sle-run.h` keeps at `table`.
fn is_marked(table: usize, page: usize) -> bool {
    const RANGES: usize = 64;
    let word = |i: usize| AppMemory.load(table + 8 * i, 8) as usize;
    // A range is being changed unless its start is the same after its end has been read.
    let covers = |range: usize| {
        let start = word(2 * range);
        (1..=page).contains(&start) && page + PAGE <= word(2 * range + 1) && word(2 * range) == start
    };
    table != 0 && (0..RANGES).any(covers)
}
