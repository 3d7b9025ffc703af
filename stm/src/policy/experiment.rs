//! The race between the ways of running one lock.
//!
//! A lock starts [`Stage::Quiet`], where only contended acquisitions are heard of. Enough of those
//! start an experiment. Sections are counted under the real lock in short windows, first with
//! waiters that queue and then with waiters that poll, and the medians say how to wait. Then they
//! are elided for several more windows, each of which is a point for the quicker way. So one window
//! that a page fault or the scheduler spoils decides nothing.
//!
//! The winner keeps the lock for a spell that grows each time it wins again, and then the
//! experiment is repeated, which is how a program's phases are followed. Comparing the ways of
//! waiting costs little, so that has spells of its own while elision rests.
//!
//! One thread at a time steps an experiment. Paces are ticks for each 16 sections.

use super::Way;
use core::sync::atomic::{AtomicU64, Ordering};

const MILLISECOND: u64 = 1 << 21;
pub(super) const WINDOW: u64 = MILLISECOND;
/// A window lasts until it has this many sections, however slow they are.
const WINDOW_SECTIONS: u64 = 24;
/// Each way of waiting gets this many windows, and an elided lock is looked at after as many.
const ROUNDS: usize = 3;
/// This many contended acquisitions within [`CONTENTION_SPAN`] start an experiment.
const CONTENTIONS: u64 = 12;
const CONTENTION_SPAN: u64 = 100 * MILLISECOND;
/// A trial ends when elision leads by this many windows, or trails by this many, or has had this many.
const WINNING_LEAD: i64 = 2;
const LOSING_LEAD: i64 = -3;
const TRIAL_WINDOWS: u64 = 10;
const LONGEST_WARM_UP: u64 = 16 * MILLISECOND;
/// A generous guess at how long one trace takes to translate.
const TRANSLATION: u64 = MILLISECOND / 6;
const FIRST_SPELL: u64 = 40 * MILLISECOND;
const DOUBLINGS: u64 = 6;
/// The real lock's pace is not watched, so its spells are shorter.
const LONGEST_LOCKING: u64 = FIRST_SPELL << 3;
/// Elision rests for at least this many times what a failed trial cost, up to its longest spell.
const PAYBACK: u64 = 48;
/// What counting adds to the pace of the real lock.
const COUNTING: u64 = 16 * 64;
/// An elided lock is tried again early once looks at an unexpected pace outnumber the others by this many.
const ODD_LOOKS: u64 = 3;
/// A stripe that has heard nothing for this long may follow another lock.
const ABANDONED: u64 = 1000 * MILLISECOND;

/// Where a lock is in the experiment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Stage {
    /// Not contended enough to matter.
    Quiet,
    /// Being timed under the real lock.
    Baseline,
    /// Elided, while its code is translated and its sleepers wake.
    WarmUp,
    /// Being timed elided.
    Trial,
    /// Elision won.
    Eliding,
    /// The real lock won.
    Resting,
    /// Being timed under the real lock, with waiters that poll.
    PollTrial,
    /// The real lock won, with waiters that poll.
    Polling,
}

impl Stage {
    /// The stage with this discriminant.
    pub fn from_index(index: u8) -> Self {
        match index {
            1 => Self::Baseline,
            2 => Self::WarmUp,
            3 => Self::Trial,
            4 => Self::Eliding,
            5 => Self::Resting,
            6 => Self::PollTrial,
            7 => Self::Polling,
            _ => Self::Quiet,
        }
    }

    pub const fn way(self) -> Way {
        match self {
            Self::Quiet | Self::Baseline | Self::Resting => Way::Lock,
            Self::PollTrial | Self::Polling => Way::Poll,
            Self::WarmUp | Self::Trial | Self::Eliding => Way::Elide,
        }
    }
}

/// The outcome of comparing the two ways of waiting for the real lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Comparison {
    /// Whether polling won.
    pub poll: bool,
    /// The pace when waiters queue.
    pub queueing_pace: u64,
    /// The pace when they poll.
    pub polling_pace: u64,
}

