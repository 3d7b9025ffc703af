//! `Transaction` against a plain byte array, and at its limits.
#![cfg(not(loom))]

mod barriers;
mod heap_tags;
mod memory;
mod model;
#[path = "../support/mod.rs"]
mod support;

use std::ops::Range;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use sle_stm::abort::Abort;
use sle_stm::heap_tags::Finding;
use sle_stm::memory::{PAGE, overlap, span};
use sle_stm::reads::{self, Mismatch};
use sle_stm::writes;

use barriers::{READ_LOG_BYTES, Thread};
use memory::{Array, BASE, BYTES};
use model::{Place, STACK_TOP, Section, Step, Way};
use support::in_time;

const LOGGED: &[Way] = &[Way::Word, Way::Bytes, Way::Inline];
const WITH_COPIES: &[Way] = &[Way::Word, Way::Bytes, Way::Inline, Way::Inline, Way::Dense];

/// Few enough bytes that accesses often overlap: two spots that share their place in the write
/// filter, a page boundary, and one at which the filter wraps.
fn shared_address() -> impl Strategy<Value = usize> {
    let spots = [BASE + 128, BASE + 128 + (1 << 16), BASE + PAGE - 48, BASE + 2 * PAGE - 48];
    (select(spots.to_vec()), 0..80usize).prop_map(|(spot, offset)| spot + offset)
}

fn place(private: bool) -> BoxedStrategy<Place> {
    let shared = shared_address().prop_map(Place::Shared);
    if !private {
        return shared.boxed();
    }
    prop_oneof![
        2 => shared,
        2 => (select(vec![0, 900, 1200, 2000, 4500]), 0..200usize).prop_map(|(spot, offset)| Place::Stack(spot + offset)),
        2 => (0..16usize, 0..64usize).prop_map(|(number, offset)| Place::Block(number, offset)),
    ]
    .boxed()
}

fn step(ways: &'static [Way], private: bool) -> impl Strategy<Value = Step> {
    let access = (select(ways), place(private), 0..420usize, vec(any::<u8>(), 100), any::<bool>());
    let access = access.prop_map(|(way, place, choice, data, stores)| {
        let size = match way {
            Way::Word => 1 << (choice % 4),
            Way::Bytes => choice % 100,
            Way::Inline | Way::Dense => 1 << (choice % 7),
        };
        if stores { Step::Store(way, place, data[..size].to_vec()) } else { Step::Load(way, place, size) }
    });
    let other = if private {
        prop_oneof![Just(Step::Allocate), (0..1500usize).prop_map(Step::GrowStack)].boxed()
    } else {
        Just(Step::MarkSite).boxed()
    };
    let add = (place(private), 0..4usize, vec(any::<u8>(), 8))
        .prop_map(|(place, log, amount)| Step::Add(place, amount[..1 << log].to_vec()));
    prop_oneof![6 => access, 2 => add, 1 => other]
}

