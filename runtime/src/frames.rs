//! What the kernel puts on a stack for a signal handler, and how a thread returns through it.

use crate::sys;
use core::arch::{asm, naked_asm};
use iced_x86::Register;
use linux_raw_sys::general as linux;

pub use sle_abi::sites::RED_ZONE;

/// The signals that an instruction can raise, and would raise again.
pub const FAULTS: u64 = bit(linux::SIGSEGV) | bit(linux::SIGBUS) | bit(linux::SIGFPE) | bit(linux::SIGILL);

/// The signal's bit in a mask.
pub const fn bit(signal: u32) -> u64 {
    1 << (signal - 1)
}

/// The kernel's `siginfo_t`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Info {
    pub signal: u32,
    error: i32,
    /// Positive if the kernel raised it.
    pub code: i32,
    pub address: usize,
    rest: [u64; 13],
}

impl Info {
    /// A signal that the kernel raises without giving a reason.
    pub fn forced(signal: u32) -> Self {
        Self { signal, code: linux::SI_KERNEL as i32, ..Self::default() }
    }

    pub fn is_fault(&self) -> bool {
        bit(self.signal) & FAULTS != 0 && self.code > 0
    }

    /// Queues the signal for this thread again, with the same details.
    pub fn send_again(&self) {
        let arguments = [sys::process_id() as usize, sys::thread_id() as usize, self.signal as usize, sys::input(self)];
        // SAFETY: the kernel only reads the details.
        let _ = unsafe { sys::call(linux::__NR_rt_tgsigqueueinfo, arguments) };
    }
}

/// The kernel's `stack_t`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Stack {
    pub start: u64,
    pub flags: u32,
    pub size: u64,
}

impl Stack {
    pub const NONE: Self = Self { start: 0, flags: linux::SS_DISABLE, size: 0 };

    /// Whether a thread with this stack pointer is on it.
    pub fn holds(&self, stack_pointer: u64) -> bool {
        stack_pointer > self.start && stack_pointer - self.start <= self.size
    }

    /// Makes `new` this thread's alternate stack, if it is given, and returns the one that it had.
    pub fn exchange(new: Option<&Self>) -> Option<Self> {
        let mut old = Self::default();
        // SAFETY: both structures are whole, and a new stack is this thread's own.
        unsafe { sys::call(linux::__NR_sigaltstack, [new.map_or(0, sys::input), sys::output(&mut old)]) }.ok()?;
        Some(old)
    }
}

/// The kernel's `struct rt_sigframe`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Frame {
    pub restorer: u64,
    context_flags: u64,
    link: u64,
    pub stack: Stack,
    r8_to_r15: [u64; 8],
    pub rdi: u64,
    pub rsi: u64,
    rbp: u64,
    rbx: u64,
    pub rdx: u64,
    pub rax: u64,
    rcx: u64,
    pub rsp: u64,
    pub rip: u64,
    pub flags: u64,
    segments_to_trap: [u64; 3],
    /// A second copy of the mask, for old programs.
    pub old_mask: u64,
    fault_address: u64,
    pub floating_point: usize,
    reserved: [u64; 8],
    pub mask: u64,
    pub info: Info,
}

impl Frame {
    /// The saved value of a 64-bit general register.
    pub fn register(&mut self, register: Register) -> &mut u64 {
        let Self { rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8_to_r15, .. } = self;
        let mut all = [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi].into_iter().chain(r8_to_r15);
        all.nth(register.number()).expect("there are sixteen")
    }

    /// The floating-point state that the kernel wrote with this frame.
    ///
    /// # Safety
    /// The kernel made the frame, and it is still in use.
    pub unsafe fn floating_point_state<'a>(&self) -> &'a [u8] {
        const LEGACY_SIZE: usize = 512;
        const MAGIC_AND_SIZE: usize = 464;
        let state = core::ptr::with_exposed_provenance::<u8>(self.floating_point);
        // SAFETY: the state says how long it is.
        unsafe {
            let [magic, size] = state.add(MAGIC_AND_SIZE).cast::<[u32; 2]>().read();
            core::slice::from_raw_parts(
                state,
                if magic.to_be_bytes() == *b"FPXS" { size as usize } else { LEGACY_SIZE },
            )
        }
    }

    /// Goes on with the state in the frame.
    ///
    /// # Safety
    /// The thread can go on from there, and needs nothing more on its present stack.
    pub unsafe fn restore(frame: *const Self) -> ! {
        // SAFETY: the stack pointer is where a handler's return would leave it.
        unsafe { asm!("lea rsp, [{} + 8]", "jmp {}", in(reg) frame, sym restorer, options(noreturn)) }
    }
}

/// Where our handlers return to. Debuggers know a signal frame by these two instructions.
#[unsafe(naked)]
pub unsafe extern "C" fn restorer() -> ! {
    naked_asm!("mov rax, {}", "syscall", const linux::__NR_rt_sigreturn)
}
