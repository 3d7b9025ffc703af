//! Draws one instruction of a given encoding, with the register values that aim it at an address.

use fastrand::Rng;
use iced_x86::{
    Code, EncodingKind, Instruction, InstructionInfoFactory, Mnemonic, OpCodeOperandKind as Kind, OpKind, Register,
};

use crate::layout::{BEFORE, GENERAL, STACK_POINTER, VECTORS};

/// The numbers of `r10`, `r11` and `r13`, which the translator keeps for itself.
const RESERVED: [u32; 3] = [10, 11, 13];

/// An instruction under construction.
pub struct Draft<'a> {
    rng: &'a mut Rng,
    thread_pointer: u64,
    /// Where the memory operand is to be.
    target: u64,
    pub instruction: Instruction,
    /// Words of the initial state that may not be random: (address, value).
    pub patches: Vec<(u64, u64)>,
}

impl<'a> Draft<'a> {
    /// Fails if the choices contradict each other, or if an operand is of a kind not known here.
    pub fn draw(code: Code, target: u64, thread_pointer: u64, rng: &'a mut Rng) -> Option<Self> {
        let mut draft = Self { rng, thread_pointer, target, instruction: Instruction::default(), patches: Vec::new() };
        draft.instruction.set_code(code);
        let narrow = draft.rng.u8(..8) == 0;
        for (operand, &kind) in (0..).zip(code.op_code().op_kinds()) {
            draft.operand(operand, kind, narrow)?;
        }
        draft.decorate();
        draft.tame()?;
        Some(draft)
    }

    /// Whether it has a memory operand, explicit or implicit.
    pub fn names_memory(&self) -> bool {
        self.instruction.op_kinds().any(|kind| kind == OpKind::Memory)
            || !InstructionInfoFactory::new().info(&self.instruction).used_memory().is_empty()
    }

    /// Gives a register its value, unless it has one. A 32-bit register gets rubbish above it.
    fn set(&mut self, register: Register, value: u64) -> Option<()> {
        let slot = BEFORE + GENERAL + 8 * register.full_register().number() as u64;
        let value = if register.is_gpr32() { self.rng.u64(..) << 32 | value & 0xffff_ffff } else { value };
        self.patches.iter().all(|&(address, _)| address != slot).then(|| self.patches.push((slot, value)))
    }

    /// The number of any general register but the stack pointer.
    fn general(&mut self) -> u32 {
        if self.rng.u8(..5) < 2 { RESERVED[self.rng.usize(..3)] } else { (self.rng.u32(5..20)) % 16 }
    }

    fn byte_register(&mut self) -> Register {
        match (self.rng.u8(..3), self.general()) {
            (0, number) => Register::AH + number % 4,
            (_, number @ ..4) => Register::AL + number,
            (_, number) => Register::SPL + (number - 4),
        }
    }

    /// The number of a vector register, often the last, which the barriers borrow.
    fn vector(&mut self) -> u32 {
        let count = if self.instruction.encoding() == EncodingKind::EVEX { 32 } else { 16 };
        if self.rng.u8(..5) == 0 { count - 1 } else { self.rng.u32(..count) }
    }

    fn operand(&mut self, operand: u32, kind: Kind, narrow: bool) -> Option<()> {
        let pointer = |wide: Register| if narrow { wide.full_register32() } else { wide };
        let name = format!("{kind:?}");
        let op_kind = match kind {
            Kind::mem_offs => {
                let address = self.segment_offset();
                self.instruction.set_memory_displacement64(address);
                self.instruction.set_memory_displ_size(8);
                OpKind::Memory
            }
            Kind::mem_vsib32x => self.vector_address(Register::XMM0, 4)?,
            Kind::mem_vsib32y => self.vector_address(Register::YMM0, 4)?,
            Kind::mem_vsib32z => self.vector_address(Register::ZMM0, 4)?,
            Kind::mem_vsib64x => self.vector_address(Register::XMM0, 8)?,
            Kind::mem_vsib64y => self.vector_address(Register::YMM0, 8)?,
            Kind::mem_vsib64z => self.vector_address(Register::ZMM0, 8)?,
            Kind::mem | Kind::sibmem => self.address(narrow)?,
            _ if name.contains("_or_mem") => self.address(narrow)?,
            Kind::seg_rSI => {
                // Often close enough to overlap the destination.
                let source = self.segment_offset().wrapping_sub([0, 1, 8, 64][self.rng.usize(..4)]);
                self.set(pointer(Register::RSI), source)?;
                if narrow { OpKind::MemorySegESI } else { OpKind::MemorySegRSI }
            }
            Kind::es_rDI => {
                self.set(pointer(Register::RDI), self.target)?;
                if narrow { OpKind::MemoryESEDI } else { OpKind::MemoryESRDI }
            }
            Kind::seg_rDI => {
                let address = self.segment_offset();
                self.set(pointer(Register::RDI), address)?;
                if narrow { OpKind::MemorySegEDI } else { OpKind::MemorySegRDI }
            }
            Kind::seg_rBX_al => {
                let (address, index) = (self.segment_offset(), self.rng.u64(..));
                self.set(Register::RAX, index)?;
                self.set(pointer(Register::RBX), address - index % 256)?;
                self.instruction.set_memory_base(pointer(Register::RBX));
                self.instruction.set_memory_index(Register::AL);
                OpKind::Memory
            }
            Kind::br16_2 => OpKind::NearBranch16,
            Kind::br64_4 => {
                const CALL_LENGTH: u64 = 5;
                self.instruction.set_near_branch64(CALL_LENGTH);
                OpKind::NearBranch64
            }
            _ if name.starts_with("imm") => return self.immediate(operand, kind),
            _ => {
                let register = self.register(name.split('_').next()?)?;
                self.instruction.set_op_register(operand, register);
                OpKind::Register
            }
        };
        self.instruction.set_op_kind(operand, op_kind);
        Some(())
    }

