//! Waiting for a real lock without joining its queue.
//!
//! A waiter in the queue costs the holder a system call at every release, and mostly wakes to find
//! the lock taken again. One that *polls* costs the holder nothing but a cache miss at each look. It
//! spins for no longer than going to sleep would take, and then naps between looks, so it leaves its
//! core to others. Polling is bounded, ends in the queue, and is skipped more and more often while
//! it fails.

/// The time between a spin's looks starts at the first, and the spin ends at the second, which is
/// under two microseconds. Both are in ticks.
const SPIN: [u64; 2] = [128, 4096];
/// Each nap is this many microseconds longer than the last, so a wait overshoots by a small share.
const NAP_STEP: u64 = 10;
/// A waiter joins the queue after this many naps, which take about seven milliseconds.
const NAPS: u64 = 32;
/// The most waits in a row that go straight to the queue.
const MOST_SKIPS: u32 = 63;

/// What polling needs from its thread.
pub trait Waiter {
    /// What taking the lock yields.
    type Taken;
    /// Takes the lock if it is free.
    fn try_take(&mut self) -> Option<Self::Taken>;
    /// Keeps the core for at least this many ticks.
    fn spin(&mut self, ticks: u64);
    /// Sleeps for about this long, or returns false if polling is no longer wanted.
    fn nap(&mut self, microseconds: u64) -> bool;
}

#[inline]
fn spin<W: Waiter>(waiter: &mut W) -> Option<W::Taken> {
    let gaps = core::iter::successors(Some(SPIN[0]), |gap| Some(2 * gap));
    gaps.take_while(|&gap| gap < SPIN[1]).find_map(|gap| {
        waiter.spin(gap);
        waiter.try_take()
    })
}

/// How one thread's recent waits went. All zeroes is a valid initial value.
#[derive(Default)]
pub struct Poller {
    /// How many more waits go straight to the queue, and how many will after the next failure.
    skips: u32,
    penalty: u32,
}

impl Poller {
    /// Polls a lock that was just found taken. Without a result, the thread should queue for it.
    #[inline]
    pub fn wait<W: Waiter>(&mut self, waiter: &mut W) -> Option<W::Taken> {
        if self.skips > 0 {
            self.skips -= 1;
            return None;
        }
        let (mut taken, mut naps) = (spin(waiter), 0);
        while taken.is_none() && naps < NAPS {
            naps += 1;
            waiter.nap(naps * NAP_STEP).then_some(())?;
            taken = waiter.try_take();
        }
        if taken.is_some() {
            self.penalty /= 2;
        } else {
            self.skips = self.penalty;
            self.penalty = (2 * self.penalty + 1).min(MOST_SKIPS);
        }
        taken
    }
}
