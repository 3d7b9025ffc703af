//! The figures of any group of tallies, be it a section, a lock or the whole program.
//!
//! Rare sections are traced more than their share, so each tally's means count by its acquisitions.

use super::advice::{self, Evidence};
use super::assembly::{Blocked, tallies};
use super::dependences::predicted_threads;
use super::durations::Durations;
use super::footprints::{Datum, Footprints};
use super::{Analyst, Symbols};
use crate::profile::{Conflict, Figures, Holder, Obstacle, Site, base_name};
use sle_abi::journal::Place;
use sle_abi::recording::{Doing, Recording, Tally, flag};
use sle_stm::abort::Abort;
use std::collections::{BTreeMap, HashMap, HashSet};

/// How many holders, conflicts and writers are listed.
const LISTED: usize = 8;
/// An allocation in one of these modules is put down to its caller.
const LIBRARIES: [&str; 4] = ["libc.so", "libstdc++", "libc++", "libglib"];

/// The waits or holds of those of `members` for which `keep` holds.
pub fn durations(
    recording: &Recording,
    members: &[usize],
    blocked: &[Blocked],
    doing: Doing,
    keep: impl Fn(&Tally) -> bool,
) -> Durations {
    let (mut durations, mut by_site) = (Durations::default(), BTreeMap::<u64, Vec<_>>::new());
    for tally in members.iter().map(|&index| &recording.tallies[index]).filter(|tally| keep(tally)) {
        by_site.entry(tally.site.get()).or_default().push(&tally.timings[doing as usize]);
    }
    by_site.values().for_each(|timings| durations.add(timings));
    let counts =
        |wait: &&Blocked| wait.doing == doing && members.contains(&wait.tally) && keep(&recording.tallies[wait.tally]);
    blocked.iter().filter(counts).for_each(|wait| durations.add_alike(1, wait.length as f64));
    durations
}

/// A datum's name, and where it was allocated if it is a heap block.
pub fn describe(symbols: &mut impl Symbols, datum: &Datum) -> (String, Option<Site>) {
    match datum {
        Datum::Variable(name) => (name.clone(), None),
        Datum::Static(place) => (Site { function: None, line: None, ..symbols.site(*place) }.to_string(), None),
        Datum::Unknown => ("memory on a stack, mapped directly or allocated unseen".to_owned(), None),
        Datum::Block(frames, size) => {
            let sites: Vec<Site> = frames.iter().map(|&frame| symbols.call_site(frame)).collect();
            let in_library = |site: &&Site| {
                let module = base_name(site.module.as_deref().unwrap_or_default());
                LIBRARIES.iter().any(|library| module.starts_with(library))
                    || site.function.as_deref().is_some_and(|function| function.starts_with("operator new"))
            };
            (
                format!("heap block of {size} bytes"),
                sites.iter().find(|site| !in_library(site)).or(sites.last()).cloned(),
            )
        }
    }
}

/// The keys with the largest values, largest first.
fn ranked<K>(entries: impl IntoIterator<Item = (K, f64)>) -> Vec<(K, f64)> {
    let mut entries: Vec<(K, f64)> = entries.into_iter().filter(|&(_, value)| value > 0.0).collect();
    entries.sort_by(|a, b| b.1.total_cmp(&a.1));
    entries.truncate(LISTED);
    entries
}

/// What the figures of every group are worked out from.
pub struct Context<'a> {
    analyst: &'a Analyst<'a>,
    blocked: &'a [Blocked],
    tick: f64,
    thread_seconds: f64,
    /// For each tally, the share of its waiting that went on each section.
    blame: HashMap<usize, Vec<(usize, f64)>>,
    /// The seconds of waiting that each section caused.
    blamed: HashMap<usize, f64>,
    /// For each tally, how many threads could be at its lock together.
    rivals: HashMap<usize, usize>,
}

