//! Whether a lock is worth eliding, decided by racing elision against the real lock.
//!
//! A lock starts [`Stage::Quiet`], where the policy hears only of contended acquisitions. Enough of
//! those start an experiment: sections are counted for one window under the real lock, and then
//! elided for several short ones, each of which is a point for the quicker way. One window that a
//! page fault or the scheduler spoils therefore decides nothing. The winner keeps the lock for a spell that doubles each time it wins again, and then the
//! experiment is repeated, which is how a program's phases are followed.
//!
//! Locks hash to stripes. A stripe follows one lock at a time, and has a *gate* byte that the
//! patched lock functions read. Times are in ticks of the time-stamp counter.

use crate::sync::Line;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};

/// A stripe is this many top bits of the product of [`STRIPE_FACTOR`] and the lock's low 32 bits.
pub const STRIPE_BITS: u32 = 10;
/// See [`STRIPE_BITS`].
pub const STRIPE_FACTOR: u32 = 0x9e37_79b1;
/// How many stripes there are.
pub const STRIPES: usize = 1 << STRIPE_BITS;
/// Gate bit: every acquisition goes to the runtime.
pub const DIVERT: u8 = 1;
/// Gate bit: real holders advance the stripe's stamp before they release.
pub const STAMP: u8 = 2;

const MILLISECOND: u64 = 1 << 21;
const WINDOW: u64 = 3 * MILLISECOND;
/// A window lasts until it has this many sections, however slow they are.
const WINDOW_SECTIONS: u64 = 48;
/// This many contended acquisitions within [`CONTENTION_SPAN`] start an experiment.
const CONTENTIONS: u64 = 12;
const CONTENTION_SPAN: u64 = 100 * MILLISECOND;
/// A trial ends when elision leads by this many windows, or trails by this many, or has had this many.
const WINNING_LEAD: i64 = 2;
const LOSING_LEAD: i64 = -3;
const TRIAL_WINDOWS: u64 = 10;
const LONGEST_WARM_UP: u64 = 16 * MILLISECOND;
const FIRST_SPELL: u64 = 40 * MILLISECOND;
const DOUBLINGS: u64 = 6;
/// The real lock is kept for at least this many times what a failed experiment cost, up to its
/// longest spell.
const PAYBACK: u64 = 48;
/// What counting adds to the pace of the real lock.
const COUNTING: u64 = 16 * 64;
/// An elided lock is tried again early once windows at an unexpected pace outnumber the others by this many.
const ODD_WINDOWS: u64 = 3;
/// A stripe that has heard nothing for this long may follow another lock.
const ABANDONED: u64 = 1000 * MILLISECOND;
const LARGEST_BATCH: u32 = 64;

/// The stripe of the lock at `address`.
pub const fn stripe_of(address: u64) -> usize {
    ((address as u32).wrapping_mul(STRIPE_FACTOR) >> (32 - STRIPE_BITS)) as usize
}

/// Where a lock is in the experiment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Stage {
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
            _ => Self::Quiet,
        }
    }

    /// Whether sections speculate.
    pub const fn elides(self) -> bool {
        matches!(self, Self::WarmUp | Self::Trial | Self::Eliding)
    }

    const fn gate(self) -> u8 {
        match self {
            Self::Quiet | Self::Resting => 0,
            Self::Baseline => DIVERT,
            Self::WarmUp | Self::Trial | Self::Eliding => DIVERT | STAMP,
        }
    }
}

/// The outcome of one experiment. Paces are ticks for each 16 sections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// Whether elision won.
    pub elide: bool,
    /// The pace under the real lock.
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
    /// A number that changes while the engine is still learning the program's code.
    fn learning(&self) -> u64;
    /// What an earlier run found for this lock: whether elision won.
    fn precedent(&self) -> Option<bool>;
    /// Hears the outcome of an experiment.
    fn decided(&self, verdict: Verdict);
}

/// A number that only the thread holding its stripe's `stepping` flag changes.
struct Field(AtomicU64);

