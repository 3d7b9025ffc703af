//! Emitting an application instruction: its memory operand moved to where the tool wants it, and
//! stand-ins for the registers that the translator has taken.
//!
//! A stand-in is one of the translator's own registers if one is idle, else a register that is
//! dead here, else a live one that is put away and brought back.

use crate::access::{Access, Body, Place};
use crate::asm::{at, field, indexed, sized};
use crate::classify::{memory_operand, register_operands};
use crate::context::{ADDRESS, Context, RESERVED, VALUE};
use crate::emitter::Emitter;
use alloc::vec::Vec;
use core::mem::offset_of;
use iced_x86::{Code, Instruction, MemoryOperand, OpAccess, OpKind, Register};

/// In order of preference. The first ones can share an instruction with `ah` and its kin.
const STAND_INS: [Register; 10] = [
    Register::RSI,
    Register::RDI,
    Register::RBX,
    Register::RCX,
    Register::RDX,
    Register::R8,
    Register::R9,
    Register::R12,
    Register::R14,
    Register::R15,
];

fn bit(register: Register) -> u16 {
    if register.is_gpr() { 1 << register.full_register().number() } else { 0 }
}

fn borrowed_slot(register: Register) -> MemoryOperand {
    field(offset_of!(Context, borrowed) + 8 * register.number())
}

/// The registers lent to one instruction.
struct Loans {
    /// Registers that the instruction, its operand or an earlier loan needs.
    busy: u16,
    put_away: Vec<Register>,
}

impl Loans {
    fn take(&mut self, e: &mut Emitter, without_rex: bool) -> Register {
        let idle = |register: &&Register| self.busy & bit(**register) == 0 && !(without_rex && register.number() >= 8);
        let dead = |register: &&Register| !e.exact_faults && e.live.registers & bit(**register) == 0;
        let free = [VALUE, ADDRESS].iter().find(idle).or_else(|| STAND_INS.iter().filter(idle).find(dead));
        let register = match (free, STAND_INS.iter().find(idle)) {
            (Some(&register), _) => register,
            (None, Some(&register)) => {
                e.store(borrowed_slot(register), register);
                self.put_away.push(register);
                self.announce(e);
                register
            }
            (None, None) => {
                e.fail();
                VALUE
            }
        };
        self.busy |= bit(register);
        register
    }

    /// Leaves word of the loans for [`crate::Cache::recover`].
    fn announce(&self, e: &mut Emitter) {
        if e.exact_faults {
            let set = self.put_away.iter().fold(0, |set, &register| set | bit(register));
            e.store_constant(field(offset_of!(Context, borrowed_set)), set.into(), 4);
        }
    }

    fn give_back(mut self, e: &mut Emitter) {
        if !self.put_away.is_empty() {
            self.put_away.drain(..).for_each(|register| e.load(register, borrowed_slot(register), 8));
            self.announce(e);
        }
    }
}

pub(crate) fn set_memory(instruction: &mut Instruction, memory: MemoryOperand) {
    instruction.set_memory_base(memory.base);
    instruction.set_memory_index(memory.index);
    instruction.set_memory_index_scale(memory.scale);
    instruction.set_memory_displacement64(memory.displacement as u64);
    instruction.set_memory_displ_size(memory.displ_size);
    instruction.set_segment_prefix(memory.segment_prefix);
}

