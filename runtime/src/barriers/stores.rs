//! Barriers that append to the write log, and that find a store there again.

use super::{FILTER, NEWEST_BLOCK, OLD_VALUE, STACK, compare_with_bounds, load_word};
use crate::host_calls::HostCall;
use crate::start;
use crate::thread::Thread;
use core::mem::offset_of;
use iced_x86::{Code, ConditionCode as If, Instruction};
use sle_dbt::asm::{Label, Op, at, element, field, indexed, sized};
use sle_dbt::{ADDRESS, Access, Context, Emitter, Place, Use, VALUE};
use sle_stm::order::Order;
use sle_stm::writes::{self, WriteLog};

const MARKS: usize = offset_of!(Thread, transaction.writes) + WriteLog::MARKS;
const FIRST_WRITE: usize = offset_of!(Thread, transaction.writes) + WriteLog::START;
const WRITE_CURSOR: usize = offset_of!(Thread, transaction.writes) + WriteLog::CURSOR;

/// A store or an update once the section is buffering: in place if private, else into the log.
pub fn store(e: &mut Emitter, access: &Access) {
    let (size, aimed) = (access.size, e.label());
    e.keep_flags();
    for bounds in [STACK, NEWEST_BLOCK] {
        compare_with_bounds(e, bounds, size);
        e.jump_if(If::b, aimed);
    }
    // An addition reads memory at the commit, out of program order, which a racing store could show.
    if e.adds_blindly() && start::options().order != Order::Strict {
        add(e, access, aimed);
    } else {
        load_and_append(e, access);
    }
    e.bind(aimed);
    e.restore_flags();
    e.perform(access, Place::memory(at(ADDRESS, 0)));
}

fn load_and_append(e: &mut Emitter, access: &Access) {
    if access.how == Use::Update && access.size <= 8 {
        let loaded = e.label();
        load_word(e, access, false, |e, _| e.store(field(OLD_VALUE), VALUE), loaded);
        e.bind(loaded);
    } else if access.how == Use::Update {
        e.call_host(HostCall::Load(access.size).number());
    }
    append(e, access, 0);
}

/// Appends an addition, which starts from the sum of those before it, unless something else has
/// been stored to its bytes.
fn add(e: &mut Emitter, access: &Access, aimed: Label) {
    let summed = e.label();
    let not_the_first = e.out_of_line(|e| {
        let ordinary = e.label();
        find_latest(e, access.size, writes::ADDITION, ordinary);
        e.jump(summed);
        e.bind(ordinary);
        load_and_append(e, access);
        e.jump(aimed);
    });
    e.low_bytes(VALUE, ADDRESS, 2);
    e.compare_zero(element(FILTER, VALUE), access.size);
    e.jump_if(If::ne, not_the_first);
    e.store_constant(field(OLD_VALUE), 0, 8);
    e.bind(summed);
    append(e, access, writes::ADDITION);
}

/// Appends an entry with these flags, and points `ADDRESS` at its data. That of an update starts as
/// the old value in the scratch area.
fn append(e: &mut Emitter, access: &Access, flags: u64) {
    let size = access.size;
    e.load(VALUE, field(WRITE_CURSOR), 8);
    e.store(at(VALUE, 0), ADDRESS);
    e.store_constant(at(VALUE, writes::SIZE as i64), size as i32 | flags as i32, 8);
    e.op_memory(Op::Add, field(WRITE_CURSOR), writes::entry_size(size) as i32, 8);
    e.low_bytes(ADDRESS, ADDRESS, 2);
    e.op(Op::Sub, VALUE, field(FIRST_WRITE));
    e.shift_right(VALUE, (writes::UNIT / 8).ilog2());
    e.load(VALUE, element(MARKS, VALUE), 8);
    e.put(Instruction::with1(Code::Not_rm64, VALUE));
    for word in (0..size).step_by(8) {
        e.store_low(element(FILTER + word, ADDRESS), VALUE, size.min(8));
    }
    let data = writes::DATA as i64 - writes::entry_size(size) as i64;
    e.load(VALUE, field(WRITE_CURSOR), 8);
    if size > 8 {
        e.lea(VALUE, at(VALUE, data));
        e.op_register(Op::Sub, ADDRESS, VALUE);
        e.op_constant(Op::And, ADDRESS, size as i32 - 1);
        e.lea(ADDRESS, indexed(VALUE, ADDRESS, 1, 0));
    } else {
        e.lea(ADDRESS, at(VALUE, data));
    }
    for word in (0..size).step_by(8).filter(|_| access.how == Use::Update) {
        e.load(VALUE, field(OLD_VALUE + word), 8);
        e.store(at(ADDRESS, word as i64), VALUE);
    }
}

/// Loads at most a word that the filter has marks for into `VALUE` and the scratch area.
pub fn load_buffered(e: &mut Emitter, size: usize, flags_matter: bool) {
    let (ask, loaded) = (e.label(), e.label());
    if flags_matter {
        e.keep_flags();
    }
    find_latest(e, size, 0, ask);
    e.op_memory(Op::Sub, field(Context::BUDGET), 1, 4);
    e.jump_if(If::ns, loaded);
    e.bind(ask);
    e.call_host(HostCall::Load(size).number());
    e.bind(loaded);
    if flags_matter {
        e.restore_flags();
    }
}

/// Loads into `VALUE` and the scratch area the data of the latest store to the marked bytes at
/// `ADDRESS`, if it was to just these bytes and its entry has these flags.
fn find_latest(e: &mut Emitter, size: usize, flags: u64, otherwise: Label) {
    e.lea(VALUE, at(ADDRESS, writes::WIDEST as i64));
    e.low_bytes(VALUE, VALUE, 2);
    e.op_constant(Op::Cmp, VALUE, 2 * writes::WIDEST as i32);
    e.jump_if(If::b, otherwise);
    e.load(VALUE, element(FILTER - writes::WIDEST, VALUE), size);
    if size > 1 {
        // Only a word whose bytes are all alike survives a rotation.
        let rotate = [Code::Rol_rm16_imm8, Code::Rol_rm32_imm8, Code::Rol_rm64_imm8][size.ilog2() as usize - 1];
        e.store(field(OLD_VALUE), VALUE);
        e.put(Instruction::with2(rotate, sized(VALUE, size), 8));
        e.op(Op::Cmp, VALUE, field(OLD_VALUE));
        e.jump_if(If::ne, otherwise);
        e.low_bytes(VALUE, VALUE, 1);
    }
    e.op_constant(Op::Cmp, VALUE, writes::ASK.into());
    e.jump_if(If::e, otherwise);
    e.put(Instruction::with2(Code::Shl_rm64_imm8, VALUE, writes::UNIT.ilog2()));
    e.op(Op::Add, VALUE, field(FIRST_WRITE));
    let entry = |offset: usize| at(VALUE, offset as i64 - writes::UNIT as i64);
    e.op(Op::Cmp, ADDRESS, entry(0));
    e.jump_if(If::ne, otherwise);
    e.op_memory(Op::Cmp, entry(writes::SIZE), size as i32 | flags as i32, 8);
    e.jump_if(If::ne, otherwise);
    e.load(VALUE, entry(writes::DATA), size);
    e.store(field(OLD_VALUE), VALUE);
}
