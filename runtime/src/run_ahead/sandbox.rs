//! The tool for a run ahead. Loads are the application's own. A store is made if it lies in the scratch area, which
//! the bounds of the private stack cover, and is otherwise only a prefetch.

use crate::barriers::{Forecast, STACK, at_its_address, compare_with_bounds, vouch, watch_spare_register};
use crate::thread::Thread;
use core::mem::offset_of;
use iced_x86::{Code, ConditionCode as If, CpuidFeature, Instruction, Mnemonic};
use sle_dbt::asm::{Op, at, element, field};
use sle_dbt::{ADDRESS, Access, Emitter, Hazard, Place, Prediction, StringKind, StringOp, Tool, Use, VALUE};

/// What translated code calls the host with. Any other number is a string instruction's.
pub const BUDGET_SPENT: u32 = Emitter::BUDGET_SPENT;
pub const STOP: u32 = 1;
const STRING: u32 = 1 << 8;

const OPERAND: usize = offset_of!(Thread, scratch.operand);
/// How many more stores may be dropped.
const ALLOWANCE: usize = offset_of!(Thread, scratch.countdown);

pub fn string_of(number: u32) -> StringOp {
    StringOp::unpack(number as u8)
}

pub struct Sandbox<'a>(pub &'a Forecast);

impl Tool for Sandbox<'_> {
    fn exact_faults(&self) -> bool {
        false
    }

    fn instruction(&self, e: &mut Emitter) {
        let instruction = e.instruction();
        self.0.come_to(instruction);
        watch_spare_register(instruction);
        let is_fence = matches!(instruction.mnemonic(), Mnemonic::Lfence | Mnemonic::Mfence | Mnemonic::Sfence);
        let is_slow = e.side_effect() == Some(Hazard::Fence) && !is_fence;
        if is_slow || uses_x87_state(&instruction) {
            e.fail();
        }
        vouch_for_stores(e);
    }

    fn access(&self, e: &mut Emitter, access: &Access) {
        if access.how == Use::Read || access.stack_bytes().is_some_and(|bytes| e.is_vouched_for(&bytes)) {
            return e.perform_in_place(access);
        }
        let (in_scratch, done) = (e.label(), e.label());
        e.address(access);
        e.keep_flags();
        compare_with_bounds(e, STACK, access.size.next_power_of_two());
        e.jump_if(If::b, in_scratch);
        drop_store(e, access);
        e.jump(done);
        e.bind(in_scratch);
        e.restore_flags();
        e.perform(access, Place::memory(at_its_address(access)));
        e.bind(done);
    }

    fn string(&self, e: &mut Emitter, op: StringOp) {
        if matches!(op.kind, StringKind::Move | StringKind::Store) {
            e.call_host(STRING | u32::from(op.pack()));
        } else {
            e.perform_whole();
        }
    }

    fn scattered(&self, e: &mut Emitter, element: &Access) {
        if element.how == Use::Read { e.perform_whole() } else { e.fail() }
    }

    fn predict(&self, branch: &Instruction) -> Prediction {
        self.0.predict(branch)
    }
}

/// Putting that state back would cost each run more than such instructions are worth.
fn uses_x87_state(instruction: &Instruction) -> bool {
    use CpuidFeature::{FPU, FPU287, FPU387, MMX};
    instruction.cpuid_features().iter().any(|feature| matches!(feature, FPU | FPU287 | FPU387 | MMX))
        || (0..instruction.op_count()).any(|operand| instruction.op_register(operand).is_mm())
}

/// Before the first of a trace's stores by the stack pointer, tests all of them at once.
fn vouch_for_stores(e: &mut Emitter) {
    let Some(first) = e.stack_access().filter(|first| first.writes && !e.is_vouched_for(&first.bytes)) else { return };
    let bytes = first.bytes.clone();
    vouch(e, bytes, |access| access.writes, |e| e.call_host(STOP));
}

/// Starts with the address in `ADDRESS` and the flags put away. An update still sets its registers and flags, by
/// working on a copy.
fn drop_store(e: &mut Emitter, access: &Access) {
    let stop = e.out_of_line(|e| e.call_host(STOP));
    e.op_memory(Op::Sub, field(ALLOWANCE), 1, 4);
    e.jump_if(If::s, stop);
    e.restore_flags();
    if access.how != Use::Update || e.adds_blindly() {
        // Asking to write would take the line from the lock's holder too soon.
        return e.put(Instruction::with1(Code::Prefetcht0_m8, at(ADDRESS, 0)));
    }
    for word in (0..access.size).step_by(8) {
        e.load(VALUE, at(ADDRESS, word as i64), access.size.min(8));
        e.store(field(OPERAND + word), VALUE);
    }
    e.constant(VALUE, 0);
    e.perform(access, Place::memory(element(OPERAND, VALUE)));
}
