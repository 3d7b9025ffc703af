//! Looking at, taking and releasing one of the application's locks.

use crate::guarded::AppMemory;
use crate::layouts::{self, MUTEX_KIND, MUTEX_OWNER, MUTEX_RECURSIVE, MUTEX_TYPE};
use crate::lock_kinds::Kind;
use crate::{hooks, sys};
use core::ops::Range;
use sle_abi::catalogue::{Family, Patience};
use sle_abi::setup::Hook;
use sle_stm::abort::Abort;
use sle_stm::memory::Memory;

/// About ten microseconds of spinning, which is what sleeping and waking would cost.
const WAIT_ROUNDS: u32 = 400;

/// One lock as one call asked for it. The quick paths pass it by value and inline its methods, so
/// that it stays in registers.
#[derive(Clone, Copy)]
pub struct Lock {
    pub address: u64,
    pub kind: &'static Kind,
    /// The index of the function that was called.
    pub hook: u32,
    arguments: [u64; 3],
}

impl Lock {
    /// The lock that a call to the lock or unlock function with this index works on.
    #[inline(always)]
    pub fn named_by(index: u32, arguments: [u64; 3]) -> Self {
        let hook = hooks::get(index);
        let address = match Kind::of(hook).argument {
            0 => arguments[0],
            1 => arguments[1],
            2 => arguments[2],
            _ => hook.relatives[0],
        };
        Self { address, kind: Kind::of(hook), hook: index, arguments }
    }

