//! One thread's accounts: whose they are, and how the time that it spends at locks gets into the recording.

mod holds;
mod waits;

pub use waits::Waiting;

use super::express::Pass;
use super::phases;
use super::tallies::Index;
use crate::engine::PROCESS;
use crate::entry::Call;
use crate::locks::Lock;
use crate::{modules, sites, start, sys, wrappers};
use core::sync::atomic::Ordering::Relaxed;
use holds::{Held, MOST_HELD};
use sle_abi::recording::{Doing, Event, LONG, Lane, Queue, Recorder, Recording, Seat, Tally, flag};

/// Activity is reported, and a tally's call stack is sampled, at most this often.
const PERIOD: u64 = 1 << 21;
/// This many of a thread's first events are sent one by one, and of a tally's first waits are sampled.
const FIRST_EVENTS: u64 = 32;
/// A hold of fewer ticks than this would be slowed noticeably by timing it.
const BRIEF: u64 = 1 << 14;

/// All zeroes is a valid value.
pub struct Books {
    /// The recording, the address space and the thread that these are for.
    opened_for: (usize, u64, u32),
    events: u64,
    count: usize,
    held: [Held; MOST_HELD],
    index: Index,
    passes: [Pass; 16],
    /// The thread pointer.
    thread: u64,
}

#[inline(always)]
fn seat(recording: &Recording, lock: u64) -> &(Seat, Queue) {
    &recording.seats[sle_stm::scatter(lock, recording.seats.len().ilog2())]
}

impl Books {
    /// Readies the books for the thread with this id, if there is a recorder for it.
    #[inline(always)]
    pub fn open(&mut self, recording: &Recording, id: u32) -> bool {
        self.opened_for == (sys::input(recording), PROCESS.space.load(Relaxed), id) || self.open_anew(recording, id)
    }

    /// The last owner has ended, or this is a forked child, or there is a new recording.
    #[cold]
    fn open_anew(&mut self, recording: &Recording, id: u32) -> bool {
        let now = (sys::input(recording), super::space(recording), id);
        if (self.opened_for.0, self.opened_for.1) != (now.0, now.1) {
            let take = |used: u64| (used < recording.recorders.len() as u64).then_some(used + 1);
            let Ok(recorder) = recording.recorders_used.fetch_update(Relaxed, Relaxed, take) else { return false };
            self.index.clear();
            (self.index.space, self.index.recorder) = (now.1, recorder as usize);
        }
        self.set_count(0);
        self.passes.iter_mut().for_each(|pass| pass.thread = 0);
        (self.opened_for, self.events, self.thread) = (now, 0, sys::segment_bases().0 as u64);
        let (recorder, time) = (self.recorder(recording), sys::now());
        if recorder.threads.get() > 0 {
            self.report_activity(recording, recorder.last.get());
        }
        recorder.threads.add(1);
        recorder.earlier.add(recorder.last.get().saturating_sub(recorder.first.get()));
        [&recorder.first, &recorder.last, &recorder.reported].iter().for_each(|field| field.set(time));
        recorder.blocked[0].set(0);
        self.introduce(recording);
        true
    }

    /// Sets the number of timed holds, and tells the gates whether there are any.
    #[inline(always)]
    fn set_count(&mut self, count: usize) {
        match (core::mem::replace(&mut self.count, count), count) {
            (0, 1..) => _ = start::policy().gate_of(self.thread).fetch_add(1, Relaxed),
            (1.., 0) => _ = start::policy().gate_of(self.thread).fetch_sub(1, Relaxed),
            _ => {}
        }
    }

    fn introduce(&self, recording: &Recording) {
        let [first, second] = sys::thread_name();
        self.send(recording, Event::Thread, &[sys::process_id().into(), sys::thread_id().into(), first, second]);
    }

    #[inline(always)]
    fn recorder<'a>(&self, recording: &'a Recording) -> &'a Recorder {
        &recording.recorders[self.index.recorder % recording.recorders.len()]
    }

    /// The thread's lane, if it has one, once the frontend can name the addresses that go through it.
    pub fn lane<'a>(&self, recording: &'a Recording) -> Option<&'a Lane> {
        modules::announce(self.index.space);
        recording.lanes.get(self.index.recorder)
    }

    fn send(&self, recording: &Recording, event: Event, words: &[u64]) {
        recording.lanes.get(self.index.recorder).map(|lane| lane.send(event, words, &[]));
    }

    /// Hears of a lock call, and returns its tally.
    #[inline(always)]
    pub fn arrive(&mut self, recording: &Recording, lock: &Lock, call: &Call) -> Option<usize> {
        phases::count(recording, self.recorder(recording).last.get());
        let site = if lock.hook().site.at == 0 { wrappers::site_of(call) } else { sites::origin_of(call, lock.hook).0 };
        self.index.find(recording, site, lock.address, lock.kind)
    }

    fn block(&self, recording: &Recording, words: [u64; 4]) {
        self.recorder(recording).blocked.iter().zip(words).rev().for_each(|(field, word)| field.set(word));
    }

    #[inline(always)]
    fn spend(&mut self, recording: &Recording, tally: usize, doing: Doing, time: core::ops::Range<u64>, traced: u64) {
        let (length, recorder) = (time.end.saturating_sub(time.start), self.recorder(recording));
        let Tally { timings, flags, untimed, untimed_reported, .. } = &recording.tallies[tally];
        timings[doing as usize].note(length, traced, phases::is_timing(recording));
        if flags.get() & flag::LOADER == 0 || doing == Doing::Waiting {
            recorder.last.set(time.end);
        }
        if doing == Doing::Holding && length < BRIEF && untimed.get() != untimed_reported.get() {
            recorder.busy[doing as usize].add(length.wrapping_mul(untimed.get().wrapping_sub(untimed_reported.get())));
            untimed_reported.set(untimed.get());
        }
        self.events += 1;
        if length >= LONG || self.events <= FIRST_EVENTS {
            self.report_span(recording, [tally as u64, doing as u64, time.start, length]);
        } else {
            recorder.busy[doing as usize].add(length);
        }
        if time.end.wrapping_sub(recorder.reported.get()) > PERIOD {
            self.report_activity(recording, time.end);
        }
    }

    #[inline(never)]
    fn report_span(&self, recording: &Recording, span: [u64; 4]) {
        // Threads are often named a little after they start.
        if self.events == FIRST_EVENTS {
            self.introduce(recording);
        }
        self.send(recording, Event::Span, &span);
    }

    #[inline(never)]
    fn report_activity(&self, recording: &Recording, now: u64) {
        let Recorder { reported, busy, .. } = self.recorder(recording);
        let [waiting, holding, sleeping] = busy.each_ref().map(|time| time.get());
        busy.iter().for_each(|time| time.set(0));
        self.send(recording, Event::Activity, &[reported.get(), now, waiting, holding, sleeping]);
        reported.set(now);
    }
}