fn check<S: Strategy>(cases: u32, strategy: S, property: impl Fn(S::Value)) {
    let config = Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&strategy, |value| {
        property(value);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

/// Runs a few sections on one transaction. Each is validated, and then committed or abandoned.
fn check_sections(cases: u32, ways: &'static [Way], private: bool, length: Range<usize>) {
    in_time(move || {
        let section = (vec(step(ways, private), length), vec(shared_address(), 0..12), prop::bool::weighted(0.8));
        check(cases, (any::<bool>(), vec(section, 1..4)), |(private_heap, sections)| {
            let (mut thread, memory) = (Thread::new(), Array::new(private_heap));
            if sections.len() == 2 {
                memory.tags.note(span(BASE + 64, 3 * PAGE), 1);
                memory.tags.learn(BASE, Finding::Dense);
            }
            for (steps, changes, commits) in sections {
                let Some(mut section) = Section::run(&mut thread, &memory, &steps) else { continue };
                section.check_validation(&changes);
                if commits {
                    section.check_publication();
                }
            }
        });
    });
}

#[test]
fn short_logs_behave_as_memory() {
    check_sections(1000, LOGGED, false, 0..12);
}

#[test]
fn indexed_logs_behave_as_memory() {
    check_sections(150, LOGGED, false, 40..200);
}

#[test]
fn the_stack_and_fresh_blocks_behave_as_memory() {
    check_sections(500, LOGGED, true, 0..100);
}

#[test]
fn page_copies_behave_as_memory() {
    check_sections(600, WITH_COPIES, false, 0..40);
}

#[test]
fn page_copies_and_private_memory_behave_as_memory_together() {
    check_sections(500, WITH_COPIES, true, 0..60);
}

fn begun() -> (Thread, Array) {
    let mut thread = Thread::new();
    thread.transaction.begin(STACK_TOP);
    (thread, Array::new(false))
}

#[test]
fn a_load_is_refused_just_when_it_touches_the_lock() {
    in_time(|| {
        let ((mut thread, memory), lock) = (begun(), span(BASE + 256, 40));
        for (address, size) in (BASE + 180..BASE + 300).flat_map(|address| (0..7).map(move |log| (address, 1 << log))) {
            thread.transaction.begin(STACK_TOP);
            thread.load(false, address, size, &memory);
            let outcome = thread.transaction.replay(0..thread.transaction.reads.position(), &lock, &memory);
            assert_eq!(outcome.err(), overlap(&span(address, size), &lock).then_some(Mismatch::ReadLock));
        }
    });
}

#[test]
fn replay_names_the_first_read_that_changed() {
    in_time(|| {
        let (mut thread, memory) = begun();
        for (site, size) in [(1, 64), (2, 2), (3, 8)] {
            thread.mark_site(site);
            thread.load(false, BASE + 256 * site, size, &memory);
        }
        [BASE + 513, BASE + 768].into_iter().for_each(|byte| memory.flip(byte));
        let transaction = &thread.transaction;
        let read = transaction.reads.iter().nth(1).unwrap();
        assert_eq!((read.site, read.bytes), (2, span(BASE + 512, 2)));
        let outcome = transaction.replay(0..transaction.reads.position(), &(64..104), &memory);
        assert_eq!(outcome, Err(Mismatch::Changed(read.position)));
    });
}

#[test]
fn a_full_read_log_is_reported_and_can_be_reused() {
    in_time(|| {
        let (mut thread, memory) = begun();
        for _ in 0..2 {
            thread.transaction.begin(STACK_TOP);
            (0..READ_LOG_BYTES / reads::entry_size(8))
                .for_each(|_| _ = thread.transaction.load(BASE, 8, &memory).unwrap());
            assert_eq!(thread.transaction.load(BASE, 8, &memory), Err(Abort::LogFull));
        }
    });
}

/// Every store covers two words of its own, which fills the index as far as it can be filled.
#[test]
fn a_full_write_log_is_reported_and_forgets_nothing() {
    in_time(|| {
        let (mut thread, memory) = begun();
        let transaction = &mut thread.transaction;
        for round in 1..6 {
            transaction.begin(STACK_TOP);
            let addresses = (0..writes::CAPACITY / writes::ENTRY).map(|n| (round << 32) + 16 * n + 4);
            addresses.clone().for_each(|at| transaction.store(at, &at.to_le_bytes(), &memory).unwrap());
            assert_eq!(transaction.store(BASE, &[1], &memory), Err(Abort::LogFull));
            addresses.for_each(|at| assert_eq!(transaction.load(at, 8, &memory), Ok(at as u64)));
        }
    });
}

#[test]
fn an_addition_depends_on_memory_only_once_it_is_read() {
    in_time(|| {
        for reads in [false, true] {
            let (mut thread, memory) = begun();
            let at = BASE + 256;
            assert!(thread.add(at, &[3], &memory) && thread.add(at, &[4], &memory));
            reads.then(|| thread.load(false, at, 1, &memory));
            memory.flip(at);
            let (changed, transaction) = (memory.get(at, 1)[0], &mut thread.transaction);
            assert_eq!(transaction.replay(0..transaction.reads.position(), &(64..104), &memory).is_err(), reads);
            transaction.publish(&memory).unwrap();
            assert!(reads || memory.get(at, 1) == [changed.wrapping_add(7)]);
        }
    });
}

#[test]
fn nothing_is_published_if_any_store_would_fault() {
    in_time(|| {
        let (mut thread, memory) = begun();
        thread.transaction.store(BASE, &[1], &memory).unwrap();
        thread.transaction.store(BASE + BYTES - 4, &[2; 8], &memory).unwrap();
        assert_eq!(thread.transaction.publish(&memory), Err(Abort::Fault));
        assert!(memory.stores.take().is_empty());
    });
}

#[test]
fn stores_to_frames_that_were_left_are_not_published() {
    in_time(|| {
        let (mut thread, memory) = begun();
        [8, 64].into_iter().for_each(|above| thread.transaction.store(STACK_TOP + above, &[1], &memory).unwrap());
        thread.transaction.drop_dead_frames(STACK_TOP + 64);
        thread.transaction.publish(&memory).unwrap();
        assert_eq!(memory.stores.take(), [(STACK_TOP + 64, vec![1])]);
    });
}

#[test]
fn a_wide_store_at_the_end_of_the_log_is_published() {
    in_time(|| {
        let (mut thread, memory) = begun();
        (0..writes::CAPACITY / writes::ENTRY - 2).for_each(|_| thread.store(false, BASE, &[1], &memory));
        thread.store(false, BASE + 256, &[2; 32], &memory);
        thread.transaction.publish(&memory).unwrap();
        assert_eq!(memory.get(BASE + 256, 32), [2; 32]);
    });
}
