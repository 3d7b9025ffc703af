//! Telling the C library's copying and searching routines from the rest of it, which has no symbols to go by.

use super::Reader;
use iced_x86::{FlowControl, Instruction, Mnemonic, Register};

/// How many instructions are looked at.
const REACH: usize = 48;

/// What an instruction of the C library is part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routine {
    /// One that compares vectors, like `strlen`. It may read beyond what it was asked to.
    Search,
    /// One without a frame, like `memcpy`. It works on its caller's data.
    Leaf,
    /// Any other.
    Other,
}

#[rustfmt::skip]
fn compares_vectors(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    matches!(
        instruction.mnemonic(),
        Pcmpeqb | Pcmpeqd | Pminub | Pminud | Pmaxub | Pmovmskb | Pcmpistri | Pcmpestri | Pshufb | Vpcmpeqb | Vpcmpeqd
            | Vpminub | Vpminud | Vpmovmskb | Vpcmpistri | Vpcmpb | Vpcmpub | Vpcmpd | Vpcmpud | Vptestmb | Vptestmd
            | Vptestnmb | Vptestnmd
    )
}

/// Judges by the code from `instruction` to the first return.
pub fn routine_of(reader: &mut Reader, instruction: &Instruction) -> Routine {
    let next = |one: &Instruction| match one.flow_control() {
        FlowControl::UnconditionalBranch => reader.at(one.near_branch_target()),
        FlowControl::Next | FlowControl::ConditionalBranch => reader.at(one.next_ip()),
        _ => None,
    };
    let verdict = |one: Instruction| {
        let has_frame = one.flow_control() != FlowControl::Return
            && (one.is_stack_instruction() || one.op0_register() == Register::RSP);
        let is_unusual = one.has_lock_prefix()
            || one.segment_prefix() == Register::FS
            || one.mnemonic() == Mnemonic::Syscall
            || one.flow_control() == FlowControl::IndirectBranch;
        compares_vectors(&one).then_some(Routine::Search).or((has_frame || is_unusual).then_some(Routine::Other))
    };
    core::iter::successors(Some(*instruction), next).take(REACH).find_map(verdict).unwrap_or(Routine::Leaf)
}
