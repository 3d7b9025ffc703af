//! Barriers for accesses that are probably to memory that needs no log: the section's own frames, its newest block,
//! and modules' constants. Each tests that it is so, and otherwise takes the ordinary barrier.

use super::forecast::{Forecast, Home};
use super::{Variant, at_its_address, restarts_for_store, shared};
use crate::host_calls::HostCall;
use crate::thread::Thread;
use core::mem::offset_of;
use core::ops::Range;
use iced_x86::{ConditionCode as If, Register};
use sle_dbt::asm::{Label, Op, at, field};
use sle_dbt::{ADDRESS, Access, Emitter, Place, StackAccess, Use, VALUE};
use sle_stm::private::{AccessBounds, Private};
use sle_stm::writes::WIDEST;

pub const STACK: usize = offset_of!(Thread, transaction.private) + Private::STACK;
pub const NEWEST_BLOCK: usize = offset_of!(Thread, transaction.private) + Private::NEWEST;
const STACK_END: usize = offset_of!(Thread, transaction.private) + Private::STACK_END;

/// Compares so that "below" means that `size` bytes at `ADDRESS` lie within the `AccessBounds` at `bounds`.
pub fn compare_with_bounds(e: &mut Emitter, bounds: usize, size: usize) {
    e.mov(VALUE, ADDRESS);
    e.op(Op::Sub, VALUE, field(bounds + AccessBounds::START));
    e.op(Op::Cmp, VALUE, field(bounds + AccessBounds::limit(size)));
}

/// Jumps to `outside` unless `bytes`, counted from the stack pointer, lie in the private stack. Clobbers the flags.
fn test_stack(e: &mut Emitter, bytes: &Range<i64>, outside: Label) {
    let span = (bytes.end - bytes.start) as usize;
    if span <= WIDEST {
        // There is room to spare below the stack pointer, and often none above.
        let span = span.next_power_of_two();
        e.lea(VALUE, at(Register::RSP, bytes.end - span as i64));
        e.op(Op::Sub, VALUE, field(STACK + AccessBounds::START));
        e.op(Op::Cmp, VALUE, field(STACK + AccessBounds::limit(span)));
        e.jump_if(If::ae, outside);
        return;
    }
    e.lea(VALUE, at(Register::RSP, bytes.start));
    e.op(Op::Cmp, VALUE, field(STACK + AccessBounds::START));
    e.jump_if(If::b, outside);
    e.op(Op::Cmp, VALUE, field(STACK_END));
    e.jump_if(If::a, outside);
    e.lea(VALUE, at(Register::RSP, bytes.end));
    e.op(Op::Cmp, VALUE, field(STACK_END));
    e.jump_if(If::a, outside);
}

/// Before the first of a trace's accesses to the section's own frames, tests all of them at once.
pub fn vouch_for_frames(e: &mut Emitter, forecast: &Forecast) {
    let variant = Variant::of(e);
    let Some(first) = e.stack_access().cloned() else { return };
    if Variant::is_careful(e) || variant == Variant::Merged || e.is_vouched_for(&first.bytes) {
        return;
    }
    let needs_test = |writes: bool| writes || variant != Variant::UnloggedClean;
    if !needs_test(first.writes) || forecast.is_own_frame(&first.bytes) != Some(true) {
        return;
    }
    let is_included =
        |access: &StackAccess| needs_test(access.writes) && forecast.is_own_frame(&access.bytes) == Some(true);
    vouch(e, first.bytes, is_included, |e| {
        e.restore_flags();
        e.restart_in(variant.careful());
    });
}

/// Tests at once that `bytes`, and the later stack accesses that are included, lie in the private stack. If not, goes to
/// `otherwise`, which starts with the flags put away and must not fall through.
pub fn vouch(
    e: &mut Emitter,
    mut bytes: Range<i64>,
    is_included: impl Fn(&StackAccess) -> bool,
    otherwise: impl FnOnce(&mut Emitter),
) {
    for access in e.stack_accesses_ahead().into_iter().filter(is_included) {
        bytes = bytes.start.min(access.bytes.start)..bytes.end.max(access.bytes.end);
    }
    e.keep_flags();
    let outside = e.out_of_line(otherwise);
    test_stack(e, &bytes, outside);
    e.restore_flags();
    e.vouch_for_stack(bytes);
}

