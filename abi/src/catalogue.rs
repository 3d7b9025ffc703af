//! The library functions that matter to elision, and what each one means.

use core::ops::Range;

/// A kind of lock, with its own functions and its own layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Family {
    /// `pthread_mutex_t`, and so `mtx_t`, `std::mutex` and `GRecMutex`.
    Mutex,
    /// `pthread_rwlock_t`, and so `std::shared_mutex` and `GRWLock`.
    RwLock,
    /// `pthread_spinlock_t`.
    Spin,
    /// GLib's `GMutex`.
    GMutex,
    /// libgomp's `omp_lock_t`.
    GompLock,
    /// libgomp's named critical sections.
    GompNamed,
    /// libgomp's unnamed critical section.
    GompCritical,
    /// libomp's `omp_lock_t`.
    KmpLock,
    /// libomp's critical sections.
    KmpCritical,
    /// `omp_nest_lock_t` in either library.
    OmpNest,
    /// A described lock whose word has four bytes or more.
    Word,
    /// One whose word has fewer.
    Byte,
    /// One that is a pair of the program's own functions.
    Custom,
}

/// How to tell from a lock's first 32 bits that nobody holds it: they equal `free` under `mask`.
#[derive(Clone, Copy, Debug)]
pub struct Peek {
    /// The bits that matter.
    pub mask: u32,
    /// Their value in a free lock.
    pub free: u32,
}

impl Family {
    /// The family with this discriminant.
    pub fn from_index(index: u8) -> Option<Self> {
        FUNCTIONS.iter().filter_map(|function| function.role.family()).find(|&family| family as u8 == index)
    }

    /// What people call it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Mutex => "mutex",
            Self::RwLock => "rwlock",
            Self::Spin => "spin lock",
            Self::GMutex => "GMutex",
            Self::GompLock | Self::KmpLock | Self::OmpNest => "OpenMP lock",
            Self::GompNamed | Self::GompCritical | Self::KmpCritical => "OpenMP critical section",
            Self::Word | Self::Byte | Self::Custom => "described lock",
        }
    }

    /// Which argument is the lock. Without one, the release function's address stands for it.
    pub const fn argument(self) -> Option<usize> {
        match self {
            Self::GompCritical => None,
            Self::KmpCritical => Some(2),
            _ => Some(0),
        }
    }

    /// How to see that the lock could be taken exclusively, if its layout is known.
    pub const fn peek(self) -> Option<Peek> {
        match self {
            Self::Mutex | Self::GMutex | Self::GompLock | Self::GompNamed | Self::Word => {
                Some(Peek { mask: !0, free: 0 })
            }
            Self::Byte => Some(Peek { mask: 0xff, free: 0 }),
            Self::RwLock => Some(Peek { mask: !1, free: 0 }),
            Self::Spin => Some(Peek { mask: !0, free: 1 }),
            Self::GompCritical | Self::KmpLock | Self::KmpCritical | Self::OmpNest | Self::Custom => None,
        }
    }

    /// Whether its functions return zero for success and `EBUSY` for a lock that is held.
    pub const fn returns_error(self) -> bool {
        matches!(self, Self::Mutex | Self::RwLock | Self::Spin | Self::Word | Self::Byte)
    }

    /// Whether every release is sure to pass a patched function, which then advances the lock's
    /// stamp. Other libraries may inline their own unlocks, and a spin lock does not say whether
    /// another process shares it.
    pub const fn is_stamped(self) -> bool {
        matches!(self, Self::Mutex | Self::RwLock)
    }
}

/// How long an acquisition is prepared to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// For ever.
    Endless,
    /// Not at all.
    Try,
    /// Until the time in the second argument.
    Deadline,
    /// Until the time in the third argument, on the clock in the second.
    ClockDeadline,
}

/// An allocator's entry point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// `(size)`
    Malloc,
    /// `(count, size)`
    Calloc,
    /// `(alignment, size)`
    Aligned,
    /// `(result, alignment, size)`
    PosixAligned,
    /// `(block, size)`
    Realloc,
    /// `(block)`
    Free,
    /// Only called, for `Realloc`.
    UsableSize,
}

