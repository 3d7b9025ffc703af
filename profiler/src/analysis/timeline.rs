//! What each thread did when, in slices that double in length as the run grows.

use crate::profile::{Activity, Span, Timeline, Track};
use sle_abi::recording::Doing;
use std::collections::HashMap;
use std::ops::Range;

const THREADS: usize = 64;
const SLICES: usize = 1024;
const SPANS: usize = 256;
/// A few microseconds.
const FIRST_SLICE: u64 = 1 << 14;

struct Thread {
    process: u32,
    thread: u32,
    name: String,
    /// The ticks in each slice, by [`Doing`].
    slices: Vec<[f64; 3]>,
    /// With their tallies.
    spans: Vec<(usize, Doing, Range<u64>)>,
}

/// See the module's documentation.
pub struct Tracks {
    start: u64,
    slice: u64,
    threads: Vec<Thread>,
    /// The thread that each lane is reporting on.
    by_lane: HashMap<usize, usize>,
}

fn keep_longest(spans: &mut Vec<(usize, Doing, Range<u64>)>) {
    spans.sort_by_key(|(_, _, time)| std::cmp::Reverse(time.end - time.start));
    spans.truncate(SPANS);
}

impl Tracks {
    pub fn new(start: u64) -> Self {
        Self { start, slice: FIRST_SLICE, threads: Vec::new(), by_lane: HashMap::new() }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    /// Hears which thread a lane is reporting on, and its present name.
    pub fn introduce(&mut self, lane: usize, process: u32, thread: u32, name: [u64; 2]) {
        let bytes: Vec<u8> = name.iter().flat_map(|word| word.to_le_bytes()).take_while(|&byte| byte != 0).collect();
        let name = String::from_utf8_lossy(&bytes).into_owned();
        let known = self.by_lane.remove(&lane).filter(|&at| self.threads[at].thread == thread);
        if let Some(at) = known {
            self.threads[at].name = name;
            self.by_lane.insert(lane, at);
        } else if self.threads.len() < THREADS {
            self.by_lane.insert(lane, self.threads.len());
            self.threads.push(Thread { process, thread, name, slices: Vec::new(), spans: Vec::new() });
        }
    }

    /// Spreads `ticks`, by [`Doing`], evenly over `time`.
    pub fn add_activity(&mut self, lane: usize, time: Range<u64>, ticks: [u64; 3]) {
        let (from, to) = (time.start.saturating_sub(self.start), time.end.saturating_sub(self.start));
        let Some(&at) = self.by_lane.get(&lane).filter(|_| from < to) else { return };
        while to / self.slice >= SLICES as u64 {
            self.slice *= 2;
            for thread in &mut self.threads {
                let sum = |pair: &[[f64; 3]]| [0, 1, 2].map(|doing| pair.iter().map(|slice| slice[doing]).sum());
                thread.slices = thread.slices.chunks(2).map(sum).collect();
            }
        }
        let slices = &mut self.threads[at].slices;
        slices.resize(slices.len().max((to / self.slice) as usize + 1), [0.0; 3]);
        for number in from / self.slice..=to / self.slice {
            let within = to.min((number + 1) * self.slice) - from.max(number * self.slice);
            let share = within as f64 / (to - from) as f64;
            slices[number as usize].iter_mut().zip(ticks).for_each(|(sum, ticks)| *sum += share * ticks as f64);
        }
    }

    /// Adds one wait or hold.
    pub fn add_span(&mut self, lane: usize, tally: usize, doing: Doing, time: Range<u64>) {
        let Some(&at) = self.by_lane.get(&lane).filter(|_| self.start <= time.start && time.start < time.end) else {
            return;
        };
        self.add_activity(
            lane,
            time.clone(),
            Doing::ALL.map(|one| if one == doing { time.end - time.start } else { 0 }),
        );
        let spans = &mut self.threads[at].spans;
        spans.push((tally, doing, time));
        if spans.len() == 2 * SPANS {
            keep_longest(spans);
        }
    }

    /// The timeline, given the length of a tick and each tally's section.
    pub fn timeline(&self, tick: f64, section_of: impl Fn(usize) -> Option<usize>) -> Timeline {
        let percentages = |&[waiting, holding, sleeping]: &[f64; 3]| {
            // Holds overlap each other and the waits within them, so they get what is left.
            let mut left = 100u8;
            let [waiting, sleeping, holding] = [waiting, sleeping, holding].map(|ticks| {
                let share = ((100.0 * ticks / self.slice as f64).round() as u8).min(left);
                left -= share;
                share
            });
            [waiting, holding, sleeping]
        };
        let span = |(tally, doing, time): (usize, Doing, Range<u64>)| {
            Some(Span {
                activity: [Activity::Wait, Activity::Hold, Activity::ConditionWait][doing as usize],
                section: section_of(tally)?,
                start: (time.start - self.start) as f64 * tick,
                seconds: (time.end - time.start) as f64 * tick,
            })
        };
        let track = |thread: &Thread| {
            let mut spans = thread.spans.clone();
            keep_longest(&mut spans);
            spans.sort_by_key(|(_, _, time)| time.start);
            let first_slice = thread.slices.iter().take_while(|slice| **slice == [0.0; 3]).count();
            Track {
                process: thread.process,
                thread: thread.thread,
                name: thread.name.clone(),
                first_slice,
                slices: thread.slices[first_slice..].iter().map(percentages).collect(),
                spans: spans.into_iter().filter_map(span).collect(),
            }
        };
        Timeline { slice_seconds: self.slice as f64 * tick, threads: self.threads.iter().map(track).collect() }
    }
}
