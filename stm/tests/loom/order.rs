//! `CommitOrder`. Under loom it keeps two summaries of three hashes each.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sle_stm::order::Order;

use crate::check;
use crate::machine::{Machine, Section};

const X: usize = 0;
const Y: usize = 1;
const Z: usize = 2;
const W: usize = 3;
const LOCK: usize = 0;
const OTHER_LOCK: usize = 1;

fn write(machine: &Machine, lock: usize, writes: &[(usize, u64)]) -> bool {
    let mut section = machine.section(lock);
    section.writes.extend(writes);
    section.commit()
}

fn increment(machine: &Machine, long: bool, order: Order, queue: u64) -> bool {
    let mut section = machine.section(LOCK);
    let value = section.read(X);
    section.writes.push((X, value + 1));
    section.long = long;
    section.commit_in(order, queue)
}

/// A doomed reader of two words that the lock keeps equal. Each of its reads holds at some time
/// while both go from 0 to 1, so a replay alone can pass it.
fn torn_reader(machine: &Machine, long: bool) -> Section<'_> {
    let mut section = machine.section(LOCK);
    section.reads = vec![(X, 0), (Y, 1)];
    section.long = long;
    section
}

#[test]
fn a_reader_sees_all_of_a_writer_or_none() {
    static COMMITTED: [AtomicBool; 2] = [const { AtomicBool::new(false) }; 2];
    check(4, || {
        let machine = Machine::new();
        let writer = machine.spawn(|machine| write(machine, LOCK, &[(X, 1), (Y, 1)]));
        let mut reader = machine.section(LOCK);
        let (x, y) = (reader.read(X), reader.read(Y));
        if reader.commit() {
            assert_eq!(x, y);
            COMMITTED[x as usize].store(true, Relaxed);
        }
        assert!(writer.join().unwrap());
    });
    assert!(COMMITTED.iter().all(|seen| seen.load(Relaxed)), "readers commit both before and after");
}

#[test]
fn a_writer_cannot_make_a_torn_read_pass() {
    // The second writer has more stores than a summary holds, and those that matter come last.
    let writers: [&[_]; 2] = [&[(X, 1), (Y, 1)], &[(Z, 1), (W, 1), (Z, 2), (X, 1), (Y, 1)]];
    for (writes, long) in writers.into_iter().flat_map(|writes| [(writes, false), (writes, true)]) {
        check(4, move || {
            let machine = Machine::new();
            let writer = machine.spawn(move |machine| write(machine, LOCK, writes));
            assert!(!torn_reader(&machine, long).commit());
            writer.join().unwrap();
        });
    }
}

#[test]
fn a_real_holder_cannot_make_a_torn_read_pass() {
    for stamped in [true, false] {
        check(4, move || {
            let machine = Machine::new();
            let holder = machine.spawn(move |machine| {
                machine.hold(LOCK, stamped, || [X, Y].iter().for_each(|&word| machine.store(word, 1)))
            });
            let mut reader = torn_reader(&machine, false);
            reader.stamped = stamped;
            assert!(!reader.commit());
            holder.join().unwrap();
        });
    }
}

#[test]
fn a_running_section_is_not_found_consistent_when_torn() {
    check(4, || {
        let machine = Machine::new();
        let writer = machine.spawn(|machine| write(machine, LOCK, &[(X, 1), (Y, 1)]));
        assert!(machine.order.check_consistent(&mut torn_reader(&machine, true)).is_err());
        writer.join().unwrap();
    });
}

#[test]
fn writers_lose_no_update() {
    for (long, order, queue) in
        [(false, Order::Sla, 4), (true, Order::Sla, 4), (true, Order::Strict, 4), (true, Order::Sla, 1)]
    {
        check(3, move || {
            let machine = Machine::new();
            let other = machine.spawn(move |machine| increment(machine, long, order, queue));
            let commits = u64::from(increment(&machine, long, order, queue)) + u64::from(other.join().unwrap());
            assert!(commits > 0, "each aborted the other");
            assert_eq!(machine.load(X), commits);
        });
    }
}

/// The other lock's writer makes this one wait for its turn, and so replay before it has the lock.
#[test]
fn a_writer_that_replayed_early_notices_a_real_holder() {
    check(2, || {
        let machine = Machine::new();
        let ahead = machine.spawn(|machine| write(machine, OTHER_LOCK, &[(Z, 1)]));
        let holder = machine.spawn(|machine| machine.hold(LOCK, true, || machine.store(X, machine.load(X) + 1)));
        let updates = u64::from(increment(&machine, true, Order::Sla, 4)) + u64::from(holder.join().unwrap());
        ahead.join().unwrap();
        assert_eq!(machine.load(X), updates);
    });
}

#[test]
fn write_backs_under_different_locks_never_interleave() {
    check(4, || {
        let machine = Machine::new();
        let other = machine.spawn(|machine| write(machine, OTHER_LOCK, &[(X, 1), (Y, 1)]));
        assert!(write(&machine, LOCK, &[(Y, 2), (X, 2)]) && other.join().unwrap());
        assert_eq!(machine.load(X), machine.load(Y));
    });
}

#[test]
fn an_empty_section_waits_out_a_writer_that_read_a_pointer() {
    const UNLINKED: usize = X;
    const NODE: usize = Y;
    check(4, || {
        let machine = Machine::new();
        let writer = machine.spawn(|machine| {
            let mut section = machine.section(LOCK);
            if section.read(UNLINKED) == 0 {
                section.writes.push((NODE, 1));
                section.commit();
            }
        });
        machine.store(UNLINKED, 1);
        let node_when_private = machine.section(LOCK).commit().then(|| machine.load(NODE));
        writer.join().unwrap();
        assert!(node_when_private.is_none_or(|value| value == machine.load(NODE)), "a late store hit a private node");
    });
}

#[test]
fn a_long_reader_passes_an_unrelated_writer_without_replaying_again() {
    check(4, || {
        let machine = Machine::new();
        let writer = machine.spawn(|machine| write(machine, OTHER_LOCK, &[(Z, 1)]));
        let mut reader = machine.section(LOCK);
        reader.long = true;
        reader.read(X);
        assert!(reader.commit());
        assert_eq!(reader.replays, 1);
        writer.join().unwrap();
    });
}

#[test]
fn a_summary_that_was_overwritten_is_not_trusted() {
    check(3, || {
        let machine = Machine::new();
        let writer = machine.spawn(|machine| {
            write(machine, LOCK, &[(X, 1), (Y, 1)]);
            write(machine, OTHER_LOCK, &[(Z, 1)]);
            write(machine, OTHER_LOCK, &[(Z, 2)]);
        });
        assert!(!torn_reader(&machine, true).commit());
        writer.join().unwrap();
    });
}
