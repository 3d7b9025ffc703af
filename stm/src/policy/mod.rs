//! How each lock is run: which locks are followed, how their sections are counted, and what the
//! patched lock functions are told. The choice itself is the tournament's.
//!
//! Locks hash to stripes. A stripe follows one lock at a time, and has a *gate* byte that the
//! patched lock functions read. Times are in ticks of the time-stamp counter.

mod countdown;
mod stage;
mod tournament;
mod trial;

pub use countdown::{COUNTDOWN_BITS, THREAD_SHIFT};
pub use stage::{COUNT, DIVERT, STAMP, Way};

use crate::sync::Line;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use countdown::Countdowns;
use stage::{Phase, Stage};
use tournament::Tournament;
use trial::WINDOW;

/// A stripe is this many top bits of the product of [`STRIPE_FACTOR`] and the lock's low 32 bits.
pub const STRIPE_BITS: u32 = 10;
/// See [`STRIPE_BITS`].
pub const STRIPE_FACTOR: u32 = 0x9e37_79b1;
/// How many stripes there are.
pub const STRIPES: usize = 1 << STRIPE_BITS;

const LARGEST_BATCH: u32 = 256;

/// The stripe of the lock at `address`.
pub const fn stripe_of(address: u64) -> usize {
    ((address as u32).wrapping_mul(STRIPE_FACTOR) >> (32 - STRIPE_BITS)) as usize
}

/// The outcome of one trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// The way that keeps the lock.
    pub winner: Way,
    /// The other.
    pub loser: Way,
    /// Their paces, in ticks for each 16 sections.
    pub paces: [u64; 2],
}

/// What the policy needs from its surroundings.
pub trait Surroundings {
    /// The time.
    fn now(&self) -> u64;
    /// The number of the core that this thread is on.
    fn core(&self) -> u32;
    /// How many cores there are.
    fn cores(&self) -> u64;
    /// What counting a section under the real lock adds to it, if its gate cannot count.
    fn counting_ticks(&self) -> u64;
    /// How many traces have been translated so far.
    fn traces(&self) -> u64;
    /// What an earlier run found for this lock: whether elision won.
    fn precedent(&self) -> Option<bool>;
    /// Whether this lock can be run in that way, and the user permits it.
    fn allows(&self, way: Way) -> bool;
    /// Sleeps for a moment, in which a waiter can have the lock.
    fn stand_aside(&self);
    /// Hears, from time to time and at each change, whether this lock needs its functions patched.
    fn needs_gates(&self, is_active: bool);
    /// Hears the outcome of a trial.
    fn decided(&self, verdict: Verdict);
    /// Hears that the lock was run in `way` for so long, which saved about so much of the plain lock's time.
    fn spent(&self, way: Way, ticks: u64, saved: i64);
}

/// A number that only the thread stepping a tournament changes.
struct Field(AtomicU64);

impl Field {
    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    fn add(&self, amount: u64) -> u64 {
        self.set(self.get().saturating_add(amount));
        self.get()
    }
}

struct Progress {
    /// Held by the one thread that may step the tournament.
    stepping: AtomicBool,
    /// The sections of the present window, and its contentions in the upper half.
    counts: AtomicU64,
    tournament: Tournament,
}

struct Stripe {
    /// The lock's address and, in the top byte, its stage. Read by every section.
    subject: Line<AtomicU64>,
    progress: Line<Progress>,
}

/// Sections that one thread has run and not yet reported. All zeroes is an empty one.
#[derive(Default)]
pub struct Tally {
    batches: [Batch; 16],
    /// The thread's `%fs` base.
    pub thread_pointer: u64,
}

#[derive(Clone, Copy, Default)]
struct Batch {
    subject: u64,
    reported_at: u64,
    sections: u32,
    contentions: u32,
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
    countdowns: Countdowns,
    /// A bit for each stripe whose lock needs its functions patched.
    active: [AtomicU64; STRIPES / 64],
}

const fn subject(lock: u64, stage: Stage) -> u64 {
    lock | (stage.pack() as u64) << 56
}

fn split(subject: u64) -> (u64, Stage) {
    (subject << 8 >> 8, Stage::unpack((subject >> 56) as u8))
}

impl Policy {
    /// Where the gate bytes are.
    pub const GATES: usize = core::mem::offset_of!(Self, gates);
    /// Where the stamps are, 64 bytes apart.
    pub const STAMPS: usize = core::mem::offset_of!(Self, stamps);

    /// Where the countdowns are, 64 bytes apart.
    pub const COUNTDOWNS: usize = core::mem::offset_of!(Self, countdowns);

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

    /// Advances the stamp of `lock`, as its real holders do.
    pub fn advance_stamp(&self, lock: u64) {
        self.stamps[stripe_of(lock)].0.fetch_add(1, Ordering::SeqCst);
    }

    /// Counts one acquisition of `lock`, and says how to make it.
    #[inline(always)]
    pub fn admit<World: Surroundings>(
        &self,
        lock: u64,
        contended: impl FnOnce() -> bool,
        tally: &mut Tally,
        world: impl FnOnce() -> World,
    ) -> Way {
        let stage = self.stage_of(lock);
        // A way that runs from the cache goes without a look at the lock, whose line is somebody else's.
        if stage.way.translates() {
            self.count(lock, stage, [1, 0], tally, world);
            return stage.way;
        }
        let is_contended = contended();
        if stage.is_counted() {
            let countdown = self.countdowns.of(tally.thread_pointer, lock);
            let room = self.count(lock, stage, [countdown.used(), is_contended.into()], tally, world);
            countdown.grant(room.saturating_sub(1));
        } else if is_contended {
            self.count(lock, stage, [1, 1], tally, world);
        }
        if is_contended { stage.way } else { Way::Lock }
    }

