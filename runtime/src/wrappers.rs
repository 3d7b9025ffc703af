//! Naming a lock call by the program's own code, and not by the wrappers that only pass it on. The
//! frontend lists those for a profile and for `sle-run deadlocks`.

use crate::entry::Call;
use crate::guarded::AppMemory;
use crate::{modules, start};
use sle_abi::journal::Lesson;
use sle_stm::memory::Memory;

/// The return address of `call`, or of the call to the wrappers that made it.
#[inline(always)]
pub fn site_of(call: &Call) -> u64 {
    site_in(call.return_address, call.preserved[1], |address| AppMemory.load(address, 8))
}

/// The same from a call's return address and frame pointer, on a stack whose words `load` reads.
#[inline(always)]
pub fn site_in(return_address: u64, frame: u64, load: impl FnMut(usize) -> u64) -> u64 {
    if start::hints().is_empty() { return_address } else { site_behind_wrappers(return_address, frame, load) }
}

fn site_behind_wrappers(mut site: u64, mut frame: u64, mut load: impl FnMut(usize) -> u64) -> u64 {
    let wrappers = start::hints();
    let bias = wrappers.first().and_then(|first| modules::address_in(first.module, 0)).unwrap_or(0);
    let is_wrapper = |offset: u64| {
        let before = wrappers[..wrappers.partition_point(|hint| u64::from(hint.offset) < offset)].last();
        before
            .is_some_and(|hint| hint.lesson == Lesson::Wrapper && offset - u64::from(hint.offset) <= hint.detail.into())
    };
    while is_wrapper(site.wrapping_sub(bias)) {
        (site, frame) = (load(frame as usize + 8), load(frame as usize));
    }
    site
}
