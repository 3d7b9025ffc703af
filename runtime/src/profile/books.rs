//! One thread's accounts: the locks that it holds, and the time that it spends at each.

use super::tallies::{self, Index};
use super::{phases, stack_end};
use crate::engine::PROCESS;
use crate::entry::Call;
use crate::lock_kinds::Kind;
use crate::locks::Lock;
use crate::{modules, sys};
use core::sync::atomic::Ordering::Relaxed;
use sle_abi::recording::{Doing, Event, LONG, Lane, Queue, Recorder, Recording, Seat, Tally, flag};

/// With more locks held than this, the oldest hold goes untimed.
const MOST_HELD: usize = 256;
/// A call that cannot be tried first counts as contended if it takes longer than this.
const UNCONTENDED: u64 = 2000;
/// A lock without tallies of its own gets them after this many contentions in a row at its seat.
const PROMOTION: u64 = 16;
/// Activity is reported, and a tally's call stack is sampled, at most this often.
const PERIOD: u64 = 1 << 21;
/// This many of a thread's first events are sent one by one, and of a tally's first waits are sampled.
const FIRST_EVENTS: u64 = 32;
const STACK_WORDS: usize = 2048;

#[derive(Clone, Copy)]
struct Held {
    lock: u64,
    tally: usize,
    since: u64,
    /// The time since then that went on tracing.
    traced: u64,
    /// How often it has been taken again.
    depth: u32,
    /// Whether the thread has given it up to wait on a condition.
    sleeping: bool,
}

/// A wait for a lock that has begun.
pub struct Waiting {
    pub tally: usize,
    lock: u64,
    since: u64,
    /// Whether the lock was seen to be taken, and whether the call stack was sampled.
    contended: bool,
    sampled: bool,
    /// The threads at the lock, its holder's site, and its seat's time spent tracing.
    ahead: u32,
    holder: u64,
    traced: u64,
}