impl Field {
    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }
}

struct Experiment {
    sections: AtomicU64,
    stepping: AtomicBool,
    /// A bit for each core that has reported in this window.
    cores: Field,
    window_start: Field,
    spell_end: Field,
    locked_pace: Field,
    /// The pace at which elision won.
    elided_pace: Field,
    /// How much longer this experiment's elided sections have taken than they would have locked.
    time_lost: Field,
    learning: Field,
    /// The windows of this trial, and how many of them elision won.
    trial_windows: Field,
    points: Field,
    odd_windows: Field,
    wins: Field,
    losses: Field,
}

struct Stripe {
    /// The lock's address and, in the top byte, its stage. Read by every section.
    subject: Line<AtomicU64>,
    experiment: Line<Experiment>,
}

/// Sections that one thread has run and not yet reported. All zeroes is an empty one.
#[derive(Default)]
pub struct Tally([Batch; 16]);

#[derive(Clone, Copy, Default)]
struct Batch {
    subject: u64,
    reported_at: u64,
    count: u32,
    size: u32,
}

/// See the module's documentation. All zeroes is a valid initial value.
#[repr(C)]
pub struct Policy {
    gates: [AtomicU8; STRIPES],
    stamps: [Line<AtomicU64>; STRIPES],
    /// Advanced whenever holders may have stopped stamping.
    epoch: Line<AtomicU64>,
    stripes: [Stripe; STRIPES],
}

const fn subject(lock: u64, stage: Stage) -> u64 {
    lock | (stage as u64) << 56
}

fn split(subject: u64) -> (u64, Stage) {
    (subject << 8 >> 8, Stage::from_index((subject >> 56) as u8))
}

impl Policy {
    /// Where the gate bytes are.
    pub const GATES: usize = core::mem::offset_of!(Self, gates);
    /// Where the stamps are, 64 bytes apart.
    pub const STAMPS: usize = core::mem::offset_of!(Self, stamps);

    /// Sets every gate for good, for modes that do not consult the policy.
    pub fn fix_gates(&self, bits: u8) {
        self.gates.iter().for_each(|gate| gate.store(bits, Ordering::SeqCst));
    }

    /// The gate byte for `key`, for modes that do not consult the policy and have their own use for it.
    pub fn gate_of(&self, key: u64) -> &AtomicU8 {
        &self.gates[stripe_of(key)]
    }

    /// Whether real holders of `lock` advance its stamp. It stays so while [`Self::epoch`] stands.
    pub fn is_stamped(&self, lock: u64) -> bool {
        self.gates[stripe_of(lock)].load(Ordering::Acquire) & STAMP != 0
    }

    /// The stamp of `lock`.
    pub fn stamp(&self, lock: u64) -> u64 {
        self.stamps[stripe_of(lock)].0.load(Ordering::Acquire)
    }

    /// See [`Self::is_stamped`]. There is none while a gate is changing.
    pub fn epoch(&self) -> Option<u64> {
        Some(self.epoch.0.load(Ordering::Acquire)).filter(|&epoch| epoch as u32 == 0)
    }

    /// Counts one acquisition of `lock`, and says whether to elide it.
    #[inline(always)]
    pub fn admit<World: Surroundings>(
        &self,
        lock: u64,
        contended: impl FnOnce() -> bool,
        tally: &mut Tally,
        world: impl FnOnce() -> World,
    ) -> bool {
        let index = stripe_of(lock);
        let (followed, stage) = split(self.stripes[index].subject.0.load(Ordering::Relaxed));
        let stage = if followed == lock { stage } else { Stage::Quiet };
        if stage.gate() == 0 && !contended() {
            return false;
        }
        let batch = &mut tally.0[index % 16];
        if batch.subject != subject(lock, stage) {
            *batch = Batch { subject: subject(lock, stage), ..Batch::default() };
        }
        batch.count += 1;
        if batch.count >= batch.size {
            self.report(lock, batch, &world());
        }
        stage.elides()
    }

