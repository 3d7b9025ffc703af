//! Showing a tool what an instruction is about to do.
//!
//! The tool's code goes before the instruction. [`ADDRESS`] and [`VALUE`] are *parked* in the context
//! around it, unless it turns out not to name them.

use super::context::Exit;
use super::gathers;
use super::operands::bit;
use super::stretch::{Kind, Stretch};
use crate::access::{Access, Body, Extent, Use};
use crate::address::AppAddr;
use crate::asm::{Assembler, Label, at, field};
use crate::classify::is_masked;
use crate::context::{ADDRESS, Context, VALUE};
use crate::emitter::Emitter;
use crate::tool::{Events, Tool, Transfer};
use alloc::vec::Vec;
use core::mem::offset_of;
use iced_x86::{Code, CodeSize, ConditionCode, Instruction, MemoryOperand, Mnemonic, OpAccess, Register, UsedMemory};

impl Emitter<'_> {
    fn park(&mut self) {
        [ADDRESS, VALUE].into_iter().for_each(|register| self.store(field(Context::slot(register)), register));
    }

    pub(crate) fn unpark(&mut self) {
        [ADDRESS, VALUE].into_iter().for_each(|register| self.load(register, field(Context::slot(register)), 8));
    }

    /// Emits `code` with two registers to use, and returns those that it borrowed.
    pub(super) fn with_scratch(&mut self, code: impl FnOnce(&mut Self)) -> u16 {
        let start = self.main_length();
        self.park();
        let parking = start..self.main_length();
        self.used_scratch = false;
        code(self);
        if !self.used_scratch {
            self.cut(parking);
            return 0;
        }
        self.unpark();
        bit(ADDRESS) | bit(VALUE)
    }

    /// Branches unless `register` is zero, and leaves live flags alone. `restore` is emitted on both paths, once
    /// the register has been tested, and must not change the flags.
    pub fn branch_unless_zero(&mut self, register: Register, to: Label, restore: impl Fn(&mut Assembler)) {
        if !self.flags_are_live() {
            self.put(Instruction::with2(Code::Test_rm64_r64, register, register));
            restore(self);
            return self.jump_if(ConditionCode::ne, to);
        }
        let put_back = |asm: &mut Assembler| {
            asm.mov(Register::RCX, register);
            restore(asm);
        };
        self.swap(Register::RCX, register);
        self.skip_if(Code::Jrcxz_rel8_64, |asm| {
            put_back(asm);
            asm.jump(to);
        });
        put_back(self);
    }

    /// Runs `rare`, which falls through, if the low 16 bits of the access's address select a byte other than zero
    /// in the table at `table`. This is for a test on most accesses: it parks no register unless it succeeds.
    pub fn when_listed(&mut self, access: &Access, table: i32, rare: impl FnOnce(&mut Self)) {
        let MemoryOperand { segment_prefix, base, index, .. } = access.operand;
        let is_plain = segment_prefix == Register::None && base.is_gpr64() && !index.is_vector_register();
        let is_thrifty = !self.used_scratch && (is_plain || access.fixed_address().is_some());
        let (done, kept) = (self.label(), field(offset_of!(Context, carried)));
        let listed = self.out_of_line(|e| {
            is_thrifty.then(|| e.park());
            rare(e);
            is_thrifty.then(|| e.unpark());
            e.jump(done);
        });
        is_thrifty.then(|| self.store(kept, ADDRESS));
        match access.fixed_address() {
            Some(address) => self.constant(ADDRESS, u64::from(address as u16)),
            None if is_thrifty && index == Register::None && access.operand.displacement == 0 => {
                self.low_bytes(ADDRESS, base, 2);
            }
            None => {
                if is_thrifty {
                    self.lea(ADDRESS, access.operand)
                } else {
                    self.address(access)
                }
                self.low_bytes(ADDRESS, ADDRESS, 2);
            }
        }
        self.load(ADDRESS, at(ADDRESS, table.into()), 1);
        self.branch_unless_zero(ADDRESS, listed, |asm| _ = is_thrifty.then(|| asm.load(ADDRESS, kept, 8)));
        self.bind(done);
        self.used_scratch = !is_thrifty;
    }

    /// The accesses that [`Tool::observe`] is shown for an instruction.
    pub fn accesses_of(&mut self, instruction: &Instruction) -> Vec<Access> {
        self.info.info(instruction).used_memory().iter().filter_map(|memory| access(instruction, memory)).collect()
    }

    /// In [`Tool::transfer`], loads where the call or return goes into [`ADDRESS`]. Clobbers [`VALUE`].
    pub fn destination(&mut self) {
        let instruction = self.current;
        if instruction.is_call_near() {
            self.constant(ADDRESS, instruction.near_branch_target());
        } else if instruction.op0_register() != Register::None {
            self.application_value(ADDRESS, instruction.op0_register());
        } else if let Some(read) = self.accesses_of(&instruction).into_iter().find(|access| access.how == Use::Read) {
            self.address(&read);
            self.load(ADDRESS, at(ADDRESS, 0), 8);
        }
    }
}

