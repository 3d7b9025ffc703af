//! The record of every mapping that the runtime has made, so that detaching can remove them all.
//!
//! A mapping is recorded after it is made and forgotten before it goes. A child forked in between
//! may therefore leak one, but never unmaps what is not ours.

use crate::start::setup;
use crate::sys;
use core::sync::atomic::Ordering::SeqCst;
use linux_raw_sys::general as linux;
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
fn note_uninherited(start: usize, size: usize) {
    forget(start);
    setup().mappings.uninherited.0.iter().find(|span| span.fill(start as u64, size as u64));
}

/// An executable view of new memory, near `hint` if that is free, and a writable one. No descriptor is
/// used, and forked children get neither.
pub fn map_twice(hint: usize, size: usize) -> Option<(usize, usize)> {
    let shared = linux::MAP_SHARED | linux::MAP_ANONYMOUS | linux::MAP_NORESERVE;
    let executable = sys::map(hint, size, sys::READ_EXECUTE, shared, usize::MAX)?;
    note_uninherited(executable, size);
    // SAFETY: the calls concern only the new mapping and its twin.
    unsafe {
        let twin = sys::call(linux::__NR_madvise, [executable, size, linux::MADV_DONTFORK as usize])
            .and_then(|_| sys::call(linux::__NR_mremap, [executable, 0, size, linux::MREMAP_MAYMOVE as usize]))
            .inspect(|&twin| note_uninherited(twin, size))
            .and_then(|twin| sys::call(linux::__NR_mprotect, [twin, size, sys::READ_WRITE as usize]).map(|_| twin));
        if twin.is_err() {
            sys::unmap(executable, size);
        }
        Some((executable, twin.ok()?))
    }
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
