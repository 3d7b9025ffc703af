//! Getting code into the cache: the process as the translator sees it, and the tool for this run.

use crate::barriers::{Barriers, Specialised};
use crate::engine::Engine;
use crate::thread::Thread;
use crate::{hooks, lessons, modules, report, start, sys};
use sle_abi::journal::Lesson;
use sle_abi::setup::Elide;
use sle_dbt::{AppAddr, Cache, CacheAddr, CacheFull, Context, InPlace, Listing, Origin, Program, Tool};
use sle_stm::abort::Abort;

/// How long to wait for another thread's translation, in rounds of [`sys::pause`].
const PATIENCE: u32 = 4000;

struct Process;

impl Program for Process {
    fn read_code(&self, pc: AppAddr, code: &mut [u8]) -> usize {
        let length = modules::code_after(pc.0 as usize).min(code.len());
        if crate::guarded::AppMemory.copy(pc.0 as usize, &mut code[..length]) { length } else { 0 }
    }

    fn intercept(&self, pc: AppAddr) -> Option<u32> {
        hooks::index_at(pc.0)
            .filter(|&index| start::options().elide != Elide::Never || crate::passthrough::stops_at(index))
    }

    fn withholds(&self, pc: AppAddr) -> bool {
        crate::sites::index_at(pc.0).is_some()
    }

    fn is_constant(&self, address: u64, size: usize) -> bool {
        modules::is_constant(address as usize, size)
    }
}

/// The translation of `origin`, made now if need be.
#[inline(always)]
pub fn get(engine: &Engine, origin: Origin) -> Result<CacheAddr, Abort> {
    engine.cache.find(origin).map_or_else(|| make(engine, origin), Ok)
}

#[cold]
fn make(engine: &Engine, origin: Origin) -> Result<CacheAddr, Abort> {
    let tool: &dyn Tool = match start::options().elide {
        Elide::Auto | Elide::Always => &Barriers,
        Elide::Never | Elide::Whole => &InPlace,
        Elide::Profile => &crate::profile::Tracer,
        Elide::Deadlocks | Elide::Recover => &crate::deadlocks::Buffering,
    };
    make_with(engine, origin, tool, &|| true)
}

/// The translation of the trace that `thread` is about to speculate in, suited to its registers.
#[inline(never)]
pub fn specialised(thread: &Thread, engine: &Engine, origin: Origin) -> Result<CacheAddr, Abort> {
    let make = || {
        let tool = Specialised::meeting(thread);
        make_with(engine, origin, &tool, &|| !tool.has_guessed())
    };
    engine.cache.find(origin).map_or_else(make, Ok)
}

/// The next run is told of a trace only if it `can_be_made_ahead`, before any thread has reached it.
#[cold]
fn make_with(
    engine: &Engine,
    origin: Origin,
    tool: &dyn Tool,
    can_be_made_ahead: &dyn Fn() -> bool,
) -> Result<CacheAddr, Abort> {
    let list = |listing: Listing| {
        if can_be_made_ahead() {
            lessons::record(origin.pc.0, Lesson::Trace, origin.variant);
        }
        report::fragment(&listing, &Process);
    };
    for round in (0..PATIENCE).take_while(|_| !crate::engine::has_failed()) {
        match engine.cache.translate(origin, &Process, tool, list) {
            Err(CacheFull::Busy) => sys::pause(round),
            outcome => return outcome.map_err(|_| Abort::RuntimeFailure),
        }
    }
    Err(Abort::LockBusy)
}

/// Deals with [`sle_dbt::Exit::Unlinked`], so that the thread can be resumed.
#[inline(never)]
pub fn link(engine: &Engine, context: &mut Context, variant: u8, branch: Option<u32>) -> Result<(), Abort> {
    let origin = Cache::wanted(context, variant, branch);
    let code = get(engine, origin)?;
    engine.cache.link(context, origin, branch);
    context.resume_at(code);
    Ok(())
}