/// Makes an access of a size that is a power of two, in the way that suits where it seems bound for.
pub fn access(e: &mut Emitter, access: &Access, forecast: &Forecast) {
    if let Some(bytes) = access.stack_bytes() {
        let is_callers_frame = !Variant::is_careful(e) && forecast.is_own_frame(&bytes) == Some(false);
        return match access.how {
            Use::Read if e.flags_are_live() || !Variant::of(e).logs_loads() => shared(e, access),
            Use::Read if is_callers_frame => load_from_callers_frame(e, access),
            _ if is_callers_frame => shared(e, access),
            _ => on_stack(e, access),
        };
    }
    // Without a log, a load gains nothing from being private.
    let can_gain = access.how != Use::Read || (Variant::of(e).logs_loads() && !e.flags_are_live());
    let home = if can_gain && Variant::of(e) != Variant::Merged { forecast.home_of(access) } else { None };
    match home {
        Some(Home::Private(bounds)) => in_place_if_within(e, access, bounds, |e| shared(e, access)),
        Some(Home::Constant(constants)) => load_constant(e, access, constants),
        None => shared(e, access),
    }
}

/// Makes the access in place if it lies within the `AccessBounds` at `bounds`, and else runs the barrier `otherwise`.
pub fn in_place_if_within(e: &mut Emitter, access: &Access, bounds: usize, otherwise: impl FnOnce(&mut Emitter)) {
    e.address(access);
    e.keep_flags();
    compare_with_bounds(e, bounds, access.size);
    in_place_if_below(e, access, otherwise);
}

fn in_place_if_below(e: &mut Emitter, access: &Access, otherwise: impl FnOnce(&mut Emitter)) {
    let done = e.label();
    let elsewhere = e.out_of_line(|e| {
        e.restore_flags();
        otherwise(e);
        e.jump(done);
    });
    e.jump_if(If::ae, elsewhere);
    e.restore_flags();
    e.perform(access, Place::memory(at_its_address(access)));
    e.bind(done);
}

/// The flags are dead.
fn load_constant(e: &mut Emitter, access: &Access, constants: Range<usize>) {
    e.address(access);
    e.constant(VALUE, constants.start.wrapping_neg() as u64);
    e.op_register(Op::Add, VALUE, ADDRESS);
    e.op_constant(Op::Cmp, VALUE, (constants.len() + 1 - access.size) as i32);
    in_place_if_below(e, access, |e| shared(e, access));
}

/// The same code may run deeper in the stack, where it must not fill the log. The flags are dead.
fn load_from_callers_frame(e: &mut Emitter, access: &Access) {
    let done = e.label();
    let own_frame = e.out_of_line(|e| {
        e.perform_in_place(access);
        e.jump(done);
    });
    e.address(access);
    e.op(Op::Sub, ADDRESS, field(STACK + AccessBounds::START));
    e.op(Op::Cmp, ADDRESS, field(STACK + AccessBounds::limit(access.size)));
    e.jump_if(If::b, own_frame);
    // This path may be left out, so it does not bound a loop.
    e.unbounded(|e| shared(e, access));
    e.bind(done);
}

/// An access that is probably to the section's own frames. A store below them makes the private stack grow.
fn on_stack(e: &mut Emitter, access: &Access) {
    let done = e.label();
    e.address(access);
    e.keep_flags();
    let check = e.mark();
    e.op(Op::Sub, ADDRESS, field(STACK + AccessBounds::START));
    e.op(Op::Cmp, ADDRESS, field(STACK + AccessBounds::limit(access.size)));
    let elsewhere = e.out_of_line(|e| {
        if access.how != Use::Read {
            let above = e.label();
            e.op(Op::Add, ADDRESS, field(STACK + AccessBounds::START));
            e.op(Op::Cmp, ADDRESS, field(STACK + AccessBounds::START));
            e.jump_if(If::ae, above);
            e.call_host(HostCall::GrowStack.number());
            e.jump(check);
            e.bind(above);
        }
        e.restore_flags();
        if access.how == Use::Read || !Variant::of(e).is_clean() || !restarts_for_store(e) {
            shared(e, access);
            e.jump(done);
        }
    });
    e.jump_if(If::ae, elsewhere);
    e.restore_flags();
    e.perform_in_place(access);
    e.bind(done);
}
