//! Memory that the process has at two addresses, because it has mapped part of a file or segment twice.
//!
//! The logs go by address, so a load through one view would miss a buffered store through the other. A
//! section that stores to such memory therefore runs unbuffered. Addresses stay suspect for good, which
//! only costs speed. Nothing here takes a lock, since a signal handler may map memory.

use crate::entry::Call;
use crate::start::Zeroed;
use crate::{hooks, sys};
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize};
use linux_raw_sys::general as linux;
use sle_abi::setup::Hook;
use sle_stm::memory::{PAGE, overlap, span, within};
use sle_stm::writes::WriteLog;

/// A new shared mapping is compared with this many before it.
const MOST_VIEWS: usize = 1024;
/// The last suspect range grows to cover any further ones.
const MOST_SUSPECTS: usize = 32;

/// A shared mapping that was made, and may since have gone.
struct View {
    /// A hash of the device and the inode, or zero while the rest changes.
    file: AtomicU64,
    offset: AtomicUsize,
    start: AtomicUsize,
    size: AtomicUsize,
}

/// A range that only grows. Its start is complemented, so that all zeroes is empty.
struct Suspect(AtomicUsize, AtomicUsize);

// SAFETY: it holds atomics only.
static VIEWS: Zeroed<[View; MOST_VIEWS]> = unsafe { Zeroed::new() };
static VIEW_COUNT: AtomicUsize = AtomicUsize::new(0);
// SAFETY: it holds atomics only.
static SUSPECTS: Zeroed<[Suspect; MOST_SUSPECTS]> = unsafe { Zeroed::new() };
static SUSPECT_COUNT: AtomicUsize = AtomicUsize::new(0);

fn suspects() -> impl Iterator<Item = Range<usize>> {
    SUSPECTS.iter().take(SUSPECT_COUNT.load(Acquire)).map(|range| !range.0.load(Acquire)..range.1.load(Acquire))
}

/// Whether any of `bytes` may be at another address too.
pub fn touch(bytes: &Range<usize>) -> bool {
    suspects().any(|range| overlap(&range, bytes))
}

/// Whether that is so for any buffered store.
#[inline(always)]
pub fn are_written_by(writes: &WriteLog) -> bool {
    #[cold]
    fn search(writes: &WriteLog) -> bool {
        writes.iter().any(|(address, data)| touch(&span(address, data.len())))
    }
    SUSPECT_COUNT.load(Acquire) != 0 && search(writes)
}

pub fn suspect(bytes: Range<usize>) {
    if !suspects().any(|range| within(&bytes, &range)) {
        let range = &SUSPECTS[SUSPECT_COUNT.fetch_add(1, SeqCst).min(MOST_SUSPECTS - 1)];
        range.0.fetch_max(!bytes.start, SeqCst);
        range.1.fetch_max(bytes.end, SeqCst);
    }
}

/// Whether `mmap` with these flags makes a view of a file that other views can see stores to.
pub fn shares_file(flags: u32) -> bool {
    flags & (linux::MAP_SHARED | linux::MAP_ANONYMOUS) == linux::MAP_SHARED
}

/// Does the application's call to map memory, shows `succeeded` the new address, and returns the result.
fn observe(call: &Call, hook: &Hook, succeeded: impl FnOnce(usize)) -> u64 {
    // SAFETY: this is the application's own call.
    let result = unsafe { hooks::call(hook.original, call.arguments) };
    if result != u64::MAX {
        succeeded(result as usize);
    }
    result
}

fn whole_pages(start: usize, size: usize) -> Range<usize> {
    span(start, size.next_multiple_of(PAGE))
}

/// Does a call to `mmap` for which [`shares_file`] holds.
pub fn map(call: &Call, hook: &Hook) -> u64 {
    let [_, size, _, _, descriptor, offset] = call.arguments.map(|argument| argument as usize);
    observe(call, hook, |start| {
        sys::file_identity(descriptor).into_iter().for_each(|file| note(file, offset, whole_pages(start, size)));
    })
}

/// Does a call to `shmat`.
pub fn map_segment(call: &Call, hook: &Hook) -> u64 {
    let id = call.arguments[0] & u64::from(u32::MAX);
    // A file's identity is odd.
    observe(call, hook, |start| note((id + 1) << 1, 0, whole_pages(start, sys::segment_size(id) as usize)))
}

/// The latest view that had `address` in it: its file, and the offset there.
fn origin_of(address: usize) -> Option<(u64, usize)> {
    let count = VIEW_COUNT.load(SeqCst);
    (count.saturating_sub(MOST_VIEWS)..count).rev().map(|number| &VIEWS[number % MOST_VIEWS]).find_map(|view| {
        let (file, into) = (view.file.load(SeqCst), address.wrapping_sub(view.start.load(SeqCst)));
        (file != 0 && into < view.size.load(SeqCst)).then(|| (file, view.offset.load(SeqCst) + into))
    })
}

/// Whether `mremap` of this old range may make or move a view. It copies a mapping if the size is zero.
pub fn concern_move(start: usize, size: usize) -> bool {
    size == 0 || touch(&span(start, size)) || origin_of(start).is_some()
}

/// Does such a call.
pub fn remap(call: &Call, hook: &Hook) -> u64 {
    let [old, old_size, size, ..] = call.arguments.map(|argument| argument as usize);
    observe(call, hook, |start| {
        let new = whole_pages(start, size);
        if old_size == 0 {
            suspect(span(old, new.len()));
        }
        if touch(&span(old, old_size.max(1))) {
            suspect(new.clone());
        }
        origin_of(old).into_iter().for_each(|(file, offset)| note(file, offset, new.clone()));
    })
}

/// Of two threads that map a file at once, at least one finds the other's view.
fn note(file: u64, offset: usize, new: Range<usize>) {
    let view = &VIEWS[VIEW_COUNT.fetch_add(1, SeqCst) % MOST_VIEWS];
    view.file.store(0, SeqCst);
    view.offset.store(offset, SeqCst);
    view.start.store(new.start, SeqCst);
    view.size.store(new.len(), SeqCst);
    view.file.store(file, SeqCst);
    for old in VIEWS.iter().take(VIEW_COUNT.load(SeqCst)).filter(|old| old.file.load(SeqCst) == file) {
        let [old_offset, old_start, old_size] = [&old.offset, &old.start, &old.size].map(|field| field.load(SeqCst));
        let common = offset.max(old_offset)..span(offset, new.len()).end.min(span(old_offset, old_size).end);
        let there = span(old_start.wrapping_add(common.start - old_offset), common.len());
        let here = span(new.start.wrapping_add(common.start - offset), common.len());
        // A file is often mapped again after it has been unmapped, or over its old view.
        let remains = |page: usize| !new.contains(&page) && sys::is_mapped(page);
        if !common.is_empty() && (remains(there.start) || remains(there.end - PAGE)) {
            suspect(there);
            suspect(here);
        }
    }
}
