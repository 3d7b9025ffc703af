//! What the catalogue's functions mean.
//!
//! While a thread is in one, it is *opaque*: its accesses are not checked, and the C library's atomic instructions
//! order nothing. Otherwise readers of one lock, or users of one allocator, would all seem to be in order.

use super::emit::{LOGGED, UNLOGGED};
use super::sites::{Kind, Site};
use super::watcher::{Watcher, slot};
use super::{detector, has_threads, is_full, shared};
use crate::sys;
use crate::whole::functions::Call;
use crate::whole::threads::Thread;
use crate::whole::user;
use core::sync::atomic::Ordering::Relaxed;
use iced_x86::Register;
use linux_raw_sys::errno::{EOWNERDEAD, EPERM};
use sle_abi::catalogue::{Allocation, Family, Patience, Role, Service};
use sle_abi::ordering::Order;
use sle_dbt::{AppAddr, Origin};
use sle_races::{Chain, Held, Round};
use sle_stm::memory::PAGE;

/// An object is known by this many bytes at its address. Those after a reader-writer lock's are its readers'.
const WORD: u64 = 4;
/// Stands for the address of a lock that has none.
const NAMELESS_LOCK: u64 = 8;
/// Where glibc keeps the number of threads that a barrier waits for. The detector checks it against the arrivals,
/// and if they differ takes every arrival to come first.
const BARRIER_COUNT: u64 = 8;
/// Freeing counts as a write to this much of a block.
const FREED_BYTES: u64 = 4096;
/// The sampler that all returns from these functions share, by which a long loop is logged now and then.
const RETURNS: usize = 0;

/// The outermost of these functions that a thread is in.
#[derive(Clone, Copy)]
pub struct Opaque {
    pub call: Call,
    /// The calls that led to it, if it creates something.
    pub stack: Chain,
    /// The round of a barrier.
    round: Round,
}

fn lock_of(call: &Call, family: Family) -> u64 {
    family.argument().map_or(NAMELESS_LOCK, |index| call.arguments[index])
}

fn was_taken(family: Family, patience: Patience, result: u32) -> bool {
    match family {
        Family::Mutex | Family::RwLock | Family::Spin => result == 0 || result == EOWNERDEAD,
        _ => patience == Patience::Endless || result != 0,
    }
}

impl Watcher {
    fn set_opaque(&mut self, thread: &mut Thread, opaque: Option<Opaque>) {
        (thread.slots[slot::QUIET], self.opaque) = (opaque.is_some().into(), opaque);
    }

    /// Finds out whether the thread has left its function other than by returning, as when it is cancelled.
    #[inline]
    pub fn notice_escape(&mut self, thread: &mut Thread) {
        let Some(Opaque { call, .. }) = &self.opaque else { return };
        let (top, place) = (thread.context.get(Register::RSP), call.stack_pointer - 8);
        // SAFETY: any bits are a word, and the page at the top of the stack can be read.
        let return_address = || unsafe {
            let is_on_top_page = top / PAGE as u64 == (place + 7) / PAGE as u64;
            let near = || core::ptr::with_exposed_provenance::<AppAddr>(place as usize).read_unaligned();
            is_on_top_page.then(near).or_else(|| user::read(place))
        };
        if top > place || return_address() != Some(call.return_address) {
            if let Role::Wait(_) = call.role() {
                detector().acquire(&mut self.strand, call.arguments[1], WORD);
            }
            self.set_opaque(thread, None);
        }
    }

