//! The runtime's first steps, before the program's own, and what stays fixed afterwards.

use crate::sys;
use core::arch::global_asm;
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering};
use linux_raw_sys::auxvec::{AT_PHDR, AT_PHNUM, AT_SYSINFO_EHDR};
use linux_raw_sys::general as linux;
use sle_abi::board::Board;
use sle_abi::journal::{Hint, Journal};
use sle_abi::recording::Recording;
use sle_abi::setup::{Elide, Options, Setup};
use sle_abi::stream::Stream;
use sle_stm::policy::{DIVERT, Policy, STAMP};

/// A static that starts as all zeroes, which must be a valid `T`.
#[repr(transparent)]
pub struct Zeroed<T>(UnsafeCell<MaybeUninit<T>>);

// SAFETY: only shared references are handed out, and `T` allows sharing them.
unsafe impl<T: Sync> Sync for Zeroed<T> {}

impl<T> Zeroed<T> {
    /// # Safety
    /// All zeroes is a valid `T`.
    pub const unsafe fn new() -> Self {
        Self(UnsafeCell::new(MaybeUninit::zeroed()))
    }
}

impl<T> core::ops::Deref for Zeroed<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: promised to `new`.
        unsafe { (*self.0.get()).assume_init_ref() }
    }
}

#[unsafe(no_mangle)]
// SAFETY: it holds numbers, and enumerations whose first variant is zero.
static SLE_SETUP: Zeroed<Setup> = unsafe { Zeroed::new() };
#[unsafe(no_mangle)]
// SAFETY: its documentation says so.
pub(crate) static SLE_POLICY: Zeroed<Policy> = unsafe { Zeroed::new() };
static AVX512: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn setup() -> &'static Setup {
    &SLE_SETUP
}

#[inline]
pub fn options() -> &'static Options {
    &SLE_SETUP.start.options
}

#[inline]
pub fn policy() -> &'static Policy {
    &SLE_POLICY
}

#[inline]
pub fn board() -> Option<&'static Board> {
    // SAFETY: the address is zero or that of a mapping that lasts as long as the runtime is in use.
    unsafe { core::ptr::with_exposed_provenance::<Board>(SLE_SETUP.board.load(Ordering::Relaxed) as usize).as_ref() }
}

pub fn journal() -> Option<Journal<'static>> {
    let board = core::ptr::with_exposed_provenance::<Board>(SLE_SETUP.board.load(Ordering::Relaxed) as usize);
    // SAFETY: a board that is mapped at all has the size that the frontend gave.
    (!board.is_null())
        .then(|| unsafe { Board::journal(board, SLE_SETUP.start.board_size as usize - options().recording_bytes()) })
}

/// What a profile is recorded in. Only for [`Elide::Profile`].
#[inline]
pub fn recording() -> Option<&'static Recording> {
    let board = core::ptr::with_exposed_provenance::<u8>(SLE_SETUP.board.load(Ordering::Relaxed) as usize);
    // SAFETY: as in `journal`, and the frontend sized the board for these options.
    (!board.is_null() && options().elide == Elide::Profile)
        .then(|| unsafe { Recording::of(board, SLE_SETUP.start.board_size as usize) })
}

/// The way to the frontend for an analysis that streams.
pub fn stream() -> Option<&'static Stream> {
    let board = core::ptr::with_exposed_provenance::<u8>(SLE_SETUP.board.load(Ordering::Relaxed) as usize);
    // SAFETY: as in `recording`.
    (!board.is_null() && options().whole.analysis.streams())
        .then(|| unsafe { Stream::of(board, SLE_SETUP.start.board_size as usize) })
}

/// What the frontend knows about the program beforehand.
#[inline]
pub fn hints() -> &'static [Hint] {
    let hints = core::ptr::with_exposed_provenance::<Hint>(SLE_SETUP.start.hints as usize);
    // SAFETY: the frontend wrote that many hints just behind the image, and they never change.
    unsafe { core::slice::from_raw_parts(hints, SLE_SETUP.start.hint_count as usize) }
}

