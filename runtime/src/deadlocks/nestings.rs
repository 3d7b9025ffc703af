//! Recording each new way in which locks are nested. The frontend looks for opposite orders among them.

use super::findings::{self, Party, mix};
use super::ledger::{Claim, Ledger, common_tag};
use crate::layouts::{MUTEX_KIND, MUTEX_ROBUST};
use crate::start::{self, Zeroed};
use crate::sys;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use sle_abi::catalogue::Family;
use sle_abi::deadlocks::{Hold, How, NESTING_ROOM, Topic};
use sle_stm::scatter;

/// A nesting names this many of the latest locks. Older ones are linked to it by their own nestings.
const CONTEXT: usize = 8;
/// The journal has room for fewer nestings than half of this table.
const SEEN_BITS: u32 = 17;

/// The hashes of the nestings that have been recorded.
// SAFETY: it holds atomics only.
static SEEN: Zeroed<[AtomicU64; 1 << SEEN_BITS]> = unsafe { Zeroed::new() };

/// Notes that the thread has just taken `taken`, which is not in its ledger yet.
pub fn note(ledger: &'static Ledger, taken: &mut Claim) {
    let full = start::board().is_none_or(|board| board.journal_used.load(Relaxed) >= NESTING_ROOM);
    if full || context(ledger).next().is_none() || held(ledger).any(|(_, claim)| claim.lock == taken.lock) {
        return;
    }
    // Until they all have tags, these may be new locks at old addresses.
    let tagged = taken.tag != 0 && context(ledger).all(|(_, claim)| claim.tag != 0);
    if !tagged || slot_for(hash(ledger, taken)).is_some() {
        record(ledger, taken);
    }
}

/// The locks that the program believes the thread to hold, latest first.
fn held(ledger: &Ledger) -> impl Iterator<Item = (&Hold, Claim)> {
    let entries = ledger.entries().iter().rev().map(|hold| (hold, Claim::read(hold)));
    entries.filter(|(_, claim)| !claim.is_void() && !claim.how.has(How::PUT_OFF))
}

fn context(ledger: &Ledger) -> impl Iterator<Item = (&Hold, Claim)> {
    held(ledger).take(CONTEXT)
}

fn hash(ledger: &Ledger, taken: &Claim) -> u64 {
    let claims = context(ledger).map(|(_, claim)| claim).chain([*taken]);
    claims.fold(0, |hash, claim| mix(hash, claim.identity() ^ u64::from(claim.how.has(How::SHARED)))) | 1
}

/// The free slot where `hash` belongs, unless it has been seen.
fn slot_for(hash: u64) -> Option<&'static AtomicU64> {
    let probes = (0..SEEN.len()).map(|probe| &SEEN[(scatter(hash, SEEN_BITS) + probe) % SEEN.len()]);
    probes.take_while(|slot| slot.load(Relaxed) != hash).find(|slot| slot.load(Relaxed) == 0)
}

#[cold]
fn record(ledger: &'static Ledger, taken: &mut Claim) {
    for (hold, claim) in context(ledger) {
        if !ledger.really_has(&claim) {
            ledger.disown(claim.lock);
        } else if claim.tag == 0 {
            hold.tag.store(give_tag(&claim), Relaxed);
        }
    }
    if taken.tag == 0 {
        taken.tag = give_tag(taken);
    }
    let hash = hash(ledger, taken);
    // Two threads may both record it, or one may overwrite the other's hash. Either only costs room.
    if let Some(slot) = slot_for(hash) {
        slot.store(hash, Relaxed);
        ledger.learn_name();
        findings::append(Topic::Nesting, 0, core::iter::once(Party::bare(ledger, *taken).listing(CONTEXT)));
    }
}

/// The tag of a lock that this thread holds, made now unless a fellow reader has just made it.
fn give_tag(claim: &Claim) -> u64 {
    let tag = mix(sys::now(), claim.lock) | 1;
    // A gate notes a mutex without looking at its kind.
    let kind = sys::read_words(claim.lock + MUTEX_KIND as u64, &mut [0]).first().map(|&word| word as u32);
    let has_room = kind.is_some_and(|kind| !claim.how.is(Family::Mutex) || kind & MUTEX_ROBUST == 0);
    let Some(address) = claim.tag_address().filter(|address| has_room && address % 8 == 0) else { return common_tag() };
    // SAFETY: the word is part of a lock that is held, and the C library does not use it.
    let word = unsafe { AtomicU64::from_ptr(core::ptr::with_exposed_provenance_mut(address)) };
    word.compare_exchange(0, tag, Relaxed, Relaxed).err().unwrap_or(tag)
}
