//! Barriers for accesses that are probably to pages with copies.
//!
//! In [`Variant::Paged`] code each access tests whether its instruction's site still reaches it. A loop whose accesses have
//! neighbours goes on in [`Variant::Merged`] code, where the first of them tests for all. Nothing there calls the host
//! in a way that could change a site: whatever misses starts again in paged code.

use super::{Variant, through_host, through_logs};
use crate::host_calls::HostCall;
use crate::thread::Thread;
use core::mem::offset_of;
use iced_x86::{ConditionCode as If, MemoryOperand};
use sle_dbt::asm::{Label, Op, at, element, field, indexed};
use sle_dbt::{ADDRESS, Access, AppAddr, Company, Emitter, Place, Use, VALUE};
use sle_stm::memory::PAGE;
use sle_stm::pages::{MAP_BYTES, Pages, SPARSE_MISSES, Site, WIDEST_TEST};
use sle_stm::transaction::Route;

const PAGES: usize = offset_of!(Thread, transaction.pages);
const _: () = assert!(Company::WIDEST <= WIDEST_TEST);

fn site_index(pc: AppAddr, access: &Access) -> usize {
    Site::index(pc.0, access.how != Use::Read)
}

/// Where in the thread's state the site is through which the instruction at `pc` makes `access`.
fn site_of(pc: AppAddr, access: &Access) -> usize {
    PAGES + Pages::site(site_index(pc, access))
}

/// Makes the access on a copy if its site reaches one.
pub fn access(e: &mut Emitter, access: &Access) {
    let (is_merged, done) = (Variant::of(e) == Variant::Merged, e.label());
    e.address(access);
    let (below, span) = match e.company() {
        Company::Leads { below, span } if is_merged => (below as i64, span),
        _ => (0, access.size),
    };
    let site = site_of(e.pc(), access);
    if below != 0 {
        e.lea(ADDRESS, at(ADDRESS, -below));
    }
    e.keep_flags();
    let check = e.mark();
    e.op(Op::Sub, ADDRESS, field(site + Site::START));
    e.op(Op::Cmp, ADDRESS, field(site + Site::limit(span)));
    let missed = e.out_of_line(|e| {
        if is_merged {
            e.restore_flags();
            e.restart_in(Variant::Paged as u8);
        } else {
            e.op(Op::Add, ADDRESS, field(site + Site::START));
            reroute(e, access, check, done);
        }
    });
    e.jump_if(If::ae, missed);
    e.op(Op::Add, ADDRESS, field(site + Site::COPY));
    e.restore_flags();
    perform_on_copy(e, access, at(ADDRESS, below));
    e.bind(done);
}

/// Makes an access of merged code that the test of the instruction at `leader` has covered.
pub fn follow(e: &mut Emitter, access: &Access, leader: AppAddr) {
    let (operand, shift) = (e.rebase(access), field(site_of(leader, access) + Site::SHIFT));
    if e.flags_are_live() {
        e.load(VALUE, shift, 8);
        e.lea(ADDRESS, indexed(ADDRESS, VALUE, 1, 0));
    } else {
        e.op(Op::Add, ADDRESS, shift);
    }
    perform_on_copy(e, access, operand);
}

/// Makes the access at `operand`, and marks the bytes that it writes.
fn perform_on_copy(e: &mut Emitter, access: &Access, operand: MemoryOperand) {
    for word in (0..access.size as i64).step_by(8).filter(|_| access.how != Use::Read) {
        let displacement = operand.displacement + word + Pages::WRITTEN;
        e.store_constant(indexed(operand.base, operand.index, operand.scale, displacement), -1, access.size.min(8));
    }
    e.perform(access, Place::memory(operand));
}

/// An access that its site does not reach, with the flags put away. It is logged if the site is sparse and its
/// pages have no copies. Otherwise the host decides, and may send it back to `check`.
fn reroute(e: &mut Emitter, access: &Access, check: Label, done: Label) {
    let (size, ask, logs) = (access.size, e.label(), e.label());
    let (site, index) = (site_of(e.pc(), access), site_index(e.pc(), access));
    e.op_memory(Op::Cmp, field(site + Site::MISSES), SPARSE_MISSES as i32, 4);
    e.jump_if(If::b, ask);
    for byte in [0, size as i64 - 1] {
        e.lea(VALUE, at(ADDRESS, byte));
        e.shift_right(VALUE, PAGE.ilog2());
        e.op_constant(Op::And, VALUE, MAP_BYTES as i32 - 1);
        e.compare_zero(element(PAGES + Pages::MAP, VALUE), 1);
        e.jump_if(If::ne, ask);
    }
    e.bind(logs);
    e.restore_flags();
    through_logs(e, access);
    e.jump(done);
    e.bind(ask);
    e.call_host(HostCall::Route { size, writes: access.how != Use::Read, site: index }.number());
    e.op_constant(Op::Cmp, VALUE, Route::Logs as i32);
    e.jump_if(If::b, check);
    e.jump_if(If::e, logs);
    e.restore_flags();
    through_host(e, access);
    e.jump(done);
}
