//! The code that goes into translations.
//!
//! When sampling, code is translated as *logged* and as *unlogged*, and a function starts in a third variant that
//! only chooses between them. Both hear of all synchronisation, and keep a list of the calls in progress.

use super::log::request;
use super::sites::{Kind, Library, Meaning, Note, Ordering, Site};
use super::watcher::{Area, CALLER_IS_LOGGED, slot};
use super::{Races, detector, has_threads, is_full, links_calls, marks};
use crate::whole::threads::Thread;
use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;
use iced_x86::{Code, ConditionCode, Instruction, MemoryOperand, Mnemonic, Register};
use sle_dbt::asm::{Label, Op, at, indexed, sized};
use sle_dbt::{ADDRESS, Access, AppAddr, Emitter, Events, Extent, Tool, Transfer, Use, VALUE};
use sle_races::code::{Reader, has_memory_operand};
use sle_races::sampler::Sampler;

pub const LOGGED: u8 = 0;
pub const UNLOGGED: u8 = 1;
const CALLED_FROM_LOGGED: u8 = 2;
const CALLED_FROM_UNLOGGED: u8 = 3;

/// What is left for the callers of a call that has spent the budget.
const SPARE_BUDGET: i32 = 16;

fn is_sampling() -> bool {
    !is_full() && has_threads()
}

fn is_logged(e: &Emitter) -> bool {
    e.variant() == LOGGED && has_threads()
}

/// A field of the area whose address is in [`ADDRESS`].
fn in_area(offset: usize) -> MemoryOperand {
    at(ADDRESS, offset as i64)
}

/// Has the log checked if it is due. The flags must have been put away.
fn make_room(e: &mut Emitter) {
    let done = e.label();
    e.load(VALUE, Thread::slot(slot::NEXT), 8);
    e.load(ADDRESS, Thread::slot(slot::AREA), 8);
    e.op(Op::Cmp, VALUE, in_area(offset_of!(Area, limit)));
    let due = e.out_of_line(|e| {
        e.call_host(request::CHECK);
        e.jump(done);
    });
    e.jump_if(ConditionCode::ae, due);
    e.bind(done);
}

/// Logs `site` with the address in `register`.
fn append(e: &mut Emitter, register: Register, site: Site) {
    e.load(VALUE, Thread::slot(slot::NEXT), 8);
    e.store(at(VALUE, 0), register);
    e.constant(ADDRESS, site.0);
    e.store(at(VALUE, 8), ADDRESS);
    e.lea(VALUE, at(VALUE, 16));
    e.store(Thread::slot(slot::NEXT), VALUE);
}

/// Logs an acquisition, which takes effect when the log is checked and so after the load.
fn acquire(e: &mut Emitter, access: &Access) {
    if !is_logged(e) {
        e.keep_flags();
        make_room(e);
        e.restore_flags();
    }
    e.address(access);
    append(e, ADDRESS, Site::new(e.pc().0, Kind::Acquire, access.size as u8));
}

fn ask(e: &mut Emitter, number: u32, access: &Access, site: Site) {
    e.constant(VALUE, site.0);
    e.store(Thread::slot(slot::SITE), VALUE);
    e.address(access);
    e.call_host(number);
}

/// Branches if the address may be marked, by the table that is all but exact.
fn branch_if_marked(e: &mut Emitter, access: &Access, to: Label) {
    e.address(access);
    e.put(Instruction::with2(Code::Mov_r32_rm32, sized(ADDRESS, 4), sized(ADDRESS, 4)));
    e.constant(VALUE, detector().marks().fine.as_ptr().expose_provenance() as u64);
    e.load(VALUE, indexed(VALUE, ADDRESS, 1, 0), 1);
    e.branch_unless_zero(VALUE, to, |_| {});
}

fn when_marked(e: &mut Emitter, access: &Access, rare: impl FnOnce(&mut Emitter)) {
    if !marks::are_tested() && Library::at(e.pc().0).is_none() {
        return;
    }
    e.when_listed(access, detector().marks().coarse.as_ptr().expose_provenance() as i32, |e| {
        let (marked, done) = (e.label(), e.label());
        branch_if_marked(e, access, marked);
        e.jump(done);
        e.bind(marked);
        rare(e);
        e.bind(done);
    });
}

