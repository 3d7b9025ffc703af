//! How long, and how often, a waiter polls a simulated lock.
#![cfg(not(loom))]

mod support;

use sle_stm::polling::{Poller, Waiter};
use support::in_time;

/// A lock that is free at one look, and what has been spent on it.
#[derive(Default)]
struct Simulated {
    free_at: Option<u32>,
    most_naps: Option<usize>,
    looks: u32,
    ticks_spun: u64,
    naps: Vec<u64>,
}

impl Waiter for Simulated {
    type Taken = u32;

    fn try_take(&mut self) -> Option<u32> {
        self.looks += 1;
        self.free_at.filter(|&look| look == self.looks)
    }

    fn spin(&mut self, ticks: u64) {
        self.ticks_spun += ticks;
    }

    fn nap(&mut self, microseconds: u64) -> bool {
        (self.most_naps != Some(self.naps.len())).then(|| self.naps.push(microseconds)).is_some()
    }
}

fn waited(poller: &mut Poller, mut lock: Simulated) -> (bool, Simulated) {
    (poller.wait(&mut lock).is_some(), lock)
}

#[test]
fn a_short_wait_takes_no_nap() {
    in_time(|| {
        let (taken, lock) = waited(&mut Poller::default(), Simulated { free_at: Some(3), ..Simulated::default() });
        assert!(taken && lock.looks == 3 && lock.naps.is_empty());
    });
}

#[test]
fn a_long_wait_leaves_the_core_and_ends_in_the_queue() {
    in_time(|| {
        let (taken, lock) = waited(&mut Poller::default(), Simulated::default());
        assert!(!taken && (1..=4096).contains(&lock.ticks_spun), "{}", lock.ticks_spun);
        assert!((1000..10_000).contains(&lock.naps.iter().sum::<u64>()) && lock.naps.is_sorted(), "{:?}", lock.naps);
    });
}

#[test]
fn a_wait_that_is_called_off_is_no_failure() {
    in_time(|| {
        let mut poller = Poller::default();
        for _ in 0..10 {
            let (taken, lock) = waited(&mut poller, Simulated { most_naps: Some(2), ..Simulated::default() });
            assert!(!taken && lock.naps.len() == 2);
        }
    });
}

#[test]
fn failures_make_polling_rare_until_it_works_again() {
    in_time(|| {
        let mut poller = Poller::default();
        let polled = (0..1000).filter(|_| waited(&mut poller, Simulated::default()).1.looks > 0).count();
        assert!((10..30).contains(&polled), "{polled}");
        let free = || Simulated { free_at: Some(1), ..Simulated::default() };
        assert!((0..1000).filter(|_| waited(&mut poller, free()).0).count() > 900);
    });
}
