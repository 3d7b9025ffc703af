//! The race between the ways of running one lock.
//!
//! A lock starts quiet, where only contention is heard of. Enough of that starts a *round*: the champion, at first
//! the plain lock, is timed, and then each other way that is due has a [`Trial`] against it. The winner keeps the
//! lock for a *spell*, until some way is due again. A loser's rest grows with each loss in a row and with what its
//! trial cost, so hopeless ways take a small share of the time, and a program's phases are still followed.
//!
//! One thread at a time steps a tournament.

use super::stage::{Phase, Stage};
use super::trial::{MILLISECOND, Trial, WINDOW, Window};
use super::{Field, Surroundings, Verdict, Way};

/// This many contentions within [`CONTENTION_SPAN`] start a round.
const CONTENTIONS: u64 = 12;
const CONTENTION_SPAN: u64 = 100 * MILLISECOND;
/// A lock has nothing to gain if it sees fewer contentions than one in this many sections, and one in this long.
const SLIGHT_SHARE: u64 = 8;
const SLIGHT_INTERVAL: u64 = MILLISECOND / 3;
/// A section that runs from the cache takes at least this pace on each core.
const FASTEST_TRANSLATED: u64 = 16 * 300;
const FIRST_REST: u64 = 20 * MILLISECOND;
/// A rest doubles at most this often, for a way that runs from the cache and for one that is cheap to try.
const DOUBLINGS: [u64; 2] = [7, 5];
const LONGEST_REST: u64 = FIRST_REST << DOUBLINGS[0];
/// A way rests for at least this many times what its lost trial cost, up to the longest rest.
const PAYBACK: u64 = 48;
/// Rests are cut short once a spell's windows at an unexpected pace outnumber the others by this many.
const ODD_WINDOWS: u64 = 8;
/// A stripe that has heard nothing for this long may follow another lock.
const ABANDONED: u64 = 1000 * MILLISECOND;
/// The plain lock's speed, as a gain.
const PAR: u64 = 256;

/// How one way has fared.
struct Standing {
    /// When it is next tried, and how soon it may be if the program changes.
    due: Field,
    earliest: Field,
    doublings: Field,
}

impl Standing {
    /// Rests the way after a loss. A clear one counts twice.
    fn rest(&self, way: Way, now: u64, cost: u64, is_clear: bool) {
        let payback = cost.saturating_mul(PAYBACK).clamp(FIRST_REST, LONGEST_REST);
        self.earliest.set(now + payback);
        self.due.set(now + payback.max(FIRST_REST << self.doublings.get()));
        let most = DOUBLINGS[usize::from(!way.translates())];
        self.doublings.set(most.min(self.doublings.get() + 1 + u64::from(is_clear)));
    }
}

/// See the module's documentation. All zeroes is a valid initial value.
pub(super) struct Tournament {
    window_start: Field,
    /// One once an earlier run has been asked about the lock.
    has_asked: Field,
    champion: Field,
    champion_pace: Field,
    /// The champion's speed over the plain lock's, in parts of [`PAR`].
    gain: Field,
    /// One if polling has beaten the plain lock since that last won. Any thread may read this.
    polls: Field,
    /// The sections, contentions and time of the champion's windows in this round.
    totals: [Field; 3],
    odd_windows: Field,
    standings: [Standing; Way::ALL.len()],
    trial: Trial,
}

impl Tournament {
    pub fn favours_polling(&self) -> bool {
        self.polls.get() != 0
    }

    fn champion(&self) -> Way {
        Way::from_index(self.champion.get() as u8)
    }

    fn standing(&self, way: Way) -> &Standing {
        &self.standings[way as usize]
    }

    /// Whether the stripe may turn to another lock.
    pub fn has_lapsed(&self, stage: Stage, now: u64) -> bool {
        self.is_abandoned(now)
            || (stage == Stage::QUIET && now.saturating_sub(self.window_start.get()) > CONTENTION_SPAN)
    }

    /// Whether nothing has been heard of the lock for a long time. Any thread may ask.
    pub fn is_abandoned(&self, now: u64) -> bool {
        now.saturating_sub(self.window_start.get()) > ABANDONED
    }

    /// Forgets the last lock, and returns the stage in which the next one starts.
    pub fn start_afresh(&self, now: u64) -> Stage {
        for field in [&self.has_asked, &self.champion, &self.polls] {
            field.set(0);
        }
        for Standing { due, earliest, doublings } in &self.standings {
            [due, earliest, doublings].iter().for_each(|field| field.set(0));
        }
        self.gain.set(PAR);
        self.window_start.set(now);
        Stage::QUIET
    }

