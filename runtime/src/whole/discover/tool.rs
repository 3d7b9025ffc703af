//! The code that `discover` adds to a program.
//!
//! Plain accesses are appended to the thread's log, which is checked for room once a block. Each atomic
//! instruction of the application's calls out once it has run, with its operands as they were before.

use super::{Discover, Thread};
use crate::modules;
use iced_x86::{ConditionCode, FlowControl, Instruction, Mnemonic, OpKind, Register};
use sle_abi::discover::Form;
use sle_dbt::asm::{Op, at};
use sle_dbt::{ADDRESS, Access, Emitter, Events, Extent, Hazard, Tool, Transfer, Use, VALUE};
use sle_discover::locks::Atomic;

/// The slots: the next free place in the log, and the place from which it counts as full.
pub const NEXT: usize = 0;
pub const FULL: usize = 1;
/// The application's latest call, to which a library's accesses are put down.
pub const CALL: usize = 2;
/// An atomic instruction's word, what that held a moment before, and its operand.
const WORD: usize = 3;
const BEFORE: usize = 4;
const OPERAND: usize = 5;
pub const STATE: usize = 6;
/// Those that a signal's handler would overwrite.
pub const INTERRUPTED: [usize; 4] = [CALL, WORD, BEFORE, OPERAND];

/// The number that a full log calls out with. Any other describes an atomic instruction.
pub const LOG_FULL: u32 = 0;
/// What two of the longest blocks could append: a signal's handler may come between the check and the rest.
pub const SLACK: usize = 2 * 128 * 16;

const READS: u16 = 1 << 13;
const WRITES: u16 = 1 << 14;
const BY_LIBRARY: u16 = 1 << 15;
const CARRY_FLAG: u64 = 1;
const ZERO_FLAG: u64 = 1 << 6;

/// One access in the log: its address, and the instruction's with a description in its top 16 bits.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Entry(u64, u64);

impl Entry {
    #[inline]
    pub fn access(self) -> sle_discover::Access {
        let description = (self.1 >> 48) as u16;
        sle_discover::Access {
            address: self.0,
            size: (description % READS).into(),
            pc: self.1 << 16 >> 16,
            reads: description & READS != 0,
            writes: description & WRITES != 0,
            by_library: description & BY_LIBRARY != 0,
        }
    }
}

/// The atomic instructions that are followed, in the order of their numbers.
const OPERATIONS: [Mnemonic; 11] = {
    use Mnemonic::*;
    [Xchg, Cmpxchg, Xadd, Add, Inc, Sub, Dec, Or, And, Bts, Btr]
};

fn is_atomic(e: &Emitter) -> bool {
    e.side_effect() == Some(Hazard::Atomic)
}

/// The register operand, unless it is `ah` or its kin.
fn source(instruction: &Instruction) -> Option<Register> {
    Some(instruction.op1_register())
        .filter(|register| register.is_gpr() && !(Register::AH..=Register::BH).contains(register))
}

/// The number that an atomic instruction calls out with: its operation, its size and its register. A
/// fence is often written as an addition to the stack.
fn number_of(e: &Emitter) -> Option<u32> {
    let instruction = e.instruction();
    let operation = OPERATIONS.iter().position(|&operation| operation == instruction.mnemonic())?;
    let has_usable_operand =
        instruction.op_count() == 1 || instruction.op1_kind() != OpKind::Register || source(&instruction).is_some();
    let is_fence =
        instruction.memory_base() == Register::RSP && matches!(instruction.mnemonic(), Mnemonic::Or | Mnemonic::Add);
    let register = source(&instruction).map_or(0, |register| register.full_register().number());
    (is_atomic(e) && has_usable_operand && !is_fence && modules::is_application(e.pc().0))
        .then(|| (1 + operation + (instruction.memory_size().size() << 8) + (register << 16)) as u32)
}

