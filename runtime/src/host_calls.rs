//! The rare cases for which a barrier calls out of the cache.

use crate::commit::Committer;
use crate::engine::Engine;
use crate::guarded::AppMemory;
use crate::thread::Thread;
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
    /// Load this many bytes into the result and the scratch area.
    Load(usize),
    /// Store this many bytes from the scratch area, or only those that a masked store wrote.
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
    pub fn number(self) -> u32 {
        let (kind, flag, byte, site) = match self {
            Self::Budget => (0, false, 0, 0),
            Self::Load(size) => (1, false, size, 0),
            Self::Store { size, masked } => (2, masked, size, 0),
            Self::Route { size, writes, site } => (3, writes, size, site),
            Self::GrowStack => (4, false, 0, 0),
            Self::String(op) => (5, false, op.pack().into(), 0),
            Self::Inject => (6, false, 0, 0),
            Self::Lanes => (6, true, 0, 0),
            Self::LoadForUpdate(size) => (7, false, size, 0),
        };
        (kind | usize::from(flag) << 3 | byte << 4 | site << 12) as u32
    }

    #[inline]
    pub fn from_number(number: u32) -> Self {
        let (flag, size, site) = (number & 8 != 0, (number >> 4 & 0xff) as usize, (number >> 12) as usize);
        match number & 7 {
            0 => Self::Budget,
            1 => Self::Load(size),
            2 => Self::Store { size, masked: flag },
            3 => Self::Route { size, writes: flag, site },
            4 => Self::GrowStack,
            5 => Self::String(StringOp::unpack(size as u8)),
            6 if flag => Self::Lanes,
            6 => Self::Inject,
            _ => Self::LoadForUpdate(size),
        }
    }

    #[inline(never)]
    pub fn serve(self, thread: &mut Thread, engine: &Engine) -> Result<(), Abort> {
        let address = thread.context.address as usize;
        match self {
            Self::Budget => Ok(()),
            Self::Load(size) => load(thread, address, size),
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
    if size <= 8 && size.is_power_of_two() {
        context.value = transaction.load(address, size, &AppMemory)?;
        scratch.old_value.0[..8].copy_from_slice(&context.value.to_le_bytes());
        scratch.loaded.0[address % 256..][..8].copy_from_slice(&context.value.to_le_bytes());
    } else {
        transaction.read(address, &mut scratch.old_value.0[..size], &AppMemory)?;
        scratch.loaded.0[address % 256..][..size].copy_from_slice(&scratch.old_value.0[..size]);
    }
    Ok(())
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