    /// Hears of the sections and contentions of the present window. If that ends it, returns the stage of the next.
    pub fn step(&self, stage: Stage, [sections, contentions]: [u64; 2], world: &impl Surroundings) -> Option<Stage> {
        let now = world.now();
        let elapsed = now.saturating_sub(self.window_start.get());
        let counting_ticks = if stage.way.translates() { 0 } else { world.counting_ticks() };
        let window = Window { way: stage.way, sections, contentions, elapsed, now, counting_ticks };
        let is_champion = stage.way == self.champion();
        let next = match stage.phase {
            Phase::Quiet if elapsed > CONTENTION_SPAN => Stage::QUIET,
            Phase::Quiet if contentions >= CONTENTIONS => self.begin_round(now, world),
            Phase::WarmUp => {
                self.trial.note_core(world.core());
                Trial::may_be_warm(&window).then(|| self.warm_up(&window, world))?
            }
            // A release may have started the round, and only an acquisition knows its site.
            Phase::Trial if self.has_asked.get() == 0 && sections > 0 => self.follow_precedent(now, world)?,
            Phase::Trial if is_champion && window.is_complete(u64::MAX) => self.time_champion(&window, world),
            Phase::Trial if !is_champion && window.is_complete(self.champion_pace.get()) => self.judge(&window, world),
            Phase::Spell if stage.is_counted() && window.is_complete(self.champion_pace.get()) => {
                self.watch(&window, world)
            }
            Phase::Spell if !stage.is_counted() && elapsed >= WINDOW => self.pass_time(&window, world),
            _ => return None,
        };
        self.window_start.set(now);
        Some(next)
    }

    /// Starts timing the champion.
    fn begin_round(&self, now: u64, world: &impl Surroundings) -> Stage {
        self.totals.iter().for_each(|total| total.set(0));
        self.trial.begin(now, world);
        Stage { way: self.champion(), phase: Phase::Trial }
    }

    /// Sets the time of elision's first trial, or takes an earlier run's word that it would win.
    fn follow_precedent(&self, now: u64, world: &impl Surroundings) -> Option<Stage> {
        self.has_asked.set(1);
        // That trial costs most, so a lock that is contended for only a moment is spared it.
        let delay = match world.precedent() {
            Some(true) if world.allows(Way::Elide) => return Some(self.elide_on_trust(now, world)),
            Some(_) => 4 * FIRST_REST,
            None if world.allows(Way::RunAhead) => FIRST_REST,
            None => 0,
        };
        self.standing(Way::Elide).due.set(now + delay);
        None
    }

    fn elide_on_trust(&self, now: u64, world: &impl Surroundings) -> Stage {
        for standing in &self.standings {
            standing.due.set(now + 4 * FIRST_REST);
            standing.earliest.set(now + 4 * FIRST_REST);
        }
        self.champion.set(Way::Elide as u64);
        self.champion_pace.set(u64::MAX);
        self.begin_spell(now, world)
    }

    fn time_champion(&self, window: &Window, world: &impl Surroundings) -> Stage {
        self.credit(window, self.gain.get(), world);
        let [sections, contentions, elapsed] = &self.totals;
        let (sections, elapsed) = (sections.add(window.sections), elapsed.add(window.elapsed));
        let contentions = contentions.add(window.contentions);
        if !self.trial.time(window) {
            return Stage { way: window.way, phase: Phase::Trial };
        }
        self.champion_pace.set(self.trial.pace());
        if window.way == Way::Lock && contentions < (sections / SLIGHT_SHARE).min(elapsed / SLIGHT_INTERVAL) {
            while let Some(way) = self.challenger(window.now, world) {
                self.standing(way).rest(way, window.now, 0, true);
            }
        }
        self.go_on(window.now, world)
    }

    /// The first way that is due.
    fn challenger(&self, now: u64, world: &impl Surroundings) -> Option<Way> {
        let is_due = |way: Way| way != self.champion() && self.standing(way).due.get() <= now;
        Way::ALL.into_iter().find(|&way| is_due(way) && world.allows(way))
    }

    /// Starts the round's next trial, or else the champion's spell.
    fn go_on(&self, now: u64, world: &impl Surroundings) -> Stage {
        while let Some(way) = self.challenger(now, world) {
            let is_too_short = self.champion_pace.get().saturating_mul(world.cores()) < FASTEST_TRANSLATED;
            if way.translates() && is_too_short {
                self.standing(way).rest(way, now, 0, true);
                continue;
            }
            self.trial.begin(now, world);
            return Stage { way, phase: Phase::WarmUp };
        }
        self.begin_spell(now, world)
    }

