//! A small assembler over the encoder: labels, and out-of-line code for rare paths.

use crate::context::{ADDRESS, VALUE};
use alloc::vec::Vec;
use iced_x86::{Code, ConditionCode, Encoder, IcedError, Instruction, MemoryOperand, Register};

/// How deeply out-of-line code may nest.
const STREAMS: usize = 6;
/// A fragment, and each stream in it, starts on a multiple of this.
pub(crate) const STREAM_ALIGNMENT: usize = 16;
const BREAKPOINT: u8 = 0xcc;

/// A position in the code, which may be used before it is bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label(usize);

#[derive(Clone, Copy)]
struct Position {
    stream: usize,
    offset: usize,
}

/// Finished code, main path first.
pub(crate) struct Assembled {
    pub code: Vec<u8>,
    offsets: Vec<usize>,
}

impl Assembled {
    /// Where a label was bound.
    pub fn offset(&self, label: Label) -> usize {
        self.offsets[label.0]
    }
}

/// `[base + displacement]`.
pub fn at(base: Register, displacement: i64) -> MemoryOperand {
    MemoryOperand::with_base_displ(base, displacement)
}

/// `[base + index * scale + displacement]`; the base may be `Register::None`.
pub fn indexed(base: Register, index: Register, scale: u32, displacement: i64) -> MemoryOperand {
    let size = if base == Register::None { 8 } else { u32::from(displacement != 0) };
    MemoryOperand::new(base, index, scale, displacement, size, false, Register::None)
}

/// The field at `offset` in the thread's state.
pub fn field(offset: usize) -> MemoryOperand {
    MemoryOperand::new(Register::None, Register::None, 1, offset as i64, 8, false, Register::GS)
}

/// The byte `index` bytes into the array at `offset` in the thread's state.
pub fn element(offset: usize, index: Register) -> MemoryOperand {
    MemoryOperand::with_base_displ_bcst_seg(index, offset as i64, false, Register::GS)
}

/// The low `size` bytes of a general register, with `size` 1, 2, 4 or 8.
pub fn sized(register: Register, size: usize) -> Register {
    let number = register.full_register().number() as u32;
    match size {
        1 if number < 4 => Register::AL + number,
        1 => Register::SPL + (number - 4),
        2 => Register::AX + number,
        4 => Register::EAX + number,
        _ => Register::RAX + number,
    }
}

fn by_size(size: usize, codes: [Code; 4]) -> Code {
    codes[size.ilog2() as usize]
}

/// The two-operand arithmetic that barriers are made of.
#[derive(Clone, Copy)]
pub enum Op {
    /// `add`
    Add,
    /// `sub`
    Sub,
    /// `and`
    And,
    /// `or`
    Or,
    /// `cmp`
    Cmp,
}

impl Op {
    /// The encodings for (register, register or memory) and (register or memory, immediate), in
    /// 64 bits, and the latter in 32.
    fn codes(self) -> [Code; 3] {
        match self {
            Self::Add => [Code::Add_r64_rm64, Code::Add_rm64_imm32, Code::Add_rm32_imm32],
            Self::Sub => [Code::Sub_r64_rm64, Code::Sub_rm64_imm32, Code::Sub_rm32_imm32],
            Self::And => [Code::And_r64_rm64, Code::And_rm64_imm32, Code::And_rm32_imm32],
            Self::Or => [Code::Or_r64_rm64, Code::Or_rm64_imm32, Code::Or_rm32_imm32],
            Self::Cmp => [Code::Cmp_r64_rm64, Code::Cmp_rm64_imm32, Code::Cmp_rm32_imm32],
        }
    }
}

/// Assembles one trace. An instruction that cannot be encoded sets [`Self::failed`].
pub struct Assembler {
    encoder: Encoder,
    streams: [Vec<u8>; STREAMS],
    current: usize,
    labels: Vec<Option<Position>>,
    /// The ends of 32-bit displacements, and where they point.
    references: Vec<(Position, Label)>,
    failed: bool,
    /// Whether an instruction has named [`ADDRESS`] or [`VALUE`] since this was last cleared.
    pub(crate) used_scratch: bool,
}