    /// Hears that a release of `lock` is about to wake a waiter. One that keeps finding the lock taken again stays
    /// within its one call, so the most contended lock may have no contended acquisitions to count.
    pub fn wake_up<World: Surroundings>(&self, lock: u64, tally: &mut Tally, world: impl FnOnce() -> World) {
        let stage = self.stage_of(lock);
        if stage.way == Way::Lock {
            self.count(lock, stage, [0, 1], tally, world);
        }
    }

    /// Returns how many more sections the thread's batch has room for.
    #[inline(always)]
    fn count<World: Surroundings>(
        &self,
        lock: u64,
        stage: Stage,
        [sections, contentions]: [u32; 2],
        tally: &mut Tally,
        world: impl FnOnce() -> World,
    ) -> u32 {
        let batch = &mut tally.batches[stripe_of(lock) % 16];
        if batch.subject != subject(lock, stage) {
            *batch = Batch { subject: subject(lock, stage), ..Batch::default() };
        }
        batch.sections += sections;
        batch.contentions += contentions;
        if batch.sections.max(batch.contentions) >= batch.size {
            self.report(lock, batch, &world());
        }
        batch.size.saturating_sub(batch.sections)
    }

    #[inline(always)]
    fn stage_of(&self, lock: u64) -> Stage {
        let (followed, stage) = split(self.stripes[stripe_of(lock)].subject.0.load(Ordering::Relaxed));
        if followed == lock { stage } else { Stage::QUIET }
    }

    /// Whether `lock` needs its functions patched.
    pub fn is_active(&self, lock: u64) -> bool {
        self.stage_of(lock).is_active()
    }

    /// Whether no lock does, except those that have been abandoned.
    pub fn is_idle(&self, now: u64) -> bool {
        self.active.iter().zip(self.stripes.chunks(64)).all(|(word, stripes)| {
            let word = word.load(Ordering::SeqCst);
            let is_idle = |bit: usize| word >> bit & 1 == 0 || stripes[bit].progress.0.tournament.is_abandoned(now);
            word == 0 || (0..64).all(is_idle)
        })
    }

    /// Whether all waiters for `lock` poll it.
    pub fn is_polled(&self, lock: u64) -> bool {
        self.stage_of(lock).way == Way::Poll
    }

    /// Whether they do, or polling was the quicker way before its sections came to run from the cache.
    pub fn favours_polling(&self, lock: u64) -> bool {
        match self.stage_of(lock).way {
            way if way.translates() => self.stripes[stripe_of(lock)].progress.0.tournament.favours_polling(),
            way => way == Way::Poll,
        }
    }

    /// Adds a batch to the shared count. Batches grow while they fill quickly.
    #[cold]
    fn report(&self, lock: u64, batch: &mut Batch, world: &impl Surroundings) {
        let (index, now) = (stripe_of(lock), world.now());
        let quick = now.wrapping_sub(batch.reported_at) < WINDOW / 24;
        batch.size = if quick { batch.size * 2 } else { batch.size / 2 }.clamp(1, LARGEST_BATCH);
        batch.reported_at = now;
        let news = u64::from(batch.contentions) << 32 | u64::from(batch.sections);
        (batch.sections, batch.contentions) = (0, 0);
        let Stripe { subject: Line(current), progress: Line(Progress { stepping, counts, tournament }) } =
            &self.stripes[index];
        if stepping.swap(true, Ordering::Acquire) {
            if current.load(Ordering::Relaxed) == batch.subject {
                counts.fetch_add(news, Ordering::Relaxed);
            }
            return;
        }
        let (followed, stage) = split(current.load(Ordering::Relaxed));
        let next = if followed == lock {
            let counts = counts.fetch_add(news, Ordering::Relaxed).wrapping_add(news);
            tournament.step(stage, [counts & u64::from(u32::MAX), counts >> 32], world)
        } else {
            (followed == 0 || tournament.has_lapsed(stage, now)).then(|| tournament.start_afresh(now))
        };
        if let Some(next) = next {
            counts.store(0, Ordering::Relaxed);
            if (followed, stage) != (lock, next) {
                self.set_gate(index, next.gate());
                let (word, bit) = (&self.active[index / 64], 1 << (index % 64));
                if next.is_active() {
                    word.fetch_or(bit, Ordering::SeqCst);
                } else if stage.is_active() {
                    word.fetch_and(!bit, Ordering::SeqCst);
                }
                current.store(subject(lock, next), Ordering::Release);
            }
        }
        stepping.store(false, Ordering::Release);
        if let Some(next) = next {
            world.needs_gates(next.is_active());
        }
        // A waiter in the queue may stay there for as long as this thread keeps taking the lock.
        if stage.way == Way::Lock && next == Some(Stage { way: Way::Poll, phase: Phase::WarmUp }) {
            world.stand_aside();
        }
    }

    fn set_gate(&self, index: usize, bits: u8) {
        let gate = &self.gates[index];
        if gate.load(Ordering::Relaxed) & !bits & STAMP == 0 {
            return gate.store(bits, Ordering::SeqCst);
        }
        self.stop_stamping(|| gate.store(bits, Ordering::SeqCst));
    }

    /// Makes a `change` after which some holders no longer advance their stamps, and moves the epoch on.
    pub fn stop_stamping(&self, change: impl FnOnce()) {
        // The low half of the epoch counts changes under way, and the high half finished ones.
        self.epoch.0.fetch_add(1, Ordering::SeqCst);
        change();
        self.epoch.0.fetch_add(u64::from(u32::MAX), Ordering::SeqCst);
    }
}
