//! What an instruction needs from the translator, worked out from the decoder's tables.

use crate::access::Use;
use crate::context::RESERVED;
use iced_x86::{Code, CpuidFeature, FlowControl, Instruction, InstructionInfo, Mnemonic, OpAccess, OpKind, Register};

/// The largest operand that an access may have.
const WIDEST_OPERAND: usize = 64;

/// A reason why an instruction may not run in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hazard {
    /// The translator cannot describe what it does.
    Unsupported,
    /// It enters the kernel.
    SystemCall,
    /// It is a locked read-modify-write.
    Atomic,
    /// It orders memory.
    Fence,
    /// It reads a clock or a counter.
    Clock,
    /// It lies outside the code that the program vouches for.
    UnknownCode,
}

impl Hazard {
    pub(crate) fn from_index(index: u32) -> Self {
        let all = [Self::Unsupported, Self::SystemCall, Self::Atomic, Self::Fence, Self::Clock, Self::UnknownCode];
        all.get(index as usize).copied().unwrap_or(Self::Unsupported)
    }
}

/// Which string instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StringKind {
    /// `movs`
    Move,
    /// `stos`
    Store,
    /// `lods`
    Load,
    /// `cmps`
    Compare,
    /// `scas`
    Scan,
}

/// A string instruction with 64-bit addresses and no segment override.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StringOp {
    /// What it does.
    pub kind: StringKind,
    /// The size of an element.
    pub size: usize,
    /// With a repeat prefix: whether a comparison goes on while equal, or while unequal.
    pub repeat: Option<bool>,
}

impl StringOp {
    /// The operation in a byte.
    pub const fn pack(self) -> u8 {
        let repeat = if let Some(equal) = self.repeat { 1 + equal as u8 } else { 0 };
        self.kind as u8 | (self.size.ilog2() as u8) << 3 | repeat << 5
    }

    /// The inverse of [`Self::pack`].
    pub fn unpack(byte: u8) -> Self {
        use StringKind::{Compare, Load, Move, Scan, Store};
        let kind = [Move, Store, Load, Compare, Scan][usize::from(byte & 7).min(4)];
        Self { kind, size: 1 << (byte >> 3 & 3), repeat: (byte >> 5 != 0).then_some(byte >> 5 == 2) }
    }
}

/// How an instruction is translated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// It has no effect that the application can see.
    Nothing,
    /// It touches no memory.
    Plain,
    /// It touches memory through one explicit operand.
    Operand(Use, usize),
    /// A bit test with a register for its bit number, which reaches far beyond its operand.
    BitString(Use, usize),
    String(StringOp),
    /// A gather or a scatter.
    Scattered,
    Push,
    Pop,
    Leave,
    Jump,
    Branch,
    Call,
    IndirectJump,
    IndirectCall,
    Return,
}

/// The operand that names memory, if any does.
pub(crate) fn memory_operand(instruction: &Instruction) -> Option<u32> {
    (0..instruction.op_count()).find(|&operand| instruction.op_kind(operand) == OpKind::Memory)
}

/// The registers that are operands in their own right.
pub(crate) fn register_operands(instruction: &Instruction) -> impl Iterator<Item = (u32, Register)> + use<> {
    let instruction = *instruction;
    (0..instruction.op_count())
        .filter(move |&operand| instruction.op_kind(operand) == OpKind::Register)
        .map(move |operand| (operand, instruction.op_register(operand)))
}

/// An effect that the translator can run, but that a tool may not want.
pub(crate) fn side_effect(instruction: &Instruction) -> Option<Hazard> {
    use Mnemonic as M;
    match instruction.mnemonic() {
        _ if instruction.has_lock_prefix() => Some(Hazard::Atomic),
        M::Xchg if memory_operand(instruction).is_some() => Some(Hazard::Atomic),
        M::Mfence | M::Sfence | M::Lfence | M::Cpuid | M::Serialize => Some(Hazard::Fence),
        M::Clflush | M::Clflushopt | M::Clwb => Some(Hazard::Fence),
        M::Rdtsc | M::Rdtscp | M::Rdpru => Some(Hazard::Clock),
        _ => None,
    }
}

/// Whether it uses state that the context switch does not keep, or that a rollback would not undo.
fn uses_foreign_state(instruction: &Instruction, info: &InstructionInfo) -> bool {
    use CpuidFeature as F;
    let foreign_feature = |feature: &CpuidFeature| {
        matches!(
            feature,
            F::FSGSBASE
                | F::PKU
                | F::MONITOR
                | F::MONITORX
                | F::WAITPKG
                | F::AMX_TILE
                | F::AMX_BF16
                | F::AMX_INT8
                | F::CLZERO
        ) || matches!(
            feature,
            F::MOVDIR64B | F::MOVDIRI | F::ENQCMD | F::RAO_INT | F::CMPCCXADD | F::UINTR | F::LWP | F::RTM
        )
    };
    let named = |register: Register| {
        register_operands(instruction).any(|(_, operand)| operand.full_register() == register)
            || [instruction.memory_base(), instruction.memory_index()]
                .iter()
                .any(|part| part.full_register() == register)
    };
    instruction.is_privileged()
        || instruction.is_save_restore_instruction()
        || matches!(instruction.mnemonic(), Mnemonic::Std | Mnemonic::Incsspd | Mnemonic::Incsspq)
        || instruction.cpuid_features().iter().any(foreign_feature)
        || info.used_registers().iter().any(|used| {
            let register = used.register().full_register();
            register == Register::GS
                || (register.is_segment_register()
                    && used.access() != OpAccess::Read
                    && used.access() != OpAccess::CondRead)
                || (RESERVED.contains(&register) && !named(register))
        })
}

