//! The detector against a model that forgets nothing, and the cases that the model does not reach.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use sle_races::{Access, Block, Detector, Held, Host, Identity, Strand, Trail};
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

struct Spin(AtomicBool);

// SAFETY: only the thread that set the flag holds the lock.
unsafe impl lock_api::RawMutex for Spin {
    const INIT: Self = Self(AtomicBool::new(false));
    type GuardMarker = lock_api::GuardSend;

    fn lock(&self) {
        assert!(self.try_lock(), "one thread has taken a lock twice");
    }

    fn try_lock(&self) -> bool {
        !self.0.swap(true, SeqCst)
    }

    unsafe fn unlock(&self) {
        self.0.store(false, SeqCst);
    }
}

struct Plain;

static RETRACTED: AtomicUsize = AtomicUsize::new(0);

// SAFETY: a free `Spin` is zero, and a large zeroed vector is untouched memory.
unsafe impl Host for Plain {
    type Lock = Spin;

    fn map(bytes: usize, _transient: bool) -> *mut u8 {
        let memory = vec![0u8; bytes + 4096].leak().as_mut_ptr();
        memory.wrapping_add(memory.align_offset(4096))
    }

    fn retract(report: usize) {
        RETRACTED.fetch_add(report, SeqCst);
    }

    fn ring(_bell: usize) {}
}

const DATA: u64 = 0x10_0000;
const LOCKS: u64 = 0x20_0000;
const THREADS: usize = 6;
const BYTES: u64 = 24;

struct Run {
    detector: Detector<Plain>,
    threads: Vec<(Strand, Trail)>,
}

impl Run {
    fn new() -> Self {
        let mut run = Self { detector: Detector::default(), threads: Vec::new() };
        run.restart();
        run
    }

    fn restart(&mut self) {
        self.detector.forget(DATA..2 * LOCKS);
        let mut parent = Strand::default();
        self.threads.drain(..).for_each(|(mut strand, _)| self.detector.dismiss(&mut strand));
        self.detector.acquire_everything(&mut parent);
        for number in 0..THREADS as u64 {
            let mut strand = parent.offspring();
            assert!(self.detector.admit(&mut strand, Identity { number, ..Identity::default() }));
            self.threads.push((strand, Trail::default()));
        }
    }

    /// The sites of the earlier accesses that this one is said to race with.
    fn access(&mut self, thread: usize, site: u64, address: u64, size: u64, writes: bool) -> BTreeSet<u64> {
        let (detector, (strand, trail), mut sites) = (&self.detector, &mut self.threads[thread], BTreeSet::new());
        if detector.begin(strand, false) {
            let access = Access { address, size, writes, context: detector.context(trail, site) };
            detector
                .check(strand, access, |race| _ = sites.insert(detector.describe(race.contexts()[0]).unwrap().site));
        }
        sites
    }

    fn write_races(&mut self, thread: usize, address: u64) -> bool {
        !self.access(thread, 1, address, 8, true).is_empty()
    }
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Access { offset: u64, size: u64, writes: bool },
    Release(usize),
    Acquire(usize),
}

fn steps() -> impl Strategy<Value = Vec<(usize, Step)>> {
    let access = (0..BYTES, prop::sample::select(&[1, 1, 1, 2, 4, 8, 16][..]), prop::bool::weighted(0.3))
        .prop_map(|(offset, size, writes)| Step::Access { offset, size, writes });
    let step = prop_oneof![access, (0..2usize).prop_map(Step::Release), (0..2usize).prop_map(Step::Acquire)];
    prop::collection::vec((0..THREADS, step), 1..200)
}

