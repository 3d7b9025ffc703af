//! The ranges of a profile's indices and numbers.

use super::Error;
use crate::profile::{Figures, Profile, Times, Track};

const MAX_TRACKS: usize = 64;
const MAX_SLICES: usize = 1024;
const MAX_SPANS: usize = 256;
const MAX_STACK_DEPTH: usize = 1024;

/// The limit of every time and mean, far beyond any run, which keeps sums of them finite. It holds
/// for fractions too: a thread can hold several locks at once, so theirs may pass 1.
const MAX_NUMBER: f64 = 1e12;

/// The limit of a chance or a share, with room for rounding.
const MAX_CHANCE: f64 = 1.0 + 1e-6;

type Checked = Result<(), Error>;

/// Makes sure that every index points at something, that numbers are finite and not negative, that
/// chances and shares are at most 1, that no stack has over 1024 frames, and that the timeline is
/// within the sizes that [`Timeline`](crate::profile::Timeline) and [`Track`] state.
pub fn check(profile: &Profile) -> Checked {
    let Profile { run, overall, sections, locks, frames, stacks, timeline, .. } = profile;
    numbers(&[
        ("run.seconds", run.seconds),
        ("overall.thread_seconds", overall.thread_seconds),
        ("overall.wait_fraction", overall.wait_fraction),
        ("overall.predicted_threads", overall.predicted_threads),
        ("timeline.slice_seconds", timeline.slice_seconds),
    ])?;
    chance("overall.dependence_density", overall.dependence_density)?;
    each("sections", sections, |section| {
        section.locks.iter().try_for_each(|&lock| index("locks", lock, locks.len()))?;
        figures(&section.figures, sections.len())
    })?;
    each("locks", locks, |lock| figures(&lock.figures, sections.len()))?;
    each("stacks", stacks, |stack| {
        length("frames", stack.frames.len(), MAX_STACK_DEPTH)?;
        stack.frames.iter().try_for_each(|&frame| index("frames", frame, frames.len()))?;
        index("section", stack.section, sections.len())?;
        numbers(&[("seconds", stack.seconds)])
    })?;
    length("timeline.threads", timeline.threads.len(), MAX_TRACKS)?;
    each("timeline.threads", &timeline.threads, |thread| track(thread, sections.len()))
}

fn figures(figures: &Figures, sections: usize) -> Checked {
    numbers(&[
        ("wait_fraction", figures.wait_fraction),
        ("hold_fraction", figures.hold_fraction),
        ("mean_queue_length", figures.mean_queue_length),
        ("blamed_seconds", figures.blamed_seconds),
        ("read_ops", figures.read_ops),
        ("read_locations", figures.read_locations),
        ("write_ops", figures.write_ops),
        ("write_locations", figures.write_locations),
        ("predicted_threads", figures.predicted_threads),
    ])?;
    chance("dependence_density", figures.dependence_density)?;
    times("wait", &figures.wait)?;
    times("reader_wait", &figures.reader_wait)?;
    times("condition_wait", &figures.condition_wait)?;
    times("hold", &figures.hold)?;
    each("holders", &figures.holders, |holder| {
        index("section", holder.section, sections)?;
        numbers(&[("seconds", holder.seconds)])
    })?;
    each("obstacles", &figures.obstacles, |obstacle| chance("share", obstacle.share))?;
    each("conflicts", &figures.conflicts, |conflict| chance("share", conflict.share))
}

fn times(field: &str, &Times { seconds, p50, p90, p99, max, .. }: &Times) -> Checked {
    numbers(&[("seconds", seconds), ("p50", p50), ("p90", p90), ("p99", p99), ("max", max)])
        .map_err(|error| inside(field, error))
}

fn track(track: &Track, sections: usize) -> Checked {
    require("first_slice", track.first_slice <= MAX_SLICES, || {
        format!("it is {}, and the limit is {MAX_SLICES}", track.first_slice)
    })?;
    length("slices", track.slices.len(), MAX_SLICES - track.first_slice)?;
    track.slices.iter().try_for_each(|slice| {
        let sum: u32 = slice.iter().copied().map(u32::from).sum();
        require("slices", sum <= 100, || format!("the percentages {slice:?} add up to more than 100"))
    })?;
    length("spans", track.spans.len(), MAX_SPANS)?;
    each("spans", &track.spans, |span| {
        index("section", span.section, sections)?;
        numbers(&[("start", span.start), ("seconds", span.seconds)])
    })
}

fn each<T>(field: &str, items: &[T], check: impl Fn(&T) -> Checked) -> Checked {
    let mut items = items.iter().enumerate();
    items.try_for_each(|(at, item)| check(item).map_err(|error| inside(&format!("{field}[{at}]"), error)))
}

fn inside(parent: &str, error: Error) -> Error {
    match error {
        Error::OutOfRange { field, problem } => Error::OutOfRange { field: format!("{parent}.{field}"), problem },
        other => other,
    }
}

fn numbers(fields: &[(&str, f64)]) -> Checked {
    fields.iter().try_for_each(|(field, value)| {
        require(field, (0.0..=MAX_NUMBER).contains(value), || format!("{value:?} is not from 0 to {MAX_NUMBER:e}"))
    })
}

fn chance(field: &str, value: f64) -> Checked {
    require(field, (0.0..=MAX_CHANCE).contains(&value), || format!("{value:?} is not from 0 to 1"))
}

fn index(field: &str, index: usize, length: usize) -> Checked {
    require(field, index < length, || format!("it refers to number {index} in a list of {length}"))
}

fn length(field: &str, length: usize, limit: usize) -> Checked {
    require(field, length <= limit, || format!("it has {length} entries, and the limit is {limit}"))
}

fn require(field: &str, holds: bool, problem: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(Error::OutOfRange { field: field.to_owned(), problem: problem() }) }
}
