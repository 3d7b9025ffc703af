//! How each lock is run: which locks are followed, how their sections are counted, and what the
//! patched lock functions are told. The choice itself is the experiment's.
//!
//! Locks hash to stripes. A stripe follows one lock at a time, and has a *gate* byte that the
//! patched lock functions read. Times are in ticks of the time-stamp counter.

mod experiment;

pub use experiment::{Comparison, Surroundings, Verdict, elision_is_quicker};

use crate::sync::Line;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use experiment::{Experiment, Stage, WINDOW};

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

const LARGEST_BATCH: u32 = 64;
/// This many releases that find a sleeper count as one contended acquisition, which accounts for a few itself.
const WAKE_UPS: u32 = 4;

/// The stripe of the lock at `address`.
pub const fn stripe_of(address: u64) -> usize {
    ((address as u32).wrapping_mul(STRIPE_FACTOR) >> (32 - STRIPE_BITS)) as usize
}

/// How one acquisition is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// By the real lock's own function.
    Lock,
    /// Likewise, but only after polling it for a while.
    Poll,
    /// Not at all: the section speculates.
    Elide,
}

const fn gate_in(stage: Stage) -> u8 {
    match stage {
        Stage::Quiet | Stage::Resting | Stage::Polling => 0,
        Stage::Baseline | Stage::PollTrial => DIVERT,
        Stage::WarmUp | Stage::Trial | Stage::Eliding => DIVERT | STAMP,
    }
}

struct Progress {
    /// Held by the one thread that may step the experiment.
    stepping: AtomicBool,
    /// The sections of the present window.
    sections: AtomicU64,
    experiment: Experiment,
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
    wake_ups: u32,
}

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
        let idle = stage.way() != Way::Elide && !contended();
        if idle && gate_in(stage) == 0 {
            return Way::Lock;
        }
        let batch = &mut tally.batches[stripe_of(lock) % 16];
        if batch.subject != subject(lock, stage) {
            *batch = Batch { subject: subject(lock, stage), ..Batch::default() };
        }
        batch.count += 1;
        if batch.count >= batch.size {
            self.report(lock, batch, &world());
        }
        if idle { Way::Lock } else { stage.way() }
    }

    /// Hears that a release of `lock` is about to wake a waiter. One that keeps finding the lock taken again stays
    /// within its one call, so the most contended lock may have no contended acquisitions to count.
    pub fn wake_up<World: Surroundings>(&self, lock: u64, tally: &mut Tally, world: impl FnOnce() -> World) {
        if matches!(self.stage_of(lock), Stage::Quiet | Stage::Resting) {
            tally.wake_ups = (tally.wake_ups + 1) % WAKE_UPS;
            let counts = tally.wake_ups == 0;
            self.admit(lock, || counts, tally, world);
        }
    }

    #[inline(always)]
    fn stage_of(&self, lock: u64) -> Stage {
        let (followed, stage) = split(self.stripes[stripe_of(lock)].subject.0.load(Ordering::Relaxed));
        if followed == lock { stage } else { Stage::Quiet }
    }

    /// Whether all waiters for `lock` poll it.
    pub fn is_polled(&self, lock: u64) -> bool {
        self.stage_of(lock).way() == Way::Poll
    }

    /// Whether they do, or polling was the quicker way before `lock` came to be elided.
    pub fn favours_polling(&self, lock: u64) -> bool {
        match self.stage_of(lock).way() {
            Way::Elide => self.stripes[stripe_of(lock)].progress.0.experiment.favours_polling(),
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
        let count = u64::from(core::mem::take(&mut batch.count));
        let Stripe { subject: Line(current), progress: Line(Progress { stepping, sections, experiment }) } =
            &self.stripes[index];
        if stepping.swap(true, Ordering::Acquire) {
            if current.load(Ordering::Relaxed) == batch.subject {
                sections.fetch_add(count, Ordering::Relaxed);
            }
            return;
        }
        let (followed, stage) = split(current.load(Ordering::Relaxed));
        let next = if followed == lock {
            experiment.step(stage, sections.fetch_add(count, Ordering::Relaxed) + count, now, world)
        } else {
            (followed == 0 || experiment.has_lapsed(stage, now)).then(|| experiment.start_afresh(now))
        };
        if let Some(next) = next {
            sections.store(0, Ordering::Relaxed);
            if (followed, stage) != (lock, next) {
                self.set_gate(index, gate_in(next));
                current.store(subject(lock, next), Ordering::Release);
            }
        }
        stepping.store(false, Ordering::Release);
        // A waiter in the queue may stay there for as long as this thread keeps taking the lock.
        if (stage, next) == (Stage::Baseline, Some(Stage::PollTrial)) {
            world.stand_aside();
        }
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
