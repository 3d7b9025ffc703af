//! Sections that start or end at an instruction, and not at a library's function. See [`sle_abi::sites`].
//!
//! The instruction is not run. Its registers get what they would if the lock had been free, and the
//! commit really takes and releases the word. That is an execution which the program could have had,
//! with the whole section at the moment of the commit.

use crate::checkpoint::Checkpoint;
use crate::entry::Call;
use crate::guarded::AppMemory;
use crate::hooks;
use crate::locks::Lock;
use crate::thread::Thread;
use core::arch::asm;
use core::sync::atomic::Ordering;
use iced_x86::Register;
use sle_abi::setup::{Elide, Hook};
use sle_abi::sites::{Act, FRAME, NO_REGISTER, Parked, RED_ZONE, Site};
use sle_dbt::{AppAddr, Context};
use sle_stm::abort::Abort;
use sle_stm::memory::Memory;

/// The x87, upper vector and mask registers, which a function's caller would have given up.
const WIDE_STATE: u32 = 0xe5;
/// The flags after a comparison of equals.
const EQUAL: u64 = 0x44;

#[repr(C, align(64))]
struct WideState([u8; 4096]);

/// What a checkpoint at a site has besides. All zeroes is a valid value.
pub struct Start {
    /// Whether the thread's checkpoint is at a site.
    pub is_in_use: bool,
    parked: Parked,
    wide: WideState,
}

fn is_live(hook: &&Hook) -> bool {
    hook.site.at != 0 && hook.entry.load(Ordering::Relaxed) != 0
}

/// Whether this process has any sites, or may get some with a library.
pub fn may_exist() -> bool {
    crate::start::options().every_library || hooks::all().iter().any(|hook| hook.site.at != 0)
}

/// The site whose gate has `address` in it.
pub fn with_gate_at(address: u64) -> Option<&'static Site> {
    hooks::all()
        .iter()
        .filter(is_live)
        .map(|hook| &hook.site)
        .find(|site| (site.gate[0]..site.gate[1]).contains(&address))
}

/// The index of the hook that a section acts out at `pc`.
pub fn index_at(pc: u64) -> Option<u32> {
    hooks::all()
        .iter()
        .position(|hook| hook.site.at == pc && hook.site.act != Act::None && is_live(&hook))
        .map(|index| index as u32)
}

/// Where the application is, for a call that a gate may have made: just past an instruction, and with its
/// own stack pointer.
pub fn origin_of(call: &Call, hook: u32) -> (u64, u64) {
    let (site, stack_pointer) = (&hooks::get(hook).site, call.stack_pointer() + 8);
    match site.at {
        0 => (call.return_address, stack_pointer),
        _ if site.is_function => (AppMemory.load((stack_pointer + FRAME) as usize, 8), stack_pointer + FRAME + 8),
        at => (at + 1, stack_pointer + FRAME),
    }
}

fn register(number: u8) -> Register {
    Register::RAX + u32::from(number % 16)
}

/// Whether the instruction, given these registers, would make the change that its description says.
fn fits(site: &Site, get: impl Fn(u8) -> u64) -> bool {
    let holds = |number: u8, value: u64| number == NO_REGISTER || (get(number) ^ value) << (64 - 8 * site.size) == 0;
    site.is_function || (holds(site.register, site.to) && (site.act != Act::CompareExchange || holds(0, site.from)))
}

/// Gives the registers what the instruction, or the function, would have left in them.
fn act_out(site: &Site, context: &mut Context) {
    match site.act {
        Act::Exchange => {
            let kept =
                if site.size < 4 { context.get(register(site.register)) & u64::MAX << (8 * site.size) } else { 0 };
            context.set(register(site.register), kept | site.from);
        }
        Act::CompareExchange => context.set_flags(EQUAL),
        Act::ReturnResult => context.set(Register::RAX, site.to),
        Act::Store | Act::Return | Act::None => {}
    }
    if site.is_function {
        context.set(Register::RSP, context.get(Register::RSP) + 8);
    }
}

