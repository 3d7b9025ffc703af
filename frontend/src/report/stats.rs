//! `--stats` and `--stats-json`: what became of the sections, and why, lock by lock.

use super::gain::{Gain, name_of};
use crate::board::SharedBoard;
use crate::names::Names;
use serde::Serialize;
use sle_abi::board::{Counts, LockReport};
use sle_abi::catalogue::Family;
use sle_abi::journal::Place;
use sle_abi::setup::{Elide, Options};
use sle_profiler::profile::Site;
use sle_stm::abort::Abort;
use sle_stm::policy::Way;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The terminal shows this many locks; the JSON has them all.
const LOCKS_SHOWN: usize = 10;

type Aborts = BTreeMap<&'static str, u64>;

#[derive(Serialize)]
pub struct Stats {
    version: u32,
    gain: Gain,
    sections: Sections,
    aborts: Aborts,
    blocks_translated: u64,
    locks: Vec<Lock>,
    races: Vec<Race>,
    #[serde(skip)]
    elide: Elide,
}

#[derive(Serialize)]
struct Sections {
    elided: u64,
    locked: u64,
    polled: u64,
    ran_ahead: u64,
}

#[derive(Serialize)]
struct Lock {
    lock: String,
    kind: &'static str,
    site: Site,
    decision: &'static str,
    way: &'static str,
    reason: String,
    elided: u64,
    fell_back: u64,
    paused: u64,
    polled: u64,
    ran_ahead: u64,
    aborts: Aborts,
}

#[derive(Serialize)]
struct Race {
    variable: String,
    read: Site,
}

fn total(report: &LockReport, counter: impl Fn(&Counts) -> &AtomicU64) -> u64 {
    report.counts.iter().fold(0, |sum, counts| sum.saturating_add(counter(counts).load(Relaxed)))
}

fn aborts_in(reports: &[&LockReport]) -> Aborts {
    let count =
        |reason: Abort| reports.iter().map(|report| total(report, |counts| &counts.aborts[reason as usize])).sum();
    Abort::ALL.iter().map(|&reason| (reason.name(), count(reason))).filter(|&(_, count)| count > 0).collect()
}

/// The commonest cause of failed attempts, with where it was met.
fn main_obstacle(report: &LockReport, names: &Names) -> Option<String> {
    let count = |reason: &&Abort| total(report, |counts| &counts.aborts[**reason as usize]);
    // A busy lock is mostly the echo of some other section's fallback.
    let own = Abort::ALL.iter().filter(|reason| **reason != Abort::LockBusy && count(reason) > 0).max_by_key(count);
    let reason =
        own.or(Some(&Abort::LockBusy)).filter(|reason| count(reason) > total(report, |counts| &counts.elided) / 50)?;
    Some(match report.culprits[*reason as usize].load(Relaxed) {
        0 => reason.meaning().to_owned(),
        data if *reason == Abort::Conflict => format!("{}, such as {}", reason.meaning(), names.variable(Place(data))),
        culprit => format!("{} in {}", reason.meaning(), names.site(Place(culprit))),
    })
}

/// How `way` has fared in its trials, if it had any.
fn record_of(report: &LockReport, way: Way, tick: f64) -> Option<String> {
    let record = &report.ways[way as usize];
    let [lost, won] = record.verdicts.each_ref().map(|count| count.load(Relaxed));
    let [own, other] = record.paces.each_ref().map(|pace| pace.load(Relaxed) as f64 / 16.0 * tick * 1e9);
    let rival = match Way::from_index(record.rival.load(Relaxed)) {
        Way::Lock => "locked",
        Way::Poll => "polled",
        Way::RunAhead => "run ahead",
        Way::Elide => "elided",
    };
    let (name, trials) = (name_of(way), lost + won);
    (trials > 0).then(|| {
        format!("{name} won {won} of {trials} trials, the last at {own:.0} ns a section against {other:.0} ns {rival}")
    })
}

/// The way that has had the lock for longest.
fn main_way(report: &LockReport) -> Way {
    let longest = Way::ALL.into_iter().max_by_key(|&way| report.ways[way as usize].ticks.load(Relaxed));
    longest.unwrap_or_default()
}

