//! Copying an instruction whose memory operand would mean something else in the cache: one that is
//! relative to `rip`, or to the application's `%gs`.

use super::context::Context;
use crate::asm::{at, field, indexed};
use crate::emitter::Emitter;
use crate::liveness::registers_of;
use crate::lower::with_general_operand;
use crate::rename::set_memory;
use core::mem::offset_of;
use iced_x86::{Code, Instruction, MemoryOperand, Register};

/// In order of preference. The first ones can share an instruction with `ah` and its kin.
const SPARES: [Register; 12] = {
    use Register::*;
    [RSI, RDI, RCX, RDX, RBX, RBP, R8, R9, R10, R11, R14, R15]
};

/// A register's bit in a set of borrowed ones.
pub(super) fn bit(register: Register) -> u16 {
    1 << register.number()
}

impl Emitter<'_> {
    /// A register that none of `instructions` uses.
    pub(super) fn spare_for(&mut self, instructions: &[Instruction]) -> Register {
        let used = instructions.iter().fold(0, |set, instruction| set | registers_of(self.info.info(instruction)).0);
        SPARES.into_iter().find(|&spare| used & bit(spare) == 0).unwrap_or(Register::R13)
    }

    /// Copies `instruction`, which is `bytes` with any displacement from `rip` at offset `displacement`.
    /// Returns the registers that it borrows: `spare` if that is given, and if it needs any.
    pub(super) fn copy(
        &mut self,
        instruction: &Instruction,
        bytes: &[u8],
        displacement: usize,
        spare: Option<Register>,
    ) -> u16 {
        if instruction.memory_base() != Register::RIP && !is_through_gs(instruction) {
            self.bytes(bytes);
            return 0;
        }
        let (address, next) =
            (instruction.memory_displacement64(), self.base.0 + (self.main_length() + bytes.len()) as u64);
        if displacement != 0
            && let Ok(distance) = i32::try_from(address.wrapping_sub(next) as i64)
        {
            [&bytes[..displacement], &distance.to_le_bytes(), &bytes[displacement + 4..]]
                .into_iter()
                .for_each(|part| self.bytes(part));
            return 0;
        }
        if instruction.code() == Code::Lea_r64_m {
            self.constant(instruction.op0_register(), address);
            return 0;
        }
        let mut moved = with_general_operand(*instruction);
        if displacement != 0 && i32::try_from(address).is_ok() {
            let absolute = indexed(Register::None, Register::None, 1, address as i64);
            set_memory(&mut moved, MemoryOperand { segment_prefix: instruction.segment_prefix(), ..absolute });
            self.put(Ok(moved));
            return 0;
        }
        let spare = spare.unwrap_or_else(|| self.spare_for(&[*instruction]));
        let slot = field(crate::Context::slot(spare));
        self.store(slot, spare);
        let operand = self.reach(instruction, spare);
        set_memory(&mut moved, operand);
        self.put(Ok(moved));
        self.load(spare, slot, 8);
        bit(spare)
    }

    /// The memory operand of `instruction` by way of `spare`, which it does not name.
    pub(super) fn reach(&mut self, instruction: &Instruction, spare: Register) -> MemoryOperand {
        let (base, displacement) = (instruction.memory_base(), instruction.memory_displacement64());
        if base == Register::RIP {
            self.constant(spare, displacement);
            return MemoryOperand { segment_prefix: instruction.segment_prefix(), ..at(spare, 0) };
        }
        self.load(spare, field(offset_of!(Context, gs_base)), 8);
        if base != Register::None {
            self.lea(spare, indexed(base, spare, 1, 0));
        }
        indexed(spare, instruction.memory_index(), instruction.memory_index_scale(), displacement as i64)
    }

    /// Loads where an indirect jump or call goes into `rcx`, which has been put away. Returns the other
    /// registers that it borrows.
    pub(super) fn fetch_destination(&mut self, instruction: &Instruction) -> u16 {
        let (mut load, address) = (*instruction, instruction.memory_displacement64());
        let distance = address.wrapping_sub(self.base.0 + self.main_length() as u64) as i64;
        match (instruction.op0_register(), instruction.memory_base()) {
            (Register::None, Register::RIP) if distance.unsigned_abs() < 0x7fff_0000 => {
                // The encoder takes every instruction to be at zero.
                self.load(Register::RCX, at(Register::RIP, distance), 8);
                return 0;
            }
            (Register::None, Register::RIP) => {
                let operand = self.reach(instruction, Register::RCX);
                self.load(Register::RCX, operand, 8);
                return 0;
            }
            (Register::None, _) => {}
            (register, _) => {
                self.mov(Register::RCX, register);
                return 0;
            }
        }
        load.set_code(Code::Mov_r64_rm64);
        load.set_op1_kind(iced_x86::OpKind::Memory);
        load.set_op0_kind(iced_x86::OpKind::Register);
        load.set_op0_register(Register::RCX);
        load.set_has_repne_prefix(false);
        if is_through_gs(instruction) {
            return self.copy(&load, &[], 0, None);
        }
        self.put(Ok(load));
        0
    }
}

/// `lea` only computes an offset.
fn is_through_gs(instruction: &Instruction) -> bool {
    instruction.segment_prefix() == Register::GS && instruction.mnemonic() != iced_x86::Mnemonic::Lea
}
