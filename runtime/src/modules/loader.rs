//! Keeping the table of modules in step with the dynamic loader's list, as a debugger does.

use super::elf::headers_at;
use super::{MET_UNKNOWN_CODE, PERMANENT, add, distrust, file_name, loaded, module_at};
use crate::{engine, hooks, start};
use core::ffi::{CStr, c_char};
use core::sync::atomic::Ordering::{Relaxed, Release};
use sle_abi::catalogue::LIBRARY_NAMES;

/// The public part of the loader's `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    path: *const c_char,
    dynamic: usize,
    next: *const LinkMap,
}

/// The loader's `struct r_debug`.
#[repr(C)]
struct LoaderState {
    version: i32,
    first: *const LinkMap,
    notify: usize,
    changing: i32,
}

/// Catches up with the loader, which has just called its notification function.
pub fn follow_loader() {
    // SAFETY: the frontend found the structure, and the loader's lock is held.
    let state =
        unsafe { &*core::ptr::with_exposed_provenance::<LoaderState>(start::setup().start.loader_state as usize) };
    if state.changing != 0 {
        return;
    }
    // SAFETY: as above.
    let list = || core::iter::successors(unsafe { state.first.as_ref() }, |map| unsafe { map.next.as_ref() });
    let libraries = || loaded().skip(PERMANENT.load(Relaxed));
    let known = |map: &LinkMap| module_at(map.dynamic).filter(|module| module.bias.load(Relaxed) == map.bias);
    libraries().for_each(|module| module.listed.store(false, Relaxed));
    list().filter_map(known).for_each(|module| module.listed.store(true, Relaxed));
    for module in libraries().filter(|module| !module.listed.load(Relaxed)) {
        let extent = module.extent.get();
        hooks::all()
            .iter()
            .filter(|hook| [hook.entry.load(Relaxed), hook.site.at].iter().any(|&at| extent.contains(&(at as usize))))
            .for_each(|hook| hook.entry.store(0, Relaxed));
        distrust(extent);
        module.loaded.store(false, Release);
    }
    let mut added = false;
    for map in list().filter(|map| known(map).is_none() && crate::sys::is_mapped(map.bias)) {
        // SAFETY: the page is mapped, and a library's first page is readable.
        let Some(module) = add(map.bias, unsafe { headers_at(map.bias) }, map.path.expose_provenance()) else {
            continue;
        };
        added = true;
        // SAFETY: the loader keeps the path.
        let name = file_name(unsafe { CStr::from_ptr(map.path) }.to_bytes());
        if start::options().every_library || LIBRARY_NAMES.iter().any(|prefix| name.starts_with(prefix.as_bytes())) {
            crate::supervisor::hook_library(module.extent.get());
            crate::perf_map::catch_up();
        }
    }
    // What was refused as unknown code may be a library now.
    if let Some(engine) = engine::made().filter(|_| added && MET_UNKNOWN_CODE.swap(false, Relaxed)) {
        engine.cache.flush();
    }
}