fn access(instruction: &Instruction, memory: &UsedMemory) -> Option<Access> {
    let repeated =
        instruction.is_string_instruction() && (instruction.has_rep_prefix() || instruction.has_repne_prefix());
    let selects_bytes =
        matches!(instruction.mnemonic(), Mnemonic::Maskmovq | Mnemonic::Maskmovdqu | Mnemonic::Vmaskmovdqu);
    let extent = match (repeated, selects_bytes || (is_masked(instruction) && !instruction.is_vsib())) {
        (true, _) => Extent::Repeated,
        (_, true) => Extent::Masked,
        _ => Extent::Exact,
    };
    let how = match memory.access() {
        OpAccess::NoMemAccess | OpAccess::None => return None,
        OpAccess::Read | OpAccess::CondRead => Use::Read,
        OpAccess::Write | OpAccess::CondWrite if extent == Extent::Masked => Use::PartialWrite,
        OpAccess::Write | OpAccess::CondWrite => Use::Write,
        OpAccess::ReadWrite | OpAccess::ReadCondWrite => Use::Update,
    };
    let segment = Some(memory.segment()).filter(|segment| matches!(segment, Register::FS | Register::GS));
    let displacement = match memory.address_size() {
        CodeSize::Code32 if memory.base() != Register::None => i64::from(memory.displacement() as i32),
        _ => memory.displacement() as i64,
    };
    let operand = MemoryOperand {
        segment_prefix: segment.unwrap_or_default(),
        displ_size: if memory.address_size() == CodeSize::Code32 { 1 } else { 8 },
        ..MemoryOperand::with_base_index_scale_displ_size(
            memory.base(),
            memory.index(),
            memory.scale(),
            displacement,
            0,
        )
    };
    let size = if repeated { instruction.memory_size() } else { memory.memory_size() }.size();
    // The size of a processor's saved state is not in the instruction.
    (size != 0 && instruction.mnemonic() != Mnemonic::Xlatb).then_some(Access {
        how,
        size,
        operand,
        body: Body::Watched(extent),
    })
}

/// Shows the tool the load at `index`, if that is one, and if this side of it is where that is done.
fn announce_load(e: &mut Emitter, tool: &dyn Tool, stretch: &Stretch, index: usize, is_after: bool) {
    let present = core::mem::replace(&mut e.current, stretch.instructions[index]);
    if let [load @ Access { how: Use::Read, .. }] = &e.accesses_of(&stretch.instructions[index])[..] {
        let is_lost = e.info.info(&stretch.instructions[index]).used_registers().iter().any(|used| {
            let is_part = load.base_and_index().map(Register::full_register).contains(&used.register().full_register());
            is_part && !matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
        });
        let can_follow = stretch.steps[index].kind.is_straight() && index + 1 < stretch.steps.len() && !is_lost;
        if can_follow == is_after && !e.current.is_vsib() {
            tool.loaded(e, load);
        }
    }
    e.current = present;
}

/// Emits the tool's code for the step at `index`.
pub(super) fn announce(e: &mut Emitter, tool: &dyn Tool, events: Events, stretch: &Stretch, index: usize) {
    let instruction = stretch.instructions[index];
    if events.contains(Events::LOADS) && index != 0 {
        announce_load(e, tool, stretch, index - 1, true);
    }
    if let Some(function) = events.contains(Events::FUNCTIONS).then(|| e.program.intercept(e.pc())).flatten() {
        e.call_host(Exit::FIRST_FUNCTION + function);
    }
    if events.contains(Events::BLOCKS) && stretch.starts_block(index) {
        let length = 1 + (index + 1..stretch.steps.len()).take_while(|&next| !stretch.starts_block(next)).count();
        tool.block(e, &stretch.instructions[index..index + length]);
    }
    if events.contains(Events::INSTRUCTIONS) {
        tool.instruction(e);
    }
    if events.contains(Events::ACCESSES) {
        for access in e.accesses_of(&instruction) {
            if instruction.is_vsib() { gathers::observe(e, tool, &access) } else { tool.observe(e, &access) }
        }
    }
    if events.contains(Events::LOADS) {
        announce_load(e, tool, stretch, index, false);
    }
    match stretch.steps[index].kind {
        _ if !events.contains(Events::CALLS) => {}
        Kind::Call => tool.transfer(e, Transfer::Call(AppAddr(instruction.near_branch_target()))),
        Kind::IndirectCall => tool.transfer(e, Transfer::IndirectCall),
        Kind::Return => tool.transfer(e, Transfer::Return),
        _ => {}
    }
}
