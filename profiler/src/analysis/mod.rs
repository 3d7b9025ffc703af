//! Turning a recording into a profile.
//!
//! An [`Analyst`] empties the threads' lanes while the program runs, and keeps only sums, so its memory
//! does not grow with the run. The program may have scribbled on anything that it reads.

mod advice;
mod assembly;
mod dependences;
mod durations;
mod figures;
mod footprints;
mod timeline;

use crate::profile::{Profile, Run, Site};
use dependences::{Task, Windows};
use footprints::{Datum, Footprints};
use sle_abi::journal::Place;
use sle_abi::recording::{Doing, Event, Recording, Word};
use std::collections::HashMap;
use timeline::Tracks;

/// Call stacks beyond this many distinct ones are not kept.
const MOST_STACKS: usize = 20_000;
const MOST_MEMOS: usize = 1 << 16;

/// A thread's state just after a call returns.
pub struct Sample<'a> {
    /// The return address.
    pub pc: u64,
    /// The stack pointer, and the words from there on.
    pub stack: (u64, &'a [u64]),
    /// `rbx`, `rbp` and `r12` to `r15`, if they are known.
    pub preserved: Option<[u64; 6]>,
}

/// What is known of the program's files.
pub trait Symbols {
    /// Where `address` is, in the address space with this number.
    fn place(&mut self, space: u64, address: u64) -> Place;
    /// The return addresses on a stack, innermost first.
    fn unwind(&mut self, space: u64, sample: &Sample) -> Vec<Place>;
    /// The variable that covers `place`, and how far into it that is.
    fn variable(&mut self, place: Place) -> Option<(String, u64)>;
    /// The instruction at `place`, as the program's own source has it.
    fn site(&mut self, place: Place) -> Site;
    /// Likewise the call that returns to `place`.
    fn call_site(&mut self, place: Place) -> Site;
    /// That call and the calls that it is inlined into, outermost first.
    fn calls(&mut self, place: Place) -> Vec<Site>;
}

/// A sampled call stack whose wait has not ended: its tally and frames, and the waits that it stands for.
type OpenWait = ((usize, Vec<Place>), f64);

/// See the module's documentation.
pub struct Analyst<'a> {
    recording: &'a Recording,
    granularity: u64,
    windows: Windows,
    /// By tally.
    footprints: HashMap<usize, Footprints>,
    /// What conflicting addresses were lately found to be, by address space.
    data: HashMap<(u64, u64), Datum>,
    /// For each tally and call stack, the waits and their ticks.
    stacks: HashMap<(usize, Vec<Place>), (f64, f64)>,
    /// By lane.
    open_waits: HashMap<usize, OpenWait>,
    tracks: Tracks,
}

impl<'a> Analyst<'a> {
    /// An analyst of a recording that began at tick `start`. Dependences are looked for in aligned units
    /// of `granularity` bytes, which is a power of two.
    pub fn new(recording: &'a Recording, start: u64, granularity: u32) -> Self {
        let (windows, footprints, data, stacks, open_waits) = Default::default();
        let (granularity, tracks) = (granularity.into(), Tracks::new(start));
        Self { recording, granularity, windows, footprints, data, stacks, open_waits, tracks }
    }

    /// How many sections have begun, and how many of those had to wait.
    pub fn progress(&self) -> (u64, u64) {
        assembly::tallies(self.recording).fold((0, 0), |(all, contended), (_, tally)| {
            (all.saturating_add(tally.acquisitions.get()), contended.saturating_add(tally.contentions.get()))
        })
    }

    /// Takes in what the threads have sent, up to tick `now`.
    pub fn catch_up(&mut self, symbols: &mut impl Symbols, now: u64) {
        let (mut traces, mut words) = (Vec::new(), Vec::new());
        for (number, lane) in self.recording.lanes.iter().enumerate().take(assembly::recorders(self.recording).len()) {
            // A thread that sends as fast as this takes must not keep it here.
            let mut room = size_of_val(lane) / 8;
            while room > 0
                && let Some(event) = lane.receive(|word| words.push(word))
            {
                room = room.saturating_sub(1 + words.len());
                if event == Event::Trace {
                    traces.push((number, words.clone()));
                } else {
                    self.hear(symbols, number, event, &words, now);
                }
                words.clear();
            }
            words.clear();
        }
        traces.sort_by_key(|(_, words)| words.get(1).copied());
        if self.data.len() > MOST_MEMOS {
            self.data.clear();
        }
        for (lane, words) in traces {
            self.hear_trace(symbols, lane, &words);
        }
    }

