//! The tool that makes translated code speculative: barriers around every memory access.
//!
//! A section starts in [`Variant::Clean`], where nothing is buffered and so a load is only logged. Its first
//! shared store moves it to [`Variant::Dirty`], where loads also test the write filter. The common cases are
//! inline, the rest are [`routines`] that stay in the cache, and only what is rare calls the host.
//!
//! The translator's `CURSOR` register is the read log's cursor. Neither log is checked for room:
//! each ends at a guard page.
//!
//! A function that emits a barrier starts with the application's flags, computes the address itself, and falls
//! through once the access is made.

mod copies;
mod forecast;
mod loads;
mod private;
pub mod routines;
mod stores;
mod variant;
mod vectors;

pub use forecast::Forecast;
pub use private::{STACK, compare_with_bounds, vouch};
pub use variant::Variant;
pub use vectors::{vector_moves, watch_spare_register};

use crate::guarded::AppMemory;
use crate::host_calls::HostCall;
use crate::thread::Thread;
use crate::{hooks, start, sys};
use core::mem::offset_of;
use iced_x86::{ConditionCode as If, Instruction, MemoryOperand, Register};
use sle_dbt::asm::{Op, at, element, field};
use sle_dbt::{ADDRESS, Access, Company, Emitter, Hazard, Place, Prediction, StringKind, StringOp, Tool, Use, VALUE};
use sle_stm::memory::Memory;
use sle_stm::mirror::Mirror;
use sle_stm::writes::WriteLog;

const WRITES: usize = offset_of!(Thread, transaction.writes);
const MARKS: usize = WRITES + WriteLog::MIRROR + Mirror::MARKS;
const WORD: usize = offset_of!(Thread, scratch.word);
const OPERAND: usize = offset_of!(Thread, scratch.operand);
const OVER: usize = offset_of!(Thread, scratch.over);
const STORE_ADDRESS: usize = offset_of!(Thread, scratch.store_address);
/// Words of the thread control block that never change. The ABI fixes a pointer to the block itself and the
/// stack protector's canary.
const FIXED_THREAD_WORDS: [i64; 2] = [0, 0x28];
/// glibc adds a second such pointer, and its pointer guard.
const GLIBC_THREAD_WORDS: [i64; 2] = [0x10, 0x30];

/// The barriers of one trace.
pub struct Barriers<'a>(pub &'a Forecast);

impl Tool for Barriers<'_> {
    fn exact_faults(&self) -> bool {
        false
    }

    fn refuses(&self, _: Hazard) -> bool {
        true
    }

    fn instruction(&self, e: &mut Emitter) {
        self.0.come_to(e.instruction());
        watch_spare_register(e.instruction());
        if start::options().inject_percent > 0 {
            e.keep_flags();
            e.op_memory(Op::Sub, field(offset_of!(Thread, scratch.countdown)), 1, 4);
            let inject = e.out_of_line(|e| e.call_host(HostCall::Inject.number()));
            e.jump_if(If::s, inject);
            e.restore_flags();
        }
        private::vouch_for_frames(e, self.0);
    }

    fn access(&self, e: &mut Emitter, access: &Access) {
        let variant = Variant::of(e);
        let is_vouched_for = access.stack_bytes().is_some_and(|bytes| e.is_vouched_for(&bytes));
        let needs_no_barrier = access.how == Use::Read && (variant == Variant::UnloggedClean || is_constant(e, access));
        if is_vouched_for || needs_no_barrier {
            e.perform_in_place(access);
        } else if let (Variant::Merged, Company::Follows(leader)) = (variant, e.company()) {
            copies::follow(e, access, leader);
        } else if access.size.is_power_of_two() && access.how != Use::PartialWrite {
            private::access(e, access, self.0);
        } else if access.how == Use::Read || !restarts_for_store(e) {
            through_host(e, access);
        }
    }

    fn string(&self, e: &mut Emitter, op: StringOp) {
        if !(matches!(op.kind, StringKind::Move | StringKind::Store) && restarts_for_store(e)) {
            e.call_host(HostCall::String(op).number());
        }
    }

    fn scattered(&self, e: &mut Emitter, element: &Access) {
        if !(element.how != Use::Read && restarts_for_store(e)) {
            crate::gathers::emit(e, element);
        }
    }

    /// Merged code makes no guesses, so a loop that has profited from one stays as it is.
    fn next_variant(&self, variant: u8, in_company: bool) -> u8 {
        match Variant::from_number(variant) {
            Variant::Paged | Variant::Merged if in_company && !self.0.has_guessed_home() => Variant::Merged as u8,
            Variant::Merged => Variant::Paged as u8,
            variant => variant as u8,
        }
    }

    fn predict(&self, branch: &Instruction) -> Prediction {
        self.0.predict(branch)
    }

    fn stack_replaced(&self, e: &mut Emitter) {
        e.store(field(offset_of!(Thread, scratch.replaced_stack)), Register::RSP);
    }
}

/// Leaves a variant that cannot go on after a buffered store, and says whether this was one.
fn restarts_for_store(e: &mut Emitter) -> bool {
    let (variant, next) = (Variant::of(e), Variant::of(e).after_store());
    if next != variant {
        e.restart_in(next as u8);
    }
    next != variant
}

fn is_constant(e: &Emitter, access: &Access) -> bool {
    access.fixed_address().is_some_and(|address| e.program().is_constant(address, access.size))
        || access.thread_offset().is_some_and(|offset| access.size <= 8 && is_fixed_thread_word(offset))
}

fn is_fixed_thread_word(offset: i64) -> bool {
    let is_glibc_block = || {
        let block = sys::segment_bases().0;
        hooks::has_glibc() && AppMemory.load(block + GLIBC_THREAD_WORDS[0] as usize, 8) == block as u64
    };
    FIXED_THREAD_WORDS.contains(&offset) || (GLIBC_THREAD_WORDS.contains(&offset) && is_glibc_block())
}

/// The operand of an access whose address is in `ADDRESS`. The application's own does not wait for that register.
pub fn at_its_address(access: &Access) -> MemoryOperand {
    access.original().unwrap_or(at(ADDRESS, 0))
}

/// An access of a size that is a power of two, to memory that is probably not private.
fn shared(e: &mut Emitter, access: &Access) {
    if Variant::of(e).uses_copies() { copies::access(e, access) } else { through_logs(e, access) }
}

fn through_logs(e: &mut Emitter, access: &Access) {
    match access.how {
        Use::Read if access.size <= 8 => loads::load(e, access),
        Use::Read => vectors::load(e, access),
        _ if Variant::of(e).is_clean() => {
            let restart = |e: &mut Emitter| _ = restarts_for_store(e);
            private::in_place_if_within(e, access, STACK, restart);
        }
        _ => stores::store(e, access),
    }
}

/// Makes the access on the copy in the scratch area, which is misaligned just as the address in `ADDRESS` is.
fn perform_on_stage(e: &mut Emitter, access: &Access, stage: usize) {
    e.low_bytes(VALUE, ADDRESS, 1);
    e.perform(access, Place::memory(element(stage, VALUE)));
}

/// An access of any size or shape, made on the scratch area while the host does the rest.
fn through_host(e: &mut Emitter, access: &Access) {
    let (size, masked) = (access.size, access.how == Use::PartialWrite);
    e.address(access);
    match access.how {
        Use::Read => {
            e.call_host(HostCall::Load(size).number());
            perform_on_stage(e, access, OPERAND);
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