/// Whether the byte, word and short-vector parts of AVX-512 can be used.
#[inline]
pub fn has_avx512() -> bool {
    AVX512.load(Ordering::Relaxed)
}

fn detect_avx512() -> bool {
    use core::arch::x86_64::{__cpuid, __cpuid_count};
    const SAVED_BY_KERNEL: u32 = 1 << 27;
    const FOUNDATION_BYTES_AND_LENGTHS: u32 = 1 << 16 | 1 << 30 | 1 << 31;
    const VECTOR_AND_MASK_STATE: u32 = 0xe6;
    if __cpuid(1).ecx & SAVED_BY_KERNEL == 0 || !__cpuid_count(7, 0).ebx & FOUNDATION_BYTES_AND_LENGTHS != 0 {
        return false;
    }
    let enabled: u32;
    // SAFETY: the first test showed that the instruction exists.
    unsafe { core::arch::asm!("xgetbv", in("ecx") 0, out("eax") enabled, out("edx") _, options(nomem, nostack)) };
    !enabled & VECTOR_AND_MASK_STATE == 0
}

// The frontend points a new process here. The kernel's only word to the program's entry, besides
// the stack, is a zero in `rdx`.
global_asm!(
    ".globl _start_runtime",
    "_start_runtime:",
    "mov rdi, rsp",
    "call {begin}",
    "xor edx, edx",
    "jmp rax",
    begin = sym begin,
);

/// The first steps in any process, new or already running.
pub fn prepare() {
    AVX512.store(detect_avx512(), Ordering::Relaxed);
    crate::engine::watch_forks();
    match options().elide {
        Elide::Auto | Elide::Profile | Elide::Whole | Elide::Deadlocks | Elide::Recover => {}
        Elide::Always => policy().fix_gates(DIVERT | STAMP),
        Elide::Never => policy().fix_gates(DIVERT),
    }
}

/// Returns where the program starts.
unsafe extern "C" fn begin(stack: *const usize) -> u64 {
    prepare();
    SLE_SETUP.board.store(open_board().unwrap_or(0) as u64, Ordering::Relaxed);
    crate::notice::find_stream();
    // SAFETY: the kernel laid out the stack: a count, the arguments, the environment, and the
    // auxiliary vector, each list ending in a zero.
    let auxiliary = |wanted: u32| unsafe {
        let mut word = stack.add(*stack + 2);
        while *word != 0 {
            word = word.add(1);
        }
        let pairs = (0..).map(|i| (*word.add(1 + 2 * i), *word.add(2 + 2 * i)));
        pairs.take_while(|&(key, _)| key != 0).find(|&(key, _)| key == wanted as usize).map_or(0, |(_, value)| value)
    };
    crate::modules::add_first(auxiliary(AT_PHDR), auxiliary(AT_PHNUM), auxiliary(AT_SYSINFO_EHDR));
    crate::perf_map::catch_up();
    let entry = SLE_SETUP.start.entry;
    if options().elide == Elide::Whole { crate::whole::launch(entry).unwrap_or(entry) } else { entry }
}

/// The process has one thread yet, so nobody can notice the descriptor.
fn open_board() -> Option<usize> {
    let path = sys::input(&SLE_SETUP.start.board_path);
    // SAFETY: the path ends in a zero, and the descriptor is new.
    unsafe { map_board(sys::call(linux::__NR_open, [path, linux::O_RDWR as usize]).ok()?) }
}

/// Maps the board's file, and closes it.
///
/// # Safety
/// The descriptor is the runtime's own.
pub unsafe fn map_board(descriptor: usize) -> Option<usize> {
    let board = sys::map(0, SLE_SETUP.start.board_size as usize, sys::READ_WRITE, linux::MAP_SHARED, descriptor);
    // SAFETY: the caller's promise.
    let _ = unsafe { sys::call(linux::__NR_close, [descriptor]) };
    board
}