impl Emitter<'_> {
    /// Makes `access` at `place`. Clobbers [`ADDRESS`] and [`VALUE`].
    pub fn perform(&mut self, access: &Access, place: Place) {
        let spare = if [place.memory.base, place.memory.index].contains(&VALUE) { ADDRESS } else { VALUE };
        match access.body {
            Body::Instruction(instruction) => self.rewrite(instruction, Some((place, access.size))),
            Body::BitString(instruction) => {
                // The instruction adds the distance again.
                self.lea(ADDRESS, MemoryOperand { segment_prefix: Register::None, ..place.memory });
                self.load(VALUE, field(offset_of!(Context, carried)), 8);
                self.put(Instruction::with1(Code::Not_rm64, VALUE));
                self.lea(ADDRESS, indexed(ADDRESS, VALUE, 1, 1));
                let start = MemoryOperand { segment_prefix: place.memory.segment_prefix, ..at(ADDRESS, 0) };
                self.rewrite(instruction, Some((Place::memory(start), access.size)));
            }
            Body::Watched(_) | Body::Lane { .. } => self.fail(),
            Body::LoadValue if place.also_in_value => {}
            Body::LoadValue => self.load(VALUE, place.memory, 8),
            Body::StoreCarried => {
                self.load(spare, field(offset_of!(Context, carried)), 8);
                self.store(place.memory, spare);
            }
            Body::StoreConstant(constant) => {
                self.constant(spare, constant);
                self.store(place.memory, spare);
            }
        }
    }

    /// Copies between two of the application's 64-bit registers, if that takes one instruction.
    fn simple_move(&mut self, instruction: &Instruction) -> bool {
        let is_move = matches!(instruction.code(), Code::Mov_r64_rm64 | Code::Mov_rm64_r64)
            && memory_operand(instruction).is_none();
        let (to, from) = (instruction.op0_register(), instruction.op1_register());
        match (is_move, RESERVED.contains(&to), RESERVED.contains(&from)) {
            (true, true, false) => self.store(field(Context::slot(to)), from),
            (true, false, true) => self.load(to, field(Context::slot(from)), 8),
            _ => return false,
        }
        true
    }

    /// Emits `instruction`, with its memory operand of the given size at the given place.
    pub(crate) fn rewrite(&mut self, mut instruction: Instruction, place: Option<(Place, usize)>) {
        if self.simple_move(&instruction) {
            return;
        }
        let info = self.info.info(&instruction);
        let accesses: [OpAccess; 5] = core::array::from_fn(|operand| info.op_access(operand as u32));
        let used = info.used_registers().iter().fold(0, |set, used| set | bit(used.register()));
        let operands = register_operands(&instruction).fold(0, |set, (_, register)| set | bit(register));
        let mut loans = Loans { busy: (used | operands) & !(bit(ADDRESS) | bit(VALUE)), put_away: Vec::new() };
        let original = instruction;
        if let Some((place, size)) = place {
            self.move_operand(&mut instruction, place, size, &mut loans);
        }
        let mut written = Vec::new();
        for taken in RESERVED {
            let is_taken = |register: Register| register.full_register() == taken;
            let uses: Vec<(u32, Register)> =
                register_operands(&original).filter(|&(_, register)| is_taken(register)).collect();
            let in_address = place.is_none() && (is_taken(original.memory_base()) || is_taken(original.memory_index()));
            if uses.is_empty() && !in_address {
                continue;
            }
            let stand_in = loans.take(self, false);
            let access = |&(operand, _): &(u32, Register)| accesses[operand as usize];
            let overwrites =
                |used: &(u32, Register)| matches!(access(used), OpAccess::Write | OpAccess::None) && used.1.size() >= 4;
            // A hint such as `rdssp` may leave its destination alone, whatever the tables say.
            let is_hint = matches!(original.code(), Code::Rdsspd_r32 | Code::Rdsspq_r64);
            if in_address || is_hint || !uses.iter().all(overwrites) {
                self.load(stand_in, field(Context::slot(taken)), 8);
            }
            if uses.iter().any(|used| !matches!(access(used), OpAccess::Read | OpAccess::CondRead | OpAccess::None)) {
                written.push((taken, stand_in));
            }
            uses.iter().for_each(|&(operand, register)| {
                instruction.set_op_register(operand, sized(stand_in, register.size()))
            });
            if in_address && is_taken(original.memory_base()) {
                instruction.set_memory_base(sized(stand_in, original.memory_base().size()));
            }
            if in_address && is_taken(original.memory_index()) {
                instruction.set_memory_index(sized(stand_in, original.memory_index().size()));
            }
        }
        self.put(Ok(instruction));
        written.into_iter().for_each(|(taken, stand_in)| self.store(field(Context::slot(taken)), stand_in));
        loans.give_back(self);
    }

    /// The instruction with `register` for its memory operand, if it has such a form. The decoder's table of operand
    /// kinds would say, but takes as long to build as a hundred traces.
    fn with_register(&mut self, instruction: &Instruction, operand: u32, register: Register) -> Option<Instruction> {
        let mut direct = *instruction;
        set_memory(&mut direct, at(Register::None, 0));
        direct.set_op_kind(operand, OpKind::Register);
        direct.set_op_register(operand, register);
        self.can_encode(&direct).then_some(direct)
    }

    fn move_operand(&mut self, instruction: &mut Instruction, place: Place, size: usize, loans: &mut Loans) {
        let Some(operand) = memory_operand(instruction) else { return self.fail() };
        let high_byte =
            register_operands(instruction).any(|(_, register)| (Register::AH..=Register::BH).contains(&register));
        let mut memory = place.memory;
        if place.also_in_value
            && !high_byte
            && let Some(direct) = self.with_register(instruction, operand, sized(VALUE, size))
        {
            *instruction = direct;
            loans.busy |= bit(VALUE);
            return;
        }
        loans.busy |= bit(memory.base) | bit(memory.index);
        if high_byte && (bit(memory.base) | bit(memory.index)) >> 8 != 0 {
            let base = loans.take(self, true);
            self.lea(base, MemoryOperand { segment_prefix: Register::None, ..memory });
            memory = MemoryOperand { segment_prefix: memory.segment_prefix, ..at(base, 0) };
        }
        set_memory(instruction, memory);
    }
}
