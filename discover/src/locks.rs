//! Recognising locks by behaviour.
//!
//! A thread whose atomic instruction changes a word has a *claim* on it. The claim is *given back* if the
//! same thread restores the old value, or stores to the word plainly. An instruction that always starts
//! from one value lets only one thread in at a time; it is a lock's if the others are seen to wait.
//!
//! A ticket lock's word never comes back. There a thread adds to one word, polls another nearby, and later
//! writes that one.

use crate::Access;
use alloc::vec::Vec;
use hashbrown::{HashMap, HashSet};
use sle_abi::discover::{Form, Give, Ledger, Take};

/// A thread's oldest claim is dropped beyond this many.
const MOST_CLAIMS: usize = 16;
/// How far from its tickets a lock's turn may be.
const TURN_REACH: u64 = 256;
/// This many reads of one word in a row are a wait.
const POLLS: u32 = 3;
/// An instruction is taken for a lock's until it has left twice this many words unreturned.
const BENEFIT_OF_DOUBT: u64 = 8;
const TAKERS: usize = 1 << 10;

/// An atomic instruction that has run.
#[derive(Clone, Copy, Debug)]
pub struct Atomic {
    /// The instruction's address.
    pub pc: u64,
    /// What it does.
    pub form: Form,
    /// The word's address.
    pub word: u64,
    /// The word's size.
    pub size: u32,
    /// The word's value before.
    pub old: u64,
    /// And after.
    pub new: u64,
}

/// A change in the locks that a thread seems to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// It has taken the word, with the instruction at this address.
    Took(u64, u64),
    /// It has given the word back.
    Gave(u64),
    /// It did not hold the word after all.
    Dropped(u64),
    /// An instruction has turned out to be a lock's, so threads have held locks that they did not seem to.
    Recognised,
}

struct Claim {
    taken: Atomic,
    record: &'static Take,
    /// Whether the thread counts as holding a lock.
    holds: bool,
    /// Whether it was turned away first, and whether it has touched other memory since.
    waited: bool,
    is_busy: bool,
    /// The address that it has been reading ever since, and how often.
    polling: (u64, u32),
}

impl Claim {
    /// The word whose writing gives it back.
    fn released_by(&self) -> u64 {
        self.taken.word.wrapping_add(self.record.turn.get())
    }

    fn is_ticket(&self) -> bool {
        self.record.turn_size.get() != 0
    }
}

/// One thread's part.
pub struct Thread {
    number: u32,
    claims: Vec<Claim>,
    /// The word that has turned it away, if it has written nothing since.
    refused_by: u64,
    /// Whether it has read that word since.
    has_polled: bool,
    /// What it has just given back although somebody had marked it.
    owes_wake: Option<(u64, &'static Give)>,
}

impl Thread {
    /// The part of the thread with this number, which no other has.
    pub fn new(number: u32) -> Self {
        Self { number, claims: Vec::new(), refused_by: 0, has_polled: false, owes_wake: None }
    }

    /// Whether [`Recogniser::access`] needs to hear of its accesses.
    #[inline]
    pub fn is_involved(&self) -> bool {
        !self.claims.is_empty() || self.refused_by != 0
    }

    /// Whether writing to `word` would give a claim back.
    pub fn claims(&self, word: u64) -> bool {
        self.claims.iter().any(|claim| claim.released_by() == word)
    }

    /// The thread is making a system call, which may wake the waiters on a word.
    pub fn system_call(&mut self, wakes: Option<u64>) {
        self.owes_wake.take().filter(|&(word, _)| wakes == Some(word)).inspect(|(_, give)| give.woken.add(1));
    }

    fn drop_claim(&mut self, index: usize, tell: &mut impl FnMut(Change)) {
        let claim = self.claims.remove(index);
        claim.holds.then(|| tell(Change::Dropped(claim.taken.word)));
    }
}

/// What all the threads of a process share.
pub struct Recogniser<L> {
    ledger: L,
    takes: HashMap<u64, &'static Take>,
    gives: HashMap<(u64, u64), &'static Give>,
    /// The instructions that were found to be locks' only after their sections had run.
    recognised: HashSet<u64>,
    /// For some words, the thread that last gave each back, and where it had taken it.
    takers: Vec<Option<(u64, u32, &'static Take)>>,
}

impl<L: Ledger> Recogniser<L> {
    /// One that has seen nothing.
    pub fn new(ledger: L) -> Self {
        Self {
            ledger,
            takes: HashMap::new(),
            gives: HashMap::new(),
            recognised: HashSet::new(),
            takers: alloc::vec![None; TAKERS],
        }
    }

    /// The thread has run an atomic instruction.
    pub fn atomic(&mut self, thread: &mut Thread, atomic: Atomic, mut tell: impl FnMut(Change)) {
        let is_given = |claim: &Claim| {
            claim.released_by() == atomic.word
                && if claim.is_ticket() { atomic.pc != claim.taken.pc } else { atomic.new == claim.taken.old }
        };
        if atomic.old == atomic.new {
            thread.refused_by = atomic.word;
        } else if let Some(index) = thread.claims.iter().rposition(is_given) {
            self.give(thread, index, (atomic.pc, atomic.form), Some(atomic.old), &mut tell);
        } else {
            self.claim(thread, atomic, &mut tell);
        }
    }