    /// Adds a batch to the shared count. Batches grow while they fill quickly.
    #[cold]
    fn report(&self, lock: u64, batch: &mut Batch, world: &impl Surroundings) {
        let (index, now) = (stripe_of(lock), world.now());
        let quick = now.wrapping_sub(batch.reported_at) < WINDOW / 64;
        batch.size = if quick { batch.size * 2 } else { batch.size / 2 }.clamp(1, LARGEST_BATCH);
        batch.reported_at = now;
        let count = u64::from(core::mem::take(&mut batch.count));
        let Stripe { subject: Line(current), experiment: Line(experiment) } = &self.stripes[index];
        if experiment.stepping.swap(true, Ordering::Acquire) {
            if current.load(Ordering::Relaxed) == batch.subject {
                experiment.sections.fetch_add(count, Ordering::Relaxed);
            }
            return;
        }
        let (followed, stage) = split(current.load(Ordering::Relaxed));
        let elapsed = now.saturating_sub(experiment.window_start.get());
        let next = if followed == lock {
            experiment.cores.set(experiment.cores.get() | 1 << (world.core() % 64));
            let sections = experiment.sections.fetch_add(count, Ordering::Relaxed) + count;
            experiment.step(stage, sections, elapsed, now, world)
        } else if followed == 0 || experiment.has_lapsed(stage, elapsed, now) {
            experiment.wins.set(0);
            experiment.losses.set(0);
            experiment.time_lost.set(0);
            Some(Stage::Quiet)
        } else {
            None
        };
        if let Some(next) = next {
            experiment.sections.store(0, Ordering::Relaxed);
            experiment.window_start.set(now);
            experiment.cores.set(0);
            if (followed, stage) != (lock, next) {
                self.set_gate(index, next.gate());
                current.store(subject(lock, next), Ordering::Release);
            }
        }
        experiment.stepping.store(false, Ordering::Release);
    }

    fn set_gate(&self, index: usize, bits: u8) {
        let gate = &self.gates[index];
        if gate.load(Ordering::Relaxed) & !bits & STAMP == 0 {
            return gate.store(bits, Ordering::SeqCst);
        }
        // The low half of the epoch counts changes under way, and the high half finished ones.
        self.epoch.0.fetch_add(1, Ordering::SeqCst);
        gate.store(bits, Ordering::SeqCst);
        self.epoch.0.fetch_add(u64::from(u32::MAX), Ordering::SeqCst);
    }
}

/// Whether elision wins at these paces: by a sixteenth, and by what counting cost the real lock.
pub const fn elision_is_quicker(locked_pace: u64, elided_pace: u64) -> bool {
    elided_pace.saturating_add(elided_pace / 16 + COUNTING) < locked_pace
}

fn pace_of(sections: u64, elapsed: u64) -> u64 {
    elapsed.saturating_mul(16) / sections.max(1)
}

impl Experiment {
    /// Whether the stripe may turn to another lock.
    fn has_lapsed(&self, stage: Stage, elapsed: u64, now: u64) -> bool {
        if stage == Stage::Quiet {
            elapsed > CONTENTION_SPAN
        } else {
            elapsed > ABANDONED && now > self.spell_end.get()
        }
    }

