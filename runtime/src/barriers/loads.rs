//! Barriers for loads of at most a word, and the read log's entries.

use super::routines::Routine;
use super::{MARKS, Variant, WORD, at_its_address};
use crate::start;
use iced_x86::{Code, ConditionCode as If, Register};
use sle_dbt::asm::{Label, at, element, field, indexed};
use sle_dbt::{ADDRESS, Access, CURSOR, Emitter, Place, VALUE};
use sle_stm::order::Order;
use sle_stm::reads;

/// Logs the load and makes it, unless the write filter sends it to the mirror.
pub fn load(e: &mut Emitter, access: &Access) {
    let (variant, done) = (Variant::of(e), e.label());
    let address = address_in_register(e, access);
    if variant.logs_loads() {
        // It either grows the read log or charges the budget.
        e.bounds_progress();
        mark_site(e);
    }
    if !variant.is_clean() {
        let maybe_buffered = e.out_of_line(|e| {
            e.mov(ADDRESS, address);
            Routine::Load.call(e, access.size);
            e.perform(access, Place::loaded(field(WORD)));
            e.jump(done);
        });
        test_filter(e, address, access.size, maybe_buffered);
    }
    if variant.logs_loads() {
        begin_entry(e, access, address);
        // A plain load goes straight to its register.
        let register = plain_destination(access).unwrap_or(VALUE);
        e.load(register, at_its_address(access), access.size);
        e.store(at(CURSOR, reads::VALUE as i64), register);
        end_entry(e, access.size);
        if register == VALUE {
            e.perform(access, Place::loaded(at(CURSOR, -8)));
        }
    } else {
        e.perform(access, Place::memory(at_its_address(access)));
    }
    e.bind(done);
}

/// A register with the whole address: the application's own if it has one, and else `ADDRESS`.
pub fn address_in_register(e: &mut Emitter, access: &Access) -> Register {
    if let Some(operand) = access.original()
        && operand.base.is_gpr64()
        && operand.index == Register::None
        && operand.displacement == 0
        && operand.segment_prefix == Register::None
    {
        return operand.base;
    }
    e.address(access);
    ADDRESS
}

/// Jumps to `marked` if the filter has a mark for any of the bytes. The flags stay as they are if they are live.
fn test_filter(e: &mut Emitter, address: Register, size: usize, marked: Label) {
    e.low_bytes(VALUE, address, 2);
    if e.flags_are_live() {
        e.load(VALUE, element(MARKS, VALUE), size);
        e.swap(VALUE, Register::RCX);
        e.skip_if(Code::Jrcxz_rel8_64, |asm| {
            asm.mov(Register::RCX, VALUE);
            asm.jump(marked);
        });
        e.mov(Register::RCX, VALUE);
    } else {
        e.compare_zero(element(MARKS, VALUE), size);
        e.jump_if(If::ne, marked);
    }
}

/// The register that the access fills with what it loads, zero-extended, if it does nothing else.
fn plain_destination(access: &Access) -> Option<Register> {
    let instruction = access.instruction()?;
    let plain = matches!(
        instruction.code(),
        Code::Mov_r64_rm64 | Code::Mov_r32_rm32 | Code::Movzx_r32_rm8 | Code::Movzx_r32_rm16
    );
    let register = instruction.op0_register().full_register();
    (plain && ![ADDRESS, VALUE, CURSOR, Register::RSP].contains(&register)).then_some(register)
}

/// In strict order, notes which instruction makes the next load, for the report of races. Clobbers `VALUE`.
pub fn mark_site(e: &mut Emitter) {
    if start::options().order == Order::Strict && Variant::of(e).logs_loads() {
        let pc = e.pc().0;
        e.constant(VALUE, pc);
        e.store(at(CURSOR, reads::VALUE as i64), VALUE);
        e.store_constant(at(CURSOR, reads::TAG as i64), reads::SITE_TAG.into(), 1);
        e.lea(CURSOR, at(CURSOR, reads::entry_size(8) as i64));
    }
}

/// Writes the header of a read-log entry, with one store. Clobbers `VALUE`.
pub fn begin_entry(e: &mut Emitter, access: &Access, address: Register) {
    let size = access.size;
    if size == 8 && !e.is_indirect_branch() {
        return e.store(at(CURSOR, 0), address);
    }
    e.constant(VALUE, (size as u64) << (8 * reads::TAG));
    e.lea(VALUE, indexed(address, VALUE, 1, 0));
    e.store(at(CURSOR, 0), VALUE);
}

pub fn end_entry(e: &mut Emitter, size: usize) {
    e.lea(CURSOR, at(CURSOR, reads::entry_size(size) as i64));
}