    /// Returns whether the return matters.
    pub fn entered(&mut self, thread: &mut Thread, call: &Call) -> bool {
        let (role, detector, [first, second, ..]) = (call.role(), detector(), call.arguments);
        match role {
            Role::Order(Order::ThreadExit) => {
                shared().main_has_left.fetch_or(thread.id() == sys::process_id(), Relaxed);
                return false;
            }
            Role::Serve(Service::RawSystemCall) if first as u32 == linux_raw_sys::general::__NR_futex => {
                super::marks::expect();
                return false;
            }
            Role::Serve(Service::CreateThread) => {}
            Role::Serve(_) | Role::Order(Order::Join) => return false,
            _ => {}
        }
        self.check_log(thread);
        let mut opaque = Opaque { call: *call, stack: Chain::default(), round: Round::default() };
        match role {
            Role::Release(family) => {
                let lock = lock_of(call, family);
                let is_reader = self.trail.give_up(lock).is_some_and(|held| held.shared);
                detector.release(&mut self.strand, lock + if is_reader { WORD } else { 0 }, WORD);
            }
            Role::Wait(_) => detector.release(&mut self.strand, second, WORD),
            Role::Order(Order::SemaphorePost | Order::Notify) => detector.release(&mut self.strand, first, WORD),
            Role::Order(Order::Barrier) => opaque.round = detector.arrive(&mut self.strand, first),
            Role::Allocate(Allocation::Free) => self.free(thread, call),
            Role::Allocate(Allocation::UsableSize) => {}
            Role::Allocate(_) | Role::Order(Order::AllocatePages) | Role::Serve(_) => {
                self.find_calls(thread);
                opaque.stack = detector.stack(&mut self.trail);
                if role == Role::Allocate(Allocation::Realloc) {
                    self.free(thread, call);
                }
            }
            _ => {}
        }
        if self.opaque.is_none() {
            self.set_opaque(thread, Some(opaque));
        }
        true
    }

    fn free(&mut self, thread: &Thread, call: &Call) {
        if let Some(extent) = detector().freed(call.arguments[0])
            && has_threads()
            && self.caller_is_logged(call.stack_pointer)
        {
            self.find_calls(thread);
            let site = Site::new(call.return_address.0, Kind::Free, 0);
            self.check_range(extent.start, FREED_BYTES.min(extent.end - extent.start), site);
        }
    }

    pub fn returned(&mut self, thread: &mut Thread, call: &Call, result: u64) {
        self.check_entries(thread);
        let is_this = |one: &Opaque| (one.call.hook, one.call.stack_pointer) == (call.hook, call.stack_pointer);
        let opaque = self.opaque.filter(is_this);
        if opaque.is_some() {
            self.set_opaque(thread, None);
        }
        let (role, detector, strand, [first, second, ..]) = (call.role(), detector(), &mut self.strand, call.arguments);
        match role {
            Role::Acquire { family, shared, patience } if was_taken(family, patience, result as u32) => {
                let lock = lock_of(call, family);
                detector.acquire(strand, lock, if family == Family::RwLock && !shared { 2 * WORD } else { WORD });
                self.trail.take(Held { lock, taken_at: call.return_address.0, shared });
                if family == Family::Mutex && result as u32 == EOWNERDEAD {
                    detector.acquire_everything(strand);
                }
            }
            Role::Wait(family) if family != Family::Mutex || result as u32 != EPERM => {
                detector.acquire(strand, second, WORD);
                if result as u32 == 0 {
                    detector.acquire(strand, first, WORD);
                }
            }
            Role::Order(Order::SemaphoreWait) if result as u32 == 0 => detector.acquire(strand, first, WORD),
            Role::Order(Order::Barrier) => match opaque {
                Some(Opaque { round, .. }) => {
                    // SAFETY: any bits are a number.
                    detector.depart(strand, first, round, unsafe { user::read(first + BARRIER_COUNT) }.unwrap_or(0));
                }
                None => detector.acquire(strand, first, WORD),
            },
            Role::Allocate(Allocation::UsableSize) => detector.widened(first..first.saturating_add(result)),
            _ if let Some(block) = call.allocated(result) => {
                detector.allocated(block, opaque.map(|opaque| opaque.stack).unwrap_or_default());
            }
            _ => {}
        }
        if !is_full() && has_threads() {
            self.choose_variant(thread, call);
        }
    }

    /// A return that is watched goes through the host, and would stay in the function's variant.
    fn choose_variant(&mut self, thread: &mut Thread, call: &Call) {
        let mut is_logged = self.caller_is_logged(call.stack_pointer);
        if !is_logged && let Some(budget) = self.sampler(RETURNS).call() {
            self.start_logging(thread, budget);
            is_logged = true;
        }
        thread
            .context
            .set_target(Origin { pc: call.return_address, variant: if is_logged { LOGGED } else { UNLOGGED } });
    }
}
