//! The policy's decisions about simulated locks, on a clock that only sections advance.
#![cfg(not(loom))]

mod support;

use std::cell::{Cell, RefCell};

use sle_stm::policy::{Policy, Surroundings, Tally, Verdict, Way, stripe_of};
use support::{in_time, zeroed};

const MILLISECOND: u64 = 1 << 21;
const LOCK: u64 = 0x60_2000;

/// The ticks that a section takes each way.
#[derive(Clone, Copy)]
struct Phase {
    contended: bool,
    locked: u64,
    polled: u64,
    ahead: u64,
    elided: u64,
}

const ELISION_WINS: Phase = Phase { contended: true, locked: 8000, polled: 9000, ahead: 12_000, elided: 4000 };
const LOCK_WINS: Phase = Phase { elided: 10_000, ..ELISION_WINS };
const POLLING_WINS: Phase = Phase { polled: 5000, ..LOCK_WINS };
const RUNNING_AHEAD_WINS: Phase = Phase { ahead: 3000, ..POLLING_WINS };

#[derive(Default)]
struct World {
    /// Reports come from two cores in turn.
    reports: Cell<u32>,
    now: u64,
    traces: u64,
    precedent: Option<bool>,
    forbidden: Vec<Way>,
    /// Each verdict with its time.
    verdicts: RefCell<Vec<(u64, Verdict)>>,
    saved: Cell<i64>,
    needs_gates: Cell<bool>,
}

impl Surroundings for &World {
    fn now(&self) -> u64 {
        self.now
    }

    fn core(&self) -> u32 {
        self.reports.replace(self.reports.get() + 1) % 2
    }

    fn cores(&self) -> u64 {
        2
    }

    fn counting_ticks(&self) -> u64 {
        0
    }

    fn traces(&self) -> u64 {
        self.traces
    }

    fn precedent(&self) -> Option<bool> {
        self.precedent
    }

    fn allows(&self, way: Way) -> bool {
        !self.forbidden.contains(&way)
    }

    fn stand_aside(&self) {}

    fn needs_gates(&self, is_active: bool) {
        self.needs_gates.set(is_active);
    }

    fn decided(&self, verdict: Verdict) {
        self.verdicts.borrow_mut().push((self.now, verdict));
    }

    fn spent(&self, _: Way, _: u64, saved: i64) {
        self.saved.set(self.saved.get() + saved);
    }
}

struct Simulation {
    policy: Box<Policy>,
    tally: Tally,
    world: World,
}

impl Simulation {
    /// Only elision races the plain lock.
    fn new() -> Self {
        let mut simulation = Self::with_all_ways();
        simulation.world.forbidden = vec![Way::Poll, Way::RunAhead];
        simulation
    }

    fn with_all_ways() -> Self {
        // SAFETY: all zeroes is a valid policy.
        let policy = unsafe { zeroed() };
        Self { policy, tally: Tally::default(), world: World { now: 1 << 40, ..World::default() } }
    }

    /// Runs one section.
    fn acquire(&mut self, lock: u64, phase: Phase) -> Way {
        let way = self.policy.admit(lock, || phase.contended, &mut self.tally, || &self.world);
        self.world.now += match way {
            Way::Lock => phase.locked,
            Way::Poll => phase.polled,
            Way::RunAhead => phase.ahead,
            Way::Elide => phase.elided,
        };
        way
    }

    /// Runs one section, and says whether it was elided.
    fn section(&mut self, lock: u64, phase: Phase) -> bool {
        self.acquire(lock, phase) == Way::Elide
    }

    /// Returns the share of the sections that were elided.
    fn run(&mut self, lock: u64, phase: Phase, milliseconds: u64) -> f64 {
        self.share_of(Way::Elide, lock, phase, milliseconds)
    }

    fn share_of(&mut self, way: Way, lock: u64, phase: Phase, milliseconds: u64) -> f64 {
        let end = self.world.now + milliseconds * MILLISECOND;
        let (mut sections, mut matching) = (0, 0);
        while self.world.now < end {
            sections += 1;
            matching += u32::from(self.acquire(lock, phase) == way);
        }
        f64::from(matching) / f64::from(sections)
    }

    /// When `way` had its trials, and whether it won them.
    fn trials_of(&self, way: Way) -> Vec<(u64, bool)> {
        let verdicts = self.world.verdicts.borrow();
        let own = verdicts.iter().filter(|(_, verdict)| verdict.winner == way || verdict.loser == way);
        own.map(|&(time, verdict)| (time, verdict.winner == way)).collect()
    }

