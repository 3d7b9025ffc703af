//! The stack pointer along a trace, so that one test can cover many accesses to the stack.
//!
//! Between two instructions that replace it, the stack pointer moves only by constants. Accesses by it then
//! lie at known distances from each other.

use crate::access::Use;
use crate::classify::Shape;
use crate::neighbours::constant_step;
use crate::trace::{Step, Trace};
use alloc::vec::Vec;
use core::ops::Range;
use iced_x86::{InstructionInfoFactory, OpAccess, Register};

/// An access at a known distance from the stack pointer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StackAccess {
    /// Its bytes, counted from the stack pointer.
    pub bytes: Range<i64>,
    /// Whether it writes them.
    pub writes: bool,
}

/// What one step does with the stack.
pub(crate) struct StackUse {
    access: Option<StackAccess>,
    /// What it adds to the stack pointer, unless that is not a constant.
    pub movement: Option<i64>,
}

fn access_of(step: &Step) -> Option<StackAccess> {
    let instruction = &step.instruction;
    match step.shape {
        Shape::Push | Shape::Call | Shape::IndirectCall => Some(StackAccess { bytes: -8..0, writes: true }),
        Shape::Pop | Shape::Return => Some(StackAccess { bytes: 0..8, writes: false }),
        Shape::Operand(how, size)
            if instruction.memory_base() == Register::RSP
                && instruction.memory_index() == Register::None
                && instruction.segment_prefix() == Register::None =>
        {
            let start = instruction.memory_displacement64() as i64;
            Some(StackAccess { bytes: start..start + size as i64, writes: how != Use::Read })
        }
        _ => None,
    }
}

fn movement_of(step: &Step, info: &mut InstructionInfoFactory) -> Option<i64> {
    let instruction = &step.instruction;
    if matches!(step.shape, Shape::Push | Shape::Pop | Shape::Call | Shape::IndirectCall | Shape::Return) {
        return Some(instruction.stack_pointer_increment().into());
    }
    if let Some((Register::RSP, by)) = constant_step(instruction) {
        return Some(by);
    }
    let replaces = info.info(instruction).used_registers().iter().any(|used| {
        used.register().full_register() == Register::RSP
            && !matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
    });
    if replaces { None } else { Some(0) }
}

/// What each step of `trace` does with the stack.
pub(crate) fn analyse(trace: &Trace, info: &mut InstructionInfoFactory) -> Vec<StackUse> {
    trace.steps.iter().map(|step| StackUse { access: access_of(step), movement: movement_of(step, info) }).collect()
}

/// The accesses of `steps` until the stack pointer is replaced, counted from where it is before the first.
pub(crate) fn accesses(steps: &[StackUse]) -> Vec<StackAccess> {
    let (mut found, mut moved) = (Vec::new(), 0);
    for step in steps {
        if let Some(StackAccess { bytes, writes }) = &step.access {
            found.push(StackAccess { bytes: bytes.start + moved..bytes.end + moved, writes: *writes });
        }
        let Some(movement) = step.movement else { break };
        moved += movement;
    }
    found
}

impl StackUse {
    pub fn access(&self) -> Option<&StackAccess> {
        self.access.as_ref()
    }
}
