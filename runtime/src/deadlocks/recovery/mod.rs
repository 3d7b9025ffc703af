//! `--recover`: a section runs from the cache under its real locks, with its stores buffered.
//!
//! Until it publishes, nobody can tell that it has done anything but take locks, so it can be put back
//! at any of its lock calls. Whatever cannot be undone makes it publish and go on natively from the same
//! instruction. Its next lock call then starts a new *nest*, which cannot undo the locks held by then.

mod binding;
mod heap;
mod log;
mod misfits;
mod nest;
mod patience;
mod sleeps;
mod taking;
mod tool;
mod twins;
mod victims;

pub use tool::Buffering;
pub use victims::make_way;

use super::ledger::Ledger;
use crate::barriers::Variant;
use crate::blocks::Blocks;
use crate::checkpoint::ARGUMENTS;
use crate::engine::Engine;
use crate::entry::{self, Call, Next};
use crate::guarded::AppMemory;
use crate::host_calls::HostCall;
use crate::lock_kinds::{Kind, Verb};
use crate::locks::Lock;
use crate::thread::Thread;
use crate::{hooks, translation};
use core::arch::asm;
use core::sync::atomic::Ordering::Relaxed;
use iced_x86::Register;
use sle_abi::catalogue::{Family, Role, Service};
use sle_dbt::{AppAddr, Context, Exit, Hazard};
use sle_stm::abort::Abort;
use sle_stm::transaction::STACK_SLACK;

/// The loop iterations between two looks at the log and the clock.
const BUDGET: i32 = 256;
/// How often one nest starts again because the cache was flushed.
const MOST_RERUNS: u32 = 4;

/// One thread's part in recovery. All zeroes is a valid value.
#[repr(C)]
pub struct Recovery {
    twins: twins::Twins,
    nest: nest::Nest,
    blocks: Blocks,
    patience: patience::Patience,
    /// How often the section has been rolled back for another thread.
    defeats: u32,
    misfits: misfits::Misfits,
    /// The end of the log when there was last no room to be made in it.
    crowded_at: usize,
}

/// What a thread in a nest does next.
enum Step {
    /// Runs translated code from here.
    Run(AppAddr),
    /// Makes the lock call at the section's checkpoint.
    Take,
    /// Publishes, and goes on natively from here.
    Leave(AppAddr),
    /// Publishes, and makes the lock call at the section's checkpoint natively.
    CallNatively,
    /// Goes back to the start of the nest, and from there natively. That is the way out of a state which
    /// is not exact, and looks to everybody else like publishing at once.
    Unbuffer,
}

/// A thread that is in a nest.
struct Section<'a> {
    thread: &'a mut Thread,
    engine: &'a Engine,
    ledger: &'static Ledger,
}

/// Whether the lock can be given back without a trace. The others involve the kernel or other processes,
/// or keep their state where we cannot see it.
#[inline(always)]
fn can_be_undone(lock: &Lock) -> bool {
    matches!(lock.kind.family, Family::Mutex | Family::RwLock | Family::Spin | Family::GMutex | Family::GompLock)
        && lock.is_plain()
        && lock.can_try()
}

/// Runs `work`, which calls the application's code, and puts back what leaving the cache does not save.
#[cold]
fn keeping_vectors<T>(work: impl FnOnce() -> T) -> T {
    /// The x87, vector and mask registers, which take under 3 KB.
    const COMPONENTS: u32 = 0xe7;
    #[repr(align(64))]
    struct Area([u8; 3072]);
    let mut area = Area([0; _]);
    // SAFETY: the area is aligned and large enough, and the instructions are among those of `sle_abi::processor`.
    // No vector register holds anything of ours across `work`.
    unsafe {
        asm!("xsave [{}]", in(reg) area.0.as_mut_ptr(), in("eax") COMPONENTS, in("edx") 0, options(nostack));
        let outcome = work();
        asm!("xrstor [{}]", in(reg) area.0.as_ptr(), in("eax") COMPONENTS, in("edx") 0, clobber_abi("C"));
        outcome
    }
}

/// Starts a nest at `call`, which has just taken `lock` with this result.
#[inline(always)]
pub fn begin(thread: &mut Thread, call: &Call, lock: &Lock, result: u64) -> Next {
    if !can_be_undone(lock) || thread.recovery.misfits.skips(AppAddr(call.return_address)) || entry::engine().is_none()
    {
        return Next::Return(result);
    }
    let next = entry::go_inside(thread, call, lock.hook);
    thread.section.checkpoint.return_into(&mut thread.context, result);
    next
}

/// Runs the nest at the checkpoint, and sets the context to go on natively.
#[inline(never)]
pub fn run(thread: &mut Thread, engine: &Engine) {
    let mut pc = AppAddr(thread.section.checkpoint.return_address);
    if let Some(ledger) = Ledger::of(thread)
        && thread.signals.ready(thread.signal_stack(), thread.section.checkpoint.stack_pointer)
    {
        thread.prepare(engine);
        pc = Section { thread, engine, ledger }.follow(pc);
    }
    thread.context.leave_to(pc);
}

