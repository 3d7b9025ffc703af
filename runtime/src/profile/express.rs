//! The way round the runtime for most executions of a hot, short section.
//!
//! Reading the clock and keeping books would slow such a section noticeably. So while the cycle of phases
//! rests, a thread gets a *pass* for a few dozen executions. These are still counted, still say who holds
//! the lock, and still go to the runtime if they would have to wait; only their holds are not timed.
//!
//! A thread that has a timed hold goes to the runtime for every call. It says so in the policy's gate byte
//! for its thread pointer, which a profile has no other use for.

use crate::engine::{PROCESS, Process};
use crate::start;
use core::arch::global_asm;
use core::mem::offset_of;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use sle_abi::attach::FRAME_MARK;
use sle_abi::recording::{Queue, SEATS, Seat, Tally};
use sle_stm::policy::{Policy, STRIPE_BITS, STRIPE_FACTOR};
use sle_stm::{SCATTER_FACTOR, scatter};

/// How many passes a process can have in force.
pub const PASSES: usize = 256;
const FILTER_BITS: u32 = 16;

/// Nonzero at the hash of each lock that has tallies of its own.
static NAMED: [AtomicU8; 1 << FILTER_BITS] = [const { AtomicU8::new(0) }; _];

/// One thread's leave to skip the runtime at one site. Only that thread changes it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Pass {
    /// The thread pointer, or zero if the pass is void.
    pub thread: u64,
    pub return_address: u64,
    /// The index of the function that is called, which one return address does not settle.
    pub hook: u32,
    /// The lock, or zero for any that has no tallies of its own.
    pub lock: u64,
    /// How many executions are left.
    pub credit: i64,
    /// The function that tries the lock, and returns zero or an error number.
    pub try_function: u64,
    /// The addresses of the tally and of the first seat.
    pub tally: usize,
    pub seats: usize,
}

impl Pass {
    /// Puts the pass in force, in place of any with the same hash.
    pub fn present(&self) {
        let slot = scatter(self.thread ^ self.return_address, PASSES.ilog2());
        if PROCESS.passes[slot].load(Relaxed) != crate::sys::input(self) {
            PROCESS.passes[slot].store(crate::sys::input(self), Relaxed);
        }
    }
}

/// Keeps `lock` from being counted with others by a pass.
pub fn note_named(lock: u64) {
    NAMED[scatter(lock, FILTER_BITS)].store(1, Relaxed);
}

// A gate comes here in place of `sle_entry`, for a call that waits as long as it takes and so has only
// one argument.
global_asm!(
    ".globl sle_express",
    ".p2align 4",
    "sle_express:",
    "mov r8, qword ptr fs:[0]",
    "imul ecx, r8d, {stripe_factor}; shr ecx, 32 - {stripe_bits}",
    "lea r11, [rip + {policy} + {gates}]",
    "cmp byte ptr [r11 + rcx], 0; jne sle_entry",
    "mov r9, [rsp]; movabs r10, {factor}",
    "mov rcx, r8; xor rcx, r9; imul rcx, r10; shr rcx, 64 - {pass_bits}",
    "lea r11, [rip + {process} + {passes}]",
    "mov rcx, [r11 + 8 * rcx]",
    "test rcx, rcx; jz sle_entry",
    "cmp r8, [rcx + {thread}]; jne sle_entry",
    "cmp r9, [rcx + {return_address}]; jne sle_entry",
    "cmp eax, [rcx + {hook}]; jne sle_entry",
    "imul r10, rdi",
    "cmp rdi, [rcx + {lock}]; jne 3f",
    "2: dec qword ptr [rcx + {credit}]; js sle_entry",
    "push rax; push rdi; push rcx; push r10",
    "lea r11, [rsp - 8]; movabs r10, {frame_mark}; xor r11, r10; push r11",
    "call qword ptr [rcx + {try_function}]",
    "mov qword ptr [rsp], 0; pop r11",
    "pop r10; pop rcx; pop rdi; pop r11",
    "test eax, eax; jnz 4f",
    "mov r11, [rcx + {tally}]",
    "inc qword ptr [r11 + {untimed}]",
    "mov r11, [r11 + {site}]",
    "shr r10, 64 - {seat_bits}; imul r10, r10, {seat_size}; add r10, [rcx + {seats}]",
    "cmp r11, [r10 + {holder}]; je 5f",
    "mov [r10 + {holder}], r11",
    "5: ret",
    "3: cmp qword ptr [rcx + {lock}], 0; jne sle_entry",
    "mov r9, r10; shr r9, 64 - {filter_bits}; lea r11, [rip + {named}]",
    "cmp byte ptr [r11 + r9], 0; je 2b",
    "jmp sle_entry",
    "4: cmp eax, {busy}; jne 5b",
    "mov eax, r11d; jmp sle_entry",
    policy = sym start::SLE_POLICY,
    gates = const Policy::GATES,
    stripe_factor = const STRIPE_FACTOR as i32,
    stripe_bits = const STRIPE_BITS,
    factor = const SCATTER_FACTOR as i64,
    process = sym PROCESS,
    passes = const offset_of!(Process, passes),
    pass_bits = const PASSES.ilog2(),
    named = sym NAMED,
    filter_bits = const FILTER_BITS,
    thread = const offset_of!(Pass, thread),
    return_address = const offset_of!(Pass, return_address),
    hook = const offset_of!(Pass, hook),
    lock = const offset_of!(Pass, lock),
    credit = const offset_of!(Pass, credit),
    try_function = const offset_of!(Pass, try_function),
    tally = const offset_of!(Pass, tally),
    seats = const offset_of!(Pass, seats),
    untimed = const offset_of!(Tally, untimed),
    site = const offset_of!(Tally, site),
    seat_bits = const SEATS.ilog2(),
    seat_size = const size_of::<(Seat, Queue)>(),
    holder = const offset_of!((Seat, Queue), 0) + offset_of!(Seat, holder),
    frame_mark = const FRAME_MARK,
    busy = const linux_raw_sys::errno::EBUSY,
);
