//! What each hooked lock function implies, worked out at compile time so that a section decides
//! everything about its lock from one table entry.

use crate::layouts::{MUTEX_KIND, MUTEX_NO_HARDWARE_ELISION, MUTEX_TYPE, RWLOCK_SHARED};
use sle_abi::catalogue::{FUNCTIONS, Family, Patience, Peek, Role};
use sle_abi::setup::Hook;

const RWLOCK_WRITER: Peek = Peek { mask: 2, free: 0 };
const ALWAYS_FREE: Peek = Peek { mask: 0, free: 0 };
const NEVER_FREE: Peek = Peek { mask: 0, free: 1 };

/// What a function does with its lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Acquire,
    Release,
    /// Anything else, for which the other fields mean nothing.
    Other,
}

/// See the module's documentation.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub struct Kind {
    pub verb: Verb,
    pub family: Family,
    pub shared: bool,
    pub patience: Patience,
    /// Which argument is the lock. Beyond the third, the release function's address stands for it.
    pub argument: u8,
    /// How many bytes a real acquisition changes, as far as they are known.
    pub size: u8,
    pub stamped: bool,
    /// A commit takes these by their word alone, since static programs often lack a `trylock`.
    pub futex_word: bool,
    /// Whether this call could take the lock. One of unknown layout always seems so.
    pub free: Peek,
    /// Whether nobody at all is at the lock. One of unknown layout never seems so.
    pub idle: Peek,
    /// A field, and those of its bits that bring in the kernel or other processes.
    pub special_at: u8,
    pub special: u32,
}

impl Kind {
    /// That of `pthread_mutex_lock`.
    pub const MUTEX: Self = Self::new(Verb::Acquire, Family::Mutex, false, Patience::Endless);

    #[inline(always)]
    pub fn of(hook: &Hook) -> &'static Self {
        &KINDS[hook.function as usize % KINDS.len()]
    }

    const fn new(verb: Verb, family: Family, shared: bool, patience: Patience) -> Self {
        let (size, special_at, special) = match family {
            Family::Mutex => (40, MUTEX_KIND as u8, !(MUTEX_TYPE | MUTEX_NO_HARDWARE_ELISION)),
            Family::RwLock => (56, RWLOCK_SHARED as u8, !0),
            Family::GompCritical => (0, 0, 0),
            Family::Byte | Family::Custom => (1, 0, 0),
            _ => (4, 0, 0),
        };
        let (free, idle) = match family.peek() {
            Some(peek) => (if shared { RWLOCK_WRITER } else { peek }, peek),
            None => (ALWAYS_FREE, NEVER_FREE),
        };
        Self {
            verb,
            family,
            shared,
            patience,
            argument: if let Some(argument) = family.argument() { argument as u8 } else { u8::MAX },
            size,
            stamped: family.is_stamped(),
            futex_word: matches!(family, Family::Mutex | Family::GompNamed),
            free,
            idle,
            special_at,
            special,
        }
    }
}

static KINDS: [Kind; FUNCTIONS.len().next_power_of_two()] = {
    let mut kinds = [Kind::new(Verb::Other, Family::Mutex, false, Patience::Try); _];
    let mut index = 0;
    while index < FUNCTIONS.len() {
        match FUNCTIONS[index].role {
            Role::Acquire { family, shared, patience } => {
                kinds[index] = Kind::new(Verb::Acquire, family, shared, patience);
            }
            Role::Release(family) => kinds[index] = Kind::new(Verb::Release, family, false, Patience::Try),
            Role::Wait(_) | Role::Allocate(_) | Role::Serve(_) | Role::Order(_) => {}
        }
        index += 1;
    }
    kinds
};
