//! Keeping every instruction of every thread in the cache, for an [`Analysis`] to watch.
//!
//! Nothing of the program is patched. A thread leaves the cache to find more code, to make a system
//! call, or for the analysis, and then runs [`on_exit`] on a stack of its own. No application code runs
//! on a thread while it is in here, not even a signal handler, so ordinary locks and the heap can be used.

mod analysis;
pub(crate) mod attach;
mod calls;
mod children;
mod code;
mod discover;
mod functions;
mod races;
mod regions;
mod signals;
mod threads;
mod tools;
mod user;

use crate::{start, sys};
use core::fmt::Write;
use core::sync::atomic::{AtomicU64, Ordering};
use linux_raw_sys::general as linux;
use sle_abi::setup::Elide;
use sle_abi::whole::Counts;
use sle_dbt::whole::{Context, Exit};
use sle_dbt::{AppAddr, Origin};
use threads::Thread;

/// The exit status for a failure of ours.
const FAILURE: usize = 125;

/// Takes a new process over, and returns where its thread must go in place of `entry`.
pub(crate) fn launch(entry: u64) -> Option<u64> {
    let Some(thread) = code::start().and_then(|()| threads::adopt(AppAddr(entry))) else {
        count(|counts| &counts.given_up, 1);
        return None;
    };
    signals::take_over();
    // SAFETY: a new process has no use for `%gs` yet.
    unsafe { sys::set_gs(thread.address()) };
    count(|counts| &counts.programs, 1);
    Some(Context::adoption_routine())
}

fn count(counter: impl FnOnce(&Counts) -> &AtomicU64, amount: u64) {
    start::board().map(|board| counter(&board.whole).fetch_add(amount, Ordering::Relaxed));
}

/// Sends words to the frontend, and waits for room for as long as that is there to make any.
fn send(thread: &Thread, words: &[u64]) {
    let Some(stream) = start::stream().filter(|_| !words.is_empty()) else { return };
    while let reader @ 1.. = stream.reader.load(Ordering::Acquire)
        && !stream.try_send(thread.id(), words)
    {
        if crate::supervisor::shares_ids() && !sys::signal_thread(reader, reader, 0) {
            stream.reader.store(0, Ordering::Release);
        }
        sys::wait(&stream.reader, reader, 1);
    }
}

/// Deals with an exit from the cache, and says in the context where the thread goes on.
unsafe extern "C" fn on_exit(context: *mut Context) {
    // SAFETY: every context is the start of a thread's state, which is this thread's own.
    let thread = unsafe { &mut *context.cast::<Thread>() };
    let exit = thread.context.exit();
    if let Exit::Called(number) = exit {
        thread.context.resume_tool();
        thread.context.common.value = analysis::chosen().called(thread, number, thread.context.common.address);
    } else {
        serve(thread, exit);
    }
}

#[inline(never)]
fn serve(thread: &mut Thread, exit: Exit) {
    let mut way = code::Way::Indirect;
    match exit {
        Exit::Called(_) | Exit::Missed => {}
        Exit::Intercepted(function) => {
            thread.context.resume_tool();
            return functions::entered(thread, function);
        }
        Exit::Unlinked(link) => way = code::Way::Link(link),
        Exit::SystemCall => {
            thread.leave_cache();
            if calls::make(thread).is_err() && code::is_leaving() && signals::leave_at_call(thread) {
                return;
            }
        }
        Exit::Refused => signals::ask(thread, signals::Purpose::Step),
        Exit::Stale => {
            code::found_stale(thread.context.target().pc);
            way = code::Way::Direct;
        }
        Exit::Rebound(branch) => {
            code::lock().translate_again(branch);
            way = code::Way::Direct;
        }
        Exit::Returned => functions::returned(thread),
    }
    go_on(thread, way);
}

/// Makes the thread go on at its target: in the cache, or natively if that is being given up.
fn go_on(thread: &mut Thread, way: code::Way) {
    let code = code::enter(thread, way);
    thread.context.resume_at(code.unwrap_or_default());
    if code.is_none() {
        signals::ask(thread, signals::Purpose::Leave);
    }
}

/// Where the thread starts a function that nothing called, such as a signal handler.
fn function_at(pc: AppAddr, thread: &Thread) -> Origin {
    Origin { pc, variant: analysis::chosen().callee_variant(thread.context.target().variant) }
}

/// Ends the process with a message, if it is a whole program in the cache. An analysis cannot go on
/// once it has failed, and a silent return to native code would pass for a clean result.
pub fn fail_if_running(info: &core::panic::PanicInfo) {
    struct StandardError;

    impl Write for StandardError {
        fn write_str(&mut self, text: &str) -> core::fmt::Result {
            // SAFETY: the kernel only reads the text.
            let _ = unsafe { sys::call(linux::__NR_write, [2, text.as_ptr().expose_provenance(), text.len()]) };
            Ok(())
        }
    }

    if start::options().elide == Elide::Whole {
        let _ = writeln!(StandardError, "sle-run: the translator failed: {}", info.message());
        // SAFETY: nothing runs afterwards.
        let _ = unsafe { sys::call(linux::__NR_exit_group, [FAILURE]) };
    }
}
