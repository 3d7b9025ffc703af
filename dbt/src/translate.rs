//! Translating one trace into a fragment of position-independent code.
//!
//! A fragment has two entries. The first is for indirect branches, which arrive on a guess: it
//! compares [`ADDRESS`] with its own origin without touching the flags, and falls into the second.

use crate::address::{AppAddr, CacheAddr, Origin};
use crate::asm::{Assembled, Assembler, at, field};
use crate::context::{ADDRESS, Context, Exit};
use crate::emitter::Emitter;
use crate::liveness::analyse;
use crate::lower::Lowering;
use crate::neighbours::{self, Company};
use crate::tool::{Program, Tool};
use crate::trace::{End, Trace};
use alloc::vec::Vec;
use core::mem::offset_of;
use iced_x86::{Code, Instruction, InstructionInfoFactory, Register};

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
        let mut e = Emitter::new(info, self.program, self.origin, self.base);
        (e.cache_start, e.exact_faults) = (self.cache_start, self.tool.exact_faults());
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
        }
        let mut stop_at = |pc: AppAddr, exit: Exit| {
            e.constant(ADDRESS, pc.0);
            e.exit(exit);
        };
        match trace.end {
            End::Intercept(pc, function) => stop_at(pc, Exit::Intercepted(self.origin.variant, function)),
            End::Refuse(pc, hazard) => stop_at(pc, Exit::Refused(hazard)),
            End::Indirect => e.branch_indirectly(),
            End::Continue(pc) => {
                let in_company = company.iter().any(|&company| company != Company::Alone);
                let variant = self.tool.next_variant(self.origin.variant, in_company);
                Lowering { e: &mut e, tool: self.tool }.leave_for(None, Origin { pc, variant });
            }
        }
        let main_length = e.main_length();
        Ok(e.asm.finish().map(|Assembled { code, .. }| Fragment { code, body, main_length, steps }))
    }

    /// Maps the origin, and nothing else, to zero in `rcx`, by steps that a wrong guess can undo.
    /// Stores are avoided here as everywhere: waiting ones limit how far the processor runs ahead.
    fn indirect_entry(&self, e: &mut Emitter) {
        let low = i64::from(self.origin.pc.0 as i32);
        let high = (self.origin.pc.0.wrapping_sub(low as u64).swap_bytes() / 2) as i64;
        let add = |e: &mut Emitter, constant: i64| e.lea(Register::RCX, at(Register::RCX, constant));
        let reverse = |e: &mut Emitter| e.put(Instruction::with1(Code::Bswap_r64, Register::RCX));
        // The lowest displacement has no negation.
        let lows = if low == i32::MIN.into() { [low / 2; 2] } else { [low, 0] };
        let subtract_low =
            |e: &mut Emitter, sign: i64| lows.iter().filter(|&&part| part != 0).for_each(|part| add(e, -sign * part));
        let wrong_guess = e.out_of_line(|e| {
            (0..2).for_each(|_| add(e, high));
            reverse(e);
            subtract_low(e, -1);
            e.swap(ADDRESS, Register::RCX);
            e.exit(Exit::Unlinked(0, None));
        });
        e.swap(ADDRESS, Register::RCX);
        subtract_low(e, 1);
        reverse(e);
        (0..2).for_each(|_| add(e, -high));
        e.skip_if(Code::Jrcxz_rel8_64, |asm| asm.jump(wrong_guess));
        e.mov(Register::RCX, ADDRESS);
    }
}
