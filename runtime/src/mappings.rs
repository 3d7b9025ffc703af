//! The record of every mapping that the runtime has made, so that detaching can remove them all.
//!
//! A mapping is recorded after it is made and forgotten before it goes. A child forked in between
//! may therefore leak one, but never unmaps what is not ours.

use crate::start::setup;
use crate::sys;
use core::sync::atomic::Ordering::SeqCst;
use sle_abi::attach::Span;

fn all() -> impl Iterator<Item = &'static Span> {
    let mappings = &setup().mappings;
    mappings.uninherited.0.iter().chain(mappings.spans.iter().take(mappings.used.load(SeqCst) as usize))
}

/// Records a new mapping, if there is room.
pub fn note(start: usize, size: usize) -> bool {
    let mappings = &setup().mappings;
    let slot = mappings.spans.iter().position(|span| span.fill(start as u64, size as u64));
    slot.inspect(|&slot| _ = mappings.used.fetch_max(slot as u64 + 1, SeqCst)).is_some()
}

/// Records a mapping as one that forked children will lack.
pub fn note_uninherited(start: usize, size: usize) {
    forget(start);
    setup().mappings.uninherited.0.iter().find(|span| span.fill(start as u64, size as u64));
}

pub fn forget(start: usize) {
    all().filter(|span| span.get().is_some_and(|range| range.start == start as u64)).for_each(Span::clear);
}

pub fn contain(address: usize) -> bool {
    all().filter_map(Span::get).any(|range| range.contains(&(address as u64)))
}

/// Unmaps them all.
///
/// # Safety
/// Nothing will use any of them again.
pub unsafe fn unmap_all() {
    for range in all().filter_map(Span::get) {
        // SAFETY: the caller's promise.
        unsafe { sys::unmap(range.start as usize, (range.end - range.start) as usize) };
    }
}
