//! Translating one trace into a fragment of position-independent code.
//!
//! A fragment has two entries. The first is for indirect branches, which arrive on a guess: it
//! compares [`ADDRESS`] with its own origin, and falls into the second.

use crate::address::{AppAddr, CacheAddr, Origin};
use crate::asm::{Assembled, Assembler, field};
use crate::context::{ADDRESS, Context, Exit};
use crate::emitter::{Emitter, restore_kept_flags};
use crate::liveness::analyse;
use crate::lower::Lowering;
use crate::neighbours::{self, Company};
use crate::stack;
use crate::tool::{Program, Tool};
use crate::trace::{End, Trace};
use alloc::vec::Vec;
use core::mem::offset_of;
use iced_x86::{Code, Instruction, InstructionInfoFactory};

pub(crate) struct Fragment {
    pub code: Vec<u8>,
    /// The offset of the entry for direct branches.
    pub body: usize,
    /// The offset at which out-of-line code starts.
    pub main_length: usize,
    /// Each original instruction's address and length, and the offset of its translation.
    pub steps: Vec<(AppAddr, usize, usize)>,
}

pub(crate) struct Job<'a> {
    pub program: &'a dyn Program,
    pub tool: &'a dyn Tool,
    pub origin: Origin,
    pub base: CacheAddr,
    pub cache_start: CacheAddr,
}

/// The code that an indirect branch reaches when the thread's table does not know its target.
/// The variant is worked out from the slot that the branch used, which is still in [`crate::VALUE`].
pub(crate) fn unknown_target_routine() -> Option<Vec<u8>> {
    let mut asm = Assembler::new();
    restore_kept_flags(&mut asm);
    asm.store_constant(field(offset_of!(Context, exit_code)), Exit::Unlinked(0, None).encode(), 4);
    asm.jump_via(field(offset_of!(Context, exit_routine)));
    asm.finish().map(|assembled| assembled.code)
}

impl Job<'_> {
    pub fn run(&self) -> Option<Fragment> {
        let mut info = InstructionInfoFactory::new();
        let mut trace = Trace::follow(self.program, self.tool, self.origin.pc, &mut info);
        loop {
            match self.emit(&trace, &mut info) {
                Ok(fragment) => return fragment,
                Err(step) => trace.refuse_from(step),
            }
        }
    }

    /// Fails with the number of a step that cannot be encoded.
    fn emit(&self, trace: &Trace, info: &mut InstructionInfoFactory) -> Result<Option<Fragment>, usize> {
        let live = analyse(self.program, trace, info);
        let is_loop = matches!(trace.end, End::Continue(pc) if pc == self.origin.pc);
        let company = if is_loop { neighbours::find(trace, info) } else { Vec::new() };
        let stack_uses = stack::analyse(trace, info);
        let mut e = Emitter::new(info, self.program, self.origin, self.base);
        (e.cache_start, e.exact_faults) = (self.cache_start, self.tool.exact_faults());
        e.stack_uses = &stack_uses;
        e.live.flags = live.first().map_or(!matches!(trace.end, End::Intercept(..)), |first| first.flags);
        self.indirect_entry(&mut e);
        let body = e.main_length();
        let mut steps = Vec::new();
        for (number, (step, live)) in trace.steps.iter().zip(live).enumerate() {
            steps.push((step.pc(), step.instruction.len(), e.main_length()));
            (e.current, e.live) = (step.instruction, live);
            e.company = company.get(number).copied().unwrap_or(Company::Alone);
            self.tool.instruction(&mut e);
            Lowering { e: &mut e, tool: self.tool }.step(step);
            if e.failed() {
                return Err(number);
            }
            e.pass_instruction();
        }
        let mut stop_at = |pc: AppAddr, exit: Exit| {
            e.constant(ADDRESS, pc.0);
            e.exit(exit);
        };
        match trace.end {
            End::Intercept(pc, function) => stop_at(pc, Exit::Intercepted(self.origin.variant, function)),
            End::Refuse(pc, hazard) => stop_at(pc, Exit::Refused(hazard)),
            End::Indirect => e.branch_indirectly(self.tool.next_variant(self.origin.variant, false)),
            End::Continue(pc) => {
                let in_company = company.iter().any(|&company| company != Company::Alone);
                let variant = self.tool.next_variant(self.origin.variant, in_company);
                Lowering { e: &mut e, tool: self.tool }.leave_for(None, Origin { pc, variant });
            }
        }
        let main_length = e.main_length();
        Ok(e.asm.finish().map(|Assembled { code, .. }| Fragment { code, body, main_length, steps }))
    }

    /// Goes on into the body if [`ADDRESS`] is the origin, with the flags that the branch had put away.
    fn indirect_entry(&self, e: &mut Emitter) {
        let origin = e.label();
        e.out_of_line(|e| e.literal(origin, self.origin.pc.0));
        e.compare_with_literal(ADDRESS, origin);
        // The routine for unknown targets is at the start of the cache, and instructions are encoded for address zero.
        let wrong_guess = self.cache_start.0.wrapping_sub(self.base.0 + e.main_length() as u64);
        e.put(Instruction::with_branch(Code::Jne_rel32_64, wrong_guess));
        e.restore_flags();
    }
}