/// What the atomic instruction at `pc` has just done, which called out with `number`.
pub fn outcome(thread: &Thread, number: u32, pc: u64) -> Atomic {
    let [operation, size, register, _] = number.to_le_bytes();
    let (flags, mask) = (thread.context.rflags, u64::MAX >> (64 - 8 * u32::from(size)));
    let (before, operand) = (thread.slots[BEFORE], thread.slots[OPERAND]);
    let (fetched, bit) =
        (thread.context.get(Register::RAX + u32::from(register)), 1 << (operand % (8 * u64::from(size))));
    // A sum that is zero says what it started from. One that is not cannot have started from there.
    let sum = |amount: u64| match (flags & ZERO_FLAG != 0, before.wrapping_add(amount) & mask == 0) {
        (true, _) => (Form::Sum, amount.wrapping_neg(), 0),
        (false, true) => (Form::Sum, 0, amount),
        (false, false) => (Form::Sum, before, before.wrapping_add(amount)),
    };
    let (form, old, new) = match OPERATIONS[usize::from(operation) - 1] {
        Mnemonic::Xchg => (Form::Exchange, fetched, operand),
        Mnemonic::Cmpxchg => {
            let old = thread.context.get(Register::RAX);
            (Form::CompareExchange, old, if flags & ZERO_FLAG != 0 { operand } else { old })
        }
        Mnemonic::Xadd => (Form::FetchAdd, fetched, fetched.wrapping_add(operand)),
        Mnemonic::Add | Mnemonic::Inc => sum(operand),
        Mnemonic::Sub | Mnemonic::Dec => sum(operand.wrapping_neg()),
        Mnemonic::Or => (Form::Bits, before & operand, operand),
        Mnemonic::And => (Form::Bits, before & !operand, 0),
        Mnemonic::Bts => (Form::Bits, bit * (flags & CARRY_FLAG), bit),
        _ => (Form::Bits, bit * (flags & CARRY_FLAG), 0),
    };
    Atomic { pc, form, word: thread.slots[WORD], size: size.into(), old: old & mask, new: new & mask }
}

/// Whether a plain access goes in the log.
fn is_watched(e: &Emitter, instruction: &Instruction, access: &Access) -> bool {
    let is_stack = access.base_and_index()[0] == Register::RSP || instruction.mnemonic() == Mnemonic::Leave;
    let is_constant = access.fixed_address().is_some_and(|address| e.program().is_constant(address, access.size));
    // A branch through a fixed word is a call into a library.
    let is_linkage = access.fixed_address().is_some() && instruction.flow_control() != FlowControl::Next;
    !(is_stack || is_constant || is_linkage || instruction.segment_prefix() == Register::FS)
}

fn note_operands(e: &mut Emitter, access: &Access) {
    let instruction = e.instruction();
    e.address(access);
    e.load(VALUE, at(ADDRESS, 0), access.size);
    e.store(Thread::slot(WORD), ADDRESS);
    e.store(Thread::slot(BEFORE), VALUE);
    match source(&instruction) {
        Some(register) => e.application_value(VALUE, register.full_register()),
        None => e.constant(VALUE, instruction.try_immediate(1).unwrap_or(1)),
    }
    e.store(Thread::slot(OPERAND), VALUE);
}

impl Tool for Discover {
    fn events(&self, _variant: u8) -> Events {
        Events::BLOCKS | Events::ACCESSES | Events::OUTCOMES | Events::CALLS | Events::FUNCTIONS
    }

    fn block(&self, e: &mut Emitter, instructions: &[Instruction]) {
        super::note_translation();
        if instructions.iter().any(|one| e.accesses_of(one).iter().any(|access| is_watched(e, one, access))) {
            let done = e.label();
            let full = e.out_of_line(|e| {
                e.call_host(LOG_FULL);
                e.jump(done);
            });
            e.keep_flags();
            e.load(VALUE, Thread::slot(NEXT), 8);
            e.op(Op::Cmp, VALUE, Thread::slot(FULL));
            e.jump_if(ConditionCode::ae, full);
            e.bind(done);
            e.restore_flags();
        }
    }

    fn observe(&self, e: &mut Emitter, access: &Access) {
        if is_atomic(e) {
            number_of(e).inspect(|_| note_operands(e, access));
            return;
        }
        if !is_watched(e, &e.instruction(), access) {
            return;
        }
        let size = if access.extent() == Extent::Masked { 1 } else { access.size.min(64) as u16 };
        let description = size
            | match access.how {
                Use::Read => READS,
                Use::Write | Use::PartialWrite => WRITES,
                Use::Update => READS | WRITES,
            };
        e.address(access);
        e.load(VALUE, Thread::slot(NEXT), 8);
        e.store(at(VALUE, 0), ADDRESS);
        if modules::is_application(e.pc().0) {
            let word = e.pc().0 | u64::from(description) << 48;
            e.constant(ADDRESS, word);
            e.store(at(VALUE, 8), ADDRESS);
        } else {
            e.load(ADDRESS, Thread::slot(CALL), 8);
            e.store(at(VALUE, 8), ADDRESS);
            e.store_constant(at(VALUE, 14), (description | BY_LIBRARY).into(), 2);
        }
        e.lea(VALUE, at(VALUE, size_of::<Entry>() as i64));
        e.store(Thread::slot(NEXT), VALUE);
    }

    fn after(&self, e: &mut Emitter) {
        if let Some(number) = number_of(e) {
            let pc = e.pc().0;
            e.constant(ADDRESS, pc);
            e.call_host(number);
        }
    }

    fn transfer(&self, e: &mut Emitter, transfer: Transfer) {
        if transfer != Transfer::Return && modules::is_application(e.pc().0) {
            let pc = e.pc().0;
            e.constant(VALUE, pc);
            e.store(Thread::slot(CALL), VALUE);
        }
    }
}
