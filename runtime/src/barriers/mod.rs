//! The tool that makes translated code speculative: inline barriers around every memory access.
//!
//! Code comes in four variants. A section starts in [`CLEAN`], where nothing is buffered and so a
//! load is only logged. Its first shared store moves it to [`DIRTY`], where loads also consult the
//! write filter. Sections that work densely on a few pages run in [`PAGED`], and their loops in [`MERGED`].
//!
//! The translator's `CURSOR` register is the read log's cursor. Neither log is checked for room:
//! each ends at a guard page.

mod copies;
mod specialised;
mod stores;
mod vectors;

pub use specialised::Specialised;
pub use vectors::vector_moves;

use crate::guarded::AppMemory;
use crate::host_calls::HostCall;
use crate::thread::Thread;
use crate::{hooks, start, sys};
use core::mem::offset_of;
use iced_x86::{Code, ConditionCode as If, MemoryOperand, Register};
use sle_dbt::asm::{Label, Op, at, element, field, indexed};
use sle_dbt::{ADDRESS, Access, CURSOR, Company, Emitter, Hazard, Place, StringKind, StringOp, Tool, Use, VALUE};
use sle_stm::memory::Memory;
use sle_stm::order::Order;
use sle_stm::private::{AccessBounds, Private};
use sle_stm::reads;
use sle_stm::writes::WriteLog;

pub const CLEAN: u8 = 0;
pub const DIRTY: u8 = 1;
pub const PAGED: u8 = 2;
pub const MERGED: u8 = 3;

const STACK: usize = offset_of!(Thread, transaction.private) + Private::STACK;
const NEWEST_BLOCK: usize = offset_of!(Thread, transaction.private) + Private::NEWEST;
const FILTER: usize = offset_of!(Thread, transaction.writes) + WriteLog::FILTER;
const LOADED: usize = offset_of!(Thread, scratch.loaded);
const OLD_VALUE: usize = offset_of!(Thread, scratch.old_value);
const OVER: usize = offset_of!(Thread, scratch.over);
const STORE_ADDRESS: usize = offset_of!(Thread, scratch.store_address);
/// Words of the thread control block that never change. The ABI fixes a pointer to the block itself and the
/// stack protector's canary.
const FIXED_THREAD_WORDS: [i64; 2] = [0, 0x28];
/// glibc adds a second such pointer, and its pointer guard.
const GLIBC_THREAD_WORDS: [i64; 2] = [0x10, 0x30];

pub struct Barriers;

impl Tool for Barriers {
    fn exact_faults(&self) -> bool {
        false
    }

    fn refuses(&self, _: Hazard) -> bool {
        true
    }

    fn instruction(&self, e: &mut Emitter) {
        vectors::watch_spare_register(e.instruction());
        if start::options().inject_percent > 0 {
            e.keep_flags();
            e.op_memory(Op::Sub, field(offset_of!(Thread, scratch.countdown)), 1, 4);
            let inject = e.out_of_line(|e| e.call_host(HostCall::Inject.number()));
            e.jump_if(If::s, inject);
            e.restore_flags();
        }
    }

    fn access(&self, e: &mut Emitter, access: &Access) {
        let constant = access.fixed_address().is_some_and(|address| e.program().is_constant(address, access.size))
            || access.thread_offset().is_some_and(|offset| access.size <= 8 && is_fixed_thread_word(offset));
        if access.how == Use::Read && constant {
            return e.perform_in_place(access);
        }
        if let (MERGED, Company::Follows(leader)) = (e.variant(), e.company()) {
            return copies::follow(e, access, leader);
        }
        let done = e.label();
        let inline = access.size.is_power_of_two() && access.how != Use::PartialWrite;
        if !inline && access.how != Use::Read && restarts_for_host_store(e) {
            return;
        }
        if let Some(base) = bare_register(access).filter(|_| e.variant() == CLEAN && !e.is_indirect_branch()) {
            e.bounds_progress();
            mark_site(e);
            e.store(at(CURSOR, 0), base);
            return load_and_log(e, access, &|e, memory| e.perform(access, Place::loaded(memory)));
        }
        e.address(access);
        if !inline {
            through_host(e, access);
        } else if access.is_on_stack() && (access.how != Use::Read || !e.flags_are_live()) {
            on_stack(e, access, done);
        } else {
            shared(e, access, done);
        }
        e.bind(done);
    }

