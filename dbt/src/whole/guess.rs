//! Branches through a word at a fixed address, which is how libraries are called.
//!
//! Such a word seldom changes, so its translation tries the value that it had then before any table.

use super::Process;
use super::context::{Context, Exit};
use crate::address::{AppAddr, Origin};
use crate::asm::field;
use crate::emitter::Emitter;
use core::mem::offset_of;
use iced_x86::{Code, Decoder, DecoderOptions, Instruction, Register};

#[derive(Clone, Copy)]
pub(super) struct Guess {
    target: AppAddr,
    /// Whether the target is the stub that has the dynamic loader put the real one in the word.
    is_unbound: bool,
}

impl Guess {
    /// The guess for an indirect jump or call, if one is worth making.
    pub fn at(process: &dyn Process, instruction: &Instruction) -> Option<Self> {
        let (mut word, mut code) = ([0; 8], [0; 16]);
        let is_fixed = instruction.memory_base() == Register::RIP
            && !matches!(instruction.segment_prefix(), Register::FS | Register::GS);
        (is_fixed && process.read_data(instruction.memory_displacement64(), &mut word)).then_some(())?;
        let target = AppAddr(u64::from_le_bytes(word));
        let length = process.read_code(target, &mut code);
        let first = Decoder::new(64, &code[..length], DecoderOptions::NONE)
            .into_iter()
            .find(|first| first.code() != Code::Endbr64)?;
        Some(Self { target, is_unbound: first.code() == Code::Pushq_imm32 })
    }

    /// Goes to the address in `rcx`. Once the word has been bound, the branch is to be translated again.
    pub fn follow(self, e: &mut Emitter, variant: u8) {
        let instruction = e.instruction();
        e.go_to_guess(Origin { pc: self.target, variant }, |e| {
            if self.is_unbound {
                e.constant(Register::RCX, instruction.ip());
                e.store(field(offset_of!(Context, guessed_at)), Register::RCX);
            }
            let word = e.reach(&instruction, Register::RCX);
            e.load(Register::RCX, word, 8);
            if self.is_unbound {
                e.leave_for_rcx(variant, Exit::Rebound(AppAddr::default()))
            } else {
                e.jump_through_table(variant)
            }
        });
    }
}
