//! The tool that logs a traced section's accesses, and leaves them where they were aimed.
//!
//! The log is the thread's read log, with the translator's `CURSOR` at its end and a guard page behind.

use sle_dbt::asm::at;
use sle_dbt::{ADDRESS, Access, CURSOR, Emitter, StringOp, Tool, Use, VALUE};

/// What an entry of the log says happened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Deed {
    Read,
    Write,
    Update,
    /// An update that elision could make without reading.
    Add,
    /// An instruction that no transaction can run. The size is its abort reason.
    Obstacle,
}

/// One entry of the log.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Entry {
    pub address: u64,
    /// The instruction, then a byte of size and a byte of [`Deed`].
    what: u64,
    pub stack_pointer: u64,
}

impl Entry {
    pub fn pc(&self) -> u64 {
        self.what << 16 >> 16
    }

    pub fn size(&self) -> u8 {
        (self.what >> 48) as u8
    }

    pub fn deed(&self) -> Deed {
        let all = [Deed::Read, Deed::Write, Deed::Update, Deed::Add];
        all.get((self.what >> 56) as usize).copied().unwrap_or(Deed::Obstacle)
    }
}

/// A string instruction calls the host first, with this added to its packed form.
pub const STRING: u32 = 1 << 8;

pub struct Tracer;

fn log(e: &mut Emitter, deed: Deed, size: u8) {
    use core::mem::offset_of;
    let what = e.pc().0 | u64::from(size) << 48 | (deed as u64) << 56;
    e.constant(VALUE, what);
    e.store(at(CURSOR, offset_of!(Entry, address) as i64), ADDRESS);
    e.store(at(CURSOR, offset_of!(Entry, what) as i64), VALUE);
    e.store(at(CURSOR, offset_of!(Entry, stack_pointer) as i64), iced_x86::Register::RSP);
    e.lea(CURSOR, at(CURSOR, size_of::<Entry>() as i64));
}

impl Tool for Tracer {
    fn instruction(&self, e: &mut Emitter) {
        if let Some(hazard) = e.side_effect() {
            log(e, Deed::Obstacle, crate::attempt::refusal(hazard) as u8);
        }
    }

    /// Constants, linkage tables and fixed thread-local words are not data that a section shares.
    fn access(&self, e: &mut Emitter, access: &Access) {
        let is_constant = |address: u64| e.is_indirect_branch() || e.program().is_constant(address, access.size);
        if !(access.is_on_stack()
            || access.thread_offset().is_some()
            || access.fixed_address().is_some_and(is_constant))
        {
            let deed = match access.how {
                Use::Read => Deed::Read,
                Use::Write | Use::PartialWrite => Deed::Write,
                Use::Update if e.adds_blindly() => Deed::Add,
                Use::Update => Deed::Update,
            };
            e.address(access);
            log(e, deed, access.size as u8);
        }
        e.perform_in_place(access);
    }

    fn string(&self, e: &mut Emitter, op: StringOp) {
        let pc = e.pc().0;
        e.constant(ADDRESS, pc);
        e.call_host(STRING + u32::from(op.pack()));
        e.perform_whole();
    }
}