impl Assembler {
    pub(crate) fn new() -> Self {
        Self {
            encoder: Encoder::new(64),
            streams: core::array::from_fn(|stream| Vec::with_capacity([2048, 1024, 256, 0, 0, 0][stream])),
            current: 0,
            labels: Vec::with_capacity(128),
            references: Vec::with_capacity(32),
            failed: false,
            used_scratch: true,
        }
    }

    /// Whether something could not be encoded.
    pub(crate) fn failed(&self) -> bool {
        self.failed
    }

    /// Gives up on the instruction being translated.
    pub fn fail(&mut self) {
        self.failed = true;
    }

    /// Encodes any instruction that does not depend on where it is.
    pub fn put(&mut self, instruction: Result<Instruction, IcedError>) {
        self.used_scratch = self.used_scratch
            || instruction.as_ref().is_ok_and(|instruction| {
                let operands = (0..instruction.op_count()).map(|operand| instruction.op_register(operand));
                let mut named = operands.chain([instruction.memory_base(), instruction.memory_index()]);
                named.any(|register| [ADDRESS, VALUE].contains(&register.full_register()))
            });
        self.encoder.set_buffer(core::mem::take(&mut self.streams[self.current]));
        self.failed |= instruction.and_then(|instruction| self.encoder.encode(&instruction, 0)).is_err();
        self.streams[self.current] = self.encoder.take_buffer();
    }

    pub(crate) fn can_encode(&mut self, instruction: &Instruction) -> bool {
        // What this leaves in the encoder is dropped by the next `put`.
        self.encoder.encode(instruction, 0).is_ok()
    }

    /// Appends code that is already encoded, or data.
    pub(crate) fn bytes(&mut self, bytes: &[u8]) {
        self.streams[self.current].extend_from_slice(bytes);
    }

    /// Appends an aligned word of data to out-of-line code, and binds `label` to it.
    pub(crate) fn literal(&mut self, label: Label, word: u64) {
        let stream = &mut self.streams[self.current];
        stream.resize(stream.len().next_multiple_of(size_of::<u64>()), BREAKPOINT);
        self.bind(label);
        self.bytes(&word.to_le_bytes());
    }

    /// Removes a part of the main path in which nothing is bound and nothing refers to a label.
    pub(crate) fn cut(&mut self, part: core::ops::Range<usize>) {
        let positions = self.labels.iter_mut().flatten().chain(self.references.iter_mut().map(|(end, _)| end));
        positions.filter(|at| at.stream == 0 && at.offset >= part.end).for_each(|at| at.offset -= part.len());
        self.streams[0].drain(part);
    }

    /// A new label for the next instruction.
    pub fn mark(&mut self) -> Label {
        let label = self.label();
        self.bind(label);
        label
    }

    /// `call label`
    pub(crate) fn call(&mut self, label: Label) {
        self.put_with_reference(Instruction::with_branch(Code::Call_rel32_64, 0), label);
    }

    /// `jmp [label]`
    pub(crate) fn jump_through(&mut self, label: Label) {
        self.put_with_reference(Instruction::with1(Code::Jmp_rm64, at(Register::RIP, 0)), label);
    }

    /// `cmp register, [label]`
    pub(crate) fn compare_with_literal(&mut self, register: Register, label: Label) {
        self.put_with_reference(Instruction::with2(Code::Cmp_r64_rm64, register, at(Register::RIP, 0)), label);
    }

    /// `push qword [label]`
    pub(crate) fn push_from(&mut self, label: Label) {
        self.put_with_reference(Instruction::with1(Code::Push_rm64, at(Register::RIP, 0)), label);
    }

    fn here(&self) -> Position {
        Position { stream: self.current, offset: self.streams[self.current].len() }
    }

    /// The length of the main path so far.
    pub(crate) fn main_length(&self) -> usize {
        self.streams[0].len()
    }

    /// Moves to the next stream of out-of-line code, or back.
    pub(crate) fn shift_stream(&mut self, outwards: bool) {
        self.current = if outwards { self.current + 1 } else { self.current - 1 };
    }

    /// A label that is not bound yet.
    pub fn label(&mut self) -> Label {
        self.labels.push(None);
        Label(self.labels.len() - 1)
    }

