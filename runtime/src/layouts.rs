//! What the runtime takes glibc's locks to look like inside, and the trial that each lock function
//! passes before anything relies on that.

use crate::lock_kinds::{Kind, Verb};
use crate::locks::Lock;
use crate::{hooks, notice, start, sys};
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use linux_raw_sys::errno::EPERM;
use sle_abi::catalogue::{Family, Patience, Peek};
use sle_abi::deadlocks::{MUTEX_TAG_AT, RWLOCK_TAG_AT};
use sle_abi::setup::{Hook, MOST_HOOKS};

// The offsets of 32-bit fields.
pub const MUTEX_COUNT: usize = 4;
pub const MUTEX_OWNER: usize = 8;
pub const MUTEX_USERS: usize = 12;
pub const MUTEX_KIND: usize = 16;
pub const RWLOCK_SHARED: usize = 28;

// The parts of a mutex's kind.
pub const MUTEX_TYPE: u32 = 3;
pub const MUTEX_RECURSIVE: u32 = 1;
pub const MUTEX_ERROR_CHECKING: u32 = 2;
pub const MUTEX_ROBUST: u32 = 16;
pub const MUTEX_LENDS_PRIORITY: u32 = 32 | 64;
pub const MUTEX_NO_HARDWARE_ELISION: u32 = 512;

const UNTRIED: u8 = 0;
const UNKNOWN: u8 = 1;
const KNOWN: u8 = 2;

/// By the index of the hook.
static VERDICTS: [AtomicU8; MOST_HOOKS] = [const { AtomicU8::new(UNTRIED) }; _];

/// Whether the locks of the lock or unlock function with this index are as this run takes them to be.
#[inline(always)]
pub fn is_known(index: u32) -> bool {
    let verdict = VERDICTS[index as usize % MOST_HOOKS].load(Relaxed);
    verdict == KNOWN || (verdict == UNTRIED && decide(index))
}

#[cold]
fn decide(index: u32) -> bool {
    let (hook, kind) = (hooks::get(index), Kind::of(hooks::get(index)));
    let acquires = |other: &Hook| Kind::of(other).verb == Verb::Acquire && other.relatives == hook.relatives;
    let known = match kind.family.peek() {
        // Nothing is read of one without a known layout, and a description has said how its own is laid out.
        None => true,
        Some(_) if hook.site.at != 0 => true,
        Some(peek) if kind.verb == Verb::Acquire => Trial { index, peek }.passes(),
        Some(_) => hooks::all().iter().position(acquires).is_none_or(|other| is_known(other as u32)),
    };
    VERDICTS[index as usize % MOST_HOOKS].store(if known { KNOWN } else { UNKNOWN }, Relaxed);
    if !known {
        notice::say(["the program's ", kind.family.name(), " is not laid out as expected, so it is left alone"]);
    }
    known
}

/// Calls one lock function on locks of our own.
struct Trial {
    index: u32,
    peek: Peek,
}

impl Trial {
    fn passes(&self) -> bool {
        let family = Kind::of(hooks::get(self.index)).family;
        self.word_shows_holder()
            && (family != Family::Mutex || self.kind_is_obeyed())
            && (!start::options().elide.finds_deadlocks() || self.other_fields_fit(family))
    }

    /// Shows `look` a free lock with this in the place of a mutex's kind.
    fn with_lock(&self, mutex_kind: u32, look: impl FnOnce(Lock) -> bool) -> bool {
        let (mut storage, deadline) = ([0u64; 8], [0u64; 2]);
        (storage[0], storage[MUTEX_KIND / 8]) = (self.peek.free.into(), mutex_kind.into());
        let (address, deadline) = (sys::output(&mut storage) as u64, sys::input(&deadline) as u64);
        let second = if Kind::of(hooks::get(self.index)).patience == Patience::Deadline { deadline } else { 0 };
        look(Lock::named_by(self.index, [address, second, deadline]))
    }

    /// The same while it is held. It must look idle again afterwards.
    fn with_held_lock(&self, mutex_kind: u32, look: impl FnOnce(Lock) -> bool) -> bool {
        self.with_lock(mutex_kind, |lock| {
            if !lock.was_taken(lock.take()) {
                return false;
            }
            let fits = look(lock);
            lock.unlock();
            fits && !lock.looks_contended()
        })
    }

    fn word_shows_holder(&self) -> bool {
        self.with_held_lock(0, |lock| {
            let is_taken_as_we_would = !lock.kind.futex_word || lock.field(0) == 1;
            lock.looks_contended() && lock.looks_free() == lock.kind.shared && is_taken_as_we_would
        })
    }

    fn kind_is_obeyed(&self) -> bool {
        self.with_lock(MUTEX_ERROR_CHECKING, |lock| lock.unlock() as u32 == EPERM)
    }

    /// `sle-run deadlocks` reads and writes more than elision does.
    fn other_fields_fit(&self, family: Family) -> bool {
        let is_spare = |lock: Lock, offset: usize| lock.field(offset) | lock.field(offset + 4) == 0;
        match family {
            Family::Mutex => self.with_held_lock(MUTEX_RECURSIVE, |lock| {
                let counts = [MUTEX_COUNT, MUTEX_USERS].map(|offset| lock.field(offset));
                counts == [1, 1] && lock.field(MUTEX_OWNER) != 0 && is_spare(lock, MUTEX_TAG_AT)
            }),
            Family::RwLock => self.with_held_lock(0, |lock| is_spare(lock, RWLOCK_TAG_AT)),
            _ => true,
        }
    }
}
