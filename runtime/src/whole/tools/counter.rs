//! Counts the instructions that a program runs.
//!
//! Each thread adds to a word of its own in the journal, which the frontend can read even after a crash.

use crate::start;
use crate::whole::analysis::Analysis;
use crate::whole::threads::Thread;
use iced_x86::Instruction;
use sle_abi::journal::Kind;
use sle_dbt::asm::at;
use sle_dbt::{ADDRESS, Emitter, Events, Tool, VALUE};

/// The slot that holds the address of the thread's count.
const PLACE: usize = 0;
/// The slot that is counted in if the journal is full.
const SPARE: usize = 1;
const WORDS_IN_LINE: usize = 8;

pub struct Counter;

impl Tool for Counter {
    fn events(&self, _variant: u8) -> Events {
        Events::BLOCKS
    }

    fn block(&self, e: &mut Emitter, instructions: &[Instruction]) {
        // `lea` adds without touching the flags, so they need no saving.
        e.load(ADDRESS, Thread::slot(PLACE), 8);
        e.load(VALUE, at(ADDRESS, 0), 8);
        e.lea(VALUE, at(VALUE, instructions.len() as i64));
        e.store(at(ADDRESS, 0), VALUE);
    }
}

impl Analysis for Counter {
    fn thread_started(&self, thread: &mut Thread) {
        let record =
            start::journal().and_then(|journal| journal.keep(Kind::Instructions, [0; WORDS_IN_LINE].into_iter()));
        let count = record.map_or(&raw mut thread.slots[SPARE], |words| words[0].as_ptr());
        thread.slots[PLACE] = count.expose_provenance() as u64;
    }

    fn after_fork(&self, thread: &mut Thread, in_child: bool) {
        if in_child {
            self.thread_started(thread);
        }
    }
}
