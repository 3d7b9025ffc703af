//! Asking the supervisor to follow an `execve` or to hook a library. If it does not answer, the
//! program goes on without us.

use crate::{start, sys};
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use linux_raw_sys::general as linux;
use sle_abi::board::{Board, request_state as state};
use sle_abi::privileges::{CAPABILITIES, Program};
use sle_abi::setup::GATE_BYTES;

/// A supervisor that has not picked up a request after this many waits is taken to be gone.
const PICK_UP_WAITS: u32 = 100;
const WAIT_MILLISECONDS: i64 = 20;

/// Whether process ids mean to this process what they mean to the frontend.
pub fn shares_ids() -> bool {
    let namespace = sys::status(0, c"/proc/self/ns/pid".as_ptr().expose_provenance()).map(|status| status.st_ino);
    start::board().is_some_and(|board| namespace == Some(board.pid_namespace.load(Relaxed)))
}

/// The board, if there is a supervisor that knows this process by its id.
fn reachable() -> Option<(&'static Board, u32)> {
    let board = start::board()?;
    let supervisor = board.supervisor.load(Acquire);
    (supervisor != 0 && shares_ids()).then_some((board, supervisor))
}

/// A frontend that attached has its permission already, and does not follow `execve`.
fn was_launched() -> bool {
    start::setup().start.entry != 0
}

fn ask((board, supervisor): (&Board, u32), what: u32, addresses: [usize; 3]) {
    let claim = |request: &&sle_abi::board::Request| {
        request.state.compare_exchange(state::FREE, state::FILLING, Acquire, Relaxed).is_ok()
    };
    let Some(request) = board.requests.iter().find(claim) else { return };
    // Under Yama, a process that is not our ancestor may trace us only if we name it.
    if was_launched() {
        let name = [linux_raw_sys::prctl::PR_SET_PTRACER as usize, supervisor as usize];
        // SAFETY: the call takes no pointers.
        let _ = unsafe { sys::call(linux::__NR_prctl, name) };
    }
    request.thread.store(sys::thread_id(), Relaxed);
    request.addresses.iter().zip(addresses).for_each(|(field, address)| field.store(address as u64, Relaxed));
    request.state.store(what, Release);
    board.doorbell.fetch_add(1, AcqRel);
    sys::wake(sys::input(&board.doorbell), false);
    for waits in 0.. {
        let now = request.state.load(Acquire);
        let dismissed = now == what && board.supervisor.load(Acquire) == 0;
        let gone = dismissed || (waits > 0 && !sys::signal_thread(supervisor, supervisor, 0));
        let too_long = waits > if now == what { PICK_UP_WAITS } else { 10 * PICK_UP_WAITS };
        if (now == state::DONE || gone || too_long)
            && request.state.compare_exchange(now, state::FREE, AcqRel, Relaxed).is_ok()
        {
            if now != state::DONE {
                board.supervisor.store(0, Release);
            }
            return;
        }
        sys::wait(&request.state, now, WAIT_MILLISECONDS);
    }
}

/// Has the supervisor follow this thread into the program at `path` in `directory`. One that gains
/// privileges is left alone, since a traced process would not get them.
pub fn follow_exec(directory: usize, path: usize) {
    let Some(file) = was_launched().then(|| sys::status(directory, path)).flatten() else { return };
    // SAFETY: the kernel checks the path or descriptor, and is given no buffer.
    let marked =
        |call: u32, file: usize| unsafe { sys::call(call, [file, CAPABILITIES.as_ptr().expose_provenance()]) }.is_ok();
    let has_capabilities = marked(linux::__NR_getxattr, path) || marked(linux::__NR_fgetxattr, directory);
    let (user, group) = sys::effective_ids();
    let privileged = Program { mode: file.st_mode, group: file.st_gid, has_capabilities }.gains_privileges(user, group);
    if let Some(supervisor) = reachable().filter(|_| !privileged) {
        ask(supervisor, state::EXEC, [0; 3]);
    }
}

/// Has the supervisor hook the library at `extent`, none of whose code has run yet.
pub fn hook_library(extent: Range<usize>) {
    let Some(supervisor) = reachable() else { return };
    // Gates must be within reach of a 32-bit jump. The kernel puts a mapping elsewhere if its hint
    // is taken, so a few hints are tried.
    let within_reach = |gates: usize| gates.abs_diff(extent.start).max(gates.abs_diff(extent.end)) < 0x7000_0000;
    let gates = (0..16).find_map(|attempt| {
        let hint = if attempt == 0 { 0 } else { extent.start.saturating_sub(attempt << 26) };
        let gates = sys::map(hint, GATE_BYTES, sys::READ_EXECUTE, sys::PRIVATE, usize::MAX)?;
        if !within_reach(gates) {
            // SAFETY: the mapping is new.
            unsafe { sys::unmap(gates, GATE_BYTES) };
        }
        Some(gates).filter(|&gates| within_reach(gates))
    });
    if let Some(gates) = gates {
        ask(supervisor, state::LIBRARY, [sys::input(start::setup()), extent.start, gates]);
    }
}
