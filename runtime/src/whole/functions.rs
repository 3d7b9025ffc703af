//! Telling an analysis when the catalogue's functions start and return.
//!
//! No return address is changed. Each `ret` compares the stack pointer with that of the innermost
//! call that is being watched.

use super::threads::Thread;
use super::{analysis, user};
use crate::{hooks, modules};
use core::ops::Range;
use iced_x86::Register;
use sle_abi::catalogue::{Allocation, Role, Service};
use sle_abi::ordering::Order;
use sle_dbt::AppAddr;
use sle_stm::memory::PAGE;

/// The returns of calls that nest more deeply than this are not heard of.
const DEEPEST: usize = 16;

/// One call of a function in the catalogue.
#[derive(Clone, Copy, Default)]
pub struct Call {
    /// The function's index among the hooks.
    pub hook: u32,
    pub arguments: [u64; 6],
    pub return_address: AppAddr,
    /// The stack pointer as it will be after the return.
    pub stack_pointer: u64,
}

impl Call {
    /// What the function means.
    pub fn role(&self) -> Role {
        hooks::get(self.hook).role()
    }

    /// The block that it has handed out, if it is an allocator's and has returned `result`.
    #[inline]
    pub fn allocated(&self, result: u64) -> Option<Range<u64>> {
        let [first, second, third, ..] = self.arguments;
        let (kind, first) = match self.role() {
            Role::Allocate(kind) => (kind, first),
            Role::Order(Order::AllocatePages) => (Allocation::Malloc, first.checked_next_multiple_of(PAGE as u64)?),
            _ => return None,
        };
        // SAFETY: any bits are a word.
        kind.block([first, second, third], result, |address| unsafe { user::read(address) })
    }
}

/// The calls whose returns are awaited, outermost first.
#[derive(Default)]
pub struct Watches {
    calls: [Call; DEEPEST],
    depth: usize,
}

impl Watches {
    fn innermost(&self) -> Option<&Call> {
        self.calls[..self.depth].last()
    }

    fn pop_if(&mut self, is_over: impl FnOnce(&Call) -> bool) -> Option<Call> {
        let call = self.innermost().copied().filter(is_over)?;
        self.depth -= 1;
        Some(call)
    }
}

fn watch(thread: &mut Thread) {
    thread.context.watch_return(thread.watches.innermost().map(|call| call.stack_pointer));
}

pub fn entered(thread: &mut Thread, hook: u32) {
    use Register::{R8, R9, RCX, RDI, RDX, RSI, RSP};
    let top = thread.context.get(RSP);
    let call = Call {
        hook,
        arguments: [RDI, RSI, RDX, RCX, R8, R9].map(|register| thread.context.get(register)),
        // SAFETY: a function has its return address on the stack.
        return_address: unsafe { core::ptr::with_exposed_provenance::<AppAddr>(top as usize).read_unaligned() },
        stack_pointer: top + 8,
    };
    if call.role() == Role::Serve(Service::Loader) {
        return modules::follow_loader();
    }
    // A tail call shares its caller's frame. Any other call at that depth or below was abandoned.
    let shares_frame =
        |outer: &Call| (outer.stack_pointer, outer.return_address) == (call.stack_pointer, call.return_address);
    let on_alternate = thread.signals.alternate.holds(top);
    let is_abandoned =
        |outer: &Call| !on_alternate && outer.stack_pointer <= call.stack_pointer && !shares_frame(outer);
    while thread.watches.pop_if(is_abandoned).is_some() {}
    // A spin lock loops back to its own first instruction.
    let loops = thread
        .watches
        .innermost()
        .is_some_and(|outer| shares_frame(outer) && outer.hook == hook && outer.arguments[0] == call.arguments[0]);
    if !loops && analysis::chosen().function_entered(thread, &call) && thread.watches.depth < DEEPEST {
        thread.watches.calls[thread.watches.depth] = call;
        thread.watches.depth += 1;
    }
    watch(thread);
}

pub fn returned(thread: &mut Thread) {
    let (top, result) = (thread.context.get(Register::RSP), thread.context.get(Register::RAX));
    while let Some(call) = thread.watches.pop_if(|call| call.stack_pointer == top) {
        if call.return_address == thread.context.target().pc {
            analysis::chosen().function_returned(thread, &call, result);
        }
    }
    watch(thread);
}