impl<'a> Context<'a> {
    pub fn new(
        analyst: &'a Analyst<'a>,
        blocked: &'a [Blocked],
        section_of: &HashMap<usize, usize>,
        lock_of: &HashMap<usize, usize>,
        tick: f64,
        thread_seconds: f64,
    ) -> Self {
        let recording = analyst.recording;
        let by_site: HashMap<u64, usize> =
            section_of.iter().map(|(&tally, &section)| (recording.tallies[tally].site.get(), section)).collect();
        let (mut blame, mut blamed, mut users) = (HashMap::new(), HashMap::new(), HashMap::<_, HashSet<u64>>::new());
        for (index, tally) in tallies(recording) {
            let unfinished = blocked.iter().filter(|wait| wait.tally == index && wait.doing == Doing::Waiting);
            let holders = tally.holders.iter().map(|[site, ticks]| (site.get(), ticks.get() as f64));
            let holders: Vec<(u64, f64)> =
                holders.chain(unfinished.map(|wait| (wait.holder.0, wait.length as f64))).collect();
            let all = holders.iter().map(|&(_, ticks)| ticks).sum::<f64>().max(1.0);
            let waited = durations(recording, &[index], blocked, Doing::Waiting, |_| true).ticks() * tick;
            let shares: Vec<(usize, f64)> =
                holders.iter().filter_map(|(site, ticks)| Some((*by_site.get(site)?, waited * ticks / all))).collect();
            shares.iter().for_each(|&(section, seconds)| *blamed.entry(section).or_default() += seconds);
            blame.insert(index, shares);
            users.entry((lock_of.get(&index), tally.space.get())).or_default().insert(tally.recorder.get());
        }
        let rivals = |(index, tally): (usize, &Tally)| {
            (index, users.get(&(lock_of.get(&index), tally.space.get())).map_or(1, HashSet::len))
        };
        Self { analyst, blocked, tick, thread_seconds, blame, blamed, rivals: tallies(recording).map(rivals).collect() }
    }

    /// The figures of `members`, which are the section with this number or else one or more whole locks.
    pub fn figures(&self, symbols: &mut impl Symbols, members: &[usize], section: Option<usize>) -> Figures {
        let recording = self.analyst.recording;
        let all = || members.iter().map(|&index| &recording.tallies[index]);
        let sum = |field: fn(&Tally) -> u64| all().map(field).fold(0, u64::saturating_add);
        let times = |doing: Doing, shared: Option<bool>| {
            let keep = |tally: &Tally| shared.is_none_or(|shared| shared == (tally.flags.get() & flag::SHARED != 0));
            durations(recording, members, self.blocked, doing, keep).times(self.tick)
        };
        let mut holders = BTreeMap::new();
        for &(section, seconds) in members.iter().filter_map(|index| self.blame.get(index)).flatten() {
            *holders.entry(section).or_default() += seconds;
        }
        let mut figures = Figures {
            acquisitions: sum(|tally| tally.acquisitions.get()),
            contentions: sum(|tally| tally.contentions.get()),
            failed_tries: sum(|tally| tally.failures.get()),
            wait: times(Doing::Waiting, Some(false)),
            reader_wait: times(Doing::Waiting, Some(true)),
            condition_wait: times(Doing::Sleeping, None),
            hold: times(Doing::Holding, None),
            holders: ranked(holders).into_iter().map(|(section, seconds)| Holder { section, seconds }).collect(),
            ..Figures::default()
        };
        let fraction = |seconds: f64| if seconds > 0.0 { seconds / self.thread_seconds } else { 0.0 };
        figures.wait_fraction = fraction(figures.waited());
        figures.hold_fraction = fraction(figures.hold.seconds);
        figures.mean_queue_length = sum(|tally| tally.queue.get()) as f64 / figures.acquisitions.max(1) as f64;
        figures.blamed_seconds =
            section.map_or(figures.waited(), |section| self.blamed.get(&section).copied().unwrap_or(0.0));

        let traced = |&index: &usize| {
            Some((recording.tallies[index].acquisitions.get().max(1) as f64, self.analyst.footprints.get(&index)?))
        };
        let traced: Vec<(f64, &Footprints)> = members.iter().filter_map(traced).collect();
        add_sizes(&mut figures, symbols, &traced);
        let conflict_density = add_dependences(&mut figures, symbols, &traced);
        let threads = members.iter().filter_map(|index| self.rivals.get(index)).max();
        figures.predicted_threads = predicted_threads(figures.dependence_density, threads.copied().unwrap_or(1));
        let evidence = Evidence {
            contention: figures.wait_fraction.max(fraction(figures.blamed_seconds)),
            conflict_density,
            unsuitable: all().any(|tally| tally.flags.get() & flag::UNSUITABLE != 0),
        };
        (figures.verdict, figures.advice) = advice::judge(&figures, &evidence);
        figures
    }
}