/// Every report is of a true race. Accesses that would race are left out for a while, so that the cells fill, and
/// then the first race must be reported, if the threads are few enough for every reader to be remembered.
#[test]
fn reports_agree_with_the_model() {
    let run = std::cell::RefCell::new(Run::new());
    let config = Config { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    proptest!(config, |(steps in steps(), quiet_steps in 0..200usize, active in prop::sample::select(&[3, THREADS][..]))| {
        let mut run = run.borrow_mut();
        run.restart();
        // For each thread and lock, the accesses that happened before.
        let (mut known, mut released) = (vec![BTreeSet::new(); THREADS], vec![BTreeSet::new(); 2]);
        let (mut made, mut has_raced) = (Vec::<(u64, u64, u64, bool)>::new(), false);
        for (&(thread, step), site) in steps.iter().zip(1u64..) {
            let (Run { detector, threads }, thread) = (&mut *run, THREADS - 1 - thread % active);
            match step {
                Step::Release(lock) => {
                    detector.release(&mut threads[thread].0, LOCKS + 4 * lock as u64, 4);
                    released[lock].extend(known[thread].iter().copied());
                }
                Step::Acquire(lock) => {
                    detector.acquire(&mut threads[thread].0, LOCKS + 4 * lock as u64, 4);
                    known[thread].extend(released[lock].iter().copied());
                }
                Step::Access { offset, size, writes } => {
                    let races = |&&(other, start, end, wrote): &&(u64, u64, u64, bool)| {
                        (writes || wrote) && start < offset + size && offset < end && !known[thread].contains(&other)
                    };
                    let expected: BTreeSet<u64> = made.iter().filter(races).map(|access| access.0).collect();
                    if expected.is_empty() || site > quiet_steps as u64 {
                        let reported = run.access(thread, site, DATA + offset, size, writes);
                        prop_assert!(reported.is_subset(&expected));
                        prop_assert!(has_raced || active > 3 || reported.is_empty() == expected.is_empty());
                        has_raced |= !expected.is_empty();
                        made.push((site, offset, offset + size, writes));
                        known[thread].insert(site);
                    }
                }
            }
        }
    });
}

#[test]
fn a_slow_thread_is_not_ordered_after_the_next_phase_of_a_fast_one() {
    let mut run = Run::new();
    run.write_races(0, DATA);
    let rounds = [0, 1].map(|thread| run.detector.arrive(&mut run.threads[thread].0, LOCKS));
    run.detector.depart(&mut run.threads[0].0, LOCKS, rounds[0], 2);
    run.write_races(0, DATA + 8);
    run.detector.arrive(&mut run.threads[0].0, LOCKS);
    run.detector.depart(&mut run.threads[1].0, LOCKS, rounds[1], 2);
    assert_eq!([run.write_races(1, DATA), run.write_races(1, DATA + 8)], [false, true]);
}

#[test]
fn a_barrier_orders_a_thread_that_leaves_after_its_memory_is_used_again() {
    let mut run = Run::new();
    run.write_races(0, DATA);
    let rounds = [0, 1].map(|thread| run.detector.arrive(&mut run.threads[thread].0, LOCKS));
    run.detector.depart(&mut run.threads[0].0, LOCKS, rounds[0], 2);
    run.detector.forget(LOCKS..LOCKS + 32);
    run.detector.arrive(&mut run.threads[2].0, LOCKS);
    run.detector.depart(&mut run.threads[1].0, LOCKS, rounds[1], 2);
    assert!(!run.write_races(1, DATA));
}

#[test]
fn a_new_block_has_no_past_and_its_neighbour_keeps_its_own() {
    let mut run = Run::new();
    run.access(0, 1, DATA, 10_000, true);
    run.detector.mark(&run.threads[0].0, DATA + 8, 8, false);
    let block = Block { extent: DATA..DATA + 9000, origin: Default::default(), is_freed: false };
    run.detector.allocated(block.extent.clone(), block.origin);
    assert!(run.access(1, 2, DATA, 9000, true).is_empty() && run.write_races(1, DATA + 9000));
    assert!(!run.detector.is_marked(DATA + 8));
    assert_eq!([8999, 9000].map(|offset| run.detector.block_around(DATA + offset)), [Some(block), None]);
}

#[test]
fn a_late_mark_orders_earlier_stores_and_takes_back_their_report() {
    let mut run = Run::new();
    run.write_races(0, DATA);
    run.write_races(0, LOCKS);
    run.detector.doubt(LOCKS, 7);
    run.detector.mark(&run.threads[1].0, LOCKS, 8, false);
    run.detector.acquire(&mut run.threads[1].0, LOCKS, 8);
    assert!(!run.write_races(1, DATA) && RETRACTED.load(SeqCst) == 7);
    // The batch that the first thread had in hand is dropped, and its next one is not.
    assert_eq!([run.write_races(0, DATA), run.write_races(0, DATA)], [false, true]);
}

#[test]
fn a_thread_outlives_its_epochs() {
    let mut run = Run::new();
    run.write_races(0, DATA);
    for _ in 0..1 << 26 {
        run.detector.release(&mut run.threads[0].0, LOCKS, 0);
        run.detector.begin(&mut run.threads[0].0, false);
    }
    assert!(!run.write_races(0, DATA));
    run.detector.release(&mut run.threads[0].0, LOCKS, 4);
    run.write_races(0, DATA + 8);
    run.detector.acquire(&mut run.threads[1].0, LOCKS, 4);
    assert_eq!([run.write_races(1, DATA), run.write_races(1, DATA + 8)], [false, true]);
}

#[test]
fn threads_beyond_the_slots_go_unwatched_until_one_ends() {
    let mut run = Run::new();
    let admits = |detector: &Detector<Plain>| detector.admit(&mut Strand::default(), Identity::default());
    assert_eq!((0..2000).filter(|_| admits(&run.detector)).count(), 1024 - THREADS);
    run.detector.dismiss(&mut run.threads[0].0);
    assert!(admits(&run.detector));
}

#[test]
fn recursion_adds_nothing_to_a_context() {
    let (detector, mut trail) = (Detector::<Plain>::default(), Trail::default());
    let held = Held { lock: LOCKS, taken_at: 5, shared: true };
    trail.take(held);
    [10, 20, 30, 20, 30, 20].iter().zip((0..100).rev()).for_each(|(&call, pointer)| trail.call(pointer, call));
    let deep = detector.context(&mut trail, 1);
    trail.unwind(97);
    assert_eq!(detector.context(&mut trail, 1), deep);
    let context = detector.describe(deep).unwrap();
    assert_eq!((context.stack, context.locks), (vec![20, 10], vec![held]));
}
