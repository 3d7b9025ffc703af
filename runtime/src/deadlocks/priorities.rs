//! Noticing that a thread waits for one of lower priority. Asking the kernel takes microseconds, so a
//! thread does so at its first few waits, and then at most every few milliseconds.

use super::findings::{self, Party};
use super::ledger::{Claim, Ledger};
use crate::layouts::{MUTEX_KIND, MUTEX_LENDS_PRIORITY};
use crate::locks::Lock;
use crate::sys;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::general as linux;
use sle_abi::catalogue::Family;
use sle_abi::deadlocks::{How, Priority, Topic};

const FIRST_LOOKS: u64 = 16;
const TICKS_BETWEEN_LOOKS: u64 = 1 << 23;

/// How often and when a thread has compared priorities. All zeroes is never.
pub struct Looks {
    count: AtomicU64,
    latest: AtomicU64,
}

impl Looks {
    pub fn reset(&self) {
        self.count.store(0, Relaxed);
    }
}

/// The kernel's `struct sched_attr`, as it first was.
#[derive(Default)]
#[repr(C)]
struct Attributes {
    size: u32,
    policy: u32,
    flags: u64,
    nice: i32,
    priority: u32,
    times: [u64; 3],
}

fn priority_of(thread: u32) -> Option<Priority> {
    let mut attributes = Attributes::default();
    let arguments = [thread as usize, sys::output(&mut attributes), size_of::<Attributes>()];
    // SAFETY: the kernel writes at most the size given.
    unsafe { sys::call(linux::__NR_sched_getattr, arguments) }.ok()?;
    Some(Priority(match attributes.policy {
        linux::SCHED_FIFO | linux::SCHED_RR => Priority::REAL_TIME + u64::from(attributes.priority),
        linux::SCHED_DEADLINE => Priority::DEADLINE,
        linux::SCHED_IDLE => Priority::IDLE,
        _ => Priority::NORMAL.saturating_add_signed((-attributes.nice).into()),
    }))
}

/// Called when the thread is about to wait for `lock`.
#[inline(always)]
pub fn compare(me: &'static Ledger, lock: &Lock, wanted: Claim) {
    let (Looks { count, latest }, now) = (&me.looks, sys::now());
    if count.load(Relaxed) < FIRST_LOOKS || now.wrapping_sub(latest.load(Relaxed)) > TICKS_BETWEEN_LOOKS {
        count.store(count.load(Relaxed) + 1, Relaxed);
        latest.store(now, Relaxed);
        look(me, wanted, lends_priority(lock));
    }
}

/// Whether the lock's holder inherits its waiters' priority, or runs at a ceiling.
fn lends_priority(lock: &Lock) -> bool {
    lock.kind.family == Family::Mutex && lock.field(MUTEX_KIND) & MUTEX_LENDS_PRIORITY != 0
}

#[cold]
fn look(me: &'static Ledger, wanted: Claim, lends_priority: bool) {
    // Whoever reports a cycle cannot ask for this thread's name, which may have been set since.
    me.learn_name();
    let Some(mine) = priority_of(me.thread()).filter(|_| !lends_priority) else { return };
    let in_the_way =
        |held: &Claim| held.lock == wanted.lock && held.how.excludes(wanted.how) && !held.how.has(How::PUT_OFF);
    for holder in Ledger::all() {
        if let Some(held) = holder.claims().find(in_the_way)
            && let Some(theirs) = priority_of(holder.thread()).filter(|&theirs| theirs < mine)
            && holder.really_has(&held)
        {
            let parties = [Party::bare(me, wanted).ranked(mine), Party::bare(holder, held).ranked(theirs)];
            findings::report(Topic::Priority, parties.into_iter());
        }
    }
}