    fn string(&self, e: &mut Emitter, op: StringOp) {
        if !(matches!(op.kind, StringKind::Move | StringKind::Store) && restarts_for_host_store(e)) {
            e.call_host(HostCall::String(op).number());
        }
    }

    fn scattered(&self, e: &mut Emitter, element: &Access) {
        if !(element.how != Use::Read && restarts_for_host_store(e)) {
            crate::gathers::emit(e, element);
        }
    }

    fn next_variant(&self, variant: u8, in_company: bool) -> u8 {
        match variant {
            PAGED | MERGED if in_company => MERGED,
            MERGED => PAGED,
            _ => variant,
        }
    }

    fn stack_replaced(&self, e: &mut Emitter) {
        e.store(field(offset_of!(Thread, scratch.replaced_stack)), Register::RSP);
    }
}

/// Leaves a variant that cannot go on after the host has made a store, and says whether this was one.
fn restarts_for_host_store(e: &mut Emitter) -> bool {
    match e.variant() {
        CLEAN => e.restart_in(DIRTY),
        MERGED => e.restart_in(PAGED),
        _ => return false,
    }
    true
}

fn is_fixed_thread_word(offset: i64) -> bool {
    let is_glibc_block = || {
        let block = sys::segment_bases().0;
        hooks::has_glibc() && AppMemory.load(block + GLIBC_THREAD_WORDS[0] as usize, 8) == block as u64
    };
    FIXED_THREAD_WORDS.contains(&offset) || (GLIBC_THREAD_WORDS.contains(&offset) && is_glibc_block())
}

