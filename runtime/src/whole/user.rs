//! Reading and writing the application's memory at addresses that may be bad, without a fault.
//!
//! Each page is first shown to the kernel, in a call that has no other effect. That also grows a stack.

use crate::sys;
use linux_raw_sys::errno::EFAULT;
use linux_raw_sys::general as linux;
use sle_stm::memory::PAGE;

const WORD: u64 = 8;

/// An address in each page of the range, from which a word can be read within that page.
fn pages(address: u64, size: usize) -> impl Iterator<Item = u64> {
    let next_page = |at: &u64| (at | (PAGE as u64 - 1)).checked_add(1);
    let starts = core::iter::successors(Some(address), next_page);
    starts.take_while(move |at| at - address < size as u64).map(|at| at / WORD * WORD)
}

/// How many of the `size` bytes at `address` can be read.
pub fn readable(address: u64, size: usize) -> usize {
    let is_bad = |at: &u64| {
        // SAFETY: the kernel reads the set before it finds that there is no such way to apply it.
        *at == 0 || unsafe { sys::call(linux::__NR_rt_sigprocmask, [usize::MAX, *at as usize, 0, 8]) } == Err(EFAULT)
    };
    pages(address, size).find(is_bad).map_or(size, |bad| bad.saturating_sub(address) as usize)
}

/// Fills as much of `bytes` as can be read, and says how much that is.
pub fn read_bytes(address: u64, bytes: &mut [u8]) -> usize {
    let length = readable(address, bytes.len());
    if length != 0 {
        // SAFETY: the pages are readable, and they are the application's, not ours.
        unsafe { bytes.as_mut_ptr().copy_from(core::ptr::with_exposed_provenance(address as usize), length) };
    }
    length
}

/// Reads a value.
///
/// # Safety
/// Any bits are a valid `T`.
pub unsafe fn read<T>(address: u64) -> Option<T> {
    // SAFETY: the pages are readable, and the rest is the caller's promise.
    (readable(address, size_of::<T>()) == size_of::<T>())
        .then(|| unsafe { core::ptr::with_exposed_provenance::<T>(address as usize).read_unaligned() })
}

/// Writes a value of at least a word, where the application has asked for it.
pub fn write<T: ?Sized>(address: u64, value: &T) -> Option<()> {
    let size = size_of_val(value);
    for at in pages(address, size).map(|at| at.clamp(address, address.saturating_add(size as u64 - WORD))) {
        // SAFETY: the kernel writes one word, among those that are about to be written anyway.
        unsafe { sys::call(linux::__NR_rt_sigpending, [at as usize, WORD as usize]) }.ok()?;
    }
    let to = core::ptr::with_exposed_provenance_mut::<u8>(address as usize);
    // SAFETY: the pages are writable, and they are the application's, not ours.
    unsafe { to.copy_from(core::ptr::from_ref(value).cast(), size) };
    Some(())
}