    fn space_of(&self, tally: u64) -> Option<u64> {
        Some(self.recording.tallies.get(tally as usize)?.space.get())
    }

    fn hear(&mut self, symbols: &mut impl Symbols, lane: usize, event: Event, words: &[u64], now: u64) -> Option<()> {
        match (event, words) {
            (Event::Thread, &[process, thread, first, second]) => {
                self.tracks.introduce(lane, process as u32, thread as u32, [first, second]);
            }
            (Event::Activity, &[start, end, waiting, holding, sleeping]) => {
                self.tracks.add_activity(lane, start..end.min(now), [waiting, holding, sleeping]);
            }
            (Event::Span, &[tally, doing, start, length]) => {
                let time = start..start.saturating_add(length).min(now);
                self.tracks.add_span(lane, tally as usize, *Doing::ALL.get(doing as usize)?, time);
            }
            (Event::Stack, &[tally, waits, pc, pointer, ref rest @ ..]) => {
                let (&preserved, stack) = rest.split_first_chunk()?;
                let sample = Sample { pc, stack: (pointer, stack), preserved: Some(preserved) };
                let frames = symbols.unwind(self.space_of(tally)?, &sample);
                self.open_waits.insert(lane, ((tally as usize, frames), waits as f64));
            }
            (Event::Waited, &[length]) => self.end_wait(lane, length),
            _ => {}
        }
        Some(())
    }

    fn end_wait(&mut self, lane: usize, length: u64) {
        if let Some((stack, waits)) = self.open_waits.remove(&lane)
            && length > 0
            && (self.stacks.len() < MOST_STACKS || self.stacks.contains_key(&stack))
        {
            let sums = self.stacks.entry(stack).or_default();
            *sums = (sums.0 + waits, sums.1 + waits * length as f64);
        }
    }

    fn hear_trace(&mut self, symbols: &mut impl Symbols, lane: usize, words: &[u64]) -> Option<()> {
        let (&[index, _, conclusive, loads, stores, obstacle, pc], words) = words.split_first_chunk()?;
        let (space, tally) = (self.space_of(index)?, index as usize);
        let words = || words.as_chunks().0.iter().map(|&packed| Word::unpack(packed));
        let obstacle = obstacle.checked_sub(1).map(|reason| (reason as usize, symbols.place(space, pc)));
        self.footprints.entry(tally).or_default().add(conclusive != 0, [loads, stores], words(), obstacle);
        let task = Task::new(tally, loads.saturating_add(stores), words(), self.granularity);
        let (recording, data, footprints) = (self.recording, &mut self.data, &mut self.footprints);
        self.windows.add((space, recording.tallies[tally].lock.get()), lane, task, |tally, score| {
            let named = score.pairs.iter().map(|pair| {
                let name = |&(address, writer): &(u64, u64)| {
                    let datum =
                        data.entry((space, address)).or_insert_with(|| Datum::at(recording, symbols, space, address));
                    (datum.clone(), symbols.place(space, writer))
                };
                pair.iter().map(name).collect()
            });
            footprints.entry(tally).or_default().add_score(score.densities, named);
        });
        Some(())
    }

    /// The profile of a run that ended at tick `end`. `run` lacks only the notes that are added here.
    pub fn finish(mut self, symbols: &mut impl Symbols, run: Run, end: u64) -> Profile {
        self.catch_up(symbols, end);
        let mut blocked = Vec::new();
        for (lane, recorder) in assembly::recorders(self.recording).iter().enumerate() {
            let busy = recorder.busy.each_ref().map(|time| time.get());
            self.tracks.add_activity(lane, recorder.reported.get()..recorder.last.get().min(end), busy);
            let [tally, doing, since, holder] = recorder.blocked.each_ref().map(|word| word.get());
            if let (Some(tally), Some(&doing)) = ((tally as usize).checked_sub(1), Doing::ALL.get(doing as usize)) {
                let time = since.max(self.tracks.start())..end;
                let length = end.saturating_sub(time.start);
                self.tracks.add_span(lane, tally, doing, time);
                self.end_wait(lane, length);
                blocked.push(assembly::Blocked { recorder: lane, tally, doing, length, holder: Place(holder) });
            }
        }
        assembly::assemble(&self, symbols, run, end, &blocked)
    }
}
