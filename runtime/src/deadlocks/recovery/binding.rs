//! The first call of a lazily bound function.
//!
//! The loader's trampoline saves registers in a way that cannot be translated, and a section must not lose
//! its savepoints over that. Binding changes nothing that the program can see, so it is done natively, and
//! the nest then runs again.

use super::Section;
use crate::guarded::AppMemory;
use crate::{hooks, modules};
use iced_x86::Register;
use sle_dbt::AppAddr;

/// What follows the five bytes of the trampoline's `xsave`: `mov rsi, [rbx + 16]; mov rdi, [rbx + 8]; call`.
const CALL_TO_BINDER: [u8; 9] = *b"\x48\x8b\x73\x10\x48\x8b\x7b\x08\xe8";
const SAVE_BYTES: u64 = 5;

impl Section<'_> {
    /// Binds the function, if the instruction at `pc` is that of the trampoline.
    pub(super) fn bind_lazily(&mut self, pc: AppAddr) -> bool {
        let (mut code, at) = ([0; CALL_TO_BINDER.len() + 4], pc.0 + SAVE_BYTES);
        if !modules::is_loader(pc.0 as usize) || !AppMemory.copy(at as usize, &mut code) {
            return false;
        }
        let Some(&[a, b, c, d]) = code.strip_prefix(&CALL_TO_BINDER) else { return false };
        let binder = (at + code.len() as u64).wrapping_add_signed(i32::from_le_bytes([a, b, c, d]).into());
        let frame = self.thread.context.get(Register::RBX) as usize;
        let [Ok(module), Ok(symbol)] =
            [8, 16].map(|offset| self.thread.transaction.load(frame + offset, 8, &AppMemory))
        else {
            return false;
        };
        // SAFETY: this is the call that the loader was about to make.
        unsafe { hooks::call(binder, [module, symbol]) };
        true
    }
}