/// The outcome of one trial of elision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// Whether elision won.
    pub elide: bool,
    /// The pace under the real lock, with the better way of waiting.
    pub locked_pace: u64,
    /// The pace when elided.
    pub elided_pace: u64,
}

/// What the policy needs from its surroundings.
pub trait Surroundings {
    /// The time.
    fn now(&self) -> u64;
    /// The number of the core that this thread is on.
    fn core(&self) -> u32;
    /// How many traces have been translated so far.
    fn traces(&self) -> u64;
    /// What an earlier run found for this lock: whether elision won.
    fn precedent(&self) -> Option<bool>;
    /// Whether a waiter could poll this lock.
    fn may_poll(&self) -> bool;
    /// Sleeps for a moment, in which a waiter can have the lock.
    fn stand_aside(&self);
    /// Hears which way of waiting is quicker.
    fn compared(&self, comparison: Comparison);
    /// Hears the outcome of a trial.
    fn decided(&self, verdict: Verdict);
}

/// Whether elision wins at these paces: by a sixteenth, and by what counting cost the real lock.
pub const fn elision_is_quicker(locked_pace: u64, elided_pace: u64) -> bool {
    elided_pace.saturating_add(elided_pace / 16 + COUNTING) < locked_pace
}

fn pace_of(sections: u64, elapsed: u64) -> u64 {
    elapsed.saturating_mul(16) / sections.max(1)
}

/// A number that only the thread stepping the experiment changes.
struct Field(AtomicU64);

impl Field {
    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    fn add(&self, amount: u64) -> u64 {
        self.set(self.get() + amount);
        self.get()
    }

    /// Lengthens a streak of wins, and returns the spell that it earns.
    fn win(&self, weight: u64) -> u64 {
        self.set((self.get() + weight).min(DOUBLINGS + 1));
        FIRST_SPELL << (self.get() - 1)
    }
}

fn median(paces: &[Field; ROUNDS]) -> u64 {
    let [a, b, c] = paces.each_ref().map(Field::get);
    c.clamp(a.min(b), a.max(b))
}

/// See the module's documentation. All zeroes is a valid initial value.
pub(super) struct Experiment {
    /// A bit for each core that has reported in this window.
    cores: Field,
    window_start: Field,
    spell_end: Field,
    /// When elision may next be tried.
    elision_due: Field,
    /// How many windows the real lock has had, and the latest paces.
    rounds: Field,
    queueing_paces: [Field; ROUNDS],
    polling_paces: [Field; ROUNDS],
    /// One if polling won the last comparison.
    polls: Field,
    /// The spells that the real lock has had. They grow whichever way of waiting wins, since for a
    /// lock that hardly matters that is chance.
    locking_spells: Field,
    /// The pace with the better way of waiting.
    locked_pace: Field,
    /// The pace at which elision won.
    elided_pace: Field,
    /// How much longer this trial's sections have taken than they would have locked, in windows without
    /// translating and in those with it.
    time_lost: Field,
    time_learning: Field,
    traces: Field,
    /// The windows of this trial, and how many of them elision won.
    trial_windows: Field,
    points: Field,
    odd_looks: Field,
    wins: Field,
    losses: Field,
}

impl Experiment {
    /// Whether polling won the last comparison. Any thread may ask.
    pub fn favours_polling(&self) -> bool {
        self.polls.get() != 0
    }

    /// Whether the stripe may turn to another lock.
    pub fn has_lapsed(&self, stage: Stage, now: u64) -> bool {
        let elapsed = now.saturating_sub(self.window_start.get());
        if stage == Stage::Quiet {
            elapsed > CONTENTION_SPAN
        } else {
            elapsed > ABANDONED && now > self.spell_end.get()
        }
    }

    /// Forgets the last lock, and returns the stage in which the next one starts.
    pub fn start_afresh(&self, now: u64) -> Stage {
        for field in [&self.wins, &self.losses, &self.elision_due, &self.rounds, &self.polls, &self.locking_spells] {
            field.set(0);
        }
        self.start_window(now);
        Stage::Quiet
    }

