//! Which sections are timed and which are traced.
//!
//! All threads go through one cycle, counted in sections: timing, silent, tracing, silent. After a
//! round of tracing the cycle rests in its timing phase, for long enough to make the round's cost
//! small. Nothing shared is written during a rest. Apart from the cycle, each site has some of its
//! first executions traced, so that none goes without.

use crate::{start, sys};
use core::sync::atomic::Ordering::Relaxed;
use sle_abi::recording::{Recording, Tally};

const TIMING: u64 = 0;
const TRACING: u64 = 2;
const PHASES: u64 = 4;
/// A rest is this many times as long as its round, and grows to eight times that as rounds add up.
const REST: u64 = 40;
/// One in three of a tally's first executions is traced, which leaves room for a section nested in it
/// to be traced and for both to be timed.
const EARLY_TRACES: u64 = 32;
/// A site is granted this many such traces, over all its threads and locks.
const EARLY_TRACES_FOR_SITE: u32 = 256;

#[inline(always)]
pub fn is_timing(recording: &Recording) -> bool {
    recording.cycle.phase.load(Relaxed) % PHASES == TIMING
}

/// The first round never waits. An analyst that was descheduled at the start would leave a short run without any.
#[inline(always)]
pub fn is_resting(Recording { cycle, .. }: &Recording, now: u64) -> bool {
    let phase = cycle.phase.load(Relaxed);
    phase % PHASES == TIMING && phase > 0 && now < cycle.rest_until.get().max(cycle.analyst_rests_until.get())
}

/// Counts a section that starts at about `now`.
#[inline(always)]
pub fn count(recording: &Recording, now: u64) {
    if !is_resting(recording, now) {
        advance(recording);
    }
}

#[inline(never)]
fn advance(Recording { cycle, sections, .. }: &Recording) {
    let length = |phase: u64| u64::from(start::options().phases[(phase % PHASES) as usize]);
    let phase = cycle.phase.load(Relaxed);
    if sections.0.fetch_add(1, Relaxed) < length(phase) {
        return;
    }
    let next = (phase + 1..=phase + PHASES).find(|&next| length(next) > 0).unwrap_or(phase);
    if cycle.phase.compare_exchange(phase, next, Relaxed, Relaxed).is_ok() {
        sections.0.store(1, Relaxed);
        let now = sys::now();
        if phase % PHASES == TRACING {
            let growth = 1 + (phase / PHASES / 8).min(7);
            cycle.rest_until.set(now + now.saturating_sub(cycle.began.get()) * REST * growth);
        }
        cycle.began.set(now);
    }
}

/// Whether the execution that `tally` has just counted should be traced.
#[inline(always)]
pub fn wants_trace(recording: &Recording, tally: &Tally) -> bool {
    let (executions, traces) = (tally.timed.get(), tally.traces.get());
    let due = if traces < EARLY_TRACES { 3 * traces < executions } else { executions.is_power_of_two() };
    recording.cycle.phase.load(Relaxed) % PHASES == TRACING || (due && grants_early_trace(recording, tally))
}

#[inline(never)]
fn grants_early_trace(recording: &Recording, tally: &Tally) -> bool {
    let [_, granted] = super::tallies::quota(recording, tally.site.get());
    start::options().phases[TRACING as usize] > 0 && granted.load(Relaxed) < EARLY_TRACES_FOR_SITE
}

/// Counts a trace that is beginning.
pub fn count_trace(recording: &Recording, tally: &Tally) {
    let [_, granted] = super::tallies::quota(recording, tally.site.get());
    tally.traces.add(1);
    if recording.cycle.phase.load(Relaxed) % PHASES != TRACING {
        granted.fetch_add(1, Relaxed);
    }
}
