//! The memory that code lives in, and the direct branches that are changed while it runs.

use super::context::LinkId;
use crate::address::{CacheAddr, Origin};
use core::sync::atomic::{AtomicU64, Ordering};

/// Two views of the same memory for code.
#[derive(Clone, Copy)]
pub struct Zone {
    /// The view that runs.
    pub executable: CacheAddr,
    /// The address of the view that is written.
    pub writable: usize,
    /// Their size, at most a gigabyte.
    pub capacity: usize,
}

impl Zone {
    pub(super) fn contains(&self, rip: u64) -> bool {
        rip.wrapping_sub(self.executable.0) < self.capacity as u64
    }

    fn place(&self, address: u64) -> *mut u8 {
        core::ptr::with_exposed_provenance_mut(self.writable + (address - self.executable.0) as usize)
    }

    /// # Safety
    /// The bytes are in the zone, and a thread that runs any mixture of old and new ones comes to no harm.
    pub(super) unsafe fn write(&self, address: u64, bytes: &[u8]) {
        // SAFETY: the caller's promise.
        unsafe { self.place(address).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }
}

/// A direct branch. Positions are offsets in its fragment.
pub(super) struct Link {
    end: u32,
    stub: u32,
    /// Whether it jumps through a word, as it must to reach the other zone.
    pub is_far: bool,
    pub is_linked: bool,
    pub target: Origin,
    /// The next link that goes to the same fragment.
    pub next: Option<LinkId>,
}

impl Link {
    pub fn new(end: u32, is_far: bool, stub: u32, target: Origin) -> Self {
        Self { end, stub, is_far, is_linked: false, target, next: None }
    }

    /// Points the branch, in the fragment at `base`, to `entry` or else to its stub.
    pub fn point(&self, zone: &Zone, base: u64, entry: Option<u64>) {
        let (end, to) = (base + u64::from(self.end), entry.unwrap_or(base + u64::from(self.stub)));
        // SAFETY: the word is aligned, and a displacement lies within one cache line. A single store to
        // either is atomic, to instruction fetch too.
        unsafe {
            if self.is_far {
                AtomicU64::from_ptr(zone.place(end - 8).cast()).store(to, Ordering::Release);
            } else {
                core::arch::asm!(
                    "mov [{}], {:e}", in(reg) zone.place(end - 4), in(reg) to.wrapping_sub(end) as u32,
                    options(nostack, preserves_flags),
                );
            }
        }
    }
}