/// Counts down the sampler of the present instruction, and goes on in logged code if its turn has come.
fn sample(e: &mut Emitter) {
    let index = Note::at(e.pc().0).sampler();
    let sampler = offset_of!(Area, samplers) + usize::from(index) * size_of::<Sampler>();
    e.keep_flags();
    e.load(ADDRESS, Thread::slot(slot::AREA), 8);
    e.op_memory(Op::Sub, in_area(sampler + offset_of!(Sampler, skips)), 1, 4);
    let chosen = e.out_of_line(|e| {
        e.restore_flags();
        e.call_host(request::FIRST_SAMPLER + u32::from(index));
        e.restart_in(LOGGED);
    });
    e.jump_if(ConditionCode::s, chosen);
    e.restore_flags();
}

/// Charges for a back-edge, and goes on in unlogged code once the budget is spent. The flags must have been put away.
fn charge(e: &mut Emitter) {
    e.op_memory(Op::Sub, Thread::slot(slot::BUDGET), 1, 8);
    let spent = e.out_of_line(|e| {
        e.store_constant(Thread::slot(slot::BUDGET), SPARE_BUDGET, 8);
        e.restore_flags();
        e.call_host(request::CHECK);
        e.restart_in(UNLOGGED);
    });
    e.jump_if(ConditionCode::s, spent);
}

/// Points [`ADDRESS`] at the area, plus the low bits of the stack pointer as it is outside the call.
fn locate_call(e: &mut Emitter, distance: i64) {
    e.lea(VALUE, at(Register::RSP, distance));
    e.low_bytes(VALUE, VALUE, 2);
    e.load(ADDRESS, Thread::slot(slot::AREA), 8);
    e.lea(ADDRESS, indexed(ADDRESS, VALUE, 1, 0));
}

/// Whether the function is a stub of a procedure linkage table.
fn is_stub(e: &Emitter) -> bool {
    let read = |pc: u64, bytes: &mut [u8]| e.program().read_code(AppAddr(pc), bytes);
    let first = e.instruction();
    let jump = if first.mnemonic() == Mnemonic::Endbr64 { Reader::new(&read).at(first.next_ip()) } else { Some(first) };
    jump.is_some_and(|jump| jump.is_jmp_near_indirect() && jump.is_ip_rel_memory_operand())
}

fn log_data(e: &mut Emitter, access: &Access, site: Site) {
    use Mnemonic::*;
    let instruction = e.instruction();
    match (access.extent(), instruction.mnemonic()) {
        (Extent::Exact, _) => {
            e.address(access);
            append(e, ADDRESS, site);
        }
        (Extent::Repeated, Movsb | Movsw | Movsd | Movsq | Stosb | Stosw | Stosd | Stosq) => {
            ask(e, request::REPEATED, access, site);
        }
        (Extent::Masked, Vmovdqu8 | Vmovdqu16 | Vmovdqu32 | Vmovdqu64 | Vmovups | Vmovupd)
        | (Extent::Masked, Vmovdqa32 | Vmovdqa64 | Vmovaps | Vmovapd) => {
            let lanes = instruction.memory_size().element_count() as u32;
            let (code, bytes) =
                if lanes > u16::BITS { (Code::VEX_Kmovq_r64_kr, 8) } else { (Code::VEX_Kmovw_r32_kr, 4) };
            e.put(Instruction::with2(code, sized(VALUE, bytes), instruction.op_mask()));
            e.store(Thread::slot(slot::MASK), VALUE);
            ask(e, request::FIRST_MASKED + lanes, access, site);
        }
        // Which bytes it touches is not known.
        _ => {}
    }
}

impl Tool for Races {
    fn events(&self, variant: u8) -> Events {
        let mut events = Events::FUNCTIONS | Events::CALLS | Events::ACCESSES;
        events.set(Events::BLOCKS, has_threads());
        events.set(Events::VARIANTS, !is_full());
        events.set(Events::LOADS, variant == UNLOGGED);
        events
    }

    fn callee_variant(&self, caller: u8) -> u8 {
        match caller {
            _ if !is_sampling() => LOGGED,
            LOGGED => CALLED_FROM_LOGGED,
            _ => CALLED_FROM_UNLOGGED,
        }
    }

    /// A library's routine is logged when its caller is, however hot it may be.
    fn dispatch(&self, e: &mut Emitter) -> bool {
        let is_library = || Library::at(e.pc().0).is_some();
        match e.variant() {
            LOGGED | UNLOGGED => return false,
            CALLED_FROM_LOGGED if is_library() || is_stub(e) => e.restart_in(LOGGED),
            _ if is_library() => e.restart_in(UNLOGGED),
            _ => {
                sample(e);
                e.restart_in(UNLOGGED);
            }
        }
        true
    }

