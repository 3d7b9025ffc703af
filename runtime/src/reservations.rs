//! Allocating a section's blocks before it starts, so that it does not conflict with its own `malloc`.
//!
//! The allocator runs natively, and writes to memory around the blocks that it hands out. A section may have read those
//! bytes without meaning to, in a page copy or in a vector that runs past the end of a string, and validation cannot tell
//! that from another thread's store. So after such a conflict the section's requests are made beforehand. Blocks that
//! it turns out not to want are freed, as those of a failed attempt are.

use crate::blocks::{Blocks, Request};
use crate::hooks;

/// Later requests are made as they come.
const MOST_REQUESTS: usize = 32;
/// After this many attempts the site tries without again.
const ATTEMPTS: u32 = 4096;

/// What one site of a thread is expected to ask for. All zeroes is nothing.
pub struct Reservations {
    site: u64,
    attempts_left: u32,
    count: usize,
    requests: [Request; MOST_REQUESTS],
}

impl Reservations {
    #[inline(always)]
    pub fn are_made_for(&self, site: u64) -> bool {
        self.site == site && self.attempts_left > 0
    }

    /// Expects of `site` what the attempt with these `blocks` has asked for.
    pub fn expect(&mut self, site: u64, blocks: &Blocks) {
        if blocks.requests().next().is_none() {
            return;
        }
        (self.site, self.attempts_left, self.count) = (site, ATTEMPTS, 0);
        for (slot, request) in self.requests.iter_mut().zip(blocks.requests()) {
            *slot = request;
            self.count += 1;
        }
    }

    /// Makes the requests, for an attempt that is about to start.
    #[cold]
    pub fn make(&mut self, blocks: &mut Blocks) {
        self.attempts_left -= 1;
        for &request in &self.requests[..self.count] {
            let hook = hooks::get(request.hook);
            if hook.entry.load(core::sync::atomic::Ordering::Relaxed) == 0 {
                continue;
            }
            // SAFETY: the allocator is still loaded, and takes any sizes.
            let block = unsafe { hooks::call(hook.original, request.sizes) };
            if block != 0 {
                blocks.reserved(block, request);
            }
        }
    }
}
