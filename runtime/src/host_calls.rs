//! The rare cases for which a barrier calls out of the cache.

use crate::commit::Committer;
use crate::engine::Engine;
use crate::guarded::AppMemory;
use crate::thread::Thread;
use core::mem::offset_of;
use iced_x86::Register;
use sle_dbt::StringOp;
use sle_stm::abort::Abort;
use sle_stm::memory::{Memory, span};
use sle_stm::pages::page_of;
use sle_stm::transaction::{Route, STACK_SLACK};

/// A barrier's request. The address, if there is one, is in the context.
#[derive(Clone, Copy)]
pub enum HostCall {
    /// Nothing but the budget, which every call checks.
    Budget,
    /// Load this many bytes, as [`Routine::Load`](crate::barriers::routines::Routine::Load) does.
    Load(usize),
    /// Store this many bytes, as the routine does.
    StoreOperand(usize),
    /// Add to this many bytes, as the routine does.
    Add(usize),
    /// Store this many bytes that were written over zeroes, or only those that a masked store wrote.
    Store {
        size: usize,
        masked: bool,
    },
    /// Decide how a site reaches this many bytes; the result is a `Route`.
    Route {
        size: usize,
        writes: bool,
        site: usize,
    },
    /// The stack has grown past its private part.
    GrowStack,
    String(StringOp),
    /// A gather or a scatter.
    Lanes,
    /// The countdown to an injected abort has run out.
    Inject,
    /// Load this many bytes to where a store of them will be made.
    LoadForUpdate(usize),
}

impl HostCall {
    /// Kind, flag, a byte and a site, from the lowest bit. [`Self::Budget`] is the translator's zero.
    pub const fn number(self) -> u32 {
        let (kind, flag, byte, site) = match self {
            Self::Budget => (0, false, 0, 0),
            Self::Load(size) => (1, false, size, 0),
            Self::LoadForUpdate(size) => (1, true, size, 0),
            Self::Store { size, masked } => (2, masked, size, 0),
            Self::Route { size, writes, site } => (3, writes, size, site),
            Self::GrowStack => (4, false, 0, 0),
            Self::String(op) => (5, false, op.pack() as usize, 0),
            Self::Inject => (6, false, 0, 0),
            Self::Lanes => (6, true, 0, 0),
            Self::StoreOperand(size) => (7, false, size, 0),
            Self::Add(size) => (7, true, size, 0),
        };
        (kind | (flag as usize) << 3 | byte << 4 | site << 12) as u32
    }

    #[inline]
    pub fn from_number(number: u32) -> Self {
        let (flag, size, site) = (number & 8 != 0, (number >> 4 & 0xff) as usize, (number >> 12) as usize);
        match number & 7 {
            0 => Self::Budget,
            1 if flag => Self::LoadForUpdate(size),
            1 => Self::Load(size),
            2 => Self::Store { size, masked: flag },
            3 => Self::Route { size, writes: flag, site },
            4 => Self::GrowStack,
            5 => Self::String(StringOp::unpack(size as u8)),
            6 if flag => Self::Lanes,
            6 => Self::Inject,
            _ if flag => Self::Add(size),
            _ => Self::StoreOperand(size),
        }
    }

    #[inline(never)]
    pub fn serve(self, thread: &mut Thread, engine: &Engine) -> Result<(), Abort> {
        let address = thread.context.address as usize;
        match self {
            Self::Budget => Ok(()),
            Self::Load(size) => load(thread, address, size),
            Self::StoreOperand(size) => store_operand(thread, address, size),
            Self::Add(size) => {
                let before = thread.transaction.load(address, size, &AppMemory)?;
                thread.scratch.word = thread.scratch.word.wrapping_add(before);
                store_operand(thread, address, size)
            }
            Self::Store { size, masked } => store(thread, address, size, masked),
            Self::Route { size, writes, site } => {
                let route = thread.transaction.route(site, span(address, size), writes, &AppMemory);
                thread.context.value = route as u64;
                match route {
                    _ if AppMemory.faulted() => Err(Abort::Fault),
                    Route::Full => Err(Abort::LogFull),
                    _ => Ok(()),
                }
            }
            Self::GrowStack => grow_stack(thread, engine),
            Self::String(op) => crate::strings::run(op, &mut thread.context, &mut thread.transaction),
            Self::Lanes => crate::gathers::run(thread, address),
            Self::Inject => Err(Abort::Injected),
            Self::LoadForUpdate(size) => {
                thread.transaction.read(address, &mut thread.scratch.over[0].0[address % 256..][..size], &AppMemory)
            }
        }
    }
}

#[inline]
fn load(thread: &mut Thread, address: usize, size: usize) -> Result<(), Abort> {
    let Thread { transaction, scratch, context, .. } = thread;
    let operand = &mut scratch.operand.0[address % 256..];
    if size <= 8 && size.is_power_of_two() {
        scratch.word = transaction.load(address, size, &AppMemory)?;
        context.value = scratch.word;
        operand[..8].copy_from_slice(&scratch.word.to_le_bytes());
    } else {
        transaction.read(address, &mut operand[..size], &AppMemory)?;
        context.value = (offset_of!(Thread, scratch.operand) + address % 256) as u64;
    }
    Ok(())
}

fn store_operand(thread: &mut Thread, address: usize, size: usize) -> Result<(), Abort> {
    let Thread { transaction, scratch, .. } = thread;
    // A vector gets here only if it lies across two lines, where the processor would not store it whole either.
    if size <= 8 {
        transaction.store(address, &scratch.word.to_le_bytes()[..size], &AppMemory)
    } else {
        transaction.write(address, &scratch.operand.0[address % 256..][..size], &AppMemory)
    }
}

/// A byte was written if it is the same over zeroes as over ones.
fn store(thread: &mut Thread, address: usize, size: usize, masked: bool) -> Result<(), Abort> {
    let [zeroes, ones] = thread.scratch.over.each_mut().map(|stage| &mut stage.0[address % 256..][..size]);
    let (mut at, mut outcome) = (0, Ok(()));
    while at < size && outcome.is_ok() {
        let run = (at..size).take_while(|&i| !masked || zeroes[i] == ones[i]).count();
        outcome = thread.transaction.write(address.wrapping_add(at), &zeroes[at..at + run], &AppMemory);
        at += run + 1;
    }
    // Some masked stores fault on a page that they do not write, and no commit would probe that.
    for end in [address, address.wrapping_add(size - 1)].into_iter().filter(|_| masked) {
        if !(0..size).any(|i| zeroes[i] == ones[i] && page_of(address.wrapping_add(i)) == page_of(end)) {
            AppMemory.probe(end);
        }
    }
    zeroes.fill(0);
    ones.fill(0xff);
    if AppMemory.faulted() { Err(Abort::Fault) } else { outcome }
}

fn grow_stack(thread: &mut Thread, engine: &Engine) -> Result<(), Abort> {
    if thread.scratch.replaced_stack < thread.transaction.private.stack().start as u64 {
        return Err(Abort::StackSwitch);
    }
    Committer::new(thread, engine).check_consistent()?;
    let bottom = (thread.context.get(Register::RSP) as usize).checked_sub(STACK_SLACK).ok_or(Abort::Fault)?;
    if bottom >= thread.transaction.private.stack().start {
        return Err(Abort::Fault);
    }
    thread.transaction.grow_stack(bottom, &AppMemory)
}