    fn block(&self, e: &mut Emitter, instructions: &[Instruction]) {
        let (pc, note) = (e.pc().0, Note::at(e.pc().0));
        // To start a function of the catalogue again would announce it twice.
        let may_switch = is_sampling() && e.program().intercept(e.pc()).is_none();
        if e.variant() == UNLOGGED {
            // A path that is cold in a hot function is sampled like a function of its own.
            let is_shared = |one: &Instruction| has_memory_operand(one) && one.memory_base() != Register::RSP;
            let is_cold = note.has_run.load(Relaxed) == 0 && instructions.iter().any(is_shared);
            return if is_cold && may_switch && Library::at(pc).is_none() {
                sample(e)
            };
        }
        if is_sampling() {
            e.constant(ADDRESS, note.has_run.as_ptr().expose_provenance() as u64);
            e.store_constant(at(ADDRESS, 0), 1, 1);
        }
        let goes_back = |last: &Instruction| {
            let is_direct = last.is_jcc_short_or_near() || last.is_jmp_short_or_near();
            (is_direct && last.near_branch_target() <= last.ip()) || (last.is_jmp_near_indirect() && !is_stub(e))
        };
        let is_charged = may_switch && instructions.last().is_some_and(goes_back);
        if is_charged || note.follows_call() || instructions.iter().any(|one| !e.accesses_of(one).is_empty()) {
            e.keep_flags();
            is_charged.then(|| charge(e));
            make_room(e);
            e.restore_flags();
        }
        if note.follows_call() {
            append(e, Register::RSP, Site::new(pc, Kind::Resumed, 0));
        }
    }

    fn observe(&self, e: &mut Emitter, access: &Access) {
        let Some(Meaning { site, ordering, is_data }) = Meaning::of(e, access, is_logged(e)) else { return };
        let release = if access.how == Use::Update { request::UPDATE } else { request::RELEASE };
        let done = e.label();
        match ordering {
            Ordering::Marks | Ordering::Polls => {
                let marked = e.label();
                branch_if_marked(e, access, marked);
                ask(e, if ordering == Ordering::Polls { request::POLL } else { request::MARK }, access, site);
                e.bind(marked);
            }
            Ordering::Always if access.how == Use::Read => acquire(e, access),
            Ordering::Always => ask(e, release, access, site),
            Ordering::Atomic => ask(e, request::ATOMIC, access, site),
            Ordering::LibraryAtomic | Ordering::Tally => {
                e.load(VALUE, Thread::slot(slot::QUIET), 8);
                e.branch_unless_zero(VALUE, done, |_| {});
                ask(e, if ordering == Ordering::Tally { request::TALLY } else { request::ATOMIC }, access, site);
            }
            Ordering::None | Ordering::IfMarked => {}
        }
        if ordering.depends_on_mark() {
            match access.how {
                Use::Read if is_logged(e) && !is_data => when_marked(e, access, |e| acquire(e, access)),
                Use::Read => {}
                _ => when_marked(e, access, |e| ask(e, release, access, site)),
            }
        }
        if is_data {
            log_data(e, access, site);
        }
        e.bind(done);
    }

    /// Had the mark been tested before the load, an atomic instruction could have come between the two.
    fn loaded(&self, e: &mut Emitter, access: &Access) {
        if Meaning::of(e, access, false).is_some_and(|meaning| meaning.ordering.depends_on_mark()) {
            when_marked(e, access, |e| acquire(e, access));
        }
    }

    fn transfer(&self, e: &mut Emitter, transfer: Transfer) {
        if transfer == Transfer::Return {
            if links_calls() {
                locate_call(e, 8);
                e.load(VALUE, in_area(offset_of!(Area, outer_calls)), 8);
                e.store(Thread::slot(slot::TOP), VALUE);
            }
            return;
        }
        let back = e.instruction().next_ip();
        Note::at(back).set_follows_call();
        if links_calls() {
            locate_call(e, 0);
            e.load(VALUE, Thread::slot(slot::TOP), 8);
            e.store(in_area(offset_of!(Area, outer_calls)), VALUE);
            e.store(Thread::slot(slot::TOP), Register::RSP);
            let variant = if e.variant() == LOGGED { CALLER_IS_LOGGED } else { 0 };
            e.constant(VALUE, back | variant);
            e.store(in_area(offset_of!(Area, return_addresses)), VALUE);
        }
        if is_logged(e) {
            append(e, Register::RSP, Site::new(back, Kind::Call, 0));
        }
    }
}
