//! Choosing the instructions of a trace: one entry, a straight path, and any number of exits.
//!
//! The path runs through direct jumps and calls, and past conditional branches. It also runs through the
//! returns of those calls and through indirect branches that the tool predicts, each behind a test of its target.
//! A branch back to the trace's own start is followed, which unrolls small loops.

use crate::address::AppAddr;
use crate::classify::{Hazard, Shape, shape, side_effect};
use crate::liveness::{ends_flags, expects_flags};
use crate::tool::{Prediction, Program, Tool};
use alloc::vec::Vec;
use iced_x86::{Decoder, DecoderOptions, Instruction, InstructionInfoFactory};

/// The most instructions in a trace.
const LONGEST: usize = 64;
const LONGEST_INSTRUCTION: usize = 15;

/// One instruction on the path.
pub(crate) struct Step {
    pub instruction: Instruction,
    pub shape: Shape,
    /// Where the path goes on. Meaningless after an indirect branch that is not predicted.
    pub next: AppAddr,
    /// Whether it is an indirect branch that is expected to go to `next`. The flags are dead at it.
    pub is_predicted: bool,
    /// Where the function that it is in returns to, if the trace made the call.
    pub caller: Option<AppAddr>,
}

impl Step {
    pub fn pc(&self) -> AppAddr {
        AppAddr(self.instruction.ip())
    }

    /// Where a conditional branch leaves the path.
    pub fn side_exit(&self) -> Option<AppAddr> {
        let (taken, not_taken) = (self.instruction.near_branch_target(), self.instruction.next_ip());
        (self.shape == Shape::Branch).then_some(AppAddr(if self.next.0 == not_taken { taken } else { not_taken }))
    }
}

/// What follows the last step.
#[derive(Clone, Copy)]
pub(crate) enum End {
    /// The last step is an indirect branch.
    Indirect,
    Continue(AppAddr),
    Intercept(AppAddr, u32),
    Refuse(AppAddr, Hazard),
}

pub(crate) struct Trace {
    pub steps: Vec<Step>,
    pub end: End,
}

/// The instruction at `pc`, or how a trace ends there.
pub(crate) fn decode(program: &dyn Program, pc: AppAddr) -> Result<Instruction, End> {
    if let Some(function) = program.intercept(pc) {
        return Err(End::Intercept(pc, function));
    }
    if program.withholds(pc) {
        return Err(End::Refuse(pc, Hazard::Atomic));
    }
    let mut code = [0; LONGEST_INSTRUCTION];
    match program.read_code(pc, &mut code) {
        0 => Err(End::Refuse(pc, Hazard::UnknownCode)),
        length => Ok(Decoder::with_ip(64, &code[..length], pc.0, DecoderOptions::NONE).decode()),
    }
}

impl Trace {
    pub fn follow(program: &dyn Program, tool: &dyn Tool, head: AppAddr, info: &mut InstructionInfoFactory) -> Self {
        let (mut steps, mut pc) = (Vec::<Step>::new(), head);
        let (mut loop_length, mut callers) = (None, Vec::new());
        let end = loop {
            if pc == head && !steps.is_empty() && steps.len() + *loop_length.get_or_insert(steps.len()) > LONGEST {
                break End::Continue(head);
            }
            let instruction = match decode(program, pc) {
                Ok(instruction) => instruction,
                Err(end) => break end,
            };
            let refused = side_effect(&instruction).filter(|&effect| tool.refuses(effect));
            let shape = match refused.map_or_else(|| shape(&instruction, info.info(&instruction)), Err) {
                Ok(shape) => shape,
                Err(hazard) => break End::Refuse(pc, hazard),
            };
            if matches!(shape, Shape::Call | Shape::IndirectCall)
                && expects_flags(program, AppAddr(instruction.next_ip()))
            {
                break End::Refuse(pc, Hazard::Unsupported);
            }
            let caller = callers.last().copied();
            let prediction = match shape {
                // Testing a target takes the flags.
                _ if tool.exact_faults() || !ends_flags(&instruction, caller.is_some()) => Prediction::Unknown,
                Shape::Return => callers.pop().map_or(Prediction::Unknown, Prediction::Target),
                _ => tool.predict(&instruction),
            };
            let target = AppAddr(instruction.near_branch_target());
            let next = match (shape, prediction) {
                (_, Prediction::AtStart) if !steps.is_empty() => break End::Continue(pc),
                (_, Prediction::Target(target)) => target,
                (Shape::Jump | Shape::Call, _) => target,
                (Shape::Branch, _) if target == head && instruction.is_jcc_short_or_near() => target,
                _ => AppAddr(instruction.next_ip()),
            };
            let is_predicted = matches!(prediction, Prediction::Target(_));
            steps.push(Step { instruction, shape, next, is_predicted, caller });
            if matches!(shape, Shape::IndirectJump | Shape::IndirectCall | Shape::Return) && !is_predicted {
                break End::Indirect;
            }
            if matches!(shape, Shape::Call | Shape::IndirectCall) {
                callers.push(AppAddr(instruction.next_ip()));
            }
            // An inner loop gets a trace of its own, where it can be unrolled.
            let repeats = |step: &Step| step.pc() == next && step.caller == callers.last().copied();
            let enters_loop = loop_length.is_none() && next != head && steps.iter().any(repeats);
            if steps.len() >= LONGEST || enters_loop {
                break End::Continue(next);
            }
            pc = next;
        };
        Self { steps, end }
    }

    /// Ends the trace before a step that turned out not to be translatable.
    pub fn refuse_from(&mut self, step: usize) {
        self.end = End::Refuse(self.steps[step].pc(), Hazard::Unsupported);
        self.steps.truncate(step);
    }
}
