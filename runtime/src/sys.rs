//! Raw system calls and the few instructions that stand in for them.

use core::arch::asm;
use core::sync::atomic::AtomicU32;
use linux_raw_sys::general as linux;

/// A system call's result, or its error number.
pub type Outcome = Result<usize, u32>;

/// Makes a system call with up to six arguments.
///
/// # Safety
/// The call must not break anything that Rust code relies on, and its pointers must be good.
pub unsafe fn call<const N: usize>(number: u32, arguments: [usize; N]) -> Outcome {
    let argument = |i: usize| arguments.get(i).copied().unwrap_or(0);
    let result: isize;
    // SAFETY: the registers are those of the kernel's convention; the rest is the caller's.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") argument(0), in("rsi") argument(1), in("rdx") argument(2),
            in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    if (-4095..0).contains(&result) { Err(-result as u32) } else { Ok(result as usize) }
}

/// A call that takes no pointers and changes no memory.
fn harmless<const N: usize>(number: u32, arguments: [usize; N]) -> Outcome {
    // SAFETY: the callers below only ask about processes, signal them, or yield.
    unsafe { call(number, arguments) }
}

/// The address of `value`, for the kernel to read.
pub fn input<T>(value: &T) -> usize {
    core::ptr::from_ref(value).expose_provenance()
}

/// The address of `value`, for the kernel to write.
pub fn output<T>(value: &mut T) -> usize {
    core::ptr::from_mut(value).expose_provenance()
}

pub fn process_id() -> u32 {
    harmless(linux::__NR_getpid, []).unwrap_or(0) as u32
}

pub fn thread_id() -> u32 {
    harmless(linux::__NR_gettid, []).unwrap_or(0) as u32
}

/// The effective user and group.
pub fn effective_ids() -> (u32, u32) {
    let id = |call: u32| harmless(call, []).map_or(u32::MAX, |id| id as u32);
    (id(linux::__NR_geteuid), id(linux::__NR_getegid))
}

/// The thread's name, padded with zeroes.
pub fn thread_name() -> [u64; 2] {
    let mut name = [0; 2];
    // SAFETY: the kernel writes sixteen bytes.
    let _ = unsafe { call(linux::__NR_prctl, [linux_raw_sys::prctl::PR_GET_NAME as usize, output(&mut name)]) };
    name
}

/// Sends `signal`, or with zero only looks. False if there is no such thread.
pub fn signal_thread(process: u32, thread: u32, signal: u32) -> bool {
    harmless(linux::__NR_tgkill, [process as usize, thread as usize, signal as usize])
        != Err(linux_raw_sys::errno::ESRCH)
}

/// The rounds of [`pause`] that spin: a few microseconds' worth.
pub const SPINS: u32 = 256;

/// Spins at first, then lets other threads run: whoever is awaited may need this core.
#[inline]
pub fn pause(round: u32) {
    if round < SPINS {
        core::hint::spin_loop();
    } else {
        let _ = harmless(linux::__NR_sched_yield, []);
    }
}

/// How many cores this thread may run on.
pub fn cores() -> u32 {
    let mut set = [0u64; 16];
    // SAFETY: the kernel writes at most the size given.
    let _ = unsafe { call(linux::__NR_sched_getaffinity, [0, size_of_val(&set), output(&mut set)]) };
    set.iter().map(|word| word.count_ones()).sum::<u32>().max(1)
}

pub const READ_WRITE: u32 = linux::PROT_READ | linux::PROT_WRITE;
pub const READ_EXECUTE: u32 = linux::PROT_READ | linux::PROT_EXEC;
pub const PRIVATE: u32 = linux::MAP_PRIVATE | linux::MAP_ANONYMOUS | linux::MAP_NORESERVE;

/// Maps new memory, near `hint` if that is free. Detaching unmaps it.
pub fn map(hint: usize, size: usize, protection: u32, flags: u32, descriptor: usize) -> Option<usize> {
    let arguments = [hint, size, protection as usize, (flags & !linux::MAP_FIXED) as usize, descriptor, 0];
    // SAFETY: without `MAP_FIXED` no existing mapping is touched.
    let address = unsafe { call(linux::__NR_mmap, arguments) }.ok()?;
    if !crate::mappings::note(address, size) {
        // SAFETY: the mapping is new.
        unsafe { unmap(address, size) };
        return None;
    }
    Some(address)
}

/// Maps zeroed private memory.
pub fn allocate(size: usize) -> Option<usize> {
    map(0, size, READ_WRITE, PRIVATE, usize::MAX)
}

/// Whether a page starts at `address`.
pub fn is_mapped(address: usize) -> bool {
    // SAFETY: the kernel writes one byte for the one page.
    unsafe { call(linux::__NR_mincore, [address, 1, output(&mut 0u8)]) }.is_ok()
}