impl Section<'_> {
    /// Returns where to go on natively.
    #[inline(always)]
    fn follow(&mut self, start: AppAddr) -> AppAddr {
        self.open_nest();
        let (mut step, mut reruns, mut fitted) = (Step::Run(start), 0, true);
        let pc = loop {
            AppMemory.reset();
            step = match step {
                Step::Run(pc) => self.run_from(pc),
                Step::Take => self.take(),
                // Barriers may have borrowed a register that code translated since then uses.
                Step::Leave(_) | Step::CallNatively if self.is_stale() => {
                    reruns += 1;
                    let pc = self.start_again();
                    if reruns <= MOST_RERUNS { Step::Run(pc) } else { Step::Leave(pc) }
                }
                Step::Leave(pc) if self.publish() => break pc,
                Step::CallNatively if self.publish() => {
                    let checkpoint = &self.thread.section.checkpoint;
                    checkpoint.call_again(&mut self.thread.context);
                    break AppAddr(hooks::get(checkpoint.hook).entry.load(Relaxed));
                }
                Step::Leave(_) | Step::CallNatively | Step::Unbuffer => {
                    fitted = false;
                    Step::Leave(self.start_again())
                }
            };
        };
        self.thread.recovery.misfits.note(start, fitted);
        self.forget_defeats();
        pc
    }

    #[cold]
    fn start_again(&mut self) -> AppAddr {
        self.thread.prepare(self.engine);
        self.return_to_first()
    }

    #[inline(always)]
    fn is_stale(&self) -> bool {
        self.thread.generation() != self.engine.cache.generation() && !self.thread.recovery.nest.is_empty()
    }

    #[inline(always)]
    fn run_from(&mut self, pc: AppAddr) -> Step {
        let is_clean = self.thread.transaction.writes.is_unused();
        let variant = if is_clean { Variant::UnloggedClean } else { Variant::UnloggedDirty };
        let Ok(code) = translation::get(self.thread, self.engine, variant.at(pc)) else { return Step::Leave(pc) };
        self.thread.context.resume_at(code);
        loop {
            let thread = &mut *self.thread;
            // Barriers log some loads, which nobody needs here.
            thread.transaction.reads.0.set_cursor(0);
            thread.context.cursor = thread.transaction.reads.0.cursor() as u64;
            // SAFETY: `%gs` points at this thread's state, which `prepare` readied for this cache.
            let exit = unsafe { Context::run(core::ptr::from_mut(thread).cast()) };
            let pc = AppAddr(thread.context.address);
            let outcome = match exit {
                Exit::Intercepted(_, index) => return self.intercepted(index, pc).unwrap_or(Step::Unbuffer),
                Exit::Unlinked(variant, branch) => {
                    translation::link(thread, self.engine, variant, branch).map_err(|_| Step::Leave(pc))
                }
                Exit::Called(number) => self.serve(HostCall::from_number(number), pc),
                Exit::Refused(Hazard::SystemCall) => Err(self.system_call(pc)),
                Exit::Refused(_) => Err(self.bind_lazily(pc).map_or(Step::Leave(pc), Step::Run)),
                Exit::Faulted => Err(Step::Unbuffer),
            };
            if let Err(step) = outcome {
                return step;
            }
        }
    }

    #[inline(never)]
    fn serve(&mut self, call: HostCall, pc: AppAddr) -> Result<(), Step> {
        let outcome = match call {
            HostCall::Budget if self.thread.signals.is_waiting() || !self.spin() => return Err(Step::Leave(pc)),
            HostCall::Budget => {
                self.thread.context.budget.store(BUDGET, Relaxed);
                self.compact_log()
            }
            HostCall::GrowStack => self.grow_stack(),
            _ => call.serve(self.thread, self.engine),
        };
        outcome.map_err(|_| Step::Unbuffer)
    }

    fn grow_stack(&mut self) -> Result<(), Abort> {
        let Thread { transaction, scratch, context, .. } = self.thread;
        let (bottom, wanted) = (transaction.private.stack().start, context.get(Register::RSP) as usize);
        let wanted = wanted.checked_sub(STACK_SLACK).filter(|&wanted| wanted < bottom);
        let wanted = wanted.filter(|_| scratch.replaced_stack >= bottom as u64).ok_or(Abort::StackSwitch)?;
        transaction.grow_stack(wanted, &AppMemory)
    }

    /// Deals with a call to the hooked function at `entry`.
    #[inline(always)]
    fn intercepted(&mut self, index: u32, entry: AppAddr) -> Result<Step, Abort> {
        let (hook, Thread { context, transaction, section, .. }) = (hooks::get(index), &mut *self.thread);
        let (arguments, stack) = (ARGUMENTS.map(|register| context.get(register)), context.get(Register::RSP));
        let back = transaction.load_from_stack(stack as usize, &AppMemory)?;
        let result = match Kind::of(hook).verb {
            Verb::Acquire => {
                section.checkpoint.take_in_cache(context, index, back);
                return Ok(Step::Take);
            }
            Verb::Release => self.put_off_unlock(&Lock::named_by(index, arguments))?.then_some(0),
            Verb::Other => match hook.role() {
                Role::Allocate(kind) => self.allocate(kind, hook, arguments)?,
                Role::Serve(Service::Sleep) => self.sleep(arguments)?,
                _ => None,
            },
        };
        let Some(result) = result else { return Ok(Step::Leave(entry)) };
        self.thread.context.set(Register::RSP, stack + 8);
        self.thread.context.set(Register::RAX, result);
        let is_over = self.thread.recovery.nest.holds_nothing() || self.thread.signals.is_waiting();
        Ok(if is_over { Step::Leave(AppAddr(back)) } else { Step::Run(AppAddr(back)) })
    }
}
