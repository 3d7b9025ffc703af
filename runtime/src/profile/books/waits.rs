//! A thread's waits for locks: how long, behind whom, and from which call stack.

use super::{Books, FIRST_EVENTS, PERIOD, seat};
use crate::entry::Call;
use crate::locks::Lock;
use crate::profile::stack_end;
use crate::{sites, sys};
use core::sync::atomic::Ordering::Relaxed;
use sle_abi::recording::{Doing, Event, LONG, Recording, Tally};

/// A call that cannot be tried first counts as contended if it takes longer than this.
const UNCONTENDED: u64 = 2000;
/// A lock without tallies of its own gets them after this many contentions in a row at its seat.
const PROMOTION: u64 = 16;
const STACK_WORDS: usize = 2048;

/// A wait for a lock that has begun.
#[derive(Clone, Copy)]
pub struct Waiting {
    pub tally: usize,
    pub lock: u64,
    since: u64,
    /// Whether the lock was seen to be taken, and whether the call stack was sampled.
    contended: bool,
    sampled: bool,
    /// The threads at the lock, its holder's site, and its seat's time spent tracing.
    ahead: u32,
    holder: u64,
    traced: u64,
}

impl Books {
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
        let sampled = due && self.sample_stack(recording, (call, lock), tally, buffer);
        self.block(recording, [tally as u64 + 1, Doing::Waiting as u64, since, holder]);
        Waiting { tally, lock: lock.address, since, contended, sampled, ahead, holder, traced }
    }

    #[cold]
    fn sample_stack(
        &self,
        recording: &Recording,
        (call, lock): (&Call, &Lock),
        index: usize,
        buffer: *mut [u64],
    ) -> bool {
        let Tally { sampled: [sampled_at, before], contentions, .. } = &recording.tallies[index];
        let ((pc, pointer), waits) = (sites::origin_of(call, lock.hook), contentions.get() + 1);
        let [rbx, rbp, r12, r13, r14, r15] = call.preserved;
        let head = [index as u64, waits - before.get().min(waits - 1), pc, pointer, rbx, rbp, r12, r13, r14, r15];
        sampled_at.set(sys::now());
        before.set(waits);
        // SAFETY: the buffer is this thread's read log, which is in use only while it is inside.
        let room = unsafe { &mut (&mut *buffer)[..STACK_WORDS.min((stack_end(pointer) - pointer) as usize / 8)] };
        let lane = self.lane(recording).filter(|lane| !lane.is_backed_up());
        lane.is_some_and(|lane| lane.send(Event::Stack, &head, sys::read_words(pointer, room)))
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
}