fn string_op(instruction: &Instruction) -> Option<StringOp> {
    use Mnemonic as M;
    let kind = match instruction.mnemonic() {
        M::Movsb | M::Movsw | M::Movsd | M::Movsq => StringKind::Move,
        M::Stosb | M::Stosw | M::Stosd | M::Stosq => StringKind::Store,
        M::Lodsb | M::Lodsw | M::Lodsd | M::Lodsq => StringKind::Load,
        M::Cmpsb | M::Cmpsw | M::Cmpsd | M::Cmpsq => StringKind::Compare,
        M::Scasb | M::Scasw | M::Scasd | M::Scasq => StringKind::Scan,
        _ => return None,
    };
    let flat = instruction
        .op_kinds()
        .all(|kind| matches!(kind, OpKind::Register | OpKind::MemorySegRSI | OpKind::MemoryESRDI));
    let repeat =
        (instruction.has_rep_prefix() || instruction.has_repne_prefix()).then_some(instruction.has_rep_prefix());
    (flat && instruction.segment_prefix() != Register::FS).then_some(StringOp {
        kind,
        size: instruction.memory_size().size(),
        repeat,
    })
}

pub(crate) fn is_masked(instruction: &Instruction) -> bool {
    use Mnemonic as M;
    instruction.has_op_mask()
        || matches!(instruction.mnemonic(), M::Vmaskmovps | M::Vmaskmovpd | M::Vpmaskmovd | M::Vpmaskmovq)
}

fn operand_shape(instruction: &Instruction, info: &InstructionInfo) -> Option<Shape> {
    let Some(operand) = memory_operand(instruction) else {
        return info.used_memory().is_empty().then_some(Shape::Plain);
    };
    let how = match info.op_access(operand) {
        OpAccess::NoMemAccess | OpAccess::None => return Some(Shape::Plain),
        OpAccess::Read | OpAccess::CondRead => Use::Read,
        OpAccess::Write if !is_masked(instruction) => Use::Write,
        OpAccess::Write | OpAccess::CondWrite => Use::PartialWrite,
        OpAccess::ReadWrite | OpAccess::ReadCondWrite => Use::Update,
    };
    let bit_string = matches!(instruction.mnemonic(), Mnemonic::Bt | Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc)
        && instruction.op1_kind() == OpKind::Register;
    let size = instruction.memory_size().size();
    if bit_string {
        return has_wide_address(instruction).then_some(Shape::BitString(how, size));
    }
    (info.used_memory().len() == 1 && (1..=WIDEST_OPERAND).contains(&size)).then_some(Shape::Operand(how, size))
}

/// Whether its address is worked out in 64 bits.
fn has_wide_address(instruction: &Instruction) -> bool {
    !instruction.memory_base().is_gpr32()
        && !instruction.memory_index().is_gpr32()
        && instruction.memory_displ_size() != 4
}

/// How to translate `instruction`, or why not.
pub(crate) fn shape(instruction: &Instruction, info: &InstructionInfo) -> Result<Shape, Hazard> {
    use Code as C;
    use Mnemonic as M;
    if matches!(instruction.code(), C::Syscall | C::Sysenter | C::Int_imm8) {
        return Err(Hazard::SystemCall);
    }
    if matches!(instruction.mnemonic(), M::Nop | M::Reservednop | M::Endbr64 | M::Endbr32) {
        return Ok(Shape::Nothing);
    }
    if instruction.is_invalid() || uses_foreign_state(instruction, info) {
        return Err(Hazard::Unsupported);
    }
    let pops_into_stack = register_operands(instruction).any(|(_, register)| register == Register::RSP)
        || instruction.memory_base().full_register() == Register::RSP;
    let shape = match instruction.code() {
        C::Push_r64 | C::Push_rm64 | C::Pushq_imm8 | C::Pushq_imm32 => Some(Shape::Push),
        C::Pop_r64 | C::Pop_rm64 if !pops_into_stack => Some(Shape::Pop),
        C::Leaveq => Some(Shape::Leave),
        C::Jmp_rel8_64 | C::Jmp_rel32_64 => Some(Shape::Jump),
        C::Jrcxz_rel8_64 | C::Jecxz_rel8_64 | C::Loop_rel8_64_RCX => Some(Shape::Branch),
        C::Call_rel32_64 => Some(Shape::Call),
        C::Jmp_rm64 => Some(Shape::IndirectJump),
        C::Call_rm64 => Some(Shape::IndirectCall),
        C::Retnq | C::Retnq_imm16 => Some(Shape::Return),
        _ if instruction.is_jcc_short_or_near() => Some(Shape::Branch),
        _ if instruction.flow_control() != FlowControl::Next || instruction.is_stack_instruction() => None,
        _ if instruction.is_string_instruction() => string_op(instruction).map(Shape::String),
        _ if instruction.is_vsib() => {
            (has_wide_address(instruction) && instruction.op_count() > 1).then_some(Shape::Scattered)
        }
        C::Xlat_m8 => None,
        _ => operand_shape(instruction, info),
    };
    shape.ok_or(Hazard::Unsupported)
}
