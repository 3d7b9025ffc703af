//! The parts of barriers that are too long to repeat at each access: buffering a store, and loading what may have
//! been buffered. They count as part of the code cache, and work on the formats of [`sle_stm::mirror`] and the logs.
//!
//! A routine gets the address in `r11` and the place to go back to in `r10`, and may change `r10` and the flags. What
//! it cannot settle it hands to the host, which then goes back in its stead. A fault in one ends the attempt.

use super::private::{NEWEST_BLOCK, STACK};
use super::{MARKS, OPERAND, WORD, WRITES};
use crate::host_calls::HostCall;
use crate::thread::Thread;
use core::arch::global_asm;
use core::mem::offset_of;
use sle_dbt::{Context, Emitter};
use sle_stm::mirror::{self, Mirror};
use sle_stm::private::AccessBounds;
use sle_stm::reads;
use sle_stm::writes::{self, WIDEST, WriteLog};

const SIZES: usize = WIDEST.ilog2() as usize + 1;

/// Each routine's address, by its kind and then its size.
pub type Table = [[u64; SIZES]; 4];

/// A word's operand is the scratch area's `word`. A wider one is in its `operand`, misaligned as the address is.
#[derive(Clone, Copy)]
pub enum Routine {
    /// Loads a word into `r10` and the operand, or puts in `r10` where a wider value is in the thread's state.
    Load,
    /// The same for a word that is about to be stored again, and may be private.
    LoadToUpdate,
    /// Stores the operand.
    Store,
    /// Adds the operand to a word.
    Add,
}

impl Routine {
    /// Emits a call for an access of `size` bytes at `ADDRESS`, which keeps the flags.
    pub fn call(self, e: &mut Emitter, size: usize) {
        let index = self as usize * SIZES + size.ilog2() as usize;
        e.keep_flags();
        e.call_routine(offset_of!(Thread, scratch.routines) + index * size_of::<u64>());
        e.restore_flags();
    }
}

global_asm!(
    include_str!("routines.s"),
    resume = const Context::RESUME,
    budget = const Context::BUDGET,
    exit_code = const Context::EXIT_CODE,
    exit_routine = const Context::EXIT_ROUTINE,
    host_load = const Context::call_code(HostCall::Load(0).number()),
    host_store = const Context::call_code(HostCall::StoreOperand(0).number()),
    host_add = const Context::call_code(HostCall::Add(0).number()),
    host_size = const Context::call_code(HostCall::Load(1).number()) - Context::call_code(HostCall::Load(0).number()),
    spill = const offset_of!(Thread, scratch.spill),
    word = const WORD,
    operand = const OPERAND,
    stack = const STACK,
    newest_block = const NEWEST_BLOCK,
    bounds_start = const AccessBounds::START,
    bounds_limits = const AccessBounds::limit(1),
    marks = const MARKS,
    tags = const WRITES + WriteLog::MIRROR + Mirror::TAGS,
    second_way = const Mirror::SECOND_WAY,
    guests = const WRITES + WriteLog::MIRROR + Mirror::GUESTS,
    guest = const mirror::GUEST,
    data = const WRITES + WriteLog::MIRROR + Mirror::DATA,
    mirror_bytes = const mirror::BYTES,
    write_cursor = const WRITES + WriteLog::CURSOR,
    has_additions = const WRITES + WriteLog::HAS_ADDITIONS,
    write_size = const writes::SIZE,
    write_data = const writes::DATA,
    write_entry = const writes::ENTRY,
    addition = const writes::ADDITION,
    read_tag = const reads::TAG,
    read_value = const reads::VALUE,
);

const _: () =
    assert!(mirror::LINE == 64 && mirror::BYTES == 1 << 16 && mirror::STORED == 0xff && writes::WIDEST_ENTRY == 16);

unsafe extern "C" {
    /// Distances from its own start, in the order of a [`Table`].
    safe static sle_routine_table: [[i32; SIZES]; 4];
    fn sle_routines();
    fn sle_routines_end();
}

/// What a thread's scratch area must hold before it runs translated code.
pub fn table() -> Table {
    let start = (&raw const sle_routine_table).addr() as u64;
    sle_routine_table.map(|kind| kind.map(|distance| start.wrapping_add_signed(distance.into())))
}

/// Whether `rip` is in a routine.
pub fn contain(rip: u64) -> bool {
    (sle_routines as *const () as u64..sle_routines_end as *const () as u64).contains(&rip)
}
