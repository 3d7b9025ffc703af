//! Getting code into the cache: the process as the translator sees it, and the tool for this run.

use crate::barriers::{Barriers, Forecast, Variant};
use crate::engine::Engine;
use crate::thread::Thread;
use crate::{hooks, lessons, modules, report, start, sys};
use sle_abi::journal::Lesson;
use sle_abi::setup::Elide;
use sle_dbt::{AppAddr, Cache, CacheAddr, CacheFull, InPlace, Listing, Origin, Program, Tool};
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

/// The translation of the trace that `thread` is about to enter, made now if need be.
#[inline(always)]
pub fn get(thread: &Thread, engine: &Engine, origin: Origin) -> Result<CacheAddr, Abort> {
    match engine.cache.find(origin) {
        Some(code) => Ok(code),
        None => make_for(thread, engine, origin),
    }
}

/// The places at which one thread has lately entered the cache. All zeroes is none.
pub struct Entries([(Origin, CacheAddr); 1 << Self::SLOT_BITS]);

impl Entries {
    const SLOT_BITS: u32 = 6;

    /// Forgets them, as it must when the cache is flushed.
    pub fn clear(&mut self) {
        self.0.fill(Default::default());
    }

    #[inline(always)]
    pub fn find(&self, origin: Origin) -> Option<CacheAddr> {
        let (known, code) = self.0[Self::slot_of(origin)];
        (known == origin && code != CacheAddr(0)).then_some(code)
    }

    #[inline(always)]
    fn slot_of(origin: Origin) -> usize {
        (origin.pc.0 as usize ^ usize::from(origin.variant)) % (1 << Self::SLOT_BITS)
    }
}

/// Makes the thread's next entry into the cache go to the translation of `origin`.
#[inline(always)]
pub fn resume_at(thread: &mut Thread, engine: &Engine, origin: Origin) -> Result<(), Abort> {
    #[inline(never)]
    fn look_up(thread: &mut Thread, engine: &Engine, origin: Origin) -> Result<CacheAddr, Abort> {
        let code = get(thread, engine, origin)?;
        thread.section.entries.0[Entries::slot_of(origin)] = (origin, code);
        Ok(code)
    }
    let code = match thread.section.entries.find(origin) {
        Some(code) => code,
        None => look_up(thread, engine, origin)?,
    };
    thread.context.resume_at(code);
    Ok(())
}

#[cold]
fn make_for(thread: &Thread, engine: &Engine, origin: Origin) -> Result<CacheAddr, Abort> {
    make(engine, origin, &Forecast::meeting(thread, origin.pc))
}

/// Translates a trace that no thread has reached yet.
pub fn make_beforehand(engine: &Engine, origin: Origin) {
    let _ = make(engine, origin, &Forecast::default());
}

fn make(engine: &Engine, origin: Origin, forecast: &Forecast) -> Result<CacheAddr, Abort> {
    let runs_ahead = Variant::from_number(origin.variant) == Variant::Ahead;
    let tool: &dyn Tool = match start::options().elide {
        Elide::Auto | Elide::Always if runs_ahead => &crate::run_ahead::Sandbox(forecast),
        Elide::Auto | Elide::Always => &Barriers(forecast),
        Elide::Never | Elide::Whole => &InPlace,
        Elide::Profile => &crate::profile::Tracer,
        Elide::Deadlocks | Elide::Recover => &crate::deadlocks::Buffering(Barriers(forecast)),
    };
    let list = |listing: Listing| {
        // The next run could not make the same guesses before a thread gets there.
        if !forecast.has_guessed() {
            lessons::record(origin.pc.0, Lesson::Trace, origin.variant);
        }
        report::fragment(&listing, &Process);
    };
    // A run ahead is only there to save time.
    let patience = if runs_ahead { 1 } else { PATIENCE };
    for round in (0..patience).take_while(|_| !crate::engine::has_failed()) {
        match engine.cache.translate(origin, &Process, tool, list) {
            Err(CacheFull::Busy) => sys::pause(round),
            outcome => return outcome.map_err(|_| Abort::RuntimeFailure),
        }
    }
    Err(Abort::LockBusy)
}

/// Deals with [`sle_dbt::Exit::Unlinked`], so that the thread can be resumed.
#[inline(never)]
pub fn link(thread: &mut Thread, engine: &Engine, variant: u8, branch: Option<u32>) -> Result<(), Abort> {
    let origin = Cache::wanted(&thread.context, variant, branch);
    let code = get(thread, engine, origin)?;
    engine.cache.link(&mut thread.context, origin, branch);
    thread.context.resume_at(code);
    Ok(())
}
