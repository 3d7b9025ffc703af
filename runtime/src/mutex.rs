//! A lock for the runtime's own data. No application code runs on a thread while it holds one.

use crate::sys;
use core::sync::atomic::{AtomicU32, Ordering};
use linux_raw_sys::general as linux;

const FREE: u32 = 0;
const HELD: u32 = 1;
const AWAITED: u32 = 2;

pub type Mutex<T> = lock_api::Mutex<Futex, T>;
pub type Guard<'a, T> = lock_api::MutexGuard<'a, Futex, T>;

pub struct Futex(AtomicU32);

impl Futex {
    #[cold]
    fn wait(&self) {
        let spin = |round: u32| {
            sys::pause(round);
            self.0.load(Ordering::Relaxed) == FREE && lock_api::RawMutex::try_lock(self)
        };
        if (0..sys::SPINS).any(spin) {
            return;
        }
        while self.0.swap(AWAITED, Ordering::Acquire) != FREE {
            let operation = (linux::FUTEX_WAIT | linux::FUTEX_PRIVATE_FLAG) as usize;
            // SAFETY: the kernel only reads the word.
            let _ = unsafe { sys::call(linux::__NR_futex, [sys::input(&self.0), operation, AWAITED as usize]) };
        }
    }
}

// SAFETY: only the thread that moved the word from `FREE` holds the lock.
unsafe impl lock_api::RawMutex for Futex {
    const INIT: Self = Self(AtomicU32::new(FREE));
    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock(&self) {
        if !self.try_lock() {
            self.wait();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.0.compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        if self.0.swap(FREE, Ordering::Release) == AWAITED {
            sys::wake(sys::input(&self.0), true);
        }
    }
}
