//! Which flags and registers the application may still read, so that the rest need no saving.
//!
//! Liveness is exact along a trace, and looks a little way past its exits. The calling convention
//! is trusted for two things. An intercepted or indirectly called function reads no flags. And no
//! function returns a result in them, which is checked: a call that reads flags afterwards is refused.

use crate::address::AppAddr;
use crate::tool::Program;
use crate::trace::{End, Trace, decode};
use alloc::vec::Vec;
use iced_x86::{
    Code, FlowControl, Instruction, InstructionInfo, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, RflagsBits,
};

pub(crate) const STATUS: u32 =
    RflagsBits::OF | RflagsBits::SF | RflagsBits::ZF | RflagsBits::AF | RflagsBits::CF | RflagsBits::PF;
/// How many instructions past an exit are examined.
const LOOK_AHEAD: usize = 24;

/// What is live before an instruction.
#[derive(Clone, Copy)]
pub(crate) struct Live {
    pub flags: bool,
    /// Whether any flag is live after it.
    pub flags_after: bool,
    /// A bit for each general register that is live or that the instruction itself uses.
    pub registers: u16,
}

/// The flags that `instruction` overwrites whatever its operands hold.
pub(crate) fn flags_killed(instruction: &Instruction) -> u32 {
    use Mnemonic as M;
    let shifts = matches!(
        instruction.mnemonic(),
        M::Shl | M::Sal | M::Shr | M::Sar | M::Rol | M::Ror | M::Rcl | M::Rcr | M::Shld | M::Shrd
    );
    let count_may_be_zero = shifts && instruction.op_kinds().last() == Some(OpKind::Register);
    if count_may_be_zero || instruction.is_string_instruction() { 0 } else { instruction.rflags_modified() }
}

/// Whether it returns, calls through a pointer, or is the jump of a procedure linkage table.
pub(crate) fn ends_flags(instruction: &Instruction, after_call: bool) -> bool {
    matches!(instruction.code(), Code::Call_rm64 | Code::Retnq)
        || (after_call && instruction.code() == Code::Jmp_rm64 && instruction.is_ip_rel_memory_operand())
}

/// The flags that the code at `pc` may read before it writes them.
pub(crate) fn flags_read_at(program: &dyn Program, pc: AppAddr) -> u32 {
    let (read, unknown) = look_ahead(program, pc);
    read | unknown
}

/// Whether the code at `pc` is seen to read a flag before it writes it.
pub(crate) fn expects_flags(program: &dyn Program, pc: AppAddr) -> bool {
    look_ahead(program, pc).0 != 0
}

/// The flags that are read before they are written, and those whose fate is out of sight.
fn look_ahead(program: &dyn Program, mut pc: AppAddr) -> (u32, u32) {
    let (mut unknown, mut read, mut after_call) = (STATUS, 0, false);
    for _ in 0..LOOK_AHEAD {
        let instruction = match decode(program, pc) {
            Ok(instruction) => instruction,
            Err(End::Intercept(..)) => return (read, 0),
            Err(_) => break,
        };
        read |= instruction.rflags_read() & unknown;
        unknown &= !flags_killed(&instruction);
        pc = AppAddr(match instruction.flow_control() {
            _ if ends_flags(&instruction, after_call) => return (read, 0),
            FlowControl::Next if unknown != 0 => instruction.next_ip(),
            _ if instruction.is_jmp_short_or_near() || instruction.is_call_near() => instruction.near_branch_target(),
            _ => break,
        });
        after_call |= instruction.is_call_near();
    }
    (read, unknown)
}

/// The general registers that an instruction uses, and those of them that it only overwrites.
pub(crate) fn registers_of(info: &InstructionInfo) -> (u16, u16) {
    let (mut used, mut needed) = (0, 0);
    for register in info.used_registers().iter().filter(|used| used.register().is_gpr()) {
        let bit = 1 << register.register().full_register().number();
        used |= bit;
        if register.access() != OpAccess::Write || register.register().size() < 4 {
            needed |= bit;
        }
    }
    (used, used & !needed)
}

/// What is live before each step of `trace`.
pub(crate) fn analyse(program: &dyn Program, trace: &Trace, info: &mut InstructionInfoFactory) -> Vec<Live> {
    let mut flags = match trace.end {
        End::Continue(pc) => flags_read_at(program, pc),
        End::Intercept(..) => 0,
        End::Indirect
            if trace.steps.last().is_some_and(|last| ends_flags(&last.instruction, last.caller.is_some())) =>
        {
            0
        }
        End::Indirect | End::Refuse(..) => STATUS,
    };
    let mut registers = u16::MAX;
    let backwards = trace.steps.iter().rev().map(|step| {
        if let Some(exit) = step.side_exit() {
            flags |= flags_read_at(program, exit);
            registers = u16::MAX;
        }
        if step.is_predicted {
            (flags, registers) = (0, u16::MAX);
        }
        let flags_after = flags != 0;
        flags = flags & !flags_killed(&step.instruction) | step.instruction.rflags_read() & STATUS;
        let (used, overwritten) = registers_of(info.info(&step.instruction));
        let live = Live { flags: flags != 0, flags_after, registers: registers | used };
        registers = live.registers & !overwritten;
        live
    });
    let mut live: Vec<Live> = backwards.collect();
    live.reverse();
    live
}