    fn warm_up(&self, window: &Window, world: &impl Surroundings) -> Stage {
        self.account_for(window, world);
        Stage { way: window.way, phase: if self.trial.is_warm(window) { Phase::Trial } else { Phase::WarmUp } }
    }

    /// Notes what one of a challenger's windows has cost or gained.
    fn account_for(&self, window: &Window, world: &impl Surroundings) {
        self.trial.account_for(window, self.champion_pace.get(), world);
        self.credit(window, self.gain_at(window.way, window.pace()), world);
    }

    /// The gain of a challenger that goes at `pace`.
    fn gain_at(&self, way: Way, pace: u64) -> u64 {
        if way == Way::Lock { PAR } else { self.gain.get().saturating_mul(self.champion_pace.get()) / pace.max(1) }
    }

    fn judge(&self, window: &Window, world: &impl Surroundings) -> Stage {
        let (challenger, champion, champion_pace) = (window.way, self.champion(), self.champion_pace.get());
        self.account_for(window, world);
        let Some(won) = self.trial.score(window, champion, champion_pace) else {
            return Stage { way: challenger, phase: Phase::Trial };
        };
        let pace = self.trial.pace();
        if won {
            world.decided(Verdict { winner: challenger, loser: champion, paces: [pace, champion_pace] });
            // An upset may be noise, so the old champion is soon back.
            self.standing(champion).doublings.set(0);
            self.standing(champion).rest(champion, window.now, 0, false);
            self.gain.set(self.gain_at(challenger, pace));
            self.champion.set(challenger as u64);
            self.champion_pace.set(pace);
        } else {
            world.decided(Verdict { winner: champion, loser: challenger, paces: [champion_pace, pace] });
            let is_clear = pace > champion_pace.saturating_add(champion_pace / 6);
            self.standing(challenger).rest(challenger, window.now, self.trial.recurring_cost(), is_clear);
            if challenger == Way::Lock {
                self.gain.set(PAR.saturating_mul(pace) / champion_pace.max(1));
            }
        }
        if !self.champion().translates() {
            self.polls.set((self.champion() == Way::Poll).into());
        }
        self.go_on(window.now, world)
    }

    fn begin_spell(&self, now: u64, world: &impl Surroundings) -> Stage {
        self.odd_windows.set(0);
        self.trial.begin(now, world);
        Stage { way: self.champion(), phase: Phase::Spell }
    }

    /// Follows a spell whose sections are counted, and so needs no timing before a round.
    fn watch(&self, window: &Window, world: &impl Surroundings) -> Stage {
        self.credit(window, self.gain.get(), world);
        let (pace, expected) = (window.pace(), self.champion_pace.get());
        // A much quicker pace means other sections, which another way may suit better.
        let is_odd = pace > expected.saturating_add(expected / 2) || pace < expected / 2;
        self.odd_windows.set(if is_odd {
            self.odd_windows.get() + 1
        } else {
            self.odd_windows.get().saturating_sub(1)
        });
        let is_timed = self.trial.time(window);
        if self.odd_windows.get() >= ODD_WINDOWS {
            self.standings.iter().for_each(|standing| standing.due.set(standing.earliest.get()));
        }
        if is_timed && self.challenger(window.now, world).is_some() {
            self.champion_pace.set(self.trial.pace());
            return self.go_on(window.now, world);
        }
        Stage { way: window.way, phase: Phase::Spell }
    }

    /// Follows a spell under the real lock, of which only contention is heard.
    fn pass_time(&self, window: &Window, world: &impl Surroundings) -> Stage {
        self.credit(window, self.gain.get(), world);
        match self.challenger(window.now, world) {
            None => Stage { way: window.way, phase: Phase::Spell },
            Some(_) if window.way == Way::Lock => Stage::QUIET,
            // A polled lock changes hands seldom, so it might be long in showing contention again.
            Some(_) => self.begin_round(window.now, world),
        }
    }

    /// Tells the world what a window at this gain has saved. One that is far too long had the lock idle.
    fn credit(&self, window: &Window, gain: u64, world: &impl Surroundings) {
        let expected = window.sections.saturating_mul(self.champion_pace.get()) / 16;
        let busy = if gain > PAR { window.elapsed.min(expected.saturating_add(8 * WINDOW)) } else { window.elapsed };
        let with_the_lock = busy.saturating_mul(gain) / PAR;
        world.spent(window.way, busy, with_the_lock.wrapping_sub(busy) as i64);
    }
}