    #[inline(always)]
    pub fn hook(&self) -> &'static Hook {
        hooks::get(self.hook)
    }

    /// The bytes that a real acquisition changes, as far as they are known.
    #[inline(always)]
    pub fn bytes(&self) -> Range<usize> {
        self.address as usize..(self.address as usize).wrapping_add(self.kind.size.into())
    }

    /// The 32 bits at this offset in the lock.
    #[inline(always)]
    pub fn field(&self, offset: usize) -> u32 {
        AppMemory.load(self.address as usize + offset, 4) as u32
    }

    /// Whether the lock is all that its holder gets. Robust, priority and process-shared locks
    /// involve the kernel or other processes.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.field(self.kind.special_at.into()) & self.kind.special == 0
    }

    /// Whether this is a rwlock, taken so as to keep its readers out.
    #[inline(always)]
    pub fn is_for_writing(&self) -> bool {
        self.kind.family == Family::RwLock && !self.kind.shared
    }

    pub fn is_recursive(&self) -> bool {
        self.kind.family == Family::OmpNest
            || (self.kind.family == Family::Mutex && self.field(MUTEX_KIND) & MUTEX_TYPE == MUTEX_RECURSIVE)
    }

    /// Whether the lock could be taken now. One of unknown layout always seems so.
    #[inline(always)]
    pub fn looks_free(&self) -> bool {
        self.field(0) & self.kind.free.mask == self.kind.free.free
    }

    /// Whether the thread with this id really holds the lock, so that waiting for it is pointless.
    #[inline(always)]
    pub fn is_held_by(&self, thread_id: u32) -> bool {
        self.kind.family == Family::Mutex && self.field(MUTEX_OWNER) == thread_id
    }

    /// Whether anybody else is at the lock, for all that can be seen.
    #[inline(always)]
    pub fn looks_contended(&self) -> bool {
        self.field(0) & self.kind.idle.mask != self.kind.idle.free
    }

    /// Waits a short while for the lock to look free.
    #[inline(always)]
    pub fn await_free(&self) -> bool {
        (self.looks_free() || wait_until_free(self.address, self.kind)) && !AppMemory.faulted()
    }

    /// What the call returns when it succeeds at the given depth of nesting.
    #[inline(always)]
    pub fn success(&self, depth: u32) -> u64 {
        match (self.kind.patience, self.kind.family) {
            (Patience::Try, Family::OmpNest) => depth.into(),
            (Patience::Try, Family::GMutex | Family::GompLock | Family::KmpLock) => 1,
            _ => 0,
        }
    }

    /// Whether `result`, returned by the real function, says that it took the lock.
    pub fn was_taken(&self, result: u64) -> bool {
        self.means_taken(result, self.kind.patience)
    }

    /// Whether the call has the lock, if only because its last owner died.
    pub fn is_held_after(&self, result: u64) -> bool {
        self.was_taken(result)
            || (self.kind.family == Family::Mutex && result as u32 == linux_raw_sys::errno::EOWNERDEAD)
    }

    pub fn means_taken(&self, result: u64, patience: Patience) -> bool {
        match self.kind.family {
            family if family.returns_error() => result as u32 == 0,
            _ => patience != Patience::Try || result as u32 != 0,
        }
    }

    /// Whether the real function would accept the deadline, whose words `load` reads.
    #[inline(always)]
    pub fn has_valid_deadline(&self, mut load: impl FnMut(usize) -> Result<u64, Abort>) -> bool {
        const MONOTONIC: u32 = 1;
        let (clock, deadline) = match self.kind.patience {
            Patience::Endless | Patience::Try => return true,
            Patience::Deadline => (0, self.arguments[1]),
            Patience::ClockDeadline => (self.arguments[1] as u32, self.arguments[2]),
        };
        clock <= MONOTONIC
            && load((deadline as usize).wrapping_add(8)).is_ok_and(|nanoseconds| nanoseconds < 1_000_000_000)
    }

    /// The function that takes the lock if it is free, or zero.
    #[inline(always)]
    pub fn try_function(&self) -> u64 {
        self.hook().relatives[1 + usize::from(self.kind.shared)]
    }

    /// Whether a commit can take the lock without risk of waiting.
    #[inline(always)]
    pub fn can_try(&self) -> bool {
        self.kind.futex_word || self.try_function() != 0
    }

    /// Takes the real lock if that needs no waiting.
    #[inline(always)]
    pub fn try_take(&self) -> bool {
        // Another kind of lock may have taken this one's address since it was last looked at.
        if !self.is_plain() || AppMemory.faulted() {
            return false;
        }
        if self.kind.futex_word {
            return AppMemory.take_word(self.address as usize);
        }
        // SAFETY: the application asked for this lock, and the reads that led it to still hold.
        let result = unsafe { hooks::call(self.try_function(), self.arguments) };
        self.means_taken(result, Patience::Try)
    }

    /// What the application's call would return, unless it would have to wait. It needs a try function.
    #[inline(always)]
    pub fn try_as_asked(&self) -> Option<u64> {
        // SAFETY: the application asked for this lock.
        let result = unsafe { hooks::call(self.try_function(), self.arguments) };
        let busy = match self.kind.family {
            family if family.returns_error() => result as u32 == linux_raw_sys::errno::EBUSY,
            _ => result as u32 == 0,
        };
        (!busy).then_some(result)
    }

    /// Takes the real lock as the application asked, however long that takes.
    pub fn take(&self) -> u64 {
        // SAFETY: this is the application's own call.
        unsafe { hooks::call(self.hook().original, self.arguments) }
    }

    /// Lets the lock go through its library, and returns the result.
    #[inline(always)]
    pub fn unlock(&self) -> u64 {
        // SAFETY: a release takes the arguments of its acquisition.
        unsafe { hooks::call(self.hook().relatives[0], self.arguments) }
    }

    /// Lets go of a lock that [`Self::try_take`] took.
    #[inline(always)]
    pub fn release(&self) {
        if !self.kind.futex_word {
            self.unlock();
        } else if AppMemory.release_word(self.address as usize) != 1 {
            sys::wake(self.address as usize, true);
        }
    }

    /// Whether this library's locks behave as the code above assumes.
    #[inline(always)]
    pub fn has_known_layout(&self) -> bool {
        layouts::is_known(self.hook)
    }
}

#[cold]
fn wait_until_free(address: u64, kind: &Kind) -> bool {
    (0..WAIT_ROUNDS).any(|_| {
        core::hint::spin_loop();
        AppMemory.load(address as usize, 4) as u32 & kind.free.mask == kind.free.free || AppMemory.faulted()
    })
}
