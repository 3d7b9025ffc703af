//! The tool that makes translated code speculative: inline barriers around every memory access.
//!
//! Code comes in three variants. A section starts in [`CLEAN`], where nothing is buffered and so a
//! load is only logged. Its first shared store moves it to [`DIRTY`], where loads also consult the
//! write filter. Sections that work densely on a few pages run in [`PAGED`].
//!
//! The translator's `CURSOR` register is the read log's cursor. Neither log is checked for room:
//! each ends at a guard page.

use crate::host_calls::HostCall;
use crate::start;
use crate::thread::Thread;
use core::mem::offset_of;
use core::sync::atomic::{AtomicBool, Ordering};
use iced_x86::{Code, ConditionCode as If, EncodingKind, Instruction, MemoryOperand, Mnemonic, OpKind, Register};
use sle_dbt::asm::{Label, Op, at, element, field, indexed, sized};
use sle_dbt::{ADDRESS, Access, CURSOR, Context, Emitter, Hazard, Place, StringKind, StringOp, Tool, Use, VALUE};
use sle_stm::memory::PAGE;
use sle_stm::order::Order;
use sle_stm::pages::{MAP_BYTES, Pages, SPARSE_MISSES, Site};
use sle_stm::private::{Bounds, Private};
use sle_stm::transaction::Route;
use sle_stm::writes::WriteLog;
use sle_stm::{reads, writes};

pub const CLEAN: u8 = 0;
pub const DIRTY: u8 = 1;
pub const PAGED: u8 = 2;

const STACK: usize = offset_of!(Thread, transaction.private) + Private::STACK;
const NEWEST_BLOCK: usize = offset_of!(Thread, transaction.private) + Private::NEWEST;
const WRITE_CURSOR: usize = offset_of!(Thread, transaction.writes) + WriteLog::CURSOR;
const FIRST_WRITE: usize = offset_of!(Thread, transaction.writes) + WriteLog::START;
const MARKS: usize = offset_of!(Thread, transaction.writes) + WriteLog::MARKS;
const FILTER: usize = offset_of!(Thread, transaction.writes) + WriteLog::FILTER;
const PAGES: usize = offset_of!(Thread, transaction.pages);
const LOADED: usize = offset_of!(Thread, scratch.loaded);
const OLD_VALUE: usize = offset_of!(Thread, scratch.old_value);
const OVER: usize = offset_of!(Thread, scratch.over);
const STORE_ADDRESS: usize = offset_of!(Thread, scratch.store_address);
/// Words of the thread control block that never change: two pointers to itself, the stack
/// protector's canary and the pointer guard.
const FIXED_THREAD_WORDS: [i64; 4] = [0, 0x10, 0x28, 0x30];

/// With AVX-512, barriers use this vector register freely until some section's own code names it.
/// A section starts at a call, where it is dead.
const SPARE_VECTOR: u32 = 31;
static SPARE_VECTOR_IS_USED: AtomicBool = AtomicBool::new(false);

pub struct Barriers;

impl Tool for Barriers {
    fn exact_faults(&self) -> bool {
        false
    }

    fn refuses(&self, _: Hazard) -> bool {
        true
    }