/// All zeroes is a valid value.
pub struct Books {
    /// The recording, the address space and the thread that these are for.
    opened_for: (usize, u64, u32),
    events: u64,
    count: usize,
    held: [Held; MOST_HELD],
    index: Index,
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
        (self.opened_for, self.count, self.events) = (now, 0, 0);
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
        self.index.find(recording, tallies::site_of(call), lock.address, lock.kind)
    }

    /// Hears that the call may have to wait. `buffer` is room for a copy of the stack.
    pub fn begin_wait(
        &mut self,
        recording: &Recording,
        (call, lock): (&Call, &Lock),
        tally: usize,
        contended: bool,
        buffer: *mut [u64],
    ) -> Waiting {
        let (since, (seat, queue)) = (sys::now(), seat(recording, lock.address));
        let (holder, traced) = (seat.holder.get(), seat.traced.load(Relaxed));
        let ahead = 1 + queue.waiting.fetch_add(1, Relaxed);
        if contended && recording.tallies[tally].lock.get() == 0 {
            let [last, run] = &queue.unnamed;
            run.set(if last.get() == lock.address { run.get() + 1 } else { 1 });
            last.set(lock.address);
            (run.get() == PROMOTION).then(|| self.index.promote(recording, lock.address));
        }
        let Tally { sampled: [sampled_at, _], contentions, .. } = &recording.tallies[tally];
        let due = (contended && contentions.get() < FIRST_EVENTS) || since.wrapping_sub(sampled_at.get()) > PERIOD;
        let sampled = due && self.sample_stack(recording, call, tally, buffer);
        self.block(recording, [tally as u64 + 1, Doing::Waiting as u64, since, holder]);
        Waiting { tally, lock: lock.address, since, contended, sampled, ahead, holder, traced }
    }

    #[cold]
    fn sample_stack(&self, recording: &Recording, call: &Call, index: usize, buffer: *mut [u64]) -> bool {
        let Tally { sampled: [sampled_at, before], contentions, .. } = &recording.tallies[index];
        let (pointer, waits) = (call.stack_pointer() + 8, contentions.get() + 1);
        let [rbx, rbp, r12, r13, r14, r15] = call.preserved;
        let head = [
            index as u64,
            waits - before.get().min(waits - 1),
            call.return_address,
            pointer,
            rbx,
            rbp,
            r12,
            r13,
            r14,
            r15,
        ];
        sampled_at.set(sys::now());
        before.set(waits);
        // SAFETY: the buffer is this thread's read log, which is in use only while it is inside.
        let room = unsafe { &mut (&mut *buffer)[..STACK_WORDS.min((stack_end(pointer) - pointer) as usize / 8)] };
        let lane = self.lane(recording).filter(|lane| !lane.is_backed_up());
        lane.is_some_and(|lane| lane.send(Event::Stack, &head, sys::read_words(pointer, room)))
    }

    fn block(&self, recording: &Recording, words: [u64; 4]) {
        self.recorder(recording).blocked.iter().zip(words).rev().for_each(|(field, word)| field.set(word));
    }

    /// Hears that the call has returned, with the lock or without.
    pub fn end_wait(&mut self, recording: &Recording, waiting: &Waiting, acquired: bool) {
        let (now, (seat, queue), tally) =
            (sys::now(), seat(recording, waiting.lock), &recording.tallies[waiting.tally]);
        let length = now.saturating_sub(waiting.since);
        let contended = waiting.contended || (length > UNCONTENDED && !waiting.sampled) || length > LONG;
        queue.waiting.fetch_sub(1, Relaxed);
        self.recorder(recording).blocked[0].set(0);
        if waiting.sampled {
            self.send(recording, Event::Waited, &[if contended { length } else { 0 }]);
        }
        if contended {
            tally.contentions.add(acquired.into());
            tally.queue.add(waiting.ahead.into());
            // The holder that has been blamed least makes room for a new one.
            let known = tally.holders.iter().find(|[site, _]| site.get() == waiting.holder);
            if let Some([site, blame]) = known.or_else(|| tally.holders.iter().min_by_key(|[_, blame]| blame.get())) {
                site.set(waiting.holder);
                blame.add(length);
            }
            let traced = seat.traced.load(Relaxed).wrapping_sub(waiting.traced);
            self.spend(recording, waiting.tally, Doing::Waiting, waiting.since..now, traced);
        }
    }

    /// Hears that the call has the lock, and says whether its section should be traced.
    #[inline(always)]
    pub fn hold(&mut self, recording: &Recording, lock: &Lock, index: usize) -> bool {
        let tally = &recording.tallies[index];
        tally.acquisitions.add(1);
        if tally.acquisitions.get() == 1 && !lock.is_plain() {
            tally.flags.set(tally.flags.get() | flag::UNSUITABLE);
        }
        let wanted = phases::wants_trace(recording, tally);
        if let Some(at) = self.position(lock.address) {
            if lock.kind.shared || lock.is_recursive() {
                self.held[at].depth += 1;
                return false;
            }
            // Another thread released it.
            self.remove(at);
        }
        self.push(recording, lock.address, index);
        wanted
    }

    #[inline(always)]
    fn push(&mut self, recording: &Recording, lock: u64, tally: usize) -> usize {
        if self.count == MOST_HELD {
            self.remove(0);
        }
        let at = self.count % MOST_HELD;
        Self::take_seat(recording, lock, tally);
        self.held[at] = Held { lock, tally, since: sys::now(), traced: 0, depth: 0, sleeping: false };
        self.count = at + 1;
        at
    }

    #[inline(always)]
    fn take_seat(recording: &Recording, lock: u64, tally: usize) {
        let (holder, site) = (&seat(recording, lock).0.holder, recording.tallies[tally].site.get());
        if holder.get() != site {
            holder.set(site);
        }
    }

    #[inline(always)]
    fn position(&self, lock: u64) -> Option<usize> {
        self.held.iter().take(self.count).rposition(|held| held.lock == lock)
    }

    #[inline(always)]
    fn remove(&mut self, at: usize) {
        self.count -= 1;
        if at != self.count {
            self.held.copy_within(at + 1..=self.count, at);
        }
    }

    /// Whether releasing `lock` once more would end the thread's hold on it.
    pub fn is_last_hold(&self, lock: u64) -> bool {
        self.position(lock).is_none_or(|at| self.held[at].depth == 0)
    }

    /// Hears that `lock` is about to be released.
    #[inline(always)]
    pub fn release(&mut self, recording: &Recording, lock: u64) {
        match self.position(lock) {
            Some(at) if self.held[at].depth > 0 => self.held[at].depth -= 1,
            Some(at) => {
                self.end_spell(recording, at);
                self.remove(at);
            }
            None => {}
        }
    }

    /// Ends a spell of holding a lock or of sleeping without it, and starts the next.
    #[inline(always)]
    fn end_spell(&mut self, recording: &Recording, at: usize) {
        let (now, Held { tally, since, traced, sleeping, .. }) = (sys::now(), self.held[at]);
        if sleeping {
            self.recorder(recording).blocked[0].set(0);
        }
        self.spend(recording, tally, if sleeping { Doing::Sleeping } else { Doing::Holding }, since..now, traced);
        (self.held[at].since, self.held[at].traced) = (now, 0);
    }

    /// Hears of a condition wait. A mutex that was taken unseen counts for the wait's own site.
    pub fn sleep(&mut self, recording: &Recording, call: &Call) {
        let mutex = call.arguments[1];
        let seen = self.position(mutex).inspect(|&at| self.end_spell(recording, at));
        let unseen = |books: &mut Self| {
            let tally = books.index.find(recording, tallies::site_of(call), mutex, &Kind::MUTEX)?;
            Some(books.push(recording, mutex, tally))
        };
        if let Some(at) = seen.or_else(|| unseen(self)) {
            self.held[at].sleeping = true;
            self.block(recording, [self.held[at].tally as u64 + 1, Doing::Sleeping as u64, self.held[at].since, 0]);
        }
    }

    /// Hears that a condition wait has returned.
    pub fn wake(&mut self, recording: &Recording) {
        if let Some(at) = self.held.iter().take(self.count).rposition(|held| held.sleeping) {
            self.end_spell(recording, at);
            self.held[at].sleeping = false;
            Self::take_seat(recording, self.held[at].lock, self.held[at].tally);
        }
    }

    /// Hears that the thread has just spent this long being traced.
    pub fn disturb(&mut self, recording: &Recording, length: u64) {
        for held in self.held.iter_mut().take(self.count) {
            held.traced += length;
            seat(recording, held.lock).0.traced.fetch_add(length, Relaxed);
        }
    }

    #[inline(always)]
    fn spend(&mut self, recording: &Recording, tally: usize, doing: Doing, time: core::ops::Range<u64>, traced: u64) {
        let (length, recorder) = (time.end.saturating_sub(time.start), self.recorder(recording));
        recording.tallies[tally].timings[doing as usize].note(length, traced, phases::is_timing(recording));
        recorder.last.set(time.end);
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
