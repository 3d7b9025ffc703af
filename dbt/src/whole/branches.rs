//! Branches between fragments.
//!
//! An indirect branch puts `rcx` away, leaves its target in the context, and goes through a table to a
//! *door*, which checks that it is the one wanted. None of this touches the flags.
//!
//! A call is a real `call` and a return a real `ret`, so the processor predicts returns as it does
//! natively. The callee's side swaps the pushed address for the original one, and files it in the
//! table of returns; it is the address of a door. A return swaps them back for one instruction.

use super::context::{Context, Exit, LinkId};
use crate::address::{AppAddr, Origin};
use crate::asm::{Assembler, Label, at, element, field, indexed};
use crate::context::TARGETS;
use crate::emitter::Emitter;
use crate::tool::Events;
use alloc::vec::Vec;
use core::mem::offset_of;
use core::ops::Range;
use iced_x86::{Code, ConditionCode, Instruction, MemoryOperand, Register, Register::RCX};

/// A direct branch that the cache can point at a translation, and back at its stub.
pub(super) struct PlannedLink {
    /// The end of its displacement, or of the word that it jumps through if it goes to the other zone.
    pub end: Label,
    pub is_far: bool,
    pub stub: Label,
    pub target: Origin,
}

/// The ways in and out of the fragment being made.
pub(crate) struct Exits {
    pub(super) fragment: usize,
    pub(super) events: Events,
    /// The application's code that shares the fragment's zone, or all that does not.
    pub(super) neighbourhood: (Range<u64>, bool),
    pub(super) links: Vec<PlannedLink>,
    /// For each door, the end of a displacement that shuts it when it is zero.
    pub(super) doors: Vec<Label>,
}

fn target() -> MemoryOperand {
    field(offset_of!(Context, target))
}

fn rcx_slot() -> MemoryOperand {
    field(crate::Context::slot(RCX))
}

/// Turns the low bits of `rcx` into the offset of a slot.
fn slot_offset(asm: &mut Assembler) {
    asm.put(Instruction::with2(Code::Lea_r32_m, Register::ECX, indexed(Register::None, RCX, 8, 0)));
    asm.low_bytes(RCX, RCX, 2);
}

fn return_through_table(asm: &mut Assembler) {
    slot_offset(asm);
    asm.put(Instruction::with1(Code::Push_rm64, element(offset_of!(Context, returns), RCX)));
    asm.put(Ok(Instruction::with(Code::Retnq)));
}

