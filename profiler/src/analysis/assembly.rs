//! Grouping the tallies into sections and locks, and putting the profile together.

use super::durations::Durations;
use super::figures::{self, Context};
use super::footprints::Datum;
use super::{Analyst, Symbols};
use crate::profile::{Figures, Lock, Overall, Profile, Run, Section, Site, Stack, VERSION};
use crate::report::units::counted;
use sle_abi::catalogue::Family;
use sle_abi::journal::Place;
use sle_abi::recording::{Doing, Recorder, Recording, Tally, flag};
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::atomic::Ordering::Acquire;

const DEEPEST_STACK: usize = 256;

/// A wait that had not ended when the profile did.
pub struct Blocked {
    pub recorder: usize,
    pub tally: usize,
    pub doing: Doing,
    pub length: u64,
    pub holder: Place,
}

/// The tallies in use, with their indices.
pub fn tallies(recording: &Recording) -> impl Iterator<Item = (usize, &Tally)> {
    let used = recording.tallies.iter().take(recording.tallies_used.load(Acquire) as usize);
    used.enumerate().filter(|(_, tally)| tally.flags.get() & flag::READY != 0)
}

pub fn recorders(recording: &Recording) -> &[Recorder] {
    &recording.recorders[..recording.recorders.len().min(recording.recorders_used.load(Acquire) as usize)]
}

/// Some tallies, and what they have in common.
struct Group<T> {
    about: T,
    tallies: Vec<usize>,
}

/// Groups the tallies that have the same key, those with most waiting, and then holding, first.
fn group<K: Eq + Hash, T>(
    recording: &Recording,
    blocked: &[Blocked],
    mut key: impl FnMut(&Tally) -> (K, T),
) -> Vec<Group<T>> {
    let (mut numbers, mut groups) = (HashMap::new(), Vec::<Group<T>>::new());
    for (index, tally) in tallies(recording) {
        let (key, about) = key(tally);
        let number = *numbers.entry(key).or_insert_with(|| {
            groups.push(Group { about, tallies: Vec::new() });
            groups.len() - 1
        });
        groups[number].tallies.push(index);
    }
    groups.sort_by_cached_key(|group| {
        let ticks = |doing| figures::durations(recording, &group.tallies, blocked, doing, |_| true);
        std::cmp::Reverse([Doing::Waiting, Doing::Holding].map(|doing| Durations::ticks(&ticks(doing)) as u64))
    });
    groups
}

/// Each tally's group.
fn membership<T>(groups: &[Group<T>]) -> HashMap<usize, usize> {
    groups
        .iter()
        .enumerate()
        .flat_map(|(number, group)| group.tallies.iter().map(move |&tally| (tally, number)))
        .collect()
}

/// What tells a lock from others, and its name. A variable is one lock in all processes.
fn lock_name(
    recording: &Recording,
    symbols: &mut impl Symbols,
    tally: &Tally,
    site: &Site,
) -> ((u64, u64, String), String) {
    let (space, address) = (tally.space.get(), tally.lock.get());
    let place = symbols.place(space, address);
    let (unique, mut name) = match Datum::at(recording, symbols, space, address) {
        _ if address == 0 => (true, format!("the other locks taken in {site}")),
        _ if tally.family.get() == Family::GompCritical as u64 => (true, "the unnamed critical section".to_owned()),
        Datum::Variable(name) => match symbols.variable(place) {
            Some((_, offset @ 1..)) => (false, format!("{name}+{offset}")),
            _ => (false, name),
        },
        Datum::Unknown => (false, format!("{address:#x}")),
        datum => match figures::describe(symbols, &datum) {
            (block, Some(site)) => (false, format!("{address:#x}, in a {block} from {site}")),
            (name, None) => (false, name),
        },
    };
    if tally.flags.get() & flag::LATE != 0 {
        name += " (since it became contended)";
    }
    let key = match place.module() {
        _ if unique => (0, 0, name.clone()),
        0 => (space, address, String::new()),
        _ => (0, place.0, String::new()),
    };
    (key, name)
}

/// The ticks of all threads, each from its first use of a lock to its last, and at least the run's.
fn thread_ticks(recording: &Recording, blocked: &[Blocked], run: std::ops::Range<u64>) -> f64 {
    let of = |(number, recorder): (usize, &Recorder)| {
        let last = if blocked.iter().any(|wait| wait.recorder == number) { run.end } else { recorder.last.get() };
        recorder.earlier.get() as f64 + last.saturating_sub(recorder.first.get()) as f64
    };
    recorders(recording).iter().enumerate().map(of).sum::<f64>().max(run.end.saturating_sub(run.start).max(1) as f64)
}

