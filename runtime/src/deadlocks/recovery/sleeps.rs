//! The system calls that leave nothing to undo: sleeping, yielding, and asking for an id.

use super::{Section, Step};
use crate::guarded::AppMemory;
use crate::sys;
use iced_x86::Register;
use linux_raw_sys::general as linux;
use sle_abi::deadlocks::THREAD_ID_AT;
use sle_dbt::AppAddr;
use sle_stm::abort::Abort;
use sle_stm::memory::Memory;

const SECOND: u64 = 1_000_000_000;
/// A longer sleep is not worth hiding stores for.
const LONGEST: u64 = 5 * SECOND;
/// A sleep is a cancellation point, so it looks for a request this often.
const SLICE: u64 = 10_000_000;
/// Where glibc notes a request to cancel the thread, from `%fs`, and the bits that do so.
const CANCELLATION_AT: usize = 0x308;
const CANCELLED: u64 = 4 | 8;
const SYSCALL: u64 = u16::from_le_bytes([0x0f, 0x05]) as u64;

fn timespec(nanoseconds: u64) -> linux::timespec {
    linux::timespec { tv_sec: (nanoseconds / SECOND) as i64, tv_nsec: (nanoseconds % SECOND) as i64 }
}

/// The monotonic clock, in nanoseconds.
fn monotonic() -> u64 {
    let mut time = timespec(0);
    // SAFETY: the kernel fills in the structure.
    let _ = unsafe { sys::call(linux::__NR_clock_gettime, [linux::CLOCK_MONOTONIC as usize, sys::output(&mut time)]) };
    time.tv_sec as u64 * SECOND + time.tv_nsec as u64
}

/// The time on the monotonic clock after this many nanoseconds.
pub fn deadline_in(nanoseconds: u64) -> linux::timespec {
    timespec(monotonic() + nanoseconds)
}

/// Sleeps for this many nanoseconds, or until a signal comes.
pub fn nap(nanoseconds: u64) {
    // SAFETY: the kernel only reads the structure.
    let _ = unsafe { sys::call(linux::__NR_nanosleep, [sys::input(&timespec(nanoseconds))]) };
}

impl Section<'_> {
    /// Whether the thread may have been cancelled, as far as its control block can be understood.
    fn may_be_cancelled(&self) -> bool {
        let field = |offset: usize| AppMemory.load(self.thread.context.fs_base as usize + offset, 4);
        field(THREAD_ID_AT) != u64::from(self.ledger.thread()) || field(CANCELLATION_AT) & CANCELLED != 0
    }

    /// Does a call to `clock_nanosleep`, and returns its result. Without one, it is to be made natively.
    pub(super) fn sleep(&mut self, [clock, flags, request]: [u64; 3]) -> Result<Option<u64>, Abort> {
        let transaction = &mut self.thread.transaction;
        let mut word = |offset: usize| transaction.load((request as usize).wrapping_add(offset), 8, &AppMemory);
        let (seconds, nanoseconds) = (word(0)?, word(8)?);
        let length = seconds.saturating_mul(SECOND).saturating_add(nanoseconds);
        let is_relative = flags as u32 == 0 && clock as u32 <= linux::CLOCK_MONOTONIC;
        if !is_relative || nanoseconds >= SECOND || length > LONGEST || !self.spin() {
            return Ok(None);
        }
        let (end, mut left) = (monotonic() + length, length);
        loop {
            if self.may_be_cancelled() {
                return Ok(None);
            }
            if self.thread.signals.is_waiting() {
                return self.interrupt_sleep(left).map(Some);
            }
            nap(left.min(SLICE));
            left = end.saturating_sub(monotonic());
            if left == 0 {
                self.slept();
                return Ok(Some(0));
            }
        }
    }

    /// Ends a sleep with `left` nanoseconds to go, as the handler that is about to run would have.
    fn interrupt_sleep(&mut self, left: u64) -> Result<u64, Abort> {
        let remainder = self.thread.context.get(Register::RCX) as usize;
        for (offset, word) in [(0, left / SECOND), (8, left % SECOND)].into_iter().filter(|_| remainder != 0) {
            self.thread.transaction.store(remainder.wrapping_add(offset), &word.to_le_bytes(), &AppMemory)?;
        }
        Ok(linux_raw_sys::errno::EINTR.into())
    }

    /// Decides about the instruction at `pc`, which enters the kernel.
    pub(super) fn system_call(&mut self, pc: AppAddr) -> Step {
        let number = self.thread.context.get(Register::RAX);
        let harmless =
            [linux::__NR_sched_yield, linux::__NR_getpid, linux::__NR_gettid].map(u64::from).contains(&number);
        if !harmless || AppMemory.load(pc.0 as usize, 2) != SYSCALL || self.thread.signals.is_waiting() || !self.spin()
        {
            return Step::Leave(pc);
        }
        // SAFETY: none of these calls takes an argument.
        let result = unsafe { sys::call(number as u32, []) };
        self.slept();
        self.thread
            .context
            .set(Register::RAX, result.map_or_else(|error| u64::from(error).wrapping_neg(), |id| id as u64));
        Step::Run(AppAddr(pc.0 + 2))
    }
}
