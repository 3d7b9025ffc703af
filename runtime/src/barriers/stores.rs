//! Barriers for stores and updates once the section is buffering. The instruction runs on the scratch area, and a
//! routine takes what it wrote from there.

use super::loads::mark_site;
use super::routines::Routine;
use super::{OPERAND, STORE_ADDRESS, WORD, perform_on_stage, through_host};
use crate::start;
use sle_dbt::asm::field;
use sle_dbt::{ADDRESS, Access, Emitter, Place, Use};
use sle_stm::order::Order;

pub fn store(e: &mut Emitter, access: &Access) {
    let size = access.size;
    let routine = match access.how {
        Use::Update if size > 8 => return through_host(e, access),
        // An addition reads memory at the commit, out of program order, which a racing store could show.
        Use::Update if e.adds_blindly() && start::options().order != Order::Strict => {
            e.store_constant(field(WORD), 0, 8);
            Routine::Add
        }
        Use::Update => return update(e, access),
        _ => Routine::Store,
    };
    // Neither a store nor an addition changes a register, so the address is the same afterwards.
    if size > 8 {
        e.address(access);
        perform_on_stage(e, access, OPERAND);
    } else {
        e.perform(access, Place::memory(field(WORD)));
    }
    e.address(access);
    e.with_flags_of_outcome(|e| routine.call(e, size));
}

fn update(e: &mut Emitter, access: &Access) {
    e.address(access);
    e.store(field(STORE_ADDRESS), ADDRESS);
    mark_site(e);
    Routine::LoadToUpdate.call(e, access.size);
    e.perform(access, Place::memory(field(WORD)));
    e.load(ADDRESS, field(STORE_ADDRESS), 8);
    e.with_flags_of_outcome(|e| Routine::Store.call(e, access.size));
}