    fn start_window(&self, now: u64) {
        self.window_start.set(now);
        self.cores.set(0);
    }

    /// Hears that the window has had `sections`. If that ends it, returns the stage of the next.
    pub fn step(&self, stage: Stage, sections: u64, now: u64, world: &impl Surroundings) -> Option<Stage> {
        self.cores.set(self.cores.get() | 1 << (world.core() % 64));
        let elapsed = now.saturating_sub(self.window_start.get());
        let pace = pace_of(sections, elapsed);
        let next = match stage {
            Stage::Quiet if elapsed > CONTENTION_SPAN => Stage::Quiet,
            Stage::Quiet if sections >= CONTENTIONS => self.begin(now, world),
            Stage::Resting if now >= self.spell_end.get() => Stage::Quiet,
            // A polled lock changes hands seldom, so it might be long in showing contention again.
            Stage::Polling if now >= self.spell_end.get() => Stage::Baseline,
            Stage::WarmUp if elapsed >= WINDOW * 3 / 8 => self.warm_up(sections, elapsed, now, world),
            // A few sections are enough if they took as long as twice as many should have.
            Stage::Trial
                if elapsed >= WINDOW
                    && (sections >= WINDOW_SECTIONS
                        || pace_of(2 * WINDOW_SECTIONS, elapsed) >= self.locked_pace.get()) =>
            {
                self.judge(sections, elapsed, now, world)
            }
            _ if elapsed < WINDOW || sections < WINDOW_SECTIONS => return None,
            Stage::Baseline | Stage::PollTrial => self.time_lock(stage, pace, now, world),
            Stage::Eliding if elapsed >= ROUNDS as u64 * WINDOW => self.watch(pace, now),
            _ => return None,
        };
        self.start_window(now);
        Some(next)
    }

    /// Starts an experiment, or takes an earlier run's word for the first one.
    fn begin(&self, now: u64, world: &impl Surroundings) -> Stage {
        match (self.wins.get() + self.losses.get() == 0).then(|| world.precedent()).flatten() {
            Some(true) => {
                self.locked_pace.set(u64::MAX);
                return self.start_eliding(2, now);
            }
            Some(false) => self.elision_due.set(now + self.losses.win(2)),
            None => {}
        }
        Stage::Baseline
    }

    /// Notes one window under the real lock, and after the last chooses how to wait.
    fn time_lock(&self, stage: Stage, pace: u64, now: u64, world: &impl Surroundings) -> Stage {
        let paces = if stage == Stage::PollTrial { &self.polling_paces } else { &self.queueing_paces };
        paces[self.rounds.get() as usize % ROUNDS].set(pace);
        if !self.rounds.add(1).is_multiple_of(ROUNDS as u64) {
            return stage;
        }
        if stage == Stage::Baseline && world.may_poll() {
            return Stage::PollTrial;
        }
        let (queueing_pace, polling_pace) = (median(&self.queueing_paces), median(&self.polling_paces));
        // Polling has to win by a sixteenth to start, and only to win to go on.
        let margin = if self.favours_polling() { 0 } else { polling_pace / 16 };
        let poll = stage == Stage::PollTrial && polling_pace.saturating_add(margin) < queueing_pace;
        if stage == Stage::PollTrial {
            world.compared(Comparison { poll, queueing_pace, polling_pace });
        }
        self.polls.set(poll.into());
        self.locked_pace.set(if poll { polling_pace } else { queueing_pace });
        if now < self.elision_due.get() {
            return self.start_locking(now);
        }
        [&self.time_lost, &self.time_learning, &self.trial_windows, &self.points].iter().for_each(|field| field.set(0));
        self.traces.set(world.traces());
        self.spell_end.set(now + LONGEST_WARM_UP);
        Stage::WarmUp
    }

    fn warm_up(&self, sections: u64, elapsed: u64, now: u64, world: &impl Surroundings) -> Stage {
        let settled = self.account_for(sections, elapsed, world) == 0;
        // Threads that slept on the real lock tend to share a core until they are rebalanced.
        let spread = self.cores.get().count_ones() > 1;
        if (settled && spread) || now >= self.spell_end.get() { Stage::Trial } else { Stage::WarmUp }
    }