/// Fills `words` from `address` on, and returns as many as could be read.
pub fn read_words(address: u64, words: &mut [u64]) -> &[u64] {
    let (local, remote) =
        ([words.as_mut_ptr().expose_provenance(), size_of_val(words)], [address as usize, size_of_val(words)]);
    // SAFETY: the kernel writes only to `words`, and checks the address.
    let read =
        unsafe { call(linux::__NR_process_vm_readv, [thread_id() as usize, input(&local), 1, input(&remote), 1, 0]) };
    &words[..read.unwrap_or(0) / size_of::<u64>()]
}

/// Unmaps memory.
///
/// # Safety
/// It is ours, and nothing refers to it.
pub unsafe fn unmap(address: usize, size: usize) {
    crate::mappings::forget(address);
    // SAFETY: the caller's promise.
    let _ = unsafe { call(linux::__NR_munmap, [address, size]) };
}

/// Waits up to `milliseconds` while `word`, which may be shared between processes, holds `value`.
pub fn wait(word: &AtomicU32, value: u32, milliseconds: i64) {
    wait_microseconds(word, value, 1000 * milliseconds);
}

/// The same for up to `microseconds`, which are less than a second.
pub fn wait_microseconds(word: &AtomicU32, value: u32, microseconds: i64) {
    let limit = linux::timespec { tv_sec: 0, tv_nsec: 1000 * microseconds };
    // SAFETY: the kernel only reads the word and the limit.
    let _ =
        unsafe { call(linux::__NR_futex, [input(word), linux::FUTEX_WAIT as usize, value as usize, input(&limit)]) };
}

/// Wakes one waiter on the word at `address`.
pub fn wake(address: usize, private: bool) {
    let operation = linux::FUTEX_WAKE | if private { linux::FUTEX_PRIVATE_FLAG } else { 0 };
    let _ = harmless(linux::__NR_futex, [address, operation as usize, 1]);
}

/// Changes the signal mask, and returns what it was.
pub fn change_mask(how: u32, signals: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both sets are the eight bytes that the kernel expects.
    let _ = unsafe { call(linux::__NR_rt_sigprocmask, [how as usize, input(&signals), output(&mut old), 8]) };
    old
}

/// The status of the file at `path`, a C string at an address that may be bad.
pub fn status(directory: usize, path: usize) -> Option<linux::stat> {
    // SAFETY: the structure is plain numbers.
    let mut status: linux::stat = unsafe { core::mem::zeroed() };
    // SAFETY: the kernel checks the path, and fills in the structure.
    unsafe { call(linux::__NR_newfstatat, [directory, path, output(&mut status), linux::AT_EMPTY_PATH as usize]) }
        .ok()?;
    Some(status)
}

/// A hash that tells the file open at `descriptor` from others. It is never zero.
pub fn file_identity(descriptor: usize) -> Option<u64> {
    let status = status(descriptor, c"".as_ptr().expose_provenance())?;
    Some((status.st_dev.wrapping_mul(sle_stm::SCATTER_FACTOR) ^ status.st_ino) << 1 | 1)
}

/// The size of a System V segment of shared memory.
pub fn segment_size(id: u64) -> u64 {
    const STATUS: usize = 2;
    const SIZE_WORD: usize = 6;
    let mut status = [0u64; 14];
    // SAFETY: the kernel writes one `struct shmid64_ds`.
    let _ = unsafe { call(linux::__NR_shmctl, [id as usize, STATUS, output(&mut status)]) };
    status[SIZE_WORD]
}

/// The time-stamp counter.
#[inline]
pub fn now() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// The core that this thread is on, which Linux keeps in the low bits of `rdtscp`'s second result.
pub fn core() -> u32 {
    let mut extra = 0;
    // SAFETY: the instruction is among those of `sle_abi::processor`.
    unsafe { core::arch::x86_64::__rdtscp(&mut extra) };
    extra & 0xfff
}

/// The bases of `%fs` and `%gs`. The frontend has checked that the kernel allows reading them.
#[inline]
pub fn segment_bases() -> (usize, usize) {
    let (fs, gs);
    // SAFETY: the instructions only read.
    unsafe { asm!("rdfsbase {}", "rdgsbase {}", out(reg) fs, out(reg) gs, options(nomem, nostack, preserves_flags)) };
    (fs, gs)
}

/// Points `%gs` at `base`.
///
/// # Safety
/// The application does not use `%gs`, and `base` is zero or this thread's own state.
pub unsafe fn set_gs(base: usize) {
    // SAFETY: the caller's promise.
    unsafe { asm!("wrgsbase {}", in(reg) base, options(nostack, preserves_flags)) };
}