    /// Whether elision won each of its trials.
    fn decisions(&self) -> Vec<bool> {
        self.trials_of(Way::Elide).into_iter().map(|(_, won)| won).collect()
    }

    /// The milliseconds from each trial of elision to the next.
    fn spells(&self) -> Vec<u64> {
        self.trials_of(Way::Elide).windows(2).map(|pair| (pair[1].0 - pair[0].0) / MILLISECOND).collect()
    }

    /// The time that the next `sections` take, over what they would take at `pace`.
    fn slowdown(&mut self, sections: u64, phase: Phase, pace: u64) -> f64 {
        let start = self.world.now;
        (0..sections).for_each(|_| _ = self.acquire(LOCK, phase));
        (self.world.now - start) as f64 / (sections * pace) as f64
    }
}

/// The spells last these many milliseconds, and a few windows more. The last length repeats.
#[track_caller]
fn assert_growing(spells: &[u64], lengths: &[u64]) {
    assert!(spells.len() >= 8, "{spells:?}");
    for (number, spell) in spells.iter().enumerate() {
        let nominal = lengths[number.min(lengths.len() - 1)];
        assert!((nominal..nominal + 18).contains(spell), "{spells:?}");
    }
}

#[test]
fn a_lock_whose_waiter_starves_is_tried() {
    in_time(|| {
        let mut simulation = Simulation::new();
        for _ in 0..5000 {
            if !simulation.section(LOCK, Phase { contended: false, ..ELISION_WINS }) {
                let Simulation { policy, tally, world } = &mut simulation;
                policy.wake_up(LOCK, tally, || &*world);
            }
        }
        assert_eq!(simulation.decisions(), [true]);
    });
}

#[test]
fn an_uncontended_lock_stays_quiet() {
    in_time(|| {
        let mut simulation = Simulation::new();
        assert_eq!(simulation.run(LOCK, Phase { contended: false, ..ELISION_WINS }, 1000), 0.0);
        assert!(simulation.decisions().is_empty() && !simulation.policy.is_stamped(LOCK));
    });
}

#[test]
fn rare_contention_starts_no_experiment() {
    in_time(|| {
        let mut simulation = Simulation::new();
        for _ in 0..100 {
            assert!(!simulation.section(LOCK, ELISION_WINS));
            assert_eq!(simulation.run(LOCK, Phase { contended: false, ..ELISION_WINS }, 20), 0.0);
        }
    });
}

#[test]
fn a_lock_is_elided_for_growing_spells_when_that_is_faster() {
    in_time(|| {
        let mut simulation = Simulation::new();
        assert!(simulation.run(LOCK, ELISION_WINS, 9000) > 0.99);
        assert!(!simulation.decisions().contains(&false) && simulation.policy.is_stamped(LOCK));
        assert_growing(&simulation.spells(), &[20, 50, 160, 640]);
    });
}

#[test]
fn elision_backs_off_for_growing_spells_when_it_is_slower() {
    in_time(|| {
        let mut simulation = Simulation::new();
        assert!(simulation.run(LOCK, LOCK_WINS, 16_000) < 0.01);
        assert!(!simulation.decisions().contains(&true) && !simulation.policy.is_stamped(LOCK));
        assert_growing(&simulation.spells(), &[20, 80, 320, 1280, 2560]);
    });
}

#[test]
fn costly_trials_lose_only_a_small_share_of_the_time() {
    in_time(|| {
        let (mut simulation, phase) = (Simulation::with_all_ways(), Phase { elided: 800_000, ..LOCK_WINS });
        let slowdown = simulation.slowdown(500_000, phase, phase.locked);
        assert!(!simulation.decisions().is_empty() && slowdown < 1.03, "{slowdown}");
    });
}

#[test]
fn any_winner_is_found_within_a_second_and_its_gain_is_known() {
    in_time(|| {
        for (phase, best) in [(LOCK_WINS, 8000), (POLLING_WINS, 5000), (RUNNING_AHEAD_WINS, 3000), (ELISION_WINS, 4000)]
        {
            let (mut simulation, sections) = (Simulation::with_all_ways(), 1000 * MILLISECOND / best);
            let slowdown = simulation.slowdown(sections, phase, best);
            assert!(slowdown < 1.05, "{slowdown} at {best}");
            let taken = slowdown * (sections * best) as f64;
            let estimate = (taken + simulation.world.saved.get() as f64) / (sections * phase.locked) as f64;
            assert!((estimate - 1.0).abs() < 0.04, "the plain lock's time was put at {estimate} of itself at {best}");
        }
    });
}

