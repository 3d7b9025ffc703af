//! Timing one way of running a lock, in windows of about a millisecond.
//!
//! Each window is a point for the way on trial or for its rival, so one that a page fault or the scheduler spoils
//! decides nothing. Times are in ticks, and paces in ticks for each 16 sections.

use super::{Field, Surroundings, Way};

pub(super) const MILLISECOND: u64 = 1 << 21;
pub(super) const WINDOW: u64 = MILLISECOND;
/// A window lasts until it has this many sections, however slow they are.
const WINDOW_SECTIONS: u64 = 24;
/// A way's pace is the median of this many windows.
const PACES: usize = 3;
/// A trial ends when one side leads by this many windows, or after this many.
const LEAD: i64 = 2;
const MOST_WINDOWS: u64 = 7;
const SHORTEST_WARM_UP: u64 = WINDOW * 3 / 8;
const LONGEST_WARM_UP: u64 = 16 * MILLISECOND;
/// How long a warm-up waits for threads to spread over the cores.
const SPREADING: u64 = 6 * MILLISECOND;
/// A generous guess at how long one trace takes to translate.
const TRANSLATION: u64 = MILLISECOND / 8;

/// What has happened since the last window ended.
#[derive(Clone, Copy)]
pub(super) struct Window {
    pub way: Way,
    pub sections: u64,
    /// Acquisitions that found the lock taken, and releases that woke a waiter.
    pub contentions: u64,
    pub elapsed: u64,
    pub now: u64,
    /// What counting has added to each section.
    pub counting_ticks: u64,
}

impl Window {
    /// The pace that the way would have had with nobody counting.
    pub fn pace(&self) -> u64 {
        let pace = self.elapsed.saturating_mul(16) / self.sections.max(1);
        (pace - (16 * self.counting_ticks).min(pace / 4)).max(1)
    }

    /// Whether it is long enough to go by. A few sections will do if they took as long as twice as many should have.
    pub fn is_complete(&self, expected_pace: u64) -> bool {
        let is_hopeless = self.elapsed >= expected_pace.saturating_mul(2 * WINDOW_SECTIONS) / 16;
        self.elapsed >= WINDOW && (self.sections >= WINDOW_SECTIONS || is_hopeless)
    }
}

/// Whether `challenger` at the first pace displaces `champion` at the second.
const fn displaces(challenger: Way, champion: Way, [own, rival]: [u64; 2]) -> bool {
    let margin = if challenger as u8 > champion as u8 { own / 16 } else { 0 };
    own.saturating_add(margin) < rival
}

/// See the module's documentation. All zeroes is a valid value.
pub(super) struct Trial {
    began: Field,
    /// A bit for each core that has reported since then.
    cores: Field,
    /// How many traces there were at the end of the last window, and how many of them that window translated.
    traces: Field,
    new_traces: Field,
    /// The windows that have counted, how many of them the way won, and the paces of the latest.
    windows: Field,
    points: Field,
    paces: [Field; PACES],
    /// How much longer the sections have taken than they would have the champion's way, in windows without translating
    /// and in those with it.
    time_lost: Field,
    time_translating: Field,
}

impl Trial {
    pub fn begin(&self, now: u64, world: &impl Surroundings) {
        for field in [&self.cores, &self.windows, &self.points, &self.time_lost, &self.time_translating] {
            field.set(0);
        }
        self.began.set(now);
        self.traces.set(world.traces());
    }

    pub fn note_core(&self, core: u32) {
        self.cores.set(self.cores.get() | 1 << (core % 64));
    }

    /// Whether `window` is long enough for [`Self::is_warm`].
    pub fn may_be_warm(window: &Window) -> bool {
        window.elapsed >= SHORTEST_WARM_UP
    }

    /// Notes what `window` has cost beside the champion's pace.
    pub fn account_for(&self, window: &Window, champion_pace: u64, world: &impl Surroundings) {
        let traces = world.traces();
        self.new_traces.set(traces.wrapping_sub(self.traces.get()));
        self.traces.set(traces);
        let lost = window.elapsed.saturating_sub(window.sections.saturating_mul(champion_pace) / 16);
        if self.new_traces.get() == 0 { &self.time_lost } else { &self.time_translating }.add(lost);
    }

    /// Whether the warm-up ends with `window`, which has been accounted for.
    pub fn is_warm(&self, window: &Window) -> bool {
        let age = window.now.saturating_sub(self.began.get());
        // Threads that slept on the real lock tend to share a core until they are rebalanced.
        let is_spread = self.cores.get().count_ones() > 1 || age >= SPREADING;
        !window.way.translates() || (self.new_traces.get() == 0 && is_spread) || age >= LONGEST_WARM_UP
    }

    /// Notes a window's pace, and says whether there are enough for a median.
    pub fn time(&self, window: &Window) -> bool {
        self.paces[self.windows.get() as usize % PACES].set(window.pace());
        self.windows.add(1) >= PACES as u64
    }

    /// The median of the latest windows, or the quicker of only two.
    pub fn pace(&self) -> u64 {
        let [a, b, c] = self.paces.each_ref().map(Field::get);
        match self.windows.get() {
            0 | 1 => a,
            2 => a.min(b),
            _ => c.clamp(a.min(b), a.max(b)),
        }
    }

    /// Scores a window, which has been accounted for, against the champion. Once that decides the trial, says whether
    /// the way has won it.
    pub fn score(&self, window: &Window, champion: Way, champion_pace: u64) -> Option<bool> {
        let wins = |window: &Window| displaces(window.way, champion, [window.pace(), champion_pace]);
        let (won, new_traces) = (wins(window), self.new_traces.get());
        // A window that was lost to translating does not count, unless there is no end to that in sight.
        let patience = LONGEST_WARM_UP * if window.sections > new_traces { 3 } else { 1 };
        let running = window.elapsed.saturating_sub(new_traces.saturating_mul(TRANSLATION));
        if !won && window.now < self.began.get() + patience && wins(&Window { elapsed: running, ..*window }) {
            return None;
        }
        self.time(window);
        let lead = 2 * self.points.add(won.into()) as i64 - self.windows.get() as i64;
        (lead.abs() >= LEAD || self.windows.get() >= MOST_WINDOWS).then_some(lead > 0)
    }

    /// What another trial like this one would cost. It would not have to translate what this one has.
    pub fn recurring_cost(&self) -> u64 {
        self.time_lost.get() + if self.new_traces.get() > 1 { self.time_translating.get() } else { 0 }
    }
}