    fn register(&mut self, class: &str) -> Option<Register> {
        Some(match class {
            "r8" => self.byte_register(),
            "r16" => Register::AX + self.general(),
            "r32" => Register::EAX + self.general(),
            "r64" => Register::RAX + self.general(),
            "xmm" | "xmmp3" => Register::XMM0 + self.vector(),
            "ymm" => Register::YMM0 + self.vector(),
            "zmm" | "zmmp3" => Register::ZMM0 + self.vector(),
            "mm" => Register::MM0 + self.rng.u32(..8),
            "k" | "kp1" => Register::K0 + self.rng.u32(..8),
            "tmm" => Register::TMM0 + self.rng.u32(..8),
            "seg" => Register::ES + self.rng.u32(..6),
            "al" => Register::AL,
            "cl" => Register::CL,
            "ax" => Register::AX,
            "eax" => Register::EAX,
            "rax" => Register::RAX,
            "fs" => Register::FS,
            "gs" => Register::GS,
            "st0" => Register::ST0,
            _ => return None,
        })
    }

    fn immediate(&mut self, operand: u32, kind: Kind) -> Option<()> {
        let moves_stack = matches!(self.instruction.mnemonic(), Mnemonic::Enter | Mnemonic::Ret);
        let bits = if self.rng.u8(..4) == 0 { self.rng.u64(..3) } else { self.rng.u64(..) };
        let (op_kind, value) = match kind {
            Kind::imm8 if moves_stack => (OpKind::Immediate8_2nd, 0),
            Kind::imm16 if moves_stack => (OpKind::Immediate16, 8 * (bits % 8)),
            Kind::imm4_m2z => (OpKind::Immediate8, bits % 16),
            Kind::imm8_const_1 => (OpKind::Immediate8, 1),
            Kind::imm8 if operand > 0 && self.instruction.op_kind(operand - 1) == OpKind::Immediate8 => {
                (OpKind::Immediate8_2nd, bits)
            }
            Kind::imm8 => (OpKind::Immediate8, bits),
            Kind::imm8sex16 => (OpKind::Immediate8to16, bits),
            Kind::imm8sex32 => (OpKind::Immediate8to32, bits),
            Kind::imm8sex64 => (OpKind::Immediate8to64, bits),
            Kind::imm16 => (OpKind::Immediate16, bits),
            Kind::imm32 => (OpKind::Immediate32, bits),
            Kind::imm32sex64 => (OpKind::Immediate32to64, bits),
            _ => (OpKind::Immediate64, bits),
        };
        self.instruction.set_op_kind(operand, op_kind);
        self.instruction.try_set_immediate_u64(operand, value).ok()
    }

    /// Chooses a segment, and returns the target's offset in it.
    fn segment_offset(&mut self) -> u64 {
        let segment = match self.rng.u8(..16) {
            0 | 1 => Register::FS,
            2 => Register::DS,
            _ => Register::None,
        };
        self.instruction.set_segment_prefix(segment);
        self.target - if segment == Register::FS { self.thread_pointer } else { 0 }
    }

