//! Showing a tool what an instruction is about to do.
//!
//! The tool's code goes before the instruction. [`ADDRESS`] and [`VALUE`] are *parked* in the context
//! around it, unless it turns out not to name them.

use super::context::Exit;
use super::gathers;
use super::operands::bit;
use super::stretch::{Kind, Stretch};
use crate::address::AppAddr;
use crate::asm::{at, field};
use crate::classify::is_masked;
use crate::context::{ADDRESS, Context, VALUE};
use crate::emitter::{Access, Body, Emitter, Extent, Use};
use crate::tool::{Events, Tool, Transfer};
use alloc::vec::Vec;
use iced_x86::{CodeSize, Instruction, MemoryOperand, Mnemonic, OpAccess, Register, UsedMemory};

impl Emitter<'_> {
    pub(crate) fn unpark(&mut self) {
        [ADDRESS, VALUE].into_iter().for_each(|register| self.load(register, field(Context::slot(register)), 8));
    }

    /// Emits `code` with two registers to use, and returns those that it borrowed.
    pub(super) fn with_scratch(&mut self, code: impl FnOnce(&mut Self)) -> u16 {
        let start = self.main_length();
        [ADDRESS, VALUE].into_iter().for_each(|register| self.store(field(Context::slot(register)), register));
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

    /// In [`Tool::transfer`], loads where the call or return goes into [`ADDRESS`]. Clobbers [`VALUE`].
    pub fn destination(&mut self) {
        let instruction = self.current;
        if instruction.is_call_near() {
            self.constant(ADDRESS, instruction.near_branch_target());
        } else if instruction.op0_register() != Register::None {
            self.application_value(ADDRESS, instruction.op0_register());
        } else if let Some(read) = accesses(self).into_iter().find(|access| access.how == Use::Read) {
            self.address(&read);
            self.load(ADDRESS, at(ADDRESS, 0), 8);
        }
    }
}

fn access(instruction: &Instruction, memory: &UsedMemory) -> Option<Access> {
    let repeated =
        instruction.is_string_instruction() && (instruction.has_rep_prefix() || instruction.has_repne_prefix());
    let extent = match (repeated, is_masked(instruction) && !instruction.is_vsib()) {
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

/// The accesses of the instruction being translated.
fn accesses(e: &mut Emitter) -> Vec<Access> {
    let instruction = e.current;
    e.info.info(&instruction).used_memory().iter().filter_map(|memory| access(&instruction, memory)).collect()
}

/// Emits the tool's code for the step at `index`.
pub(super) fn announce(e: &mut Emitter, tool: &dyn Tool, events: Events, stretch: &Stretch, index: usize) {
    let instruction = stretch.instructions[index];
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
        for access in accesses(e) {
            if instruction.is_vsib() { gathers::observe(e, tool, &access) } else { tool.observe(e, &access) }
        }
    }
    match stretch.steps[index].kind {
        _ if !events.contains(Events::CALLS) => {}
        Kind::Call => tool.transfer(e, Transfer::Call(AppAddr(instruction.near_branch_target()))),
        Kind::IndirectCall => tool.transfer(e, Transfer::IndirectCall),
        Kind::Return => tool.transfer(e, Transfer::Return),
        _ => {}
    }
}
