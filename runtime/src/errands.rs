//! What the runtime does for a frontend that is attaching or detaching.
//!
//! An errand runs on a thread that was stopped anywhere in the application, so it uses neither that
//! thread's stack nor its vector registers. Only one runs at a time. If the frontend dies meanwhile
//! it still runs to its end, but the other threads are no longer stopped.

use crate::start::{self, Zeroed};
use crate::{engine, mappings, modules, signals, sys, whole};
use core::arch::global_asm;
use core::sync::atomic::AtomicU8;
use linux_raw_sys::general as linux;
use sle_abi::attach::Errand;
use sle_abi::setup::{Elide, GATE_BYTES};

const STACK_BYTES: usize = 64 * 1024;

#[repr(C, align(16))]
struct Stack([AtomicU8; STACK_BYTES]);

// SAFETY: it holds atomics only.
static STACK: Zeroed<Stack> = unsafe { Zeroed::new() };

global_asm!(
    ".globl sle_errand",
    "sle_errand:",
    "lea rsp, [rip + {stack} + {size} - 512]",
    "fxsave64 [rsp]",
    "call {run}",
    "fxrstor64 [rsp]",
    "mov rdi, rax",
    "mov eax, {harmless}",
    "jmp r12",
    stack = sym STACK,
    size = const STACK_BYTES,
    run = sym run,
    harmless = const linux::__NR_getpid,
);

extern "C" fn run(errand: Errand, first: usize, second: usize, third: usize) -> usize {
    let is_whole = start::options().elide == Elide::Whole;
    match errand {
        Errand::Adopt => adopt(first, second, third),
        Errand::MakeBoard => return make_board().unwrap_or(0),
        Errand::MapGates => {
            return sys::map(first, GATE_BYTES, sys::READ_EXECUTE, sys::PRIVATE, usize::MAX).unwrap_or(0);
        }
        Errand::Distrust => modules::distrust(first..second),
        Errand::MindAlias => crate::aliases::suspect(first..second),
        Errand::MindCreation => signals::mind_creation(first as u64..second as u64),
        Errand::PrepareThread => return whole::attach::prepare_thread(first as u64, second as u64).unwrap_or(0),
        Errand::TakeOver => return whole::attach::take_over(),
        Errand::Release => return whole::attach::release().into(),
        Errand::LeaveThread if is_whole => whole::attach::leave_thread(),
        Errand::LeaveProcess if is_whole => whole::attach::leave_process(),
        // For these two every thread is stopped in the application's own code, and our memory is still
        // mapped. Either may run a second time, if a frontend was killed after the first.
        Errand::LeaveThread => return signals::leave_thread() as usize,
        Errand::LeaveProcess => signals::hand_back(),
        // SAFETY: the frontend asks only once no patch, action, register or frame leads to them.
        Errand::Unmap => unsafe { mappings::unmap_all() },
    }
    0
}

/// There is no board yet, so nobody is asked to hook the libraries: the frontend has them in hand.
fn adopt(headers: usize, count: usize, vdso: usize) {
    start::prepare();
    engine::wipe_on_fork(&start::setup().mappings.uninherited);
    // A `vfork` that is under way has not asked.
    engine::owns_memory();
    modules::add_first(headers, count, vdso);
    if start::setup().start.loader_state != 0 {
        modules::follow_loader();
    }
}

fn make_board() -> Option<usize> {
    let flags = (linux::MFD_CLOEXEC | linux::MFD_ALLOW_SEALING) as usize;
    modules::forget_numbers();
    crate::profile::forget_recording();
    // SAFETY: the name ends in a zero, and the descriptor is new.
    unsafe {
        start::map_board(sys::call(linux::__NR_memfd_create, [c"sle-run".as_ptr().expose_provenance(), flags]).ok()?)
    }
}