impl Emitter<'_> {
    fn exits(&mut self) -> &mut Exits {
        self.whole.as_mut().expect("only a whole program's fragments come here")
    }

    /// Branches to the translation of `to`, through the host until the branch is linked.
    pub(crate) fn go_to(&mut self, condition: Option<ConditionCode>, to: Origin) {
        let (base, exits) = (self.base, self.exits());
        let is_far = exits.neighbourhood.0.contains(&to.pc.0) != exits.neighbourhood.1;
        if exits.links.len() == LinkId::MOST_LINKS {
            return self.fail();
        }
        let (id, end) = (LinkId::new(exits.fragment, exits.links.len()), self.label());
        let word = self.label();
        let stub = self.out_of_line(|e| {
            e.leave(Exit::Unlinked(id));
            if is_far {
                e.literal(word, 0);
                e.bind(end);
            }
        });
        match condition {
            None if is_far => self.jump_through(word),
            Some(condition) if is_far => {
                let far = self.out_of_line(|e| e.jump_through(word));
                self.jump_if(condition, far);
            }
            _ => {
                self.align_branch(base.0, if condition.is_some() { 6 } else { 5 });
                self.branch(condition, stub);
                self.bind(end);
            }
        }
        self.exits().links.push(PlannedLink { end, is_far, stub, target: to });
    }

    pub(super) fn branch(&mut self, condition: Option<ConditionCode>, to: Label) {
        match condition {
            Some(condition) => self.jump_if(condition, to),
            None => self.jump(to),
        }
    }

    fn leave(&mut self, exit: Exit) {
        self.store_constant(field(offset_of!(Context, common.exit_code)), exit.encode(), 4);
        self.jump_via(field(offset_of!(Context, exact_exit)));
    }

    /// Leaves the cache before the instruction at `pc`.
    pub(super) fn leave_at(&mut self, pc: AppAddr, exit: Exit) {
        self.borrow_rcx();
        self.constant(RCX, pc.0);
        self.leave_for_rcx(self.variant(), exit);
    }

    /// Leaves the cache before the instruction whose address is in `rcx`.
    pub(super) fn leave_for_rcx(&mut self, variant: u8, exit: Exit) {
        self.aim(variant);
        self.restore_rcx();
        self.leave(exit);
    }

    pub(super) fn borrow_rcx(&mut self) {
        self.store(rcx_slot(), RCX);
    }

    pub(super) fn restore_rcx(&mut self) {
        self.load(RCX, rcx_slot(), 8);
    }

    /// Makes the address in `rcx` the target.
    fn aim(&mut self, variant: u8) {
        self.store(target(), RCX);
        if self.exits().events.contains(Events::VARIANTS) {
            self.store_constant(field(offset_of!(Context, variant)), variant.into(), 4);
        }
    }

    /// Goes to the address in `rcx`. Functions are aligned, so its low bits alone would use few of the slots.
    pub(super) fn jump_through_table(&mut self, variant: u8) {
        self.aim(variant);
        self.put(Instruction::with2(Code::Crc32_r32_rm32, Register::ECX, field(offset_of!(Context, variant))));
        slot_offset(self);
        self.jump_via(element(offset_of!(Context, common.targets), RCX));
    }

    /// Leaves zero in `rcx` if it holds `pc`, and anything else if not.
    fn subtract_from_rcx(&mut self, pc: AppAddr) {
        let subtract = |e: &mut Self, mut amount: i64| {
            while amount != 0 {
                let part = amount.clamp(-i64::from(i32::MAX), i64::from(i32::MAX));
                e.lea(RCX, at(RCX, -part));
                amount -= part;
            }
        };
        let low = i64::from(pc.0 as i32);
        subtract(self, low);
        if let high @ 1.. = pc.0.wrapping_sub(low as u64) {
            self.put(Instruction::with1(Code::Bswap_r64, RCX));
            subtract(self, high.swap_bytes() as i64);
        }
    }

    /// Falls through, with `rcx` restored, if it holds `pc`. Otherwise takes the routine at `missed`.
    fn check_target(&mut self, pc: AppAddr, missed: usize) {
        let door = self.label();
        self.subtract_from_rcx(pc);
        self.skip_if(Code::Jrcxz_rel8_64, |asm| {
            asm.bind(door);
            asm.jump_via(field(missed));
        });
        self.exits().doors.push(door);
        self.restore_rcx();
    }

    /// Goes straight to `guess` if that is what `rcx` holds. Otherwise runs `wrong`, with `rcx` spoilt.
    pub(super) fn go_to_guess(&mut self, guess: Origin, wrong: impl FnOnce(&mut Self)) {
        let wrong = self.out_of_line(wrong);
        self.subtract_from_rcx(guess.pc);
        self.skip_if(Code::Jrcxz_rel8_64, |asm| asm.jump(wrong));
        self.restore_rcx();
        self.go_to(None, guess);
    }

    /// The door for indirect jumps and calls to `pc`.
    pub(super) fn door(&mut self, pc: AppAddr) {
        self.load(RCX, target(), 8);
        self.check_target(pc, offset_of!(Context, jump_missed));
    }

    /// Calls what `go` branches to, and falls through when that returns to `back`.
    pub(super) fn call_out(&mut self, back: AppAddr, go: impl FnOnce(&mut Self)) {
        let callee_side = self.out_of_line(|e| {
            let slot = offset_of!(Context, returns) + 8 * (back.0 as usize % TARGETS);
            e.put(Instruction::with1(Code::Pop_rm64, field(slot)));
            if let Ok(short) = i32::try_from(back.0) {
                e.put(Instruction::with1(Code::Pushq_imm32, short));
                return go(e);
            }
            let literal = e.label();
            e.push_from(literal);
            go(e);
            e.literal(literal, back.0);
        });
        self.call(callee_side);
        self.load(RCX, target(), 8);
        self.store(at(Register::RSP, -8), RCX);
        self.check_target(back, offset_of!(Context, return_missed));
    }

    /// Returns, and then drops `arguments` bytes of stack.
    pub(super) fn go_back(&mut self, arguments: u16) {
        self.borrow_rcx();
        self.put(Instruction::with1(Code::Pop_r64, RCX));
        if arguments != 0 {
            self.lea(Register::RSP, at(Register::RSP, arguments.into()));
            return self.jump_through_table(self.variant());
        }
        self.aim(self.variant());
        if self.exits().events.contains(Events::FUNCTIONS) {
            return self.go_back_watchfully();
        }
        return_through_table(self);
    }

    /// The watched return is made with a `ret` too, which is mispredicted but keeps later ones in step.
    fn go_back_watchfully(&mut self) {
        let returned = self.out_of_line(|e| {
            e.load(RCX, target(), 8);
            e.store(at(Register::RSP, -8), RCX);
            e.restore_rcx();
            e.leave(Exit::Returned);
        });
        self.load(RCX, field(offset_of!(Context, watched)), 8);
        self.lea(RCX, indexed(Register::RSP, RCX, 1, 0));
        self.skip_if(Code::Jrcxz_rel8_64, |asm| {
            asm.load(RCX, target(), 8);
            return_through_table(asm);
        });
        self.address_of(RCX, returned);
        self.put(Instruction::with1(Code::Push_r64, RCX));
        self.put(Ok(Instruction::with(Code::Retnq)));
    }
}