    /// Notes what an elided window cost, and returns how many traces were translated in it.
    fn account_for(&self, sections: u64, elapsed: u64, world: &impl Surroundings) -> u64 {
        let known = world.traces();
        let learnt = known.wrapping_sub(self.traces.0.swap(known, Ordering::Relaxed));
        let locked = sections.saturating_mul(self.locked_pace.get()) / 16;
        (if learnt == 0 { &self.time_lost } else { &self.time_learning }).add(elapsed.saturating_sub(locked));
        learnt
    }

    /// The pace that elision has to match. It wins a tie with polling, which keeps waiters waiting.
    fn pace_to_match(&self) -> u64 {
        let locked = self.locked_pace.get();
        if self.favours_polling() { locked.saturating_add(locked / 32) } else { locked }
    }

    /// Scores one window of a trial.
    fn judge(&self, sections: u64, elapsed: u64, now: u64, world: &impl Surroundings) -> Stage {
        let (learnt, elided_pace) = (self.account_for(sections, elapsed, world), pace_of(sections, elapsed));
        self.elided_pace.set(elided_pace);
        let wins_at =
            |pace: u64| elision_is_quicker(median(&self.queueing_paces), pace) && pace <= self.pace_to_match();
        let quicker = wins_at(elided_pace);
        // A window that was lost to translating does not count, unless there is no end to that in sight.
        let patience = self.spell_end.get() + if sections > learnt { 2 * LONGEST_WARM_UP } else { 0 };
        let translating = learnt.saturating_mul(TRANSLATION);
        if !quicker && now < patience && wins_at(pace_of(sections, elapsed.saturating_sub(translating))) {
            return Stage::Trial;
        }
        let lead = 2 * self.points.add(quicker.into()) as i64 - self.trial_windows.add(1) as i64;
        let elide = lead >= WINNING_LEAD;
        if !elide && lead > LOSING_LEAD && (quicker || self.trial_windows.get() < TRIAL_WINDOWS) {
            return Stage::Trial;
        }
        world.decided(Verdict { elide, locked_pace: self.locked_pace.get(), elided_pace });
        // An upset is more often noise than a new phase: it weakens the holder, and is checked at once.
        let holder = if elide { &self.losses } else { &self.wins };
        if holder.get() > 0 {
            holder.set(holder.get() / 2);
            return Stage::Baseline;
        }
        if elide {
            return self.start_eliding(1, now);
        }
        // The next trial will not have to translate what this one has.
        let recurring = self.time_lost.get() + if learnt > 1 { self.time_learning.get() } else { 0 };
        let payback = recurring.saturating_mul(PAYBACK).min(FIRST_SPELL << DOUBLINGS);
        // A program may have many locks that keep losing, so their rests grow fourfold.
        self.elision_due.set(now + payback.max(self.losses.win(1 + self.losses.get().min(1))));
        self.start_locking(now)
    }

    /// Looks at the pace of an elided lock.
    fn watch(&self, pace: u64, now: u64) -> Stage {
        // A much quicker pace means other sections, which the real lock may suit better.
        let odd = pace > self.pace_to_match() || pace < self.elided_pace.get() / 2;
        self.odd_looks.set(if odd { self.odd_looks.get() + 1 } else { self.odd_looks.get().saturating_sub(1) });
        let over = now >= self.spell_end.get() || self.odd_looks.get() >= ODD_LOOKS;
        if over { Stage::Baseline } else { Stage::Eliding }
    }

    fn start_eliding(&self, weight: u64, now: u64) -> Stage {
        self.odd_looks.set(0);
        self.spell_end.set(now + self.wins.win(weight));
        Stage::Eliding
    }

    fn start_locking(&self, now: u64) -> Stage {
        self.spell_end.set(now + self.locking_spells.win(1).min(LONGEST_LOCKING));
        if self.favours_polling() { Stage::Polling } else { Stage::Resting }
    }
}
