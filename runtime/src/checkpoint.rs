//! The state of a thread at a lock call, from which each attempt starts and to which it returns.

use crate::entry::Call;
use crate::locks::Lock;
use core::arch::asm;
use iced_x86::Register;
use sle_dbt::Context;

/// The registers of a function's first integer arguments. No lock function or allocator has more.
pub const ARGUMENTS: [Register; 3] = [Register::RDI, Register::RSI, Register::RDX];
pub const PRESERVED: [Register; 6] =
    [Register::RBX, Register::RBP, Register::R12, Register::R13, Register::R14, Register::R15];

/// Reads words that were stored one by one just now. A wider load would have to wait for the stores
/// to reach the cache, and so for every miss before them.
#[inline(always)]
pub fn word_by_word<const N: usize>(words: &[u64; N]) -> [u64; N] {
    // SAFETY: the references are good.
    words.each_ref().map(|word| unsafe { core::ptr::read_volatile(word) })
}

/// Memory needs no saving: callers' frames are buffered like any shared memory.
#[derive(Clone, Copy)]
pub struct Checkpoint {
    /// The index of the function that was called.
    pub hook: u32,
    pub arguments: [u64; 3],
    preserved: [u64; 6],
    pub return_address: u64,
    /// Points at the return address.
    pub stack_pointer: u64,
    sse_control: u32,
    x87_control: u16,
    x87_status: u16,
}

impl Checkpoint {
    #[inline(always)]
    pub fn take(&mut self, call: &Call, hook: u32) {
        self.hook = hook;
        (self.arguments, self.preserved) = (call.first_three(), word_by_word(&call.preserved));
        (self.return_address, self.stack_pointer) = (call.return_address, call.stack_pointer());
        self.save_floating_point();
    }

    /// Takes one at a call that translated code has reached.
    pub fn take_in_cache(&mut self, context: &Context, hook: u32, return_address: u64) {
        self.hook = hook;
        self.arguments = ARGUMENTS.map(|register| context.get(register));
        self.preserved = PRESERVED.map(|register| context.get(register));
        (self.return_address, self.stack_pointer) = (return_address, context.get(Register::RSP));
        self.save_floating_point();
    }

    #[inline(always)]
    fn save_floating_point(&mut self) {
        // SAFETY: each instruction stores one field.
        unsafe {
            asm!(
                "stmxcsr [{}]", "fnstcw [{}]", "fnstsw [{}]",
                in(reg) &raw mut self.sse_control, in(reg) &raw mut self.x87_control, in(reg) &raw mut self.x87_status,
                options(nostack, preserves_flags),
            );
        }
    }

    /// The lock that the call asked for.
    #[inline(always)]
    pub fn lock(&self) -> Lock {
        Lock::named_by(self.hook, word_by_word(&self.arguments))
    }

    /// Sets `context` to the state just after the call has returned `result`.
    #[inline(always)]
    pub fn return_into(&self, context: &mut Context, result: u64) {
        let preserved = word_by_word(&self.preserved);
        for i in 0..PRESERVED.len() {
            context.set(PRESERVED[i], preserved[i]);
        }
        context.set(Register::RAX, result);
        context.forget_vectors();
        context.set(Register::RSP, self.stack_pointer + 8);
    }

    /// Sets `context` to the state at the function's entry.
    pub fn call_again(&self, context: &mut Context) {
        self.return_into(context, 0);
        ARGUMENTS.iter().zip(self.arguments).for_each(|(&register, value)| context.set(register, value));
        context.set(Register::RSP, self.stack_pointer);
        // SAFETY: the slot is on this thread's stack, where the call put the same value.
        unsafe {
            core::ptr::with_exposed_provenance_mut::<u64>(self.stack_pointer as usize)
                .write_volatile(self.return_address)
        };
    }

    /// Puts back the vector unit's control and status word, which seldom changes and is slow to load.
    #[inline(always)]
    pub fn restore_sse_control(&self) {
        let mut present = 0u32;
        // SAFETY: the first instruction stores one word. The runtime does no floating-point arithmetic.
        unsafe {
            asm!("stmxcsr [{}]", in(reg) &raw mut present, options(nostack, preserves_flags));
            if present != self.sse_control {
                asm!("ldmxcsr [{}]", in(reg) &self.sse_control, options(nostack, readonly));
            }
        }
    }

    /// Puts back the floating-point state, with the x87 stack empty as it is at any call.
    pub fn restore_floating_point(&self) {
        const ALL_EMPTY: u32 = 0xffff;
        let environment: [u32; 7] = [self.x87_control.into(), self.x87_status.into(), ALL_EMPTY, 0, 0, 0, 0];
        // SAFETY: the runtime does no floating-point arithmetic, so any settings suit it. `fnclex`
        // keeps an exception that the attempt left pending from being raised here.
        unsafe {
            asm!("ldmxcsr [{}]", "fnclex", "fldenv [{}]", in(reg) &self.sse_control, in(reg) &environment, options(nostack, readonly));
        }
    }
}
