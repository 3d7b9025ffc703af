//! Choosing the instructions of a fragment: a *stretch* of consecutive ones.
//!
//! It runs past conditional branches and calls to the first instruction that cannot fall through. So
//! the compiler's layout is kept, and a branch that was not taken is not taken in the cache either.

use super::Process;
use super::sequence::Sequence;
use crate::address::AppAddr;
use crate::liveness::{STATUS, flags_killed};
use alloc::vec::Vec;
use core::ops::Range;
use iced_x86::{Code, Decoder, DecoderError, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};

/// The most bytes in a stretch.
pub(super) const WINDOW: usize = 1024;
const LONGEST: usize = 128;
const LONGEST_INSTRUCTION: usize = 15;
const PAGE: u64 = 4096;
const LEGACY_SYSTEM_CALL: u8 = 0x80;

/// How an instruction is translated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Nothing,
    Copied,
    Branch,
    /// A conditional branch that has only an 8-bit form.
    ShortBranch,
    Jump,
    /// `xbegin`, which is always allowed to abort.
    Transaction,
    Call,
    IndirectCall,
    IndirectJump,
    Return,
    SystemCall,
    /// It runs where it is, under the host's control.
    Refused,
}

impl Kind {
    fn of(instruction: &Instruction) -> Self {
        use {Code as C, Mnemonic as M};
        match instruction.code() {
            _ if matches!(instruction.mnemonic(), M::Nop | M::Endbr64) => Self::Nothing,
            _ if needs_real_gs(instruction) => Self::Refused,
            _ if instruction.flow_control() == FlowControl::Next => Self::Copied,
            _ if instruction.is_jcc_short_or_near() => Self::Branch,
            C::Jmp_rel8_64 | C::Jmp_rel32_64 => Self::Jump,
            C::Call_rel32_64 => Self::Call,
            C::Call_rm64 => Self::IndirectCall,
            C::Jmp_rm64 => Self::IndirectJump,
            C::Retnq | C::Retnq_imm16 => Self::Return,
            C::Syscall => Self::SystemCall,
            C::Xbegin_rel32 => Self::Transaction,
            C::Int_imm8 if instruction.immediate8() == LEGACY_SYSTEM_CALL => Self::Copied,
            _ if instruction.flow_control() == FlowControl::ConditionalBranch => Self::ShortBranch,
            _ => Self::Refused,
        }
    }

    fn falls_through(self) -> bool {
        matches!(self, Self::Nothing | Self::Copied | Self::Branch | Self::ShortBranch) || self.calls()
    }

    pub fn calls(self) -> bool {
        matches!(self, Self::Call | Self::IndirectCall)
    }

    /// Whether it always goes on to the next instruction.
    pub fn is_straight(self) -> bool {
        matches!(self, Self::Nothing | Self::Copied)
    }
}

/// Whether it uses `%gs` in any way but as the segment of an ordinary operand.
fn needs_real_gs(instruction: &Instruction) -> bool {
    let unusual_operand = || {
        instruction.op_kinds().all(|kind| kind != OpKind::Memory)
            || instruction.code() == Code::Xlat_m8
            || [instruction.memory_base(), instruction.memory_index()].iter().any(|part| part.size() == 4)
            || instruction.memory_displ_size() == 4
            || instruction.memory_base().is_ip()
            || instruction.stack_pointer_increment() > 0
            || i32::try_from(instruction.memory_displacement64() as i64).is_err()
    };
    matches!(instruction.mnemonic(), Mnemonic::Rdgsbase | Mnemonic::Wrgsbase | Mnemonic::Lgs)
        || instruction.op0_register() == Register::GS
        || (instruction.segment_prefix() == Register::GS && unusual_operand())
        || instruction.memory_base() == Register::EIP
}

/// What is known about one instruction of a stretch.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub kind: Kind,
    /// Where in the instruction a displacement from `rip` is.
    pub displacement: u8,
    /// The step that it jumps or branches to, if that is in the stretch.
    pub inner_target: Option<u16>,
    /// Whether a branch in the stretch goes to it.
    pub is_target: bool,
}

pub(super) struct Stretch {
    pub start: AppAddr,
    pub instructions: Vec<Instruction>,
    pub steps: Vec<Step>,
    /// Whether the code has to be compared with `bytes` each time that it runs.
    pub volatile: bool,
    pub sequences: Vec<Sequence>,
    bytes: [u8; WINDOW],
}

