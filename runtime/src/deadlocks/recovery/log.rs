//! The write log as savepoints need it: telling the program's stores from ours, and making room in it.

use super::Section;
use super::nest::Event;
use crate::thread::Thread;
use core::ops::Range;
use sle_stm::abort::Abort;
use sle_stm::memory::{overlap, span};
use sle_stm::transaction::Transaction;
use sle_stm::writes::{CAPACITY, ENTRY};

impl Section<'_> {
    /// Whether the program has buffered a store to any of `bytes`.
    pub(super) fn has_stored_to(&self, bytes: &Range<usize>) -> bool {
        let Thread { transaction, recovery, .. } = &*self.thread;
        let is_veil = |mark: usize| recovery.nest.events().iter().any(|event| event.veil.contains(&mark));
        transaction.writes.may_hold(bytes)
            && transaction
                .writes
                .marked()
                .any(|(mark, at, data)| overlap(&span(at, data.len()), bytes) && !is_veil(mark))
    }

    /// Once the log is half full, drops each store that the very next one overwrites, as in a loop that
    /// counts in memory. Nobody could rely on seeing it. Nothing is done unless that frees most of the log.
    pub(super) fn compact_log(&mut self) -> Result<(), Abort> {
        let (copy, start) = self.thread.logs();
        let Thread { transaction, recovery, .. } = self.thread;
        let end = transaction.writes.mark();
        if end - start.addr() < CAPACITY / 2 || end.abs_diff(recovery.crowded_at) < CAPACITY / 8 {
            return Ok(());
        }
        // SAFETY: the read log is not in use between two stays in the cache.
        let copy = unsafe { &mut *copy }.as_chunks_mut::<4>().0;
        let Some(kept) = gather(transaction, recovery.nest.events(), &mut copy[..CAPACITY / 4 / ENTRY]) else {
            recovery.crowded_at = end;
            return Ok(());
        };
        let moved = |old: usize| start.addr() + ENTRY * kept.partition_point(|&[mark, ..]| mark < old as u64);
        recovery
            .nest
            .events_mut()
            .iter_mut()
            .for_each(|event| event.veil = moved(event.veil.start)..moved(event.veil.end));
        transaction.writes.clear();
        let push = |&[_, at, size, value]: &[u64; 4]| {
            transaction.writes.push(at as usize, &value.to_le_bytes()[..size as usize])
        };
        kept.iter().try_for_each(push)
    }
}

/// The stores that have to stay, in words at most, if they fit in `room`: (mark, address, size, value).
fn gather<'a>(transaction: &Transaction, events: &[Event], room: &'a mut [[u64; 4]]) -> Option<&'a [[u64; 4]]> {
    let (savepoint, mut count) = (events.last()?.veil.end as u64, 0usize);
    for (mark, address, data) in transaction.writes.marked() {
        for (address, piece) in (address as u64..).step_by(8).zip(data.chunks(8)) {
            let size = piece.len() as u64;
            let overwrites = |&[mark, at, length, _]: &[u64; 4]| mark >= savepoint && (at, length) == (address, size);
            count -= usize::from(room[..count].last().is_some_and(overwrites));
            let value = piece.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
            *room.get_mut(count)? = [mark as u64, address, size, value];
            count += 1;
        }
    }
    Some(&room[..count])
}