#[test]
fn slight_contention_and_tiny_sections_are_spared_trials() {
    in_time(|| {
        let mut simulation = Simulation::with_all_ways();
        for section in 0..400_000 {
            assert_eq!(simulation.acquire(LOCK, Phase { contended: section % 400 == 0, ..ELISION_WINS }), Way::Lock);
        }
        let (mut simulation, tiny) = (Simulation::with_all_ways(), Phase { locked: 150, polled: 100, ..ELISION_WINS });
        assert!(simulation.share_of(Way::Poll, LOCK, tiny, 100) > 0.9);
        assert!(simulation.decisions().is_empty() && simulation.trials_of(Way::RunAhead).is_empty());
    });
}

#[test]
fn a_stall_in_a_trial_does_not_lose_it() {
    in_time(|| {
        for stall_after in (0..1500).step_by(100) {
            let mut simulation = Simulation::new();
            while !simulation.section(LOCK, ELISION_WINS) {}
            (0..stall_after).for_each(|_| _ = simulation.section(LOCK, ELISION_WINS));
            simulation.world.now += 10 * MILLISECOND;
            simulation.run(LOCK, ELISION_WINS, 10);
            assert_eq!(simulation.decisions(), [true]);
        }
    });
}

/// Runs `phase` until there is a verdict, translating a trace in each of the first `traces` elided
/// sections after a quiet start. Returns the milliseconds from the first of those sections.
fn first_trial_with(traces: u64, phase: Phase) -> (Simulation, u64) {
    let mut simulation = Simulation::new();
    while !simulation.section(LOCK, phase) {}
    let start = simulation.world.now;
    simulation.run(LOCK, phase, 1);
    while simulation.decisions().is_empty() {
        if simulation.section(LOCK, phase) && simulation.world.traces < traces {
            simulation.world.traces += 1;
            simulation.world.now += MILLISECOND / 10;
        }
    }
    let milliseconds = (simulation.world.now - start) / MILLISECOND;
    (simulation, milliseconds)
}

#[test]
fn translating_does_not_lose_a_trial_unless_it_never_ends() {
    in_time(|| {
        assert_eq!(first_trial_with(100, ELISION_WINS).0.decisions(), [true]);
        let (simulation, milliseconds) = first_trial_with(u64::MAX, ELISION_WINS);
        assert!(simulation.decisions() == [false] && milliseconds < 60, "{milliseconds}");
    });
}

#[test]
fn a_narrow_win_is_not_enough() {
    in_time(|| {
        let mut simulation = Simulation::new();
        simulation.run(LOCK, Phase { elided: 7700, ..ELISION_WINS }, 20);
        assert_eq!(simulation.decisions(), [false]);
    });
}

#[test]
fn the_epoch_moves_when_holders_stop_stamping() {
    in_time(|| {
        let mut simulation = Simulation::new();
        while !simulation.section(LOCK, LOCK_WINS) {}
        let epoch = simulation.policy.epoch();
        while simulation.policy.is_stamped(LOCK) {
            assert_eq!(simulation.policy.epoch(), epoch);
            simulation.section(LOCK, LOCK_WINS);
        }
        assert!(epoch.is_some() && simulation.policy.epoch() > epoch);
    });
}

#[test]
fn a_change_of_phase_is_followed() {
    in_time(|| {
        let mut simulation = Simulation::new();
        simulation.run(LOCK, ELISION_WINS, 3000);
        // Slow windows end even a long spell soon.
        simulation.run(LOCK, LOCK_WINS, 60);
        assert!(simulation.run(LOCK, LOCK_WINS, 1000) < 0.02);
        // The way back waits for the end of a spell.
        simulation.run(LOCK, ELISION_WINS, 3000);
        assert!(simulation.run(LOCK, ELISION_WINS, 1000) > 0.98);
    });
}

