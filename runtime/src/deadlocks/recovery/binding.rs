//! The first call of a lazily bound function.
//!
//! The loader's trampoline saves registers in a way that cannot be translated, and a section must not lose
//! its savepoints over that. Binding changes nothing that the program can see and needs no undoing, so the
//! middle of the trampoline is done natively.

use super::{Section, keeping_vectors};
use crate::guarded::AppMemory;
use crate::{hooks, modules};
use iced_x86::Mnemonic::{Call, Fxrstor, Mov, Xrstor};
use iced_x86::Register::{R11, RAX, RBX, RDI, RSI};
use iced_x86::{Decoder, DecoderOptions, Instruction};
use sle_dbt::AppAddr;

/// The middle of the trampoline is shorter than this.
const LONGEST: usize = 48;

impl Section<'_> {
    /// If the instruction at `pc` is the trampoline's save, binds the function, and returns where the
    /// trampoline goes on after its restore.
    pub(super) fn bind_lazily(&mut self, pc: AppAddr) -> Option<AppAddr> {
        let mut code = [0; LONGEST];
        (modules::is_loader(pc.0 as usize) && AppMemory.copy(pc.0 as usize, &mut code)).then_some(())?;
        let mut decoder = Decoder::with_ip(64, &code, pc.0, DecoderOptions::NONE);
        let [_save, symbol, module, call, result] = core::array::from_fn(|_| decoder.decode());
        let restore = decoder.iter().find(|instruction| matches!(instruction.mnemonic(), Xrstor | Fxrstor))?;
        let moves = |it: &Instruction| (it.mnemonic() == Mov).then(|| (it.op0_register(), it.memory_base()));
        let is_trampoline = [moves(&symbol), moves(&module)] == [Some((RSI, RBX)), Some((RDI, RBX))]
            && call.mnemonic() == Call
            && (result.op0_register(), result.op1_register()) == (R11, RAX);
        let binder = Some(call.near_branch_target()).filter(|&binder| is_trampoline && binder != 0)?;
        let frame = self.thread.context.get(RBX);
        let [module, symbol] = [module, symbol].map(|load| {
            self.thread.transaction.load(frame.wrapping_add(load.memory_displacement64()) as usize, 8, &AppMemory).ok()
        });
        let arguments = [module?, symbol?];
        // SAFETY: this is the call that the loader was about to make.
        self.thread.context.set(R11, keeping_vectors(|| unsafe { hooks::call(binder, arguments) }));
        Some(AppAddr(restore.next_ip()))
    }
}