impl Lock {
    fn gather(report: &LockReport, names: &Names, tick: f64) -> Self {
        let [elided, fell_back, paused] =
            [total(report, |c| &c.elided), total(report, |c| &c.fell_back), total(report, |c| &c.paused)];
        let ran_ahead = total(report, |counts| &counts.ran_ahead);
        let falls_back = fell_back + paused > elided;
        let is_timed = report.ways.iter().any(|way| way.ticks.load(Relaxed) != 0);
        let way = match (elided, ran_ahead) {
            _ if is_timed => main_way(report),
            (1.., _) if !falls_back => Way::Elide,
            (_, 1..) => Way::RunAhead,
            _ => Way::Lock,
        };
        let mut reasons = Vec::from_iter(record_of(report, Way::Elide, tick));
        let has_lost = !reasons.is_empty() && way != Way::Elide;
        let obstacle = main_obstacle(report, names).filter(|_| has_lost || fell_back + paused > elided / 20);
        reasons.extend(obstacle.map(|obstacle| format!("the main obstacle was {obstacle}")));
        if has_lost && reasons.len() == 1 {
            reasons.push("its sections commit, but the barriers cost more than running in parallel gains".to_owned());
        }
        reasons.extend([Way::RunAhead, Way::Poll].into_iter().filter_map(|way| record_of(report, way, tick)));
        let decision = if report.unsuitable.load(Relaxed) != 0 && elided == 0 {
            reasons =
                vec!["it is robust, shared between processes, a priority lock, or of an unknown layout".to_owned()];
            "unsuitable"
        } else if falls_back {
            "falls-back"
        } else if way != Way::Elide || elided == 0 {
            "locked"
        } else {
            "elided"
        };
        if reasons.is_empty() {
            let reason = match (elided, ran_ahead) {
                (1.., _) => "its sections commit",
                (_, 1..) => "its sections are run ahead",
                _ => "its waits were too few or too short for a whole trial",
            };
            reasons.push(reason.to_owned());
        }
        Self {
            lock: names.variable(Place(report.lock.load(Relaxed))),
            kind: Family::from_index(report.family.load(Relaxed)).map_or("lock", Family::name),
            site: names.call_site(Place(report.site.load(Relaxed))),
            decision,
            way: name_of(way),
            reason: reasons.join("; "),
            elided,
            fell_back,
            paused,
            polled: total(report, |counts| &counts.polled),
            ran_ahead,
            aborts: aborts_in(&[report]),
        }
    }
}

impl Stats {
    /// The run took `length` of the runtime's units of time, each of `tick` seconds.
    pub fn gather(
        board: &SharedBoard,
        names: &Names,
        options: &Options,
        (length, tick): (u64, f64),
        races: &BTreeSet<[Place; 2]>,
    ) -> Self {
        let own: Vec<&LockReport> = board.locks.iter().filter(|report| report.key.load(Relaxed) != 0).collect();
        let all: Vec<&LockReport> = own.iter().copied().chain([&board.other_locks]).collect();
        let mut locks: Vec<Lock> = own.iter().map(|report| Lock::gather(report, names, tick)).collect();
        locks.sort_by_key(|lock| {
            std::cmp::Reverse(lock.elided + lock.fell_back + lock.paused + lock.polled + lock.ran_ahead)
        });
        Self {
            version: 1,
            gain: Gain::estimate(&all, length, options.elide == Elide::Auto),
            sections: Sections {
                elided: all.iter().map(|report| total(report, |counts| &counts.elided)).sum(),
                locked: board.locked.iter().map(|shard| shard.0.load(Relaxed)).sum(),
                polled: all.iter().map(|report| total(report, |counts| &counts.polled)).sum(),
                ran_ahead: all.iter().map(|report| total(report, |counts| &counts.ran_ahead)).sum(),
            },
            aborts: aborts_in(&all),
            blocks_translated: board.fragments.load(Relaxed),
            locks,
            races: races
                .iter()
                .map(|&[written, reader]| Race { variable: names.variable(written), read: names.site(reader) })
                .collect(),
            elide: options.elide,
        }
    }
}

fn listed(aborts: &Aborts) -> String {
    let mut counts: Vec<(&&str, &u64)> = aborts.iter().collect();
    counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    let counts: Vec<String> = counts.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
    if counts.is_empty() { "none".to_owned() } else { counts.join(", ") }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Sections { elided, locked, ran_ahead, .. } = self.sections;
        let share = 100.0 * elided as f64 / (elided + locked).max(1) as f64;
        writeln!(f, "sle-run: {}", self.gain)?;
        writeln!(
            f,
            "  {elided} sections elided ({share:.1}%), {locked} locked, {ran_ahead} run ahead, {} blocks translated",
            self.blocks_translated
        )?;
        writeln!(f, "  aborts: {}", listed(&self.aborts))?;
        for lock in self.locks.iter().take(LOCKS_SHOWN) {
            writeln!(f, "  {} {}, taken in {}", lock.kind, lock.lock, lock.site)?;
            writeln!(f, "    {}: {}", lock.decision, lock.reason)?;
            writeln!(
                f,
                "    {} elided, {} fell back, {} paused, {} run ahead, {} polled; aborts: {}",
                lock.elided,
                lock.fell_back,
                lock.paused,
                lock.ran_ahead,
                lock.polled,
                listed(&lock.aborts)
            )?;
        }
        match self.locks.len().saturating_sub(LOCKS_SHOWN) {
            0 if elided + locked == 0 => writeln!(f, "  The program took no lock that sle-run recognises."),
            0 if self.elide == Elide::Auto && locked > 0 => {
                writeln!(f, "  Locks that are not listed were too seldom contended to try.")
            }
            0 => Ok(()),
            more => writeln!(f, "  and {more} more locks, which --stats-json lists"),
        }
    }
}