#[test]
fn a_precedent_is_obeyed_and_later_checked() {
    in_time(|| {
        for (precedent, phase) in [(true, LOCK_WINS), (false, ELISION_WINS)] {
            let mut simulation = Simulation::new();
            simulation.world.precedent = Some(precedent);
            simulation.run(LOCK, phase, 1);
            assert_eq!(simulation.run(LOCK, phase, 70), f64::from(u8::from(precedent)));
            assert!(simulation.decisions().is_empty());
            simulation.run(LOCK, phase, 100);
            assert_eq!(simulation.decisions().last(), Some(&!precedent));
        }
    });
}

#[test]
fn a_lock_is_polled_or_run_ahead_only_while_that_is_faster() {
    in_time(|| {
        for (way, phase) in [(Way::Poll, POLLING_WINS), (Way::RunAhead, RUNNING_AHEAD_WINS)] {
            let mut simulation = Simulation::with_all_ways();
            assert!(simulation.share_of(way, LOCK, phase, 5000) > 0.97);
            assert!(!simulation.policy.is_stamped(LOCK));
            simulation.run(LOCK, LOCK_WINS, 660);
            assert!(simulation.share_of(way, LOCK, LOCK_WINS, 5000) < 0.02);
        }
    });
}

#[test]
fn polling_needs_a_clear_win_and_a_lock_that_suits_it() {
    in_time(|| {
        let mut simulation = Simulation::with_all_ways();
        assert!(simulation.share_of(Way::Poll, LOCK, Phase { polled: 7700, ..LOCK_WINS }, 2000) < 0.02);
        let mut simulation = Simulation::new();
        assert_eq!(simulation.share_of(Way::Poll, LOCK, POLLING_WINS, 2000), 0.0);
        assert!(simulation.trials_of(Way::Poll).is_empty() && !simulation.decisions().is_empty());
    });
}

#[test]
fn elision_must_beat_polling_too() {
    in_time(|| {
        for (elided, wins) in [(6000, false), (4000, true)] {
            let mut simulation = Simulation::with_all_ways();
            simulation.run(LOCK, Phase { elided, ..POLLING_WINS }, 1);
            while simulation.decisions().is_empty() {
                simulation.acquire(LOCK, Phase { elided, ..POLLING_WINS });
            }
            assert_eq!(simulation.decisions(), [wins]);
            let winner = if wins { Way::Elide } else { Way::Poll };
            assert!(simulation.share_of(winner, LOCK, Phase { elided, ..POLLING_WINS }, 1000) > 0.93);
            assert!(simulation.policy.favours_polling(LOCK));
        }
    });
}

#[test]
fn gates_are_needed_only_while_a_lock_is_on_trial_or_winning() {
    in_time(|| {
        for (phase, is_winning) in [(LOCK_WINS, false), (POLLING_WINS, true), (ELISION_WINS, true)] {
            let (mut simulation, mut active) = (Simulation::with_all_ways(), 0);
            for _ in 0..500_000 {
                simulation.acquire(LOCK, phase);
                let Simulation { policy, world, .. } = &simulation;
                assert_eq!(world.needs_gates.get(), !policy.is_idle(world.now));
                active += u32::from(world.needs_gates.get());
            }
            assert!(if is_winning { active > 495_000 } else { (1..25_000).contains(&active) }, "{active}");
            assert!(simulation.policy.is_idle(simulation.world.now + 1001 * MILLISECOND));
        }
    });
}

fn stripe_mate() -> u64 {
    (1..).map(|n| LOCK + 64 * n).find(|&lock| stripe_of(lock) == stripe_of(LOCK)).unwrap()
}

#[test]
fn a_stripe_keeps_its_lock_until_that_is_abandoned() {
    in_time(|| {
        let (mut simulation, mate) = (Simulation::new(), stripe_mate());
        simulation.run(LOCK, ELISION_WINS, 10);
        for _ in 0..1000 {
            assert!(simulation.section(LOCK, ELISION_WINS) && !simulation.section(mate, ELISION_WINS));
        }
        assert_eq!(simulation.run(mate, ELISION_WINS, 900), 0.0);
        simulation.run(mate, ELISION_WINS, 200);
        assert!(simulation.run(mate, ELISION_WINS, 500) > 0.95);
    });
}

#[test]
fn one_of_two_contended_locks_on_a_stripe_is_elided() {
    in_time(|| {
        let (mut simulation, locks) = (Simulation::new(), [LOCK, stripe_mate()]);
        let elided = (0..100_000).filter(|turn| simulation.section(locks[turn % 2], ELISION_WINS)).count();
        assert!(elided > 25_000, "{elided} of 100000 sections were elided");
    });
}
