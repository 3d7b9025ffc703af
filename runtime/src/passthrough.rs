//! `--elide=never`: sections run from the cache under their real locks.
//!
//! Nothing is buffered, so there is nothing to undo. Wherever the cache cannot go on, the thread
//! continues natively from the same instruction.

use crate::checkpoint::{ARGUMENTS, Checkpoint};
use crate::engine::Engine;
use crate::entry::{self, Call, Next};
use crate::guarded::AppMemory;
use crate::locks::Lock;
use crate::thread::Thread;
use crate::{hooks, in_place};
use iced_x86::Register;
use sle_abi::catalogue::Role;
use sle_dbt::{AppAddr, Context, Exit};
use sle_stm::memory::Memory;

/// Whether translated code stops at the hook with this index. The allocator is ordinary code here.
pub fn stops_at(index: u32) -> bool {
    !matches!(hooks::get(index).role(), Role::Allocate(_))
}

/// Takes the lock, and follows its section.
///
/// # Safety
/// `thread` is this thread's state, and it is not inside the runtime.
#[inline(never)]
pub unsafe fn acquire(thread: *mut Thread, call: &Call, index: u32) -> Next {
    let lock = Lock::named_by(index, call.first_three());
    // This may block, so it comes before signals are put off. A handler may use the state meanwhile.
    let result = lock.take();
    // SAFETY: the caller's promise.
    let thread = unsafe { &mut *thread };
    let depth = core::mem::take(&mut thread.section.real_depth) + u32::from(lock.was_taken(result));
    if depth == 0 || entry::engine().is_none() {
        return Next::Return(result);
    }
    let next = entry::go_inside(thread, call, index);
    thread.section.checkpoint.return_into(&mut thread.context, result);
    thread.section.real_depth = depth;
    next
}

/// Follows the section at the checkpoint.
#[inline(never)]
pub fn run(thread: &mut Thread, engine: &Engine) {
    let Checkpoint { return_address, stack_pointer, .. } = thread.section.checkpoint;
    let (mut pc, depth) = (AppAddr(return_address), core::mem::take(&mut thread.section.real_depth));
    if thread.signals.ready(thread.signal_stack(), stack_pointer) {
        pc = follow(thread, engine, pc, depth);
    }
    thread.context.leave_to(pc);
}

/// Runs from `pc` while `depth` locks are held, and returns where to go on natively.
fn follow(thread: &mut Thread, engine: &Engine, mut pc: AppAddr, mut depth: u32) -> AppAddr {
    AppMemory.reset();
    thread.prepare(engine);
    while depth > 0 && in_place::enter(thread, engine, pc) {
        let index = loop {
            match in_place::run(thread, engine, &mut pc) {
                Some(Exit::Called(_)) => {}
                Some(Exit::Intercepted(_, index)) => break index,
                // An instruction that faulted does so again natively, where the application can see it.
                _ => return pc,
            }
        };
        match hooks::get(index).role() {
            Role::Release(_) => (pc, depth) = (release(&mut thread.context, pc), depth - 1),
            Role::Acquire { .. } => {
                thread.section.real_depth = depth;
                break;
            }
            _ => break,
        }
    }
    pc
}

/// Calls the unlock function at `entry`, and returns from it.
fn release(context: &mut Context, entry: AppAddr) -> AppAddr {
    let stack = context.get(Register::RSP);
    let back = AppMemory.load(stack as usize, 8);
    // SAFETY: this is the application's own call.
    let result = unsafe { hooks::call(entry.0, ARGUMENTS.map(|register| context.get(register))) };
    context.set(Register::RAX, result);
    context.set(Register::RSP, stack + 8);
    AppAddr(back)
}