    /// The stage in which a new window starts, if the current window is over.
    fn step(&self, stage: Stage, sections: u64, elapsed: u64, now: u64, world: &impl Surroundings) -> Option<Stage> {
        let pace = pace_of(sections, elapsed);
        match stage {
            Stage::Quiet if elapsed > CONTENTION_SPAN => Some(Stage::Quiet),
            Stage::Quiet if sections < CONTENTIONS => None,
            Stage::Quiet => Some(match world.precedent().filter(|_| self.wins.get() + self.losses.get() == 0) {
                Some(elide) => {
                    self.locked_pace.set(u64::MAX);
                    self.start_spell(elide, 2, now)
                }
                None => Stage::Baseline,
            }),
            Stage::Resting => (now >= self.spell_end.get()).then_some(Stage::Quiet),
            Stage::WarmUp if elapsed < WINDOW / 8 => None,
            Stage::WarmUp => {
                self.note_loss(sections, elapsed);
                let settled = self.learning.0.swap(world.learning(), Ordering::Relaxed) == world.learning();
                // Threads that slept on the real lock tend to share a core until they are rebalanced.
                let spread = self.cores.get().count_ones() > 1;
                Some(if (settled && spread) || now >= self.spell_end.get() { Stage::Trial } else { Stage::WarmUp })
            }
            Stage::Trial if elapsed < WINDOW / 3 => None,
            // A few sections are enough if they took as long as all of them should have.
            Stage::Trial
                if sections < WINDOW_SECTIONS / 2 && pace_of(WINDOW_SECTIONS, elapsed) < self.locked_pace.get() =>
            {
                None
            }
            Stage::Trial => Some(self.judge(sections, elapsed, now, world)),
            _ if elapsed < WINDOW || sections < WINDOW_SECTIONS => None,
            Stage::Baseline => {
                self.locked_pace.set(pace);
                [&self.time_lost, &self.trial_windows, &self.points].iter().for_each(|field| field.set(0));
                self.spell_end.set(now + LONGEST_WARM_UP);
                Some(Stage::WarmUp)
            }
            Stage::Eliding => {
                // A much quicker pace means other sections, which the real lock may suit better.
                let odd = pace > self.locked_pace.get() || pace < self.elided_pace.get() / 2;
                self.odd_windows.set(if odd {
                    self.odd_windows.get() + 1
                } else {
                    self.odd_windows.get().saturating_sub(1)
                });
                let over = now >= self.spell_end.get() || self.odd_windows.get() >= ODD_WINDOWS;
                Some(if over { Stage::Baseline } else { Stage::Eliding })
            }
        }
    }

    fn note_loss(&self, sections: u64, elapsed: u64) {
        let locked = sections.saturating_mul(self.locked_pace.get()) / 16;
        self.time_lost.set(self.time_lost.get() + elapsed.saturating_sub(locked));
    }

    /// Scores one window of a trial.
    fn judge(&self, sections: u64, elapsed: u64, now: u64, world: &impl Surroundings) -> Stage {
        self.note_loss(sections, elapsed);
        let (locked_pace, elided_pace) = (self.locked_pace.get(), pace_of(sections, elapsed));
        self.elided_pace.set(elided_pace);
        let quicker = elision_is_quicker(locked_pace, elided_pace);
        self.points.set(self.points.get() + u64::from(quicker));
        self.trial_windows.set(self.trial_windows.get() + 1);
        let lead = 2 * self.points.get() as i64 - self.trial_windows.get() as i64;
        let elide = lead >= WINNING_LEAD;
        if !elide && lead > LOSING_LEAD && (quicker || self.trial_windows.get() < TRIAL_WINDOWS) {
            return Stage::Trial;
        }
        world.decided(Verdict { elide, locked_pace, elided_pace });
        // An upset is more often noise than a new phase: it weakens the holder, and is checked at once.
        let holder = if elide { &self.losses } else { &self.wins };
        if holder.get() > 0 {
            holder.set(holder.get() / 2);
            return Stage::Baseline;
        }
        self.start_spell(elide, 1, now)
    }

    fn start_spell(&self, elide: bool, weight: u64, now: u64) -> Stage {
        let streak = if elide { &self.wins } else { &self.losses };
        streak.set((streak.get() + weight).min(DOUBLINGS + 1));
        self.odd_windows.set(0);
        let payback =
            if elide { 0 } else { self.time_lost.get().saturating_mul(PAYBACK).min(FIRST_SPELL << DOUBLINGS) };
        self.spell_end.set(now + payback.max(FIRST_SPELL << (streak.get() - 1)));
        if elide { Stage::Eliding } else { Stage::Resting }
    }
}