/// The register that holds the whole address of a load of a word, which is then its entry's header.
fn bare_register(access: &Access) -> Option<Register> {
    let operand = access.original().filter(|_| access.how == Use::Read && access.size == 8 && !access.is_on_stack())?;
    let bare = operand.base.is_gpr64()
        && operand.index == Register::None
        && operand.displacement == 0
        && operand.segment_prefix == Register::None;
    bare.then_some(operand.base)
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

// Each function below starts with the address in `ADDRESS` and the application's flags, makes the
// access, and then falls through or jumps to `done`.

/// Compares so that "below" means that the access lies within the `AccessBounds` at `bounds`.
fn compare_with_bounds(e: &mut Emitter, bounds: usize, size: usize) {
    e.mov(VALUE, ADDRESS);
    e.op(Op::Sub, VALUE, field(bounds + AccessBounds::START));
    e.op(Op::Cmp, VALUE, field(bounds + AccessBounds::limit(size)));
}

fn at_its_address(access: &Access) -> MemoryOperand {
    access.original().unwrap_or(at(ADDRESS, 0))
}

/// An access that is probably to the section's own frames.
fn on_stack(e: &mut Emitter, access: &Access, done: Label) {
    let check = e.label();
    e.keep_flags();
    e.bind(check);
    e.op(Op::Sub, ADDRESS, field(STACK + AccessBounds::START));
    e.op(Op::Cmp, ADDRESS, field(STACK + AccessBounds::limit(access.size)));
    let elsewhere = e.out_of_line(|e| {
        e.op(Op::Add, ADDRESS, field(STACK + AccessBounds::START));
        if access.how != Use::Read {
            let above = e.label();
            e.op(Op::Cmp, ADDRESS, field(STACK + AccessBounds::START));
            e.jump_if(If::ae, above);
            e.call_host(HostCall::GrowStack.number());
            e.jump(check);
            e.bind(above);
        }
        e.restore_flags();
        match (e.variant(), access.how) {
            (CLEAN, Use::Write | Use::Update) => e.restart_in(DIRTY),
            _ => {
                shared(e, access, done);
                e.jump(done);
            }
        }
    });
    e.jump_if(If::ae, elsewhere);
    e.restore_flags();
    e.perform_in_place(access);
}

fn shared(e: &mut Emitter, access: &Access, done: Label) {
    if e.variant() >= PAGED { copies::access(e, access, done) } else { through_logs(e, access, done) }
}

fn through_logs(e: &mut Emitter, access: &Access, done: Label) {
    if access.how == Use::Read {
        // It either grows the read log or charges the budget.
        e.bounds_progress();
    }
    match access.how {
        Use::Read if access.size <= 8 => {
            let place = |e: &mut Emitter, memory: MemoryOperand| e.perform(access, Place::loaded(memory));
            load_word(e, access, e.flags_are_live(), place, done);
        }
        Use::Read => vectors::load(e, access, done),
        _ if e.variant() == CLEAN => {
            e.keep_flags();
            compare_with_bounds(e, STACK, access.size);
            let first_shared_store = e.out_of_line(|e| {
                e.restore_flags();
                e.restart_in(DIRTY);
            });
            e.jump_if(If::ae, first_shared_store);
            e.restore_flags();
            e.perform(access, Place::memory(at_its_address(access)));
        }
        _ => stores::store(e, access),
    }
}

/// In strict order, notes which instruction makes the next load, for the report of races.
fn mark_site(e: &mut Emitter) {
    if start::options().order == Order::Strict {
        let pc = e.pc().0;
        e.constant(VALUE, pc);
        e.store(at(CURSOR, reads::VALUE as i64), VALUE);
        e.store_constant(at(CURSOR, reads::TAG as i64), reads::SITE_TAG.into(), 1);
        e.lea(CURSOR, at(CURSOR, reads::entry_size(8) as i64));
    }
}

/// Writes the header of a read-log entry, with one store. Clobbers `VALUE`.
fn begin_entry(e: &mut Emitter, access: &Access) {
    let size = access.size;
    if size == 8 && !e.is_indirect_branch() {
        return e.store(at(CURSOR, 0), ADDRESS);
    }
    e.constant(VALUE, (size as u64) << (8 * reads::TAG));
    e.lea(VALUE, indexed(VALUE, ADDRESS, 1, 0));
    e.store(at(CURSOR, 0), VALUE);
}

fn end_entry(e: &mut Emitter, size: usize) {
    e.lea(CURSOR, at(CURSOR, reads::entry_size(size) as i64));
}

/// Loads at most a word into `VALUE`, and emits `then` with a copy of it in memory.
fn load_word(
    e: &mut Emitter,
    access: &Access,
    flags_matter: bool,
    then: impl Fn(&mut Emitter, MemoryOperand),
    done: Label,
) {
    let size = access.size;
    mark_site(e);
    if e.variant() != CLEAN {
        let maybe_buffered = e.out_of_line(|e| {
            stores::load_buffered(e, size, flags_matter);
            then(e, field(OLD_VALUE));
            e.jump(done);
        });
        e.low_bytes(VALUE, ADDRESS, 2);
        if flags_matter {
            e.load(VALUE, element(FILTER, VALUE), size);
            e.swap(VALUE, Register::RCX);
            e.skip_if(Code::Jrcxz_rel8_64, |asm| {
                asm.mov(Register::RCX, VALUE);
                asm.jump(maybe_buffered);
            });
            e.mov(Register::RCX, VALUE);
        } else {
            e.compare_zero(element(FILTER, VALUE), size);
            e.jump_if(If::ne, maybe_buffered);
        }
    }
    begin_entry(e, access);
    load_and_log(e, access, &then);
}

/// Finishes an entry that has its header. A plain load goes straight to its register, and needs no `then`.
fn load_and_log(e: &mut Emitter, access: &Access, then: &dyn Fn(&mut Emitter, MemoryOperand)) {
    let register = plain_destination(access).unwrap_or(VALUE);
    e.load(register, at_its_address(access), access.size);
    e.store(at(CURSOR, reads::VALUE as i64), register);
    end_entry(e, access.size);
    if register == VALUE {
        then(e, at(CURSOR, -8));
    }
}

/// Makes the access on the copy in the scratch area, which is misaligned just as the original is.
fn perform_on_stage(e: &mut Emitter, access: &Access, stage: usize) {
    e.low_bytes(VALUE, ADDRESS, 1);
    e.perform(access, Place::memory(element(stage, VALUE)));
}

/// An access of any size or shape, made on the scratch area while the host does the rest.
fn through_host(e: &mut Emitter, access: &Access) {
    let (size, masked) = (access.size, access.how == Use::PartialWrite);
    match access.how {
        Use::Read => {
            e.call_host(HostCall::Load(size).number());
            perform_on_stage(e, access, LOADED);
        }
        Use::Write | Use::PartialWrite | Use::Update => {
            if access.how == Use::Update {
                e.call_host(HostCall::LoadForUpdate(size).number());
            }
            e.store(field(STORE_ADDRESS), ADDRESS);
            for stage in 0..=usize::from(masked) {
                perform_on_stage(e, access, OVER + stage * size_of::<crate::thread::Stage>());
                e.load(ADDRESS, field(STORE_ADDRESS), 8);
            }
            e.call_host(HostCall::Store { size, masked }.number());
        }
    }
}