/// The frames and the stacks. Each section's samples are scaled to its exact count and its total.
fn stacks(
    analyst: &Analyst,
    symbols: &mut impl Symbols,
    sections: &[Section],
    section_of: &HashMap<usize, usize>,
) -> (Vec<Site>, Vec<Stack>) {
    let (mut frames, mut numbers, mut calls) = (Vec::new(), HashMap::new(), HashMap::new());
    let mut sampled = vec![HashMap::<Vec<usize>, (f64, f64)>::new(); sections.len()];
    let mut samples: Vec<_> = analyst.stacks.iter().collect();
    samples.sort_by_key(|&(stack, _)| stack);
    for ((tally, places), &(waits, ticks)) in samples {
        let mut number = |site: Site| {
            *numbers.entry(site.clone()).or_insert_with(|| {
                frames.push(site);
                frames.len() - 1
            })
        };
        let mut path = Vec::new();
        for &place in places.iter().rev() {
            path.extend(
                &*calls
                    .entry(place)
                    .or_insert_with(|| symbols.calls(place).into_iter().map(&mut number).collect::<Vec<_>>()),
            );
        }
        path.drain(..path.len().saturating_sub(DEEPEST_STACK));
        if let Some(&section) = section_of.get(tally) {
            let sums = sampled[section].entry(path).or_default();
            *sums = (sums.0 + waits, sums.1 + ticks);
        }
    }
    let mut stacks = Vec::new();
    for (section, (paths, Section { figures, .. })) in sampled.iter_mut().zip(sections).enumerate() {
        let (count, seconds) = (figures.wait.count as f64 + figures.reader_wait.count as f64, figures.waited());
        if paths.is_empty() && seconds > 0.0 {
            paths.insert(Vec::new(), (1.0, 1.0));
        }
        let all = paths.values().fold((0.0, 0.0), |all, sums| (all.0 + sums.0, all.1 + sums.1));
        stacks.extend(paths.drain().filter(|_| all.0 > 0.0 && all.1 > 0.0).map(|(frames, (waits, ticks))| Stack {
            frames,
            section,
            waits: (count * waits / all.0).round() as u64,
            seconds: seconds * ticks / all.1,
        }));
    }
    stacks.sort_by(|a, b| b.seconds.total_cmp(&a.seconds).then_with(|| a.frames.cmp(&b.frames)));
    (frames, stacks)
}

fn notes(recording: &Recording, blocked: &[Blocked]) -> impl Iterator<Item = String> {
    let (missed, threads) = (recording.missed.load(Acquire), recorders(recording).len());
    let waiting = blocked.iter().filter(|wait| wait.doing == Doing::Waiting).count() as u64;
    [
        (missed > 0).then(|| {
            format!(
                "{} went unrecorded: in a signal handler or an allocator, or past the limits on threads and sites.",
                counted(missed, "lock call")
            )
        }),
        (threads > recording.lanes.len())
            .then(|| format!("Only the first {} of {threads} threads were traced.", recording.lanes.len())),
        (waiting > 0)
            .then(|| format!("The profile ended with {} still waiting for a lock.", counted(waiting, "thread"))),
    ]
    .into_iter()
    .flatten()
}

pub fn assemble(analyst: &Analyst, symbols: &mut impl Symbols, mut run: Run, end: u64, blocked: &[Blocked]) -> Profile {
    let (recording, start) = (analyst.recording, analyst.tracks.start());
    let mut sites = HashMap::new();
    for (_, tally) in tallies(recording) {
        sites.entry(tally.site.get()).or_insert_with(|| symbols.call_site(Place(tally.site.get())));
    }
    let site_of = |tally: &Tally| sites.get(&tally.site.get()).cloned().unwrap_or_default();
    // A line that the compiler has copied is still one section.
    let by_site = group(recording, blocked, |tally| {
        let site = site_of(tally);
        (Site { offset: site.offset.filter(|_| site.line.is_none()), ..site.clone() }, site)
    });
    let by_lock = group(recording, blocked, |tally| {
        let (key, name) = lock_name(recording, symbols, tally, &site_of(tally));
        (key, (name, Family::from_index(tally.family.get() as u8).map_or("lock", Family::name)))
    });
    let (section_of, lock_of) = (membership(&by_site), membership(&by_lock));
    let tick = run.seconds / end.saturating_sub(start).max(1) as f64;
    let thread_seconds = thread_ticks(recording, blocked, start..end) * tick;
    let context = Context::new(analyst, blocked, &section_of, &lock_of, tick, thread_seconds);

    let section = |(number, Group { about: site, tallies }): (usize, &Group<Site>)| {
        let mut locks: Vec<usize> = tallies.iter().filter_map(|tally| lock_of.get(tally).copied()).collect();
        locks.sort_unstable();
        locks.dedup();
        Section { site: site.clone(), locks, figures: context.figures(symbols, tallies, Some(number)) }
    };
    let sections: Vec<Section> = by_site.iter().enumerate().map(section).collect();
    let lock = |Group { about: (name, kind), tallies }: Group<(String, &str)>| Lock {
        name,
        kind: kind.to_owned(),
        figures: context.figures(symbols, &tallies, None),
    };
    let locks: Vec<Lock> = by_lock.into_iter().map(lock).collect();
    let Figures { wait_fraction, dependence_density, predicted_threads, .. } =
        context.figures(symbols, &tallies(recording).map(|(index, _)| index).collect::<Vec<_>>(), None);
    let threads = recorders(recording).iter().map(|recorder| recorder.threads.get()).fold(0, u64::saturating_add);
    let overall = Overall { threads, thread_seconds, wait_fraction, dependence_density, predicted_threads };
    let (frames, stacks) = stacks(analyst, symbols, &sections, &section_of);
    let timeline = analyst.tracks.timeline(tick, |tally| section_of.get(&tally).copied());
    run.notes.extend(notes(recording, blocked));
    Profile { version: VERSION, run, overall, sections, locks, frames, stacks, timeline }
}
