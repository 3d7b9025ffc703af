//! The interface through which a tool emits code for one application instruction.

use crate::access::{Access, Body, Place};
use crate::address::{AppAddr, CacheAddr, Origin};
use crate::asm::{Assembler, Label, Op, at, field, indexed, sized};
use crate::context::{ADDRESS, Context, Exit, RESERVED, VALUE, VARIANT_STRIDE};
use crate::liveness::Live;
use crate::neighbours::Company;
use crate::stack::{self, StackAccess, StackUse};
use crate::tool::Program;
use alloc::vec::Vec;
use core::mem::offset_of;
use core::ops::{Deref, DerefMut, Range};
use iced_x86::{Code, ConditionCode, Instruction, InstructionInfoFactory, MemoryOperand, Register};

/// Emits the translation of one trace. It is an [`Assembler`] too.
pub struct Emitter<'a> {
    pub(crate) asm: Assembler,
    pub(crate) info: &'a mut InstructionInfoFactory,
    pub(crate) program: &'a dyn Program,
    pub(crate) origin: Origin,
    /// Where the code will be, and where the cache starts.
    pub(crate) base: CacheAddr,
    pub(crate) cache_start: CacheAddr,
    pub(crate) exact_faults: bool,
    pub(crate) current: Instruction,
    pub(crate) live: Live,
    pub(crate) company: Company,
    /// What the instruction being translated and those after it do with the stack.
    pub(crate) stack_uses: &'a [StackUse],
    /// The bytes that the tool has vouched for, counted from the stack pointer.
    pub(crate) vouched: Range<i64>,
    pub(crate) progress_is_bounded: bool,
    pub(crate) depth: usize,
    /// Present for a fragment of a [`crate::whole::Cache`].
    pub(crate) whole: Option<crate::whole::Exits>,
}

impl<'a> Emitter<'a> {
    pub(crate) fn new(
        info: &'a mut InstructionInfoFactory,
        program: &'a dyn Program,
        origin: Origin,
        base: CacheAddr,
    ) -> Self {
        Self {
            asm: Assembler::new(),
            info,
            program,
            origin,
            base,
            cache_start: base,
            exact_faults: false,
            current: Instruction::default(),
            live: Live { flags: true, flags_after: true, registers: u16::MAX },
            company: Company::Alone,
            stack_uses: &[],
            vouched: 0..0,
            progress_is_bounded: false,
            depth: 0,
            whole: None,
        }
    }
}

/// Brings back the flags that were last put away. Clobbers no register.
pub(crate) fn restore_kept_flags(asm: &mut Assembler) {
    let rax = field(Context::slot(Register::RAX));
    asm.store(rax, Register::RAX);
    asm.load(Register::RAX, field(offset_of!(Context, kept_flags)), 8);
    asm.put(Instruction::with2(Code::Add_AL_imm8, Register::AL, 0x7f));
    asm.put(Ok(Instruction::with(Code::Sahf)));
    asm.load(Register::RAX, rax, 8);
}

impl Deref for Emitter<'_> {
    type Target = Assembler;

    fn deref(&self) -> &Assembler {
        &self.asm
    }
}

impl DerefMut for Emitter<'_> {
    fn deref_mut(&mut self) -> &mut Assembler {
        &mut self.asm
    }
}