impl Allocation {
    /// The block that a call with these arguments has handed out, if it returned `result`. `read` loads a word.
    #[inline]
    pub fn block(self, arguments: [u64; 3], result: u64, read: impl FnOnce(u64) -> Option<u64>) -> Option<Range<u64>> {
        let [first, second, third] = arguments;
        let (start, size) = match self {
            Self::Malloc => (result, first),
            Self::Calloc => (result, first.wrapping_mul(second)),
            Self::Aligned | Self::Realloc => (result, second),
            Self::PosixAligned if result as u32 == 0 => (read(first)?, third),
            _ => return None,
        };
        (start != 0).then(|| start..start.saturating_add(size))
    }
}

/// A function outside locking that the runtime must hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// `sigaction`
    SignalAction,
    /// `sigaltstack`
    SignalStack,
    /// Reads, sets or hands on the signal mask.
    SignalMask,
    /// `pthread_create`
    CreateThread,
    /// Starts a child that may share our memory.
    Spawn,
    /// Unmaps or reprotects the range in its first two arguments.
    Remap,
    /// `mremap`
    Move,
    /// `mmap`
    Map,
    /// `shmat`
    MapSegment,
    /// `execve`
    Exec,
    /// `execveat`
    ExecAt,
    /// `fexecve`
    ExecDescriptor,
    /// `syscall`
    RawSystemCall,
    /// The dynamic loader's notice that the list of libraries is changing.
    Loader,
    /// `clock_nanosleep`, and so every sleep. Not patched: only translated code treats it specially.
    Sleep,
    /// Wakes a waiter for the mutex in its first argument, which has just been released and may be gone. It has no
    /// name: the frontend finds it in the unlock's code, for a launch that leaves that unpatched.
    WakeWaiter,
}

impl Service {
    /// The service whose function makes the system call with this number.
    pub const fn of_system_call(number: u32) -> Option<Self> {
        use linux_raw_sys::general as linux;
        Some(match number {
            linux::__NR_rt_sigaction => Self::SignalAction,
            linux::__NR_sigaltstack => Self::SignalStack,
            linux::__NR_rt_sigprocmask => Self::SignalMask,
            linux::__NR_clone | linux::__NR_clone3 | linux::__NR_vfork => Self::Spawn,
            linux::__NR_munmap | linux::__NR_mprotect | linux::__NR_pkey_mprotect => Self::Remap,
            linux::__NR_mremap => Self::Move,
            linux::__NR_mmap => Self::Map,
            linux::__NR_execve => Self::Exec,
            linux::__NR_execveat => Self::ExecAt,
            _ => return None,
        })
    }
}

/// What a function means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Takes a lock, shared with other readers or not.
    Acquire {
        /// The kind of lock.
        family: Family,
        /// Whether other readers may hold it too.
        shared: bool,
        /// How long it waits.
        patience: Patience,
    },
    /// Releases a lock.
    Release(Family),
    /// Releases and retakes, internally, the lock in its second argument.
    Wait(Family),
    /// Allocates or frees. Translated code treats it specially, and it is patched only where blocks are named or tagged.
    Allocate(Allocation),
    /// See [`Service`].
    Serve(Service),
    /// Looked for only in a whole program.
    Order(crate::ordering::Order),
}

impl Role {
    /// The kind of lock that it works on.
    pub const fn family(self) -> Option<Family> {
        match self {
            Self::Acquire { family, .. } | Self::Release(family) | Self::Wait(family) => Some(family),
            Self::Allocate(_) | Self::Serve(_) | Self::Order(_) => None,
        }
    }
}

/// An implementation that a module is recognised as containing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Library {
    /// The GNU C library, or its `libpthread`.
    Glibc,
    /// Its dynamic loader.
    Loader,
    /// An allocator known to be safe to call from outside the section that asks for memory.
    Allocator,
    /// GLib with futex-based mutexes.
    GLib,
    /// GCC's OpenMP runtime.
    Gomp,
    /// LLVM's OpenMP runtime.
    Kmp,
    /// None: a description file says where the function is.
    Described,
}

/// One function of one library.
#[derive(Clone, Copy)]
pub struct Function {
    /// Where it is looked for.
    pub library: Library,
    /// Its symbols, of which the first one present counts.
    pub names: &'static [&'static str],
    /// What it means.
    pub role: Role,
}