    fn claim(&mut self, thread: &mut Thread, atomic: Atomic, tell: &mut impl FnMut(Change)) {
        let record = *self.takes.entry(atomic.pc).or_insert_with(|| {
            let record: &Take = self.ledger.keep();
            record.site.set(self.ledger.place(atomic.pc).0);
            record.form.set(atomic.form as u64);
            record.size.set(atomic.size.into());
            record
        });
        // A ticket lock that is inlined in many places may be waited for in few.
        if let Some((_, _, kin)) = self.takers[taker_of(atomic.word)].filter(|&(word, ..)| word == atomic.word)
            && atomic.form == Form::FetchAdd
            && record.pairs.get() == 0
            && kin.turn_size.get() != 0
        {
            record.turn.set(kin.turn.get());
            record.turn_size.set(kin.turn_size.get());
            record.waits.set(1);
        }
        // A waiter may have marked the word, or have counted itself in, before it came to take it.
        let earlier = thread.claims.iter().rposition(|claim| claim.taken.word == atomic.word);
        let waited = thread.refused_by == atomic.word && (thread.has_polled || !atomic.form.is_sum());
        earlier.or((thread.claims.len() == MOST_CLAIMS).then_some(0)).inspect(|&index| thread.drop_claim(index, tell));
        let (is_known, is_ticket) = (record.pairs.get() != 0, record.turn_size.get() != 0);
        let starts_free = is_ticket || atomic.old == record.free.get();
        record.takes.add((starts_free || !is_known).into());
        thread.refused_by = if starts_free { 0 } else { atomic.word };
        thread.has_polled = false;
        let is_plausible =
            || record.other_free.get() == 0 && record.pairs.get() + BENEFIT_OF_DOUBT >= record.takes.get() / 2;
        let holds = starts_free && if atomic.form.is_sum() { record.is_lock() } else { is_plausible() };
        holds.then(|| tell(Change::Took(atomic.word, atomic.pc)));
        thread.claims.push(Claim { taken: atomic, record, holds, waited, is_busy: false, polling: (0, 0) });
    }

    /// `found` is what the word held just before, if that is known.
    fn give(
        &mut self,
        thread: &mut Thread,
        index: usize,
        (pc, form): (u64, Form),
        found: Option<u64>,
        tell: &mut impl FnMut(Change),
    ) {
        let claim = thread.claims.remove(index);
        let (Claim { taken, record, .. }, me) = (&claim, thread.number);
        claim.holds.then(|| tell(Change::Gave(taken.word)));
        thread.refused_by = 0;
        if record.pairs.get() == 0 {
            let base = if claim.is_ticket() { taken.old } else { 0 };
            record.free.set(taken.old - base);
            record.held.set(taken.new.wrapping_sub(base));
            record.takes.set(1);
        }
        if taken.old != record.free.get() && !claim.is_ticket() {
            return record.other_free.add(1);
        }
        record.pairs.add(1);
        record.busy.add(claim.is_busy.into());
        record.waits.add(claim.waited.into());
        record.other_held.add((taken.new != record.held.get()).into());
        let previous = self.takers[taker_of(taken.word)].replace((taken.word, me, record));
        if let Some((_, taker, kin)) = previous.filter(|&(word, ..)| word == taken.word) {
            (taker != me).then(|| record.is_shared.set(1));
            if !core::ptr::eq(kin, *record) {
                record.kin.set(kin.site.get());
                // The first site to take a word may never follow another.
                (kin.kin.get() == 0).then(|| kin.kin.set(record.site.get()));
            }
        }
        if !claim.holds && record.is_lock() && self.recognised.insert(taken.pc) {
            tell(Change::Recognised);
        }
        let give = *self.gives.entry((taken.pc, pc)).or_insert_with(|| {
            let give: &Give = self.ledger.keep();
            give.take.set(record.site.get());
            give.site.set(self.ledger.place(pc).0);
            give.form.set(form as u64);
            give
        });
        let is_marked = found.is_some_and(|found| found != taken.new) && !claim.is_ticket();
        give.count.add(1);
        give.marked.add(is_marked.into());
        thread.owes_wake = is_marked.then_some((taken.word, give));
    }

    /// The thread makes a plain access. Returns whether it is to a word that the thread has a claim on.
    #[inline]
    pub fn access(&mut self, thread: &mut Thread, access: &Access, mut tell: impl FnMut(Change)) -> bool {
        if access.writes {
            thread.refused_by = 0;
        }
        thread.has_polled |= access.address == thread.refused_by;
        let mut own = None;
        for (index, claim) in thread.claims.iter_mut().enumerate() {
            if claim.taken.form == Form::FetchAdd && !claim.is_busy {
                follow_polls(claim, access);
            }
            if access.address == claim.released_by() {
                own = Some(index);
            } else if claim.polling.0 != access.address {
                claim.is_busy = true;
            }
        }
        if let Some(index) = own.filter(|_| access.writes) {
            self.give(thread, index, (access.pc, Form::Plain), None, &mut tell);
        }
        own.is_some()
    }

    /// The thread is about to free the block at `address`, where a count may have been.
    pub fn free(&mut self, thread: &mut Thread, address: u64, mut tell: impl FnMut(Change)) {
        const HEAD: u64 = 64;
        while let Some(index) = thread.claims.iter().position(|claim| claim.taken.word.wrapping_sub(address) < HEAD) {
            thread.drop_claim(index, &mut tell);
        }
    }
}

fn taker_of(word: u64) -> usize {
    (word / 4) as usize % TAKERS
}

/// Learns where a ticket lock's turn is, from a thread that does nothing but read it.
fn follow_polls(claim: &mut Claim, access: &Access) {
    if access.writes
        || access.address.abs_diff(claim.taken.word) > TURN_REACH
        || (claim.polling.1 != 0 && claim.polling.0 != access.address)
    {
        return;
    }
    claim.polling = (access.address, claim.polling.1 + 1);
    if claim.polling.1 == POLLS {
        claim.waited = true;
        if !claim.is_ticket() && claim.record.pairs.get() == 0 {
            claim.record.turn.set(access.address.wrapping_sub(claim.taken.word));
            claim.record.turn_size.set(access.size.into());
        }
    }
}
