//! Code that can change without notice, in writable or shared memory, compares itself with what was
//! translated as it runs.
//!
//! No page is write-protected, so neither the kernel nor a second mapping can get past it. One
//! comparison covers the instructions up to the next place where they might have changed since: a
//! branch target, a return, or a store that is not to the stack.

use super::context::Exit;
use super::stretch::{Kind, Stretch};
use crate::asm::{Op, at};
use crate::context::{ADDRESS, VALUE};
use crate::emitter::Emitter;
use iced_x86::{Code, ConditionCode, Instruction, InstructionInfoFactory, OpAccess, Register};

fn may_write_code(instruction: &Instruction, info: &mut InstructionInfoFactory) -> bool {
    info.info(instruction)
        .used_memory()
        .iter()
        .any(|memory| memory.base() != Register::RSP && !matches!(memory.access(), OpAccess::Read | OpAccess::CondRead))
}

/// Whether a comparison is made before this step.
pub(super) fn is_due(stretch: &Stretch, index: usize, info: &mut InstructionInfoFactory) -> bool {
    index == 0
        || stretch.steps[index].is_target
        || stretch.steps[index - 1].kind.calls()
        || may_write_code(&stretch.instructions[index - 1], info)
}

/// Emits the comparison that starts at this step.
pub(super) fn compare(e: &mut Emitter, stretch: &Stretch, first: usize) {
    // What is refused runs from its own bytes.
    let covered = (first..stretch.steps.len()).take_while(|&index| {
        stretch.steps[index].kind != Kind::Refused && (index == first || !is_due(stretch, index, e.info))
    });
    let Some(last) = covered.last() else { return };
    let start = e.pc();
    let bytes = stretch.bytes_of(start.0..stretch.instructions[last].next_ip());
    let stale = e.out_of_line(|e| {
        e.restore_flags();
        e.unpark();
        e.leave_at(start, Exit::Stale);
    });
    e.keep_flags();
    e.constant(ADDRESS, start.0);
    let mut offset = 0;
    while offset < bytes.len() {
        // The application may have alignment checks on.
        let size = 1 << (bytes.len() - offset).min(8).ilog2().min((start.0 + offset as u64).trailing_zeros());
        let expected = bytes[offset..offset + size].iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        let actual = at(ADDRESS, offset as i64);
        match size {
            1 => e.put(Instruction::with2(Code::Cmp_rm8_imm8, actual, expected as u32)),
            2 => e.put(Instruction::with2(Code::Cmp_rm16_imm16, actual, expected as u32)),
            4 => e.op_memory(Op::Cmp, actual, expected as i32, 4),
            _ => {
                e.constant(VALUE, expected);
                e.op(Op::Cmp, VALUE, actual);
            }
        }
        e.jump_if(ConditionCode::ne, stale);
        offset += size;
    }
    e.restore_flags();
}