/// Shared objects are searched only if their file name starts with one of these.
pub const LIBRARY_NAMES: &[&str] = &[
    "libc.so",
    "libc-2",
    "libpthread",
    "libglib-2",
    "libgomp",
    "libomp",
    "libiomp",
    "libjemalloc",
    "libtcmalloc",
    "libmimalloc",
];

const fn function(library: Library, names: &'static [&'static str], role: Role) -> Function {
    Function { library, names, role }
}

const fn take(family: Family, patience: Patience) -> Role {
    Role::Acquire { family, shared: false, patience }
}

const fn share(patience: Patience) -> Role {
    Role::Acquire { family: Family::RwLock, shared: true, patience }
}

/// Every function that is patched or intercepted.
pub const FUNCTIONS: &[Function] = &{
    let mut all = [COMMON[0]; COMMON.len() + crate::ordering::FUNCTIONS.len()];
    let (common, ordering) = all.split_at_mut(COMMON.len());
    common.copy_from_slice(COMMON);
    ordering.copy_from_slice(crate::ordering::FUNCTIONS);
    all
};

#[rustfmt::skip]
const COMMON: &[Function] = {
    use {Allocation::*, Family::*, Library::{Allocator, GLib, Glibc, Gomp, Kmp}, Patience::*, Role::*, Service::*};
    &[
        function(Glibc, &["pthread_mutex_lock", "__pthread_mutex_lock"], take(Mutex, Endless)),
        function(Glibc, &["pthread_mutex_trylock", "__pthread_mutex_trylock"], take(Mutex, Try)),
        function(Glibc, &["pthread_mutex_timedlock", "__pthread_mutex_timedlock"], take(Mutex, Deadline)),
        function(Glibc, &["pthread_mutex_clocklock", "__pthread_mutex_clocklock"], take(Mutex, ClockDeadline)),
        function(Glibc, &["pthread_mutex_unlock", "__pthread_mutex_unlock"], Release(Mutex)),
        function(Glibc, &["pthread_cond_wait", "__pthread_cond_wait"], Wait(Mutex)),
        function(Glibc, &["pthread_cond_timedwait", "__pthread_cond_timedwait"], Wait(Mutex)),
        function(Glibc, &["pthread_cond_clockwait", "__pthread_cond_clockwait"], Wait(Mutex)),
        function(Glibc, &["pthread_rwlock_rdlock", "__pthread_rwlock_rdlock"], share(Endless)),
        function(Glibc, &["pthread_rwlock_tryrdlock"], share(Try)),
        function(Glibc, &["pthread_rwlock_timedrdlock"], share(Deadline)),
        function(Glibc, &["pthread_rwlock_clockrdlock"], share(ClockDeadline)),
        function(Glibc, &["pthread_rwlock_wrlock", "__pthread_rwlock_wrlock"], take(RwLock, Endless)),
        function(Glibc, &["pthread_rwlock_trywrlock"], take(RwLock, Try)),
        function(Glibc, &["pthread_rwlock_timedwrlock"], take(RwLock, Deadline)),
        function(Glibc, &["pthread_rwlock_clockwrlock"], take(RwLock, ClockDeadline)),
        function(Glibc, &["pthread_rwlock_unlock", "__pthread_rwlock_unlock"], Release(RwLock)),
        function(Glibc, &["pthread_spin_lock"], take(Spin, Endless)),
        function(Glibc, &["pthread_spin_trylock"], take(Spin, Try)),
        function(Glibc, &["pthread_spin_unlock"], Release(Spin)),
        function(Glibc, &["__libc_sigaction", "sigaction"], Serve(SignalAction)),
        function(Glibc, &["sigaltstack"], Serve(SignalStack)),
        function(Glibc, &["pthread_sigmask", "__pthread_sigmask"], Serve(SignalMask)),
        function(Glibc, &["sigprocmask"], Serve(SignalMask)),
        function(Glibc, &["getcontext"], Serve(SignalMask)),
        function(Glibc, &["setcontext"], Serve(SignalMask)),
        function(Glibc, &["swapcontext"], Serve(SignalMask)),
        function(Glibc, &["pthread_create", "__pthread_create"], Serve(CreateThread)),
        function(Glibc, &["vfork"], Serve(Spawn)),
        function(Glibc, &["clone"], Serve(Spawn)),
        function(Glibc, &["posix_spawn", "__posix_spawn"], Serve(Spawn)),
        function(Glibc, &["posix_spawnp"], Serve(Spawn)),
        function(Glibc, &["munmap"], Serve(Remap)),
        function(Glibc, &["mremap"], Serve(Move)),
        function(Glibc, &["mprotect"], Serve(Remap)),
        function(Glibc, &["pkey_mprotect"], Serve(Remap)),
        function(Glibc, &["mmap"], Serve(Map)),
        function(Glibc, &["shmat"], Serve(MapSegment)),
        function(Glibc, &["execve"], Serve(Exec)),
        function(Glibc, &["execveat"], Serve(ExecAt)),
        function(Glibc, &["fexecve"], Serve(ExecDescriptor)),
        function(Glibc, &["syscall"], Serve(RawSystemCall)),
        function(Glibc, &["clock_nanosleep", "__clock_nanosleep"], Serve(Sleep)),
        function(Glibc, &[], Serve(WakeWaiter)),
        function(Library::Loader, &["_dl_debug_state"], Serve(Service::Loader)),
        function(Allocator, &["malloc"], Allocate(Malloc)),
        function(Allocator, &["calloc"], Allocate(Calloc)),
        function(Allocator, &["aligned_alloc"], Allocate(Aligned)),
        function(Allocator, &["memalign"], Allocate(Aligned)),
        function(Allocator, &["posix_memalign"], Allocate(PosixAligned)),
        function(Allocator, &["realloc"], Allocate(Realloc)),
        function(Allocator, &["free"], Allocate(Free)),
        function(Allocator, &["malloc_usable_size"], Allocate(UsableSize)),
        function(GLib, &["g_mutex_lock"], take(GMutex, Endless)),
        function(GLib, &["g_mutex_trylock"], take(GMutex, Try)),
        function(GLib, &["g_mutex_unlock"], Release(GMutex)),
        function(GLib, &["g_cond_wait"], Wait(GMutex)),
        function(GLib, &["g_cond_wait_until"], Wait(GMutex)),
        function(Gomp, &["omp_set_lock"], take(GompLock, Endless)),
        function(Gomp, &["omp_test_lock"], take(GompLock, Try)),
        function(Gomp, &["omp_unset_lock"], Release(GompLock)),
        function(Gomp, &["omp_set_nest_lock"], take(OmpNest, Endless)),
        function(Gomp, &["omp_test_nest_lock"], take(OmpNest, Try)),
        function(Gomp, &["omp_unset_nest_lock"], Release(OmpNest)),
        function(Gomp, &["GOMP_critical_name_start"], take(GompNamed, Endless)),
        function(Gomp, &["GOMP_critical_name_end"], Release(GompNamed)),
        function(Gomp, &["GOMP_critical_start"], take(GompCritical, Endless)),
        function(Gomp, &["GOMP_critical_end"], Release(GompCritical)),
        function(Kmp, &["omp_set_lock"], take(KmpLock, Endless)),
        function(Kmp, &["omp_test_lock"], take(KmpLock, Try)),
        function(Kmp, &["omp_unset_lock"], Release(KmpLock)),
        function(Kmp, &["omp_set_nest_lock"], take(OmpNest, Endless)),
        function(Kmp, &["omp_test_nest_lock"], take(OmpNest, Try)),
        function(Kmp, &["omp_unset_nest_lock"], Release(OmpNest)),
        function(Kmp, &["__kmpc_critical"], take(KmpCritical, Endless)),
        function(Kmp, &["__kmpc_end_critical"], Release(KmpCritical)),
        function(Library::Described, &[], take(Word, Endless)),
        function(Library::Described, &[], Release(Word)),
        function(Library::Described, &[], take(Byte, Endless)),
        function(Library::Described, &[], Release(Byte)),
        function(Library::Described, &[], take(Custom, Endless)),
        function(Library::Described, &[], Release(Custom)),
    ]
};