fn parked(call: &Call) -> &Parked {
    // SAFETY: a site's gate has put it just above the return address.
    unsafe { &*core::ptr::with_exposed_provenance(call.stack_pointer() as usize + 8) }
}

/// Whether the call from this site's gate can start a section.
#[inline(never)]
pub fn can_start(site: &Site, call: &Call) -> bool {
    crate::start::options().elide != Elide::Never
        && fits(site, |number| parked(call).registers[usize::from(number % 16)])
}

/// Completes the checkpoint of a call from a site's gate, as if the application had made it.
#[inline(never)]
pub fn take_checkpoint(thread: &mut Thread, call: &Call) {
    let (checkpoint, start) = (&mut thread.section.checkpoint, &mut thread.section.start);
    let (site, (back, stack_pointer)) = (&hooks::get(checkpoint.hook).site, origin_of(call, checkpoint.hook));
    start.parked = *parked(call);
    start.parked.registers[Register::RSP.number()] = call.stack_pointer() + 8 + FRAME;
    checkpoint.return_address = if site.is_function { back } else { site.after };
    checkpoint.stack_pointer = stack_pointer - 8;
    // SAFETY: the area is aligned, and has room for these parts. The instruction is among those of
    // `sle_abi::processor`.
    unsafe {
        asm!("xsave64 [{}]", in(reg) &raw mut start.wide, in("eax") WIDE_STATE, in("edx") 0, options(nostack, preserves_flags))
    };
}

impl Start {
    fn unpark(&self, context: &mut Context) {
        let Parked { registers, vectors, flags } = &self.parked;
        context.registers = *registers;
        context.set_vectors(vectors);
        context.set_flags(flags >> 8 & 0xff | (flags & 1) << 11);
    }

    /// Sets `context` to the state just after the site, and returns the top of the stack that is free.
    #[inline(never)]
    pub fn pass(&self, hook: u32, context: &mut Context) -> u64 {
        let site = &hooks::get(hook).site;
        self.unpark(context);
        act_out(site, context);
        context.get(Register::RSP) - if site.is_function { 0 } else { RED_ZONE }
    }

    /// Sets `context` to run the site for real.
    #[inline(never)]
    pub fn go_back(&self, checkpoint: &Checkpoint, context: &mut Context) {
        let site = &hooks::get(checkpoint.hook).site;
        if site.is_function {
            // Its return address may have been overwritten.
            checkpoint.call_again(context);
        }
        self.unpark(context);
        context.leave_to(AppAddr(site.before));
    }

    /// Undoes what an attempt has done to the registers that the context does not hold.
    #[inline(never)]
    pub fn restore_wide_state(&self) {
        // SAFETY: `take_checkpoint` filled the area, and the runtime uses none of these registers.
        unsafe {
            asm!("xrstor64 [{}]", in(reg) &raw const self.wide, in("eax") WIDE_STATE, in("edx") 0, options(nostack, readonly, preserves_flags))
        };
    }
}

/// For a speculating thread that has come to the site with this index: the lock, and where the thread
/// goes on. Its registers are set as if it had run the site.
pub fn meet(thread: &mut Thread, index: u32) -> Result<(Lock, AppAddr), Abort> {
    let (site, context) = (&hooks::get(index).site, &mut thread.context);
    let get = |number: u8| if number == NO_REGISTER { 0 } else { context.get(register(number)) };
    fits(site, get).then_some(()).ok_or(Abort::LockUse)?;
    let address =
        site.displacement.wrapping_add(get(site.base)).wrapping_add(get(site.index).wrapping_mul(site.scale.into()));
    let stack = context.get(Register::RSP) as usize;
    let next = if site.is_function { thread.transaction.load_from_stack(stack, &AppMemory)? } else { site.after };
    act_out(site, context);
    Ok((Lock::named_by(index, [address, 0, 0]), AppAddr(next)))
}