    /// Binds `label` to the next instruction.
    pub fn bind(&mut self, label: Label) {
        self.labels[label.0] = Some(self.here());
    }

    fn put_with_reference(&mut self, instruction: Result<Instruction, IcedError>, label: Label) {
        self.put(instruction);
        self.references.push((self.here(), label));
    }

    /// `jmp label`
    pub fn jump(&mut self, label: Label) {
        self.put_with_reference(Instruction::with_branch(Code::Jmp_rel32_64, 0), label);
    }

    /// `jcc label`
    pub fn jump_if(&mut self, condition: ConditionCode, label: Label) {
        const CODES: [Code; 16] = [
            Code::Jo_rel32_64,
            Code::Jno_rel32_64,
            Code::Jb_rel32_64,
            Code::Jae_rel32_64,
            Code::Je_rel32_64,
            Code::Jne_rel32_64,
            Code::Jbe_rel32_64,
            Code::Ja_rel32_64,
            Code::Js_rel32_64,
            Code::Jns_rel32_64,
            Code::Jp_rel32_64,
            Code::Jnp_rel32_64,
            Code::Jl_rel32_64,
            Code::Jge_rel32_64,
            Code::Jle_rel32_64,
            Code::Jg_rel32_64,
        ];
        self.put_with_reference(
            Instruction::with_branch(CODES[condition as usize - ConditionCode::o as usize], 0),
            label,
        );
    }

    /// Skips the short sequence `otherwise` if the branch `code`, which has only an 8-bit form, is taken.
    pub fn skip_if(&mut self, code: Code, otherwise: impl FnOnce(&mut Self)) {
        self.put(Instruction::with_branch(code, 0));
        let start = self.here().offset;
        otherwise(self);
        let distance = self.here().offset - start;
        self.failed |= distance > i8::MAX as usize;
        if let Some(displacement) = self.streams[self.current][..start].last_mut() {
            *displacement = distance as u8;
        }
    }

    /// `jmp [target]`
    pub fn jump_via(&mut self, target: MemoryOperand) {
        self.put(Instruction::with1(Code::Jmp_rm64, target));
    }

    /// `lea register, [label]`
    pub fn address_of(&mut self, register: Register, label: Label) {
        self.put_with_reference(Instruction::with2(Code::Lea_r64_m, register, at(Register::RIP, 0)), label);
    }

    /// Pads so that a branch of `length` bytes has its displacement within one cache line, where it
    /// can be patched while it runs. The main path will start at `base`; out-of-line code is only
    /// known to start on a multiple of [`STREAM_ALIGNMENT`].
    pub(crate) fn align_branch(&mut self, base: u64, length: usize) {
        let end = self.here().offset + length;
        let spill = if self.current == 0 { (base as usize + end) % 64 } else { end % STREAM_ALIGNMENT };
        if (1..4).contains(&spill) {
            (spill..4).for_each(|_| self.put(Ok(Instruction::with(Code::Nopd))));
        }
    }

    /// `mov to, from`, in 64 bits.
    pub fn mov(&mut self, to: Register, from: Register) {
        if to != from {
            self.put(Instruction::with2(Code::Mov_r64_rm64, to, from));
        }
    }

    /// `xchg a, b`, in 64 bits.
    pub fn swap(&mut self, a: Register, b: Register) {
        self.put(Instruction::with2(Code::Xchg_rm64_r64, a, b));
    }

    /// `mov to, constant`, which leaves the flags alone.
    pub fn constant(&mut self, to: Register, constant: u64) {
        self.put(match u32::try_from(constant) {
            Ok(short) => Instruction::with2(Code::Mov_r32_imm32, sized(to, 4), short),
            Err(_) => Instruction::with2(Code::Mov_r64_imm64, to, constant),
        });
    }

    /// `lea to, [address]`
    pub fn lea(&mut self, to: Register, address: MemoryOperand) {
        self.put(Instruction::with2(Code::Lea_r64_m, to, address));
    }

