//! Putting findings in the journal. One that recurs at the same sites is only counted.

use super::ledger::{Claim, Ledger};
use crate::start::{self, Zeroed};
use crate::{modules, sys};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize};
use sle_abi::deadlocks::{FINDING_WORDS, How, LOCK_WORDS, PARTY_WORDS, Priority, TIMES, TIMES_OVER, Topic};
use sle_abi::journal::Kind;
use sle_stm::{SCATTER_FACTOR, scatter};

/// Findings beyond this many different ones are dropped, unless they end the process.
const TABLE_BITS: u32 = 10;

/// One thread's part in a finding.
#[derive(Clone, Copy)]
pub struct Party {
    ledger: &'static Ledger,
    subject: Claim,
    /// How many of the latest locks that it holds are listed.
    listed: usize,
    priority: Priority,
}

impl Party {
    /// A thread and one lock.
    pub fn bare(ledger: &'static Ledger, subject: Claim) -> Self {
        Self { ledger, subject, listed: 0, priority: Priority(0) }
    }

    /// A thread that wants `subject`, with all that it holds.
    pub fn holding(ledger: &'static Ledger, subject: Claim) -> Self {
        Self::bare(ledger, subject).listing(usize::MAX)
    }

    pub fn listing(self, listed: usize) -> Self {
        Self { listed, ..self }
    }

    pub fn ranked(self, priority: Priority) -> Self {
        Self { priority, ..self }
    }

    fn words(self) -> impl Iterator<Item = u64> + Clone {
        let Self { ledger, subject, listed, priority } = self;
        let given_up = move |held: &Claim| subject.how.has(How::CONDITION) && held.lock == subject.lock;
        let held = ledger.claims().filter(move |held| !held.how.has(How::PUT_OFF) && !given_up(held));
        let count = held.clone().count();
        let [first, second] = ledger.name.each_ref().map(|word| word.load(Relaxed));
        let head: [u64; PARTY_WORDS] =
            [ledger.thread().into(), first, second, priority.0, 1 + count.min(listed) as u64];
        let lock = |claim: Claim| -> [u64; LOCK_WORDS] {
            [modules::place_of(claim.lock).0, modules::place_of(claim.site).0, claim.how.0, claim.identity()]
        };
        let claims = core::iter::once(subject).chain(held.skip(count.saturating_sub(listed)).take(count.min(listed)));
        head.into_iter().chain(claims.flat_map(lock))
    }
}

/// One of the different findings.
struct Slot {
    key: AtomicU64,
    /// The address of its record's words, or zero until that is written.
    record: AtomicUsize,
    /// Counts that have not been added to the record yet, by their places in it.
    owed: [AtomicU64; FINDING_WORDS],
}

// SAFETY: it holds atomics only.
static TABLE: Zeroed<[Slot; 1 << TABLE_BITS]> = unsafe { Zeroed::new() };

/// A finding that has been reported.
pub struct Finding(Option<&'static Slot>);

impl Finding {
    /// Says that a self-deadlock has ended, because another thread unlocked the lock.
    pub fn is_over(&self) {
        self.add(TIMES_OVER, 1);
    }

    fn add(&self, counter: usize, amount: u64) {
        let Some(slot) = self.0 else { return };
        slot.owed[counter].fetch_add(amount, SeqCst);
        let record = core::ptr::with_exposed_provenance::<[AtomicU64; FINDING_WORDS]>(slot.record.load(SeqCst));
        // SAFETY: the address is zero or that of a record in the journal, which stays mapped.
        if let Some(record) = unsafe { record.as_ref() } {
            record[counter].fetch_add(slot.owed[counter].swap(0, SeqCst), Relaxed);
        }
    }
}

/// Folds a word into a hash.
pub fn mix(hash: u64, word: u64) -> u64 {
    (hash ^ word).wrapping_mul(SCATTER_FACTOR).rotate_left(29)
}

/// Writes a record that says that it happened once.
pub fn append(topic: Topic, key: u64, parties: impl Iterator<Item = Party> + Clone) {
    let head: [u64; FINDING_WORDS] = [key, 1, 0, topic as u64, sys::process_id().into()];
    if let Some(journal) = start::journal() {
        journal.append(Kind::Finding, head.into_iter().chain(parties.flat_map(Party::words)));
    }
}

/// Reports a finding, or counts it again.
#[cold]
pub fn report(topic: Topic, parties: impl Iterator<Item = Party> + Clone) -> Finding {
    // A cycle is the same whichever member comes first.
    let sites = parties.clone().fold(0, |sum: u64, party| sum.wrapping_add(mix(0, party.subject.site)));
    let key = mix(mix(sites, topic as u64), sys::process_id().into()) | 1;
    let claim = |probe: usize| {
        let slot = &TABLE[(scatter(key, TABLE_BITS) + probe) % TABLE.len()];
        let owner = slot.key.compare_exchange(0, key, AcqRel, Acquire).unwrap_or_else(|owner| owner);
        (owner == 0 || owner == key).then_some((slot, owner == 0))
    };
    let Some((slot, is_new)) = (0..TABLE.len()).find_map(claim) else {
        if topic == Topic::Deadlock {
            append(topic, key, parties);
        }
        return Finding(None);
    };
    let finding = Finding(Some(slot));
    if is_new {
        append(topic, key, parties);
        let is_ours = |words: &&[AtomicU64]| words.len() >= FINDING_WORDS && words[0].load(Relaxed) == key;
        let record = start::journal().and_then(|journal| journal.records(Kind::Finding).find(is_ours));
        slot.record.store(record.map_or(0, |words| words.as_ptr().expose_provenance()), SeqCst);
    }
    finding.add(TIMES, (!is_new).into());
    finding
}
