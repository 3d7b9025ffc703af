//! The locks that a section pretends to hold, and how to look at, take and release the real ones.

use crate::guarded::AppMemory;
use crate::{hooks, start, sys};
use core::ops::Range;
use core::sync::atomic::{AtomicU8, Ordering};
use sle_abi::catalogue::{Family, Patience, Peek, Role};
use sle_abi::setup::Hook;
use sle_stm::abort::Abort;
use sle_stm::memory::{Memory, overlap, span};

/// A section that touches more distinct locks than this takes the real ones.
const MOST_LOCKS: usize = 16;
/// About ten microseconds of spinning, which is what sleeping and waking would cost.
const WAIT_ROUNDS: u32 = 400;

// These offsets are fixed by glibc's static initialisers and public headers.
const MUTEX_OWNER: usize = 8;
const MUTEX_KIND: usize = 16;
const MUTEX_TYPE: u32 = 3;
const MUTEX_RECURSIVE: u32 = 1;
const MUTEX_NO_HARDWARE_ELISION: u32 = 512;
const RWLOCK_SHARED: usize = 28;
const RWLOCK_WRITER: Peek = Peek { mask: 2, free: 0 };

/// One lock as one call asked for it.
#[derive(Clone, Copy)]
pub struct Lock {
    pub address: u64,
    pub family: Family,
    shared: bool,
    pub patience: Patience,
    hook: u32,
    arguments: [u64; 3],
}

/// What identifies the lock that a call with these arguments works on.
#[inline]
pub fn address_in(family: Family, hook: &Hook, arguments: [u64; 3]) -> u64 {
    family.argument().map_or(hook.relatives[0], |argument| arguments[argument])
}

impl Lock {
    /// The lock that a call to the hook with this index asks for.
    #[inline]
    pub fn asked_of(index: u32, arguments: [u64; 3]) -> Option<Self> {
        let hook = hooks::get(index);
        let Role::Acquire { family, shared, patience } = hook.role() else { return None };
        Some(Self { address: address_in(family, hook, arguments), family, shared, patience, hook: index, arguments })
    }

    pub fn hook(&self) -> &'static Hook {
        hooks::get(self.hook)
    }

    /// The bytes that a real acquisition changes, as far as they are known.
    #[inline]
    pub fn bytes(&self) -> Range<usize> {
        let size = match self.family {
            Family::Mutex => 40,
            Family::RwLock => 56,
            Family::GompCritical => 0,
            _ => 4,
        };
        span(self.address as usize, size)
    }

    #[inline]
    fn field(&self, offset: usize) -> u32 {
        AppMemory.load(self.address as usize + offset, 4) as u32
    }

    /// Whether the lock is all that its holder gets. Robust, priority and process-shared locks
    /// involve the kernel or other processes.
    #[inline]
    pub fn is_plain(&self) -> bool {
        match self.family {
            Family::Mutex => self.field(MUTEX_KIND) & !(MUTEX_TYPE | MUTEX_NO_HARDWARE_ELISION) == 0,
            Family::RwLock => self.field(RWLOCK_SHARED) == 0,
            _ => true,
        }
    }

    fn is_recursive(&self) -> bool {
        self.family == Family::OmpNest
            || (self.family == Family::Mutex && self.field(MUTEX_KIND) & MUTEX_TYPE == MUTEX_RECURSIVE)
    }

    /// Whether the lock could be taken now. One of unknown layout always seems so.
    #[inline]
    pub fn looks_free(&self) -> bool {
        let peek = if self.shared { Some(RWLOCK_WRITER) } else { self.family.peek() };
        peek.is_none_or(|Peek { mask, free }| self.field(0) & mask == free)
    }

    /// Whether the thread with this id really holds the lock, so that waiting for it is pointless.
    #[inline]
    pub fn is_held_by(&self, thread_id: u32) -> bool {
        self.family == Family::Mutex && self.field(MUTEX_OWNER) == thread_id
    }

    /// Whether anybody else is at the lock, for all that can be seen.
    #[inline]
    pub fn looks_contended(&self) -> bool {
        self.family.peek().is_none_or(|Peek { mask, free }| self.field(0) & mask != free)
    }

    /// Waits a short while for the lock to look free.
    #[inline]
    pub fn await_free(&self) -> bool {
        (0..WAIT_ROUNDS).any(|_| {
            let free = self.looks_free();
            if !free {
                core::hint::spin_loop();
            }
            free || AppMemory.faulted()
        }) && !AppMemory.faulted()
    }

    /// What the call returns when it succeeds at the given depth of nesting.
    #[inline]
    pub fn success(&self, depth: u32) -> u64 {
        match (self.family, self.patience) {
            (Family::OmpNest, Patience::Try) => depth.into(),
            (Family::GMutex | Family::GompLock | Family::KmpLock, Patience::Try) => 1,
            _ => 0,
        }
    }

    /// Whether `result`, returned by the real function, says that it took the lock.
    pub fn was_taken(&self, result: u64) -> bool {
        match self.family {
            Family::Mutex | Family::RwLock | Family::Spin => result as u32 == 0,
            _ => self.patience != Patience::Try || result as u32 != 0,
        }
    }

    /// Whether the real function would accept the deadline, whose words `load` reads.
    #[inline]
    pub fn has_valid_deadline(&self, mut load: impl FnMut(usize) -> Result<u64, Abort>) -> bool {
        const MONOTONIC: u32 = 1;
        let (clock, deadline) = match self.patience {
            Patience::Endless | Patience::Try => return true,
            Patience::Deadline => (0, self.arguments[1]),
            Patience::ClockDeadline => (self.arguments[1] as u32, self.arguments[2]),
        };
        clock <= MONOTONIC
            && load((deadline as usize).wrapping_add(8)).is_ok_and(|nanoseconds| nanoseconds < 1_000_000_000)
    }

    fn try_function(&self) -> u64 {
        self.hook().relatives[1 + usize::from(self.shared)]
    }

    /// Whether a commit can take the lock without risk of waiting.
    #[inline]
    pub fn can_try(&self) -> bool {
        self.is_futex_word() || self.try_function() != 0
    }

    /// A commit takes these by their word alone, since static programs often lack a `trylock`.
    fn is_futex_word(&self) -> bool {
        matches!(self.family, Family::Mutex | Family::GompNamed)
    }

    /// Takes the real lock if that needs no waiting.
    #[inline]
    pub fn try_take(&self) -> bool {
        if self.is_futex_word() {
            return self.is_plain() && AppMemory.take_word(self.address as usize);
        }
        // SAFETY: the application asked for this lock, and the reads that led it to still hold.
        let result = unsafe { hooks::call(self.try_function(), self.arguments) };
        Self { patience: Patience::Try, ..*self }.was_taken(result)
    }

    /// Takes the real lock as the application asked, however long that takes.
    pub fn take(&self) -> u64 {
        // SAFETY: this is the application's own call.
        unsafe { hooks::call(self.hook().original, self.arguments) }
    }

    #[inline]
    pub fn release(&self) {
        if !self.is_futex_word() {
            // SAFETY: the lock is held, and a release takes the arguments of its acquisition.
            unsafe { hooks::call(self.hook().relatives[0], self.arguments) };
        } else if AppMemory.release_word(self.address as usize) != 1 {
            sys::wake(self.address as usize, true);
        }
    }

    /// Whether this library's locks behave as the code above assumes, tried once on a lock of ours.
    #[inline]
    pub fn has_known_layout(&self) -> bool {
        static VERDICTS: [AtomicU8; sle_abi::setup::MOST_HOOKS] = [const { AtomicU8::new(0) }; _];
        let verdict = &VERDICTS[self.hook as usize % VERDICTS.len()];
        if verdict.load(Ordering::Relaxed) == 0 {
            verdict.store(1 + u8::from(self.try_out()), Ordering::Relaxed);
        }
        verdict.load(Ordering::Relaxed) == 2
    }

    #[cold]
    fn try_out(&self) -> bool {
        let Some(Peek { free, .. }) = self.family.peek() else { return true };
        let (mut storage, deadline) = ([u64::from(free), 0, 0, 0, 0, 0, 0, 0], [0u64; 2]);
        let (address, deadline) = (sys::output(&mut storage) as u64, sys::input(&deadline) as u64);
        let second = if self.patience == Patience::Deadline { deadline } else { 0 };
        let ours = Self { address, arguments: [address, second, deadline], ..*self };
        if !ours.was_taken(ours.take()) {
            return false;
        }
        let shows =
            ours.looks_contended() && ours.looks_free() == ours.shared && (!ours.is_futex_word() || ours.field(0) == 1);
        // SAFETY: the lock is held.
        unsafe { hooks::call(self.hook().relatives[0], ours.arguments) };
        shows && !ours.looks_contended()
    }
}

