//! Saying where our code lies in this process, so that the frontend can name it for `perf`.

use crate::{modules, start, sys};
use core::sync::atomic::{AtomicU64, Ordering};
use sle_abi::journal::{Code, Kind};
use sle_dbt::Listing;

/// A process's id, and in the low half how many hooks it has told of. A forked child starts again.
static TOLD: AtomicU64 = AtomicU64::new(0);

fn tell(code: Code, address: u64, length: usize, detail: u64) {
    if let Some(journal) = start::journal() {
        journal.append(Kind::Code, [sys::process_id().into(), code as u64, address, length as u64, detail].into_iter());
    }
}

/// Tells of the image and of the gates, unless this process has done so.
pub fn catch_up() {
    if !start::options().perf_map {
        return;
    }
    let (setup, process) = (start::setup(), u64::from(sys::process_id()));
    let count = setup.hook_count.load(Ordering::Acquire);
    let before = TOLD.swap(process << 32 | u64::from(count), Ordering::Relaxed);
    let is_known = before >> 32 == process;
    if !is_known {
        tell(Code::Setup, core::ptr::from_ref(setup).addr() as u64, 0, 0);
    }
    for hook in setup.hooks.iter().take(count as usize).skip(if is_known { before as u32 as usize } else { 0 }) {
        hook.patch.gate().inspect(|&gate| tell(Code::Gate, gate, 0, hook.function));
    }
}

/// Tells of a new fragment.
pub fn fragment(listing: &Listing) {
    if start::options().perf_map {
        catch_up();
        tell(Code::Fragment, listing.address.0, listing.code.len(), modules::place_of(listing.origin.pc.0).0);
    }
}
