//! Recognising the kernel's signal frames on a stack.
//!
//! Programs need not have frame pointers or unwinding tables, so frames are told by their contents. A
//! stale one in an uninitialised variable is taken for live, which errs on the safe side.

/// How many words of a `ucontext_t` tell it from other data.
pub const CONTEXT_WORDS: usize = 29;

/// Whether the `words` at `address` start a `ucontext_t` that the kernel put there.
pub fn is_signal_context(address: u64, words: &[u64]) -> bool {
    const CODE_SEGMENT: u16 = 0x33;
    let Some(&[flags, .., segments, _, _, _, _, floating_point]) = words.first_chunk::<CONTEXT_WORDS>() else {
        return false;
    };
    address.is_multiple_of(16)
        && (1..=7).contains(&flags)
        && segments as u16 == CODE_SEGMENT
        && floating_point.is_multiple_of(64)
        && (address..address + 1024).contains(&floating_point)
}