/// One lock of a section.
#[derive(Clone, Copy)]
pub struct Elided {
    pub lock: Lock,
    /// How often the section holds it now.
    depth: u32,
    /// Where the read log stood when the section first took it.
    pub position: usize,
    /// Whether its real holders advance its stamp.
    pub stamped: bool,
}

/// Every lock that a section has taken, in order, released or not. All zeroes is an empty set.
pub struct LockSet {
    locks: [Elided; MOST_LOCKS],
    count: usize,
    /// The sum of the depths.
    depth: u32,
}

impl LockSet {
    #[inline]
    pub fn all(&self) -> &[Elided] {
        &self.locks[..self.count.min(MOST_LOCKS)]
    }

    #[inline]
    pub fn clear(&mut self) {
        (self.count, self.depth) = (0, 0);
    }

    /// Whether any of the locks lies in `bytes`.
    #[inline]
    pub fn touches(&self, bytes: &Range<usize>) -> bool {
        self.all().iter().any(|elided| overlap(&elided.lock.bytes(), bytes))
    }

    #[inline]
    fn find(&mut self, address: u64) -> Option<&mut Elided> {
        self.locks[..self.count.min(MOST_LOCKS)].iter_mut().find(|elided| elided.lock.address == address)
    }

    /// Pretends to take `lock`, and returns what the call should.
    #[inline]
    pub fn acquire(&mut self, lock: Lock, position: usize) -> Result<u64, Abort> {
        self.depth += 1;
        let Some(known) = self.find(lock.address) else {
            let stamped = lock.family.is_stamped() && start::policy().is_stamped(lock.address);
            *self.locks.get_mut(self.count).ok_or(Abort::LockUse)? = Elided { lock, depth: 1, position, stamped };
            self.count += 1;
            return Ok(lock.success(1));
        };
        let nests = lock.is_recursive() || (lock.shared && known.lock.shared);
        if known.lock.family != lock.family || (known.depth > 0 && !nests) || !known.lock.can_try() {
            return Err(Abort::LockUse);
        }
        if known.lock.shared {
            known.lock = lock;
        }
        known.depth += 1;
        Ok(lock.success(known.depth))
    }

    /// Pretends to release the lock at `address`, and says whether that ends the section.
    #[inline]
    pub fn release(&mut self, family: Family, address: u64) -> Result<bool, Abort> {
        let held = self.find(address).filter(|held| held.depth > 0 && held.lock.family == family);
        held.ok_or(Abort::LockUse)?.depth -= 1;
        self.depth -= 1;
        Ok(self.depth == 0)
    }
}
