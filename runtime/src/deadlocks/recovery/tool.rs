//! The tool that buffers stores. The locks are really held, so loads need no log: one goes to memory unless
//! the write filter has a mark for it. Elision's barriers do the rest. The frontend asks for the strict
//! order, under which they never leave an addition for the commit to settle.

use super::twins;
use crate::barriers::{Barriers, CLEAN};
use crate::thread::Thread;
use core::mem::offset_of;
use iced_x86::{ConditionCode as If, Mnemonic};
use sle_dbt::asm::element;
use sle_dbt::{ADDRESS, Access, Emitter, Hazard, StringOp, Tool, Use, VALUE};
use sle_stm::writes::WriteLog;

const FILTER: usize = offset_of!(Thread, transaction.writes) + WriteLog::FILTER;

pub struct Buffering;

impl Tool for Buffering {
    fn exact_faults(&self) -> bool {
        false
    }

    /// A clock can be read again after a rollback.
    fn refuses(&self, hazard: Hazard) -> bool {
        !matches!(hazard, Hazard::Clock | Hazard::Fence)
    }

    fn instruction(&self, e: &mut Emitter) {
        // Reading the clock takes an `lfence`, which says nothing about stores.
        if e.side_effect() == Some(Hazard::Fence) && e.instruction().mnemonic() != Mnemonic::Lfence {
            e.fail();
        }
        Barriers.instruction(e);
    }

    fn access(&self, e: &mut Emitter, access: &Access) {
        match (access.how, e.variant()) {
            (Use::Read, CLEAN) => e.perform_in_place(access),
            (Use::Read, _) => load(e, access),
            (_, variant) => {
                if variant != CLEAN {
                    twins::emit(e, access);
                }
                Barriers.access(e, access);
            }
        }
    }

    fn string(&self, e: &mut Emitter, op: StringOp) {
        Barriers.string(e, op);
    }

    fn scattered(&self, e: &mut Emitter, element: &Access) {
        Barriers.scattered(e, element);
    }

    fn stack_replaced(&self, e: &mut Emitter) {
        Barriers.stack_replaced(e);
    }
}

fn load(e: &mut Emitter, access: &Access) {
    let done = e.label();
    let maybe_buffered = e.out_of_line(|e| {
        e.restore_flags();
        Barriers.access(e, access);
        e.jump(done);
    });
    e.address(access);
    e.keep_flags();
    e.low_bytes(VALUE, ADDRESS, 2);
    for word in (0..access.size).step_by(8) {
        e.compare_zero(element(FILTER + word, VALUE), access.size.next_power_of_two().min(8));
        e.jump_if(If::ne, maybe_buffered);
    }
    e.restore_flags();
    e.perform_in_place(access);
    e.bind(done);
}