    fn address(&mut self, narrow: bool) -> Option<OpKind> {
        let [first, stack, ip] = if narrow {
            [Register::EAX, Register::ESP, Register::EIP]
        } else {
            [Register::RAX, Register::RSP, Register::RIP]
        };
        let mut rest = self.segment_offset() as i64;
        let base = match self.rng.u8(..10) {
            0 => Register::None,
            1 => ip,
            2 | 3 => stack,
            _ => first + self.general(),
        };
        if base != ip && self.rng.bool() {
            let (index, scale, value) = (first + self.general(), 1 << self.rng.u32(..4), self.rng.i64(-300..300));
            self.instruction.set_memory_index(index);
            self.instruction.set_memory_index_scale(scale);
            self.set(index, value as u64)?;
            rest -= value * i64::from(scale);
        }
        let displacement = match base {
            _ if base == stack => rest - STACK_POINTER as i64,
            _ if base == ip || base == Register::None => rest,
            _ => {
                let choices = [0, self.rng.i64(-128..128), 64 * self.rng.i64(-8..8), self.rng.i32(..).into()];
                let displacement = choices[self.rng.usize(..4)];
                self.set(base, (rest - displacement) as u64)?;
                displacement
            }
        };
        self.instruction.set_memory_base(base);
        self.instruction.set_memory_displacement64(if narrow {
            (displacement as u32).into()
        } else {
            displacement as u64
        });
        self.instruction.set_memory_displ_size(match base {
            _ if base == ip || base == Register::None => first.size() as u32,
            _ => (displacement != 0).into(),
        });
        Some(OpKind::Memory)
    }

    fn vector_address(&mut self, first: Register, index_size: usize) -> Option<OpKind> {
        let (base, index) = (Register::RAX + self.general(), self.vector());
        self.set(base, self.target)?;
        for word in 0..8 {
            let high = if index_size == 4 { self.rng.u64(..16) << 32 } else { 0 };
            self.patches.push((BEFORE + VECTORS + 64 * u64::from(index) + 8 * word, high | self.rng.u64(..16)));
        }
        self.instruction.set_memory_base(base);
        self.instruction.set_memory_index(first + index);
        self.instruction.set_memory_index_scale(1 << self.rng.u32(..4));
        Some(OpKind::Memory)
    }

    /// Adds masks, broadcast and repeat prefixes.
    fn decorate(&mut self) {
        let (rng, instruction) = (&mut *self.rng, &mut self.instruction);
        let encoding = instruction.op_code();
        if encoding.require_op_mask_register() || (encoding.can_use_op_mask_register() && rng.bool()) {
            instruction.set_op_mask(Register::K0 + rng.u32(1..8));
            let to_register = instruction.op0_kind() == OpKind::Register;
            instruction.set_zeroing_masking(encoding.can_use_zeroing_masking() && to_register && rng.bool());
        }
        instruction.set_is_broadcast(encoding.can_broadcast() && rng.u8(..3) == 0);
        if instruction.is_string_instruction() {
            match rng.u8(..3) {
                0 => {}
                1 if encoding.can_use_repne_prefix() => instruction.set_has_repne_prefix(true),
                _ => instruction.set_has_rep_prefix(true),
            }
        }
    }

    /// Bounds the registers that would otherwise send an access anywhere, or always fault.
    fn tame(&mut self) -> Option<()> {
        use Mnemonic as M;
        let (instruction, small) = (self.instruction, self.rng.u64(..12));
        match instruction.mnemonic() {
            _ if instruction.is_string_instruction() => self.set(Register::RCX, small),
            // Only the x87, SSE and AVX components.
            _ if instruction.is_save_restore_instruction() => {
                self.set(Register::RAX, 7).and(self.set(Register::RDX, 0))
            }
            M::Bt | M::Bts | M::Btr | M::Btc if instruction.op1_kind() == OpKind::Register => {
                let bit = self.rng.i64(-200..200);
                self.set(instruction.op1_register(), bit as u64)
            }
            M::Div | M::Idiv if small > 2 => {
                let dividend = self.rng.u64(..) & !0xff00;
                self.set(Register::RAX, dividend).and(self.set(Register::RDX, 0))
            }
            // A shift by zero leaves the flags alone, and a 16-bit double shift by more is undefined.
            M::Shld | M::Shrd if instruction.op2_kind() == OpKind::Immediate8 => {
                (instruction.memory_size().size() > 2 || instruction.immediate8() % 32 <= 16).then_some(())
            }
            M::Shld | M::Shrd => self.set(Register::RCX, small.saturating_sub(3)),
            _ if instruction.op1_register() == Register::CL && small < 4 => self.set(Register::RCX, 0),
            M::Leave => self.set(Register::RBP, self.target),
            M::Clzero => self.set(Register::RAX, self.target),
            M::Movdir64b | M::Enqcmd => self.set(instruction.op0_register(), self.target & !63),
            _ => Some(()),
        }
    }
}