impl Emitter<'_> {
    /// The number with which the thread calls out when [`Context::budget`] runs out. The state is
    /// then exact, before the instruction in [`Context::address`].
    pub const BUDGET_SPENT: u32 = 0;

    /// The address of the instruction being translated.
    pub fn pc(&self) -> AppAddr {
        AppAddr(self.current.ip())
    }

    /// Whether the instruction being translated is an indirect jump or call, or a return.
    pub fn is_indirect_branch(&self) -> bool {
        self.current.flow_control() != iced_x86::FlowControl::Next
    }

    /// The variant being translated.
    pub fn variant(&self) -> u8 {
        self.origin.variant
    }

    /// The neighbours of the instruction's access. Only those of a trace that is a loop have any.
    pub fn company(&self) -> Company {
        self.company
    }

    /// In a section, the instruction's own access at a known distance from the stack pointer, if it makes one.
    pub fn stack_access(&self) -> Option<&StackAccess> {
        self.stack_uses.first()?.access()
    }

    /// That access and all later ones that are at known distances from the stack pointer as it is now.
    pub fn stack_accesses_ahead(&self) -> Vec<StackAccess> {
        stack::accesses(self.stack_uses)
    }

    /// Notes that the trace goes on only if these bytes, counted from the stack pointer, have passed some test.
    pub fn vouch_for_stack(&mut self, bytes: Range<i64>) {
        self.vouched = bytes;
    }

    /// Whether these bytes, counted from the stack pointer as it is now, are among the last that were vouched for.
    pub fn is_vouched_for(&self, bytes: &Range<i64>) -> bool {
        self.vouched.start <= bytes.start && bytes.end <= self.vouched.end
    }

    /// Moves on from one instruction of a trace to the next.
    pub(crate) fn pass_instruction(&mut self) {
        let Some((passed, rest)) = self.stack_uses.split_first() else { return };
        self.vouched = passed.movement.map_or(0..0, |by| self.vouched.start - by..self.vouched.end - by);
        self.stack_uses = rest;
    }

    /// The program being translated.
    pub fn program(&self) -> &dyn Program {
        self.program
    }

    /// Whether the application may still read the flags, if only in a fault's handler.
    pub fn flags_are_live(&self) -> bool {
        self.live.flags || self.exact_faults
    }

    /// The effect of the instruction being translated that a tool could have refused, if it has one.
    pub fn side_effect(&self) -> Option<crate::Hazard> {
        crate::classify::side_effect(&self.current)
    }

    /// Whether the instruction being translated only adds to memory, and nothing sees the outcome.
    pub fn adds_blindly(&self) -> bool {
        use iced_x86::Mnemonic::{Add, Dec, Inc, Sub};
        matches!(self.current.mnemonic(), Add | Sub | Inc | Dec)
            && self.current.op0_kind() == iced_x86::OpKind::Memory
            && !self.live.flags_after
    }

    /// Says that the code just emitted uses up something finite, so that a loop through it needs
    /// no charge against the budget.
    pub fn bounds_progress(&mut self) {
        self.progress_is_bounded |= self.depth == 0;
    }

    /// Emits code that a branch may skip, and that therefore [bounds no loop](Self::bounds_progress).
    pub fn unbounded(&mut self, emit: impl FnOnce(&mut Self)) {
        let before = self.progress_is_bounded;
        emit(self);
        self.progress_is_bounded = before;
    }

    /// Emits code that follows the instruction itself, where the flags that matter are those that it leaves.
    pub fn with_flags_of_outcome(&mut self, emit: impl FnOnce(&mut Self)) {
        let before = self.live.flags;
        self.live.flags = self.live.flags_after;
        emit(self);
        self.live.flags = before;
    }

    /// Emits `rare` away from the present path, and returns its label. It must end in a jump.
    pub fn out_of_line(&mut self, rare: impl FnOnce(&mut Self)) -> Label {
        let label = self.label();
        self.depth += 1;
        self.shift_stream(true);
        self.bind(label);
        rare(self);
        self.shift_stream(false);
        self.depth -= 1;
        label
    }

    /// Puts the flags away if they are live. Clobbers [`VALUE`].
    pub fn keep_flags(&mut self) {
        if self.flags_are_live() {
            self.mov(VALUE, Register::RAX);
            self.put(Ok(Instruction::with(Code::Lahf)));
            self.put(Instruction::with1(Code::Seto_rm8, Register::AL));
            self.store(field(offset_of!(Context, kept_flags)), Register::RAX);
            self.mov(Register::RAX, VALUE);
        }
    }

    /// Brings back what [`Self::keep_flags`] put away. Clobbers no register.
    pub fn restore_flags(&mut self) {
        if self.flags_are_live() {
            restore_kept_flags(self);
        }
    }

    /// Computes the linear address of `access` into [`ADDRESS`]. Clobbers [`VALUE`], not the flags.
    pub fn address(&mut self, access: &Access) {
        let mut operand = MemoryOperand { segment_prefix: Register::None, is_broadcast: false, ..access.operand };
        if operand.base.is_ip() || (operand.base == Register::None && operand.index == Register::None) {
            self.constant(ADDRESS, operand.displacement as u64);
        } else {
            for (part, stand_in) in [(&mut operand.base, ADDRESS), (&mut operand.index, VALUE)] {
                if self.parked().contains(&part.full_register()) {
                    self.load(stand_in, field(Context::slot(part.full_register())), 8);
                    *part = sized(stand_in, part.size());
                }
            }
            if let Body::Lane { offset, size } = access.body {
                let code = if size == 4 { Code::Movsxd_r64_rm32 } else { Code::Mov_r64_rm64 };
                self.put(Instruction::with2(code, VALUE, field(Context::BORROWED_VECTOR + offset)));
                operand.index = if operand.base.is_gpr32() { sized(VALUE, 4) } else { VALUE };
            }
            match operand {
                MemoryOperand { base, index: Register::None, displacement: 0, .. } if base.is_gpr64() => {
                    self.mov(ADDRESS, base)
                }
                _ => self.lea(ADDRESS, operand),
            }
        }
        if let Body::BitString(_) = access.body {
            self.load(VALUE, field(offset_of!(Context, carried)), 8);
            self.lea(ADDRESS, indexed(ADDRESS, VALUE, 1, 0));
        }
        match (access.operand.segment_prefix, self.whole.is_some()) {
            (Register::FS, false) => self.load(VALUE, field(offset_of!(Context, fs_base)), 8),
            (Register::FS, true) => self.put(Instruction::with1(Code::Rdfsbase_r64, VALUE)),
            (Register::GS, _) => self.load(VALUE, field(offset_of!(crate::whole::Context, gs_base)), 8),
            _ => return,
        }
        self.lea(ADDRESS, indexed(ADDRESS, VALUE, 1, 0));
    }

    /// For an access with [neighbours](Self::company): an operand for it whose base is [`ADDRESS`], which can then be
    /// moved. Clobbers [`VALUE`], not the flags.
    pub fn rebase(&mut self, access: &Access) -> MemoryOperand {
        if self.parked().contains(&access.operand.index) {
            self.address(access);
            return at(ADDRESS, 0);
        }
        self.application_value(ADDRESS, access.operand.base);
        indexed(ADDRESS, access.operand.index, access.operand.scale, access.operand.displacement)
    }

    /// The registers whose application values are in the context while a tool's code runs.
    fn parked(&self) -> &'static [Register] {
        if self.whole.is_some() { &[ADDRESS, VALUE] } else { &RESERVED }
    }

    /// Copies the application's value of a 64-bit general register.
    pub fn application_value(&mut self, to: Register, from: Register) {
        if self.parked().contains(&from) { self.load(to, field(Context::slot(from)), 8) } else { self.mov(to, from) }
    }

    /// Makes `access` where the application aimed it.
    pub fn perform_in_place(&mut self, access: &Access) {
        let memory = access.original().unwrap_or_else(|| {
            self.address(access);
            at(ADDRESS, 0)
        });
        self.perform(access, Place::memory(memory));
    }

    /// The instruction being translated.
    pub fn instruction(&self) -> Instruction {
        self.current
    }

    /// Runs the current string, gather or scatter instruction where the application aimed it.
    pub fn perform_whole(&mut self) {
        self.rewrite(self.current, None);
    }

    pub(crate) fn exit(&mut self, exit: Exit) {
        self.store_constant(field(offset_of!(Context, exit_code)), exit.encode(), 4);
        self.jump_via(field(match exit {
            Exit::Intercepted(..) => offset_of!(Context, exit_at_call_routine),
            _ => offset_of!(Context, exit_routine),
        }));
    }

    /// Leaves the cache with [`Exit::Called`], and goes on from here when the host resumes.
    /// [`ADDRESS`] is the argument and [`VALUE`] the result; everything else is preserved.
    pub fn call_host(&mut self, number: u32) {
        let back = self.label();
        self.address_of(VALUE, back);
        self.store(field(offset_of!(Context, resume)), VALUE);
        self.exit(Exit::Called(number));
        self.bind(back);
    }

    /// Jumps to the tool's own routine whose address is at this offset in the thread's state, with the address to come
    /// back to in [`VALUE`].
    pub fn call_routine(&mut self, offset: usize) {
        let back = self.label();
        self.address_of(VALUE, back);
        self.jump_via(field(offset));
        self.bind(back);
    }

    /// Starts the current instruction again in another variant. The flags must be the
    /// application's, and the instruction must not have written anything yet.
    pub fn restart_in(&mut self, variant: u8) {
        let target = Origin { pc: self.pc(), variant };
        if self.whole.is_some() {
            self.unpark();
            self.go_to(None, target);
        } else {
            self.link(None, target);
        }
    }

    /// Branches to the translation of `target`, through the host until the branch is patched.
    pub(crate) fn link(&mut self, condition: Option<ConditionCode>, target: Origin) {
        let (base, cache_start) = (self.base, self.cache_start);
        let (stub, branch_end) = (self.label(), self.label());
        self.align_branch(base.0, if condition.is_some() { 6 } else { 5 });
        match condition {
            Some(condition) => self.jump_if(condition, stub),
            None => self.jump(stub),
        }
        self.bind(branch_end);
        self.out_of_line(|e| {
            e.bind(stub);
            e.address_of(VALUE, branch_end);
            e.constant(ADDRESS, cache_start.0.wrapping_neg());
            e.lea(VALUE, indexed(VALUE, ADDRESS, 1, 0));
            e.constant(ADDRESS, target.pc.0);
            e.exit(Exit::Unlinked(target.variant, Some(0)));
        });
    }

    /// Branches to this variant of the address in [`ADDRESS`], through the thread's table of targets. Any live flags
    /// travel in the context.
    pub(crate) fn branch_indirectly(&mut self, variant: u8) {
        if !self.progress_is_bounded {
            self.charge(None);
        }
        self.keep_flags();
        self.lea(VALUE, indexed(Register::None, ADDRESS, 8, (8 * u64::from(variant) * VARIANT_STRIDE) as i64));
        self.low_bytes(VALUE, VALUE, 2);
        self.jump_via(crate::asm::element(offset_of!(Context, targets), VALUE));
    }

    /// Charges one step against the budget, before the instruction at `pc` or else at [`ADDRESS`].
    pub(crate) fn charge(&mut self, pc: Option<AppAddr>) {
        let go_on = self.label();
        self.keep_flags();
        self.op_memory(Op::Sub, field(Context::BUDGET), 1, 4);
        let spent = self.out_of_line(|e| {
            e.restore_flags();
            pc.into_iter().for_each(|pc| e.constant(ADDRESS, pc.0));
            e.call_host(Self::BUDGET_SPENT);
            e.jump(go_on);
        });
        self.jump_if(ConditionCode::s, spent);
        self.restore_flags();
        self.bind(go_on);
    }
}