/// Fills in what the traces touched and met. Those that were cut short count only if there are no others.
fn add_sizes(figures: &mut Figures, symbols: &mut impl Symbols, traced: &[(f64, &Footprints)]) {
    let kind = usize::from(traced.iter().any(|(_, footprints)| footprints.sizes[1].traces > 0));
    let traced = || traced.iter().filter(|(_, footprints)| footprints.sizes[kind].traces > 0);
    let all: f64 = traced().map(|(weight, _)| weight).sum();
    let (mut means, mut obstacles) = ([0.0; 4], BTreeMap::<usize, (f64, Place)>::new());
    for (weight, footprints) in traced() {
        let sizes = footprints.sizes[kind];
        let share = weight / all / sizes.traces as f64;
        figures.traced += sizes.traces;
        means.iter_mut().zip(sizes.sums).for_each(|(mean, sum)| *mean += share * sum);
        for (&reason, &(count, place)) in &footprints.obstacles {
            obstacles.entry(reason).or_insert((0.0, place)).0 += share * count;
        }
    }
    // Rounding keeps a footprint that is always the same whole.
    [figures.read_ops, figures.read_locations, figures.write_ops, figures.write_locations] =
        means.map(|mean| (mean * 1e6).round() / 1e6);
    let obstacles = ranked(obstacles.into_iter().map(|(reason, (share, place))| ((Abort::ALL[reason], place), share)));
    let obstacle = |((reason, place), share): ((Abort, Place), f64)| Obstacle {
        reason: reason.name().to_owned(),
        meaning: reason.meaning().to_owned(),
        share: share.min(1.0),
        site: symbols.site(place),
    };
    figures.obstacles = obstacles.into_iter().map(obstacle).collect();
}

/// Fills in the density and its causes, and returns the density without counts that are only added to.
fn add_dependences(figures: &mut Figures, symbols: &mut impl Symbols, traced: &[(f64, &Footprints)]) -> f64 {
    let scored = || traced.iter().filter(|(_, footprints)| footprints.scores > 0.0);
    let all: f64 = scored().map(|(weight, _)| weight).sum();
    let (mut densities, mut pairs) = ([0.0; 2], 0.0);
    let mut causes = HashMap::<(String, Option<Site>), (f64, HashMap<Site, f64>)>::new();
    for (weight, footprints) in scored() {
        let share = weight / all / footprints.scores;
        densities.iter_mut().zip(footprints.densities).for_each(|(mean, sum)| *mean += share * sum);
        pairs += share * footprints.pairs;
        for (datum, blame) in &footprints.data {
            let (count, writers) = causes.entry(describe(symbols, datum)).or_default();
            *count += share * blame.pairs;
            for (&writer, times) in &blame.writers {
                let site = symbols.site(writer);
                let same_line = writers
                    .keys()
                    .find(|known| site.line.is_some() && (&known.file, known.line) == (&site.file, site.line));
                *writers.entry(same_line.cloned().unwrap_or(site)).or_default() += share * times;
            }
        }
    }
    let causes = ranked(causes.into_iter().map(|(datum, (count, writers))| ((datum, writers), count)));
    for (((variable, allocated_at), writers), count) in causes {
        let writers = ranked(writers).into_iter().map(|(site, _)| site).collect();
        figures.conflicts.push(Conflict { variable, allocated_at, share: (count / pairs).min(1.0), writers });
    }
    let [density, conflict_density] = densities.map(|density: f64| density.clamp(0.0, 1.0));
    figures.dependence_density = density;
    conflict_density
}
