//! What the shape of machine code says about an access.
//!
//! On x86 an acquiring load and a releasing store are plain moves, and the C library reads beyond the ends of
//! strings. Both would pass for races if they were not recognised.

mod polling;
mod routines;

pub use polling::is_polling;
pub use routines::{Routine, routine_of};

use alloc::vec::Vec;
use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register};

const WINDOW: usize = 256;

/// Decodes instructions wherever they are, reading the code a window at a time.
pub struct Reader<'a> {
    read: &'a dyn Fn(u64, &mut [u8]) -> usize,
    decoded: Vec<Instruction>,
}

impl<'a> Reader<'a> {
    /// `read` copies as much code as there is at an address, and says how much that was.
    pub fn new(read: &'a dyn Fn(u64, &mut [u8]) -> usize) -> Self {
        Self { read, decoded: Vec::new() }
    }

    /// The instruction at `pc`, if there is one.
    pub fn at(&mut self, pc: u64) -> Option<Instruction> {
        let find = |decoded: &[Instruction]| decoded.iter().rfind(|instruction| instruction.ip() == pc).copied();
        find(&self.decoded).or_else(|| {
            let (mut bytes, known) = ([0; WINDOW], self.decoded.len());
            let length = (self.read)(pc, &mut bytes);
            let decoder = Decoder::with_ip(64, &bytes[..length], pc, DecoderOptions::NONE);
            self.decoded.extend(decoder.into_iter().take_while(|instruction| !instruction.is_invalid()));
            self.decoded.get(known).copied()
        })
    }
}

/// Whether it is an atomic read-modify-write.
pub fn is_atomic(instruction: &Instruction) -> bool {
    instruction.has_lock_prefix() || (instruction.mnemonic() == Mnemonic::Xchg && has_memory_operand(instruction))
}

/// Whether a compiler could have made it of an atomic load or store, or of one of each.
pub fn may_be_atomic(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Mov | Movzx | Movsx | Movsxd | Cmp | Test | Add | Sub | Inc | Dec | And | Or | Xor => true,
        // Some compilers move an atomic floating-point number straight to or from its register.
        Movss | Movsd | Vmovss | Vmovsd => !instruction.is_string_instruction(),
        _ => false,
    }
}

/// Whether it names memory, and does more than compute the address.
pub fn has_memory_operand(instruction: &Instruction) -> bool {
    !matches!(instruction.mnemonic(), Mnemonic::Lea | Mnemonic::Nop)
        && instruction.op_kinds().any(|kind| kind == OpKind::Memory)
}

/// Whether a conditional branch follows closely, with no other branch before it.
pub fn is_tested(reader: &mut Reader, load: &Instruction) -> bool {
    const REACH: usize = 8;
    let following = core::iter::successors(Some(*load), |instruction| reader.at(instruction.next_ip()));
    let mut branches = following.take(REACH).filter(|next| next.flow_control() != iced_x86::FlowControl::Next);
    branches.next().is_some_and(|branch| branch.is_jcc_short_or_near())
}

/// Whether its operand is addressed as a local variable is.
pub fn is_local(instruction: &Instruction) -> bool {
    instruction.memory_base() == Register::RSP
        || (instruction.memory_base() == Register::RBP && instruction.memory_displacement64().cast_signed() < 0)
}