    /// Loads `size` bytes, zero-extended.
    pub fn load(&mut self, to: Register, from: MemoryOperand, size: usize) {
        let code = by_size(size, [Code::Movzx_r32_rm8, Code::Movzx_r32_rm16, Code::Mov_r32_rm32, Code::Mov_r64_rm64]);
        self.put(Instruction::with2(code, sized(to, size.max(4)), from));
    }

    /// Copies the low byte or two bytes of `from`, zero-extended.
    pub fn low_bytes(&mut self, to: Register, from: Register, size: usize) {
        let code = if size == 1 { Code::Movzx_r32_rm8 } else { Code::Movzx_r32_rm16 };
        self.put(Instruction::with2(code, sized(to, 4), sized(from, size)));
    }

    /// Stores all of a 64-bit register.
    pub fn store(&mut self, to: MemoryOperand, from: Register) {
        self.put(Instruction::with2(Code::Mov_rm64_r64, to, from));
    }

    /// Stores the low `size` bytes of a register.
    pub fn store_low(&mut self, to: MemoryOperand, from: Register, size: usize) {
        let code = by_size(size, [Code::Mov_rm8_r8, Code::Mov_rm16_r16, Code::Mov_rm32_r32, Code::Mov_rm64_r64]);
        self.put(Instruction::with2(code, to, sized(from, size)));
    }

    /// Stores a sign-extended constant of `size` bytes.
    pub fn store_constant(&mut self, to: MemoryOperand, constant: i32, size: usize) {
        let code =
            by_size(size, [Code::Mov_rm8_imm8, Code::Mov_rm16_imm16, Code::Mov_rm32_imm32, Code::Mov_rm64_imm32]);
        self.put(Instruction::with2(code, to, constant));
    }

    /// `op register, [operand]`, in 64 bits.
    pub fn op(&mut self, op: Op, register: Register, operand: MemoryOperand) {
        self.put(Instruction::with2(op.codes()[0], register, operand));
    }

    /// `op register, operand`, in 64 bits.
    pub fn op_register(&mut self, op: Op, register: Register, operand: Register) {
        self.put(Instruction::with2(op.codes()[0], register, operand));
    }

    /// `op register, constant`, in 64 bits.
    pub fn op_constant(&mut self, op: Op, register: Register, constant: i32) {
        self.put(Instruction::with2(op.codes()[1], register, constant));
    }

    /// `op [operand], constant`, in four or eight bytes.
    pub fn op_memory(&mut self, op: Op, operand: MemoryOperand, constant: i32, size: usize) {
        self.put(Instruction::with2(op.codes()[if size == 8 { 1 } else { 2 }], operand, constant));
    }

    /// `cmp [operand], 0`, in `size` bytes.
    pub fn compare_zero(&mut self, operand: MemoryOperand, size: usize) {
        let code = by_size(size, [Code::Cmp_rm8_imm8, Code::Cmp_rm16_imm8, Code::Cmp_rm32_imm8, Code::Cmp_rm64_imm8]);
        self.put(Instruction::with2(code, operand, 0));
    }

    /// `shr register, bits`, in 64 bits.
    pub fn shift_right(&mut self, register: Register, bits: u32) {
        self.put(Instruction::with2(Code::Shr_rm64_imm8, register, bits));
    }

    /// The code, with every label resolved.
    pub(crate) fn finish(mut self) -> Option<Assembled> {
        for stream in &mut self.streams {
            stream.resize(stream.len().next_multiple_of(STREAM_ALIGNMENT), BREAKPOINT);
        }
        let [mut code, rest @ ..] = self.streams;
        let mut starts = [0; STREAMS];
        for (start, stream) in starts[1..].iter_mut().zip(&rest) {
            *start = code.len();
            code.extend_from_slice(stream);
        }
        let offset = |at: Position| starts[at.stream] + at.offset;
        for &(end, label) in self.references.iter().filter(|_| !self.failed) {
            let (end, target) = (offset(end), offset(self.labels[label.0]?));
            code[end - 4..end].copy_from_slice(&(target as i32 - end as i32).to_le_bytes());
        }
        let offsets = self.labels.iter().map(|position| position.map_or(0, offset)).collect();
        (!self.failed).then_some(Assembled { code, offsets })
    }
}
