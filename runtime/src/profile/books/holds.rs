//! The locks that a thread holds, and the condition waits during which it gives one up.

use super::{BRIEF, Books, seat};
use crate::entry::Call;
use crate::lock_kinds::Kind;
use crate::locks::Lock;
use crate::profile::express::Pass;
use crate::profile::phases;
use crate::{modules, sys, wrappers};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::compiler_fence;
use sle_abi::catalogue::{Family, Patience};
use sle_abi::recording::{Doing, LONG, Recording, Tally, flag};

/// With more locks held than this, the oldest hold goes untimed.
pub const MOST_HELD: usize = 256;
/// A section gets passes once this many holds in a row have been shorter than [`LONG`], for as long as
/// its holds are [`BRIEF`].
const CALM: u64 = 1024;
/// A pass is good for between one and two times this many executions.
const CREDIT: u64 = 32;

#[derive(Clone, Copy)]
pub struct Held {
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

impl Books {
    /// Hears that the call has the lock, and says whether its section should be traced.
    #[inline(always)]
    pub fn hold(&mut self, recording: &Recording, (call, lock): (&Call, &Lock), index: usize) -> bool {
        let tally = &recording.tallies[index];
        tally.timed.add(1);
        if tally.timed.get() == 1 && !lock.is_plain() {
            tally.flags.set(tally.flags.get() | flag::UNSUITABLE);
        }
        let (wanted, now) = (phases::wants_trace(recording, tally), self.recorder(recording).last.get());
        if tally.calm.get() > CALM && phases::is_resting(recording, now) {
            self.grant_pass(recording, (call, lock), tally, now);
        }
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

    /// The length of the pass varies, so that the timed executions do not fall in step with the program.
    #[inline(always)]
    fn grant_pass(&mut self, recording: &Recording, (call, lock): (&Call, &Lock), tally: &Tally, now: u64) {
        let fits = matches!(lock.kind.family, Family::Mutex | Family::RwLock | Family::Spin)
            && lock.kind.patience == Patience::Endless
            && lock.try_function() != 0
            && tally.flags.get() & flag::UNSUITABLE == 0
            && wrappers::site_of(call) == call.return_address;
        if fits {
            let pass = &mut self.passes[sle_stm::scatter(call.return_address, 4)];
            pass.thread = 0;
            compiler_fence(SeqCst);
            *pass = Pass {
                thread: 0,
                return_address: call.return_address,
                hook: lock.hook,
                lock: tally.lock.get(),
                credit: (CREDIT + sle_stm::scatter(now, CREDIT.ilog2()) as u64) as i64,
                try_function: lock.try_function(),
                tally: sys::input(tally),
                seats: sys::input(&recording.seats),
            };
            compiler_fence(SeqCst);
            pass.thread = self.thread;
            pass.present();
        }
    }

    #[inline(always)]
    fn push(&mut self, recording: &Recording, lock: u64, tally: usize) -> usize {
        if self.count == MOST_HELD {
            self.remove(0);
        }
        let at = self.count % MOST_HELD;
        Self::take_seat(recording, lock, tally);
        self.held[at] = Held { lock, tally, since: sys::now(), traced: 0, depth: 0, sleeping: false };
        self.set_count(at + 1);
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
        self.set_count(self.count - 1);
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
        let (calm, length) = (&recording.tallies[tally].calm, now.saturating_sub(since).saturating_sub(traced));
        calm.set(if sleeping || length >= LONG {
            0
        } else if length < BRIEF {
            calm.get() + 1
        } else {
            calm.get().min(CALM)
        });
        (self.held[at].since, self.held[at].traced) = (now, 0);
    }

    /// Hears of a condition wait. A mutex that was taken before the profile counts for the wait's own site.
    pub fn sleep(&mut self, recording: &Recording, call: &Call) {
        let mutex = call.arguments[1];
        let seen = self.position(mutex).inspect(|&at| self.end_spell(recording, at));
        let unseen = |books: &mut Self| {
            let holder = seat(recording, mutex).0.holder.get();
            let took_it = |pass: &&mut Pass| pass.thread != 0 && modules::place_of(pass.return_address).0 == holder;
            let site = books.passes.iter_mut().find(took_it).map_or(wrappers::site_of(call), |pass| {
                pass.credit = 0;
                pass.return_address
            });
            let tally = books.index.find(recording, site, mutex, &Kind::MUTEX)?;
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
}