impl Stretch {
    pub fn at(process: &dyn Process, start: AppAddr) -> Self {
        let (mut instructions, mut steps, mut sequences) = (Vec::with_capacity(64), Vec::with_capacity(64), Vec::new());
        let (mut bytes, volatile) = ([0; WINDOW], process.is_volatile(start));
        let length = process.read_code(start, &mut bytes);
        let mut decoder = Decoder::with_ip(64, &bytes[..length], start.0, DecoderOptions::NONE);
        loop {
            let instruction = decoder.decode();
            if decoder.last_error() == DecoderError::NoMoreBytes && !steps.is_empty() {
                break;
            }
            let relative = instruction.memory_base() == Register::RIP;
            let displacement =
                if relative { decoder.get_constant_offsets(&instruction).displacement_offset() } else { 0 };
            let kind = Kind::of(&instruction);
            instructions.push(instruction);
            steps.push(Step { kind, displacement: displacement as u8, inner_target: None, is_target: false });
            sequences.extend(Sequence::published_by(process, &instructions));
            let next = instruction.next_ip();
            // A stretch that ends early ends well before the window does, so a sequence that starts in it fits.
            let is_long = steps.len() >= LONGEST || next.wrapping_sub(start.0) >= WINDOW as u64 / 2;
            let may_end = !Sequence::may_start_after(&instruction)
                && sequences.last().is_none_or(|sequence: &Sequence| sequence.end <= next);
            // Comparing must not touch a page that the code would not have reached.
            let leaves_page = volatile && next / PAGE != start.0 / PAGE;
            if !kind.falls_through() || ((is_long || leaves_page) && may_end) {
                break;
            }
        }
        let mut stretch = Self { start, instructions, steps, volatile, sequences, bytes };
        for index in 0..stretch.steps.len() {
            if let Some(target) = stretch.find_target(index) {
                stretch.steps[index].inner_target = Some(target as u16);
                stretch.steps[target].is_target = true;
            }
        }
        stretch
    }

    /// The bytes on which the translation depends.
    pub fn extent(&self) -> Range<u64> {
        let end = self.instructions.last().map_or(self.start.0, |last| match last.code() {
            Code::INVALID => last.ip().saturating_add(LONGEST_INSTRUCTION as u64),
            _ => last.next_ip(),
        });
        self.start.0..end
    }

    pub fn bytes_of(&self, addresses: Range<u64>) -> &[u8] {
        &self.bytes[(addresses.start - self.start.0) as usize..(addresses.end - self.start.0) as usize]
    }

    /// Where the code goes on if the last instruction falls through.
    pub fn continuation(&self) -> Option<AppAddr> {
        let (last, step) = self.instructions.last().zip(self.steps.last())?;
        step.kind.falls_through().then(|| AppAddr(last.next_ip()))
    }

    pub fn inner_target(&self, index: usize) -> Option<usize> {
        self.steps[index].inner_target.map(usize::from)
    }

    fn find_target(&self, index: usize) -> Option<usize> {
        let branches = matches!(self.steps[index].kind, Kind::Branch | Kind::ShortBranch | Kind::Jump);
        let target = branches
            .then(|| self.instructions[index].near_branch_target())
            .filter(|target| self.extent().contains(target))?;
        self.instructions.binary_search_by_key(&target, Instruction::ip).ok()
    }

    pub fn starts_block(&self, index: usize) -> bool {
        index == 0 || self.steps[index].is_target || !self.steps[index - 1].kind.is_straight()
    }

    /// Whether any flag is live before each step, and after the last. Nothing is assumed of code
    /// elsewhere: a runtime's own routines do pass flags through calls and returns.
    pub fn live_flags(&self) -> Vec<bool> {
        let mut live = alloc::vec![STATUS; self.steps.len() + 1];
        for (index, instruction) in self.instructions.iter().enumerate().rev() {
            let after = match (self.steps[index].kind, self.inner_target(index)) {
                (kind, _) if kind.is_straight() => live[index + 1],
                (_, Some(target)) if target > index => live[index + 1] | live[target],
                _ => STATUS,
            };
            live[index] = after & !flags_killed(instruction) | instruction.rflags_read() & STATUS;
        }
        live.into_iter().map(|flags| flags != 0).collect()
    }
}
