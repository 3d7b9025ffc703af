//! The functions that the frontend found in this process, and calls to them.

use crate::start::setup;
use core::sync::atomic::Ordering;
use sle_abi::attach::FRAME_MARK;
use sle_abi::catalogue::{Allocation, Role, Service};
use sle_abi::setup::Hook;

/// Every hook, by its index.
#[inline]
pub fn all() -> &'static [Hook] {
    &setup().hooks[..setup().hook_count.load(Ordering::Acquire) as usize]
}

/// The hook with this index, which came from a gate or from the translator.
#[inline]
pub fn get(index: u32) -> &'static Hook {
    &setup().hooks[index as usize % setup().hooks.len()]
}

/// Whether the frontend has recognised the C library by its symbols.
pub fn has_glibc() -> bool {
    all().iter().any(|hook| hook.role() == Role::Serve(Service::SignalAction))
}

/// The index of the function at `address`, if translated code must stop there.
pub fn index_at(address: u64) -> Option<u32> {
    let stops = |hook: &Hook| {
        hook.entry.load(Ordering::Relaxed) == address && hook.role() != Role::Allocate(Allocation::UsableSize)
    };
    all().iter().position(stops).filter(|_| address != 0).map(|index| index as u32)
}

/// Calls the application's function at `address`, from a frame that a detaching frontend can find.
///
/// # Safety
/// It takes at most six integer arguments, and the application could have made the call.
#[inline]
pub unsafe fn call<const N: usize>(address: u64, arguments: [u64; N]) -> u64 {
    type Function = extern "C" fn(u64, u64, u64, u64, u64, u64) -> u64;
    let argument = |i: usize| arguments.get(i).copied().unwrap_or(0);
    let mut mark = 0u64;
    let mark = &raw mut mark;
    // SAFETY: the caller's promise, and the mark is a local. Spare integer arguments do no harm in
    // this convention.
    unsafe {
        mark.write_volatile(mark.expose_provenance() as u64 ^ FRAME_MARK);
        let function = core::mem::transmute::<u64, Function>(address);
        let result = function(argument(0), argument(1), argument(2), argument(3), argument(4), argument(5));
        mark.write_volatile(0);
        result
    }
}