    fn instruction(&self, e: &mut Emitter) {
        let instruction = e.instruction();
        let mut named = (0..instruction.op_count())
            .map(|operand| instruction.op_register(operand))
            .chain([instruction.memory_index()]);
        if named.any(|register| register.full_register() == Register::ZMM0 + SPARE_VECTOR)
            && !SPARE_VECTOR_IS_USED.swap(true, Ordering::Relaxed)
            && let Some(engine) = crate::engine::made()
        {
            // No attempt that has begun can commit now, and this trace is never entered by another.
            engine.cache.flush();
        }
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
            || access.thread_offset().is_some_and(|offset| access.size <= 8 && FIXED_THREAD_WORDS.contains(&offset));
        if access.how == Use::Read && constant {
            return e.perform_in_place(access);
        }
        let done = e.label();
        let inline = access.size.is_power_of_two() && access.how != Use::PartialWrite;
        if !inline && access.how != Use::Read && e.variant() == CLEAN {
            return e.restart_in(DIRTY);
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
        if e.variant() == CLEAN && matches!(op.kind, StringKind::Move | StringKind::Store) {
            return e.restart_in(DIRTY);
        }
        e.call_host(HostCall::String(op).number());
    }

    fn scattered(&self, e: &mut Emitter, element: &Access) {
        if e.variant() == CLEAN && element.how != Use::Read {
            return e.restart_in(DIRTY);
        }
        crate::gathers::emit(e, element);
    }

    fn stack_replaced(&self, e: &mut Emitter) {
        e.store(field(offset_of!(Thread, scratch.replaced_stack)), Register::RSP);
    }
}

// Each function below starts with the address in `ADDRESS` and the application's flags, makes the
// access, and then falls through or jumps to `done`.

/// Compares so that "below" means that the access lies within the `Bounds` at `bounds`.
fn compare_with_bounds(e: &mut Emitter, bounds: usize, size: usize) {
    e.mov(VALUE, ADDRESS);
    e.op(Op::Sub, VALUE, field(bounds + Bounds::START));
    e.op(Op::Cmp, VALUE, field(bounds + Bounds::limit(size)));
}

fn at_its_address(access: &Access) -> MemoryOperand {
    access.original().unwrap_or(at(ADDRESS, 0))
}

/// An access that is probably to the section's own frames.
fn on_stack(e: &mut Emitter, access: &Access, done: Label) {
    let check = e.label();
    e.keep_flags();
    e.bind(check);
    compare_with_bounds(e, STACK, access.size);
    let elsewhere = e.out_of_line(|e| {
        if access.how != Use::Read {
            let above = e.label();
            e.op(Op::Cmp, ADDRESS, field(STACK + Bounds::START));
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
    e.perform(access, Place::memory(at_its_address(access)));
}

fn shared(e: &mut Emitter, access: &Access, done: Label) {
    if e.variant() == PAGED { through_page_copy(e, access, done) } else { through_logs(e, access, done) }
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
        Use::Read => load_vector(e, access, done),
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
        _ => store(e, access),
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
            load_buffered(e, size, flags_matter);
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
    e.load(VALUE, at_its_address(access), size);
    e.store(at(CURSOR, reads::VALUE as i64), VALUE);
    end_entry(e, size);
    then(e, at(CURSOR, -8));
}

/// Loads at most a word that the filter has marks for into `VALUE` and the scratch area. What the
/// latest store to these bytes wrote, if it was to just these, is found without the host.
fn load_buffered(e: &mut Emitter, size: usize, flags_matter: bool) {
    let (ask, loaded) = (e.label(), e.label());
    if flags_matter {
        e.keep_flags();
    }
    e.lea(VALUE, at(ADDRESS, writes::WIDEST as i64));
    e.low_bytes(VALUE, VALUE, 2);
    e.op_constant(Op::Cmp, VALUE, 2 * writes::WIDEST as i32);
    e.jump_if(If::b, ask);
    e.load(VALUE, element(FILTER - writes::WIDEST, VALUE), size);
    if size > 1 {
        // Only a word whose bytes are all alike survives a rotation.
        let rotate = [Code::Rol_rm16_imm8, Code::Rol_rm32_imm8, Code::Rol_rm64_imm8][size.ilog2() as usize - 1];
        e.store(field(OLD_VALUE), VALUE);
        e.put(Instruction::with2(rotate, sized(VALUE, size), 8));
        e.op(Op::Cmp, VALUE, field(OLD_VALUE));
        e.jump_if(If::ne, ask);
        e.low_bytes(VALUE, VALUE, 1);
    }
    e.op_constant(Op::Cmp, VALUE, writes::ASK.into());
    e.jump_if(If::e, ask);
    e.put(Instruction::with2(Code::Shl_rm64_imm8, VALUE, writes::UNIT.ilog2()));
    e.op(Op::Add, VALUE, field(FIRST_WRITE));
    let entry = |offset: usize| at(VALUE, offset as i64 - writes::UNIT as i64);
    e.op(Op::Cmp, ADDRESS, entry(0));
    e.jump_if(If::ne, ask);
    e.op_memory(Op::Cmp, entry(writes::SIZE), size as i32, 8);
    e.jump_if(If::ne, ask);
    e.load(VALUE, entry(writes::DATA), size);
    e.store(field(OLD_VALUE), VALUE);
    e.op_memory(Op::Sub, field(Context::BUDGET), 1, 4);
    e.jump_if(If::ns, loaded);
    e.bind(ask);
    e.call_host(HostCall::Load(size).number());
    e.bind(loaded);
    if flags_matter {
        e.restore_flags();
    }
}

/// The unaligned (load, store) of a vector register, in an encoding that suits the code around it.
pub fn vector_moves(encoding: EncodingKind, size: usize) -> (Code, Code) {
    match (encoding, size) {
        (EncodingKind::Legacy, _) => (Code::Movups_xmm_xmmm128, Code::Movups_xmmm128_xmm),
        (EncodingKind::VEX, 16) => (Code::VEX_Vmovups_xmm_xmmm128, Code::VEX_Vmovups_xmmm128_xmm),
        (EncodingKind::VEX, _) => (Code::VEX_Vmovups_ymm_ymmm256, Code::VEX_Vmovups_ymmm256_ymm),
        (_, 16) => (Code::EVEX_Vmovups_xmm_k1z_xmmm128, Code::EVEX_Vmovups_xmmm128_k1z_xmm),
        (_, 32) => (Code::EVEX_Vmovups_ymm_k1z_ymmm256, Code::EVEX_Vmovups_ymmm256_k1z_ymm),
        _ => (Code::EVEX_Vmovups_zmm_k1z_zmmm512, Code::EVEX_Vmovups_zmmm512_k1z_zmm),
    }
}

/// Whether the instruction only copies its whole operand into a vector register.
fn is_vector_copy(instruction: &Instruction) -> bool {
    use Mnemonic as M;
    let copies =
        matches!(instruction.mnemonic(), M::Movups | M::Movaps | M::Movupd | M::Movapd | M::Movdqu | M::Movdqa)
            || matches!(
                instruction.mnemonic(),
                M::Vmovups | M::Vmovaps | M::Vmovupd | M::Vmovapd | M::Vmovdqu | M::Vmovdqa
            )
            || matches!(
                instruction.mnemonic(),
                M::Vmovdqu8 | M::Vmovdqu16 | M::Vmovdqu32 | M::Vmovdqu64 | M::Vmovdqa32 | M::Vmovdqa64
            );
    copies && instruction.op0_kind() == OpKind::Register && instruction.op_mask() == Register::None
}

/// Makes the access on the copy in the scratch area, which is misaligned just as the original is.
fn perform_on_stage(e: &mut Emitter, access: &Access, stage: usize) {
    e.low_bytes(VALUE, ADDRESS, 1);
    e.perform(access, Place::memory(element(stage, VALUE)));
}

/// A load of 16 bytes or more. The instruction must see exactly the bytes that were logged, so
/// memory is read only once.
fn load_vector(e: &mut Emitter, access: &Access, done: Label) {
    let (size, instruction) = (access.size, access.instruction().copied().unwrap_or_default());
    mark_site(e);
    if e.variant() != CLEAN {
        let maybe_buffered = e.out_of_line(|e| {
            e.restore_flags();
            through_host(e, access);
            e.jump(done);
        });
        e.keep_flags();
        e.low_bytes(VALUE, ADDRESS, 2);
        for word in (0..size).step_by(8) {
            e.compare_zero(element(FILTER + word, VALUE), 8);
            e.jump_if(If::ne, maybe_buffered);
        }
        e.restore_flags();
    }
    let logged = at(CURSOR, reads::VALUE as i64);
    begin_entry(e, access);
    if is_vector_copy(&instruction) {
        e.perform(access, Place::memory(at(ADDRESS, 0)));
        e.put(Instruction::with2(vector_moves(instruction.encoding(), size).1, logged, instruction.op0_register()));
        return end_entry(e, size);
    }
    // A legacy move leaves the rest of its register alone; the others clear it, so all is saved.
    let (encoding, number, whole) = match instruction.encoding() {
        EncodingKind::Legacy if size == 16 => (EncodingKind::Legacy, 15, 16),
        _ if start::has_avx512() => (EncodingKind::EVEX, SPARE_VECTOR, 64),
        EncodingKind::VEX => (EncodingKind::VEX, 15, 32),
        _ => return e.fail(),
    };
    let register = |size: usize| [Register::XMM0, Register::YMM0, Register::ZMM0][size / 32] + number;
    let ((load, store), (load_whole, store_whole)) = (vector_moves(encoding, size), vector_moves(encoding, whole));
    let borrows = number != SPARE_VECTOR || SPARE_VECTOR_IS_USED.load(Ordering::Relaxed);
    if borrows {
        e.put(Instruction::with2(store_whole, field(Context::BORROWED_VECTOR), register(whole)));
    }
    e.put(Instruction::with2(load, register(size), at(ADDRESS, 0)));
    e.put(Instruction::with2(store, logged, register(size)));
    let mut place = at(CURSOR, -(size as i64));
    if may_need_alignment(&instruction) {
        place = element(LOADED, VALUE);
        e.low_bytes(VALUE, ADDRESS, 1);
        e.put(Instruction::with2(store, place, register(size)));
    }
    if borrows {
        e.put(Instruction::with2(load_whole, register(whole), field(Context::BORROWED_VECTOR)));
    }
    end_entry(e, size);
    e.perform(access, Place::memory(place));
}

/// Of the newer encodings, only the explicitly aligned moves fault on a misaligned load.
fn may_need_alignment(instruction: &Instruction) -> bool {
    use Mnemonic as M;
    instruction.encoding() == EncodingKind::Legacy
        || matches!(
            instruction.mnemonic(),
            M::Vmovaps | M::Vmovapd | M::Vmovdqa | M::Vmovdqa32 | M::Vmovdqa64 | M::Vmovntdqa
        )
}

/// A store or an update once the section is buffering: in place if private, else into the log.
fn store(e: &mut Emitter, access: &Access) {
    let (size, aimed) = (access.size, e.label());
    e.keep_flags();
    for bounds in [STACK, NEWEST_BLOCK] {
        compare_with_bounds(e, bounds, size);
        e.jump_if(If::b, aimed);
    }
    if access.how == Use::Update && size <= 8 {
        let loaded = e.label();
        load_word(e, access, false, |e, _| e.store(field(OLD_VALUE), VALUE), loaded);
        e.bind(loaded);
    } else if access.how == Use::Update {
        e.call_host(HostCall::Load(size).number());
    }
    e.load(VALUE, field(WRITE_CURSOR), 8);
    e.store(at(VALUE, 0), ADDRESS);
    e.store_constant(at(VALUE, writes::SIZE as i64), size as i32, 8);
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
    e.bind(aimed);
    e.restore_flags();
    e.perform(access, Place::memory(at(ADDRESS, 0)));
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

/// An access that is probably to the page whose copy this instruction used last.
fn through_page_copy(e: &mut Emitter, access: &Access, done: Label) {
    let (size, writes) = (access.size, access.how != Use::Read);
    let site = Site::index(e.pc().0, writes);
    let site_field = |offset: usize| field(PAGES + Pages::site(site) + offset);
    let check = e.label();
    e.keep_flags();
    e.bind(check);
    e.op(Op::Sub, ADDRESS, site_field(Site::PAGE));
    e.op_constant(Op::Cmp, ADDRESS, (PAGE - size) as i32);
    let another_page = e.out_of_line(|e| {
        let (ask, logs) = (e.label(), e.label());
        e.op(Op::Add, ADDRESS, site_field(Site::PAGE));
        e.op_memory(Op::Cmp, site_field(Site::MISSES), SPARSE_MISSES as i32, 4);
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
        through_logs(e, access, done);
        e.jump(done);
        e.bind(ask);
        e.call_host(HostCall::Route { size, writes, site }.number());
        e.op_constant(Op::Cmp, VALUE, Route::Logs as i32);
        e.jump_if(If::b, check);
        e.jump_if(If::e, logs);
        e.restore_flags();
        through_host(e, access);
        e.jump(done);
    });
    e.jump_if(If::a, another_page);
    e.op(Op::Add, ADDRESS, site_field(Site::COPY));
    e.restore_flags();
    e.perform(access, Place::memory(at(ADDRESS, 0)));
}
