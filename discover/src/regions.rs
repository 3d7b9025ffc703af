//! Inferring the regions that ought to be atomic.
//!
//! Addresses that a thread touches close together merge into objects. A region opens at a thread's first
//! access to an object, and closes at its last once enough others have gone elsewhere. Locks play no part
//! in that: they only say whether a region is protected, and how it compares with the real sections.

use crate::Access;
use crate::objects::{Block, Objects, cells_of};
use crate::shadow::GRAIN;
use crate::sharing::{Locks, MOST_SECTIONS, Standing, Threads};
use crate::trail::{Open, Touch, Trail};
use alloc::vec::Vec;
use core::ops::Range;
use hashbrown::HashMap;
use sle_abi::discover::{Ledger, Options, Region, Section};
use sle_abi::recording::Gauge;

/// Only this much of a wider access is looked at.
const WIDEST: u32 = 64;
const BARRIERS: usize = 61;
const LOCK_TAKERS: usize = 1 << 12;

/// A lock that a thread holds.
struct Hold {
    lock: u64,
    /// The number of its section, or zero if that is not being scored.
    section: usize,
}

/// One thread's part.
pub struct Thread {
    standing: Standing,
    /// The address and the object of its latest accesses.
    recent: Vec<(u64, u32)>,
    next_recent: usize,
    trail: Trail,
    holds: Vec<Hold>,
    /// The latest acquittal that it has heard of.
    acquitted: u32,
    /// When it last began to wait for others.
    paused_at: u32,
}

impl Thread {
    /// The thread has taken a lock, in a section that is not analysed.
    pub fn acquire_unseen(&mut self, lock: u64) {
        const MOST_HOLDS: usize = 256;
        self.holds.drain(..self.holds.len().saturating_sub(MOST_HOLDS));
        self.holds.push(Hold { lock, section: 0 });
        self.standing.locks = self.standing.locks.with(lock);
    }

    /// Whether [`Inference::release`] would do no more than [`Self::forget`].
    pub fn holds_unseen(&self, lock: u64) -> bool {
        self.holds.iter().rfind(|hold| hold.lock == lock).is_none_or(|hold| hold.section == 0)
    }

    /// The thread does not hold the lock after all.
    pub fn forget(&mut self, lock: u64) {
        self.remove(lock);
    }

    fn remove(&mut self, lock: u64) -> Option<Hold> {
        let hold = self.holds.remove(self.holds.iter().rposition(|hold| hold.lock == lock)?);
        self.standing.locks = self.holds.iter().fold(Locks::default(), |locks, hold| locks.with(hold.lock));
        self.note_section();
        Some(hold)
    }

    fn note_section(&mut self) {
        self.standing.section =
            self.holds.last().map(|hold| hold.section).filter(|&number| number < MOST_SECTIONS).unwrap_or(0) as u16;
    }
}

/// What all the threads of a process share.
pub struct Inference<L> {
    ledger: L,
    options: Options,
    objects: Objects,
    threads: Threads,
    last_thread: u16,
    regions: HashMap<(u64, u64), &'static Region>,
    /// By number, less one.
    sections: Vec<&'static Section>,
    section_numbers: HashMap<u64, usize>,
    /// For some locks, the thread that took each last and the section that it did so in.
    takers: Vec<(u64, u16, usize)>,
    /// When some barriers last opened.
    openings: [u32; BARRIERS],
    news: u64,
}

impl<L: Ledger> Inference<L> {
    /// An inference that has seen nothing.
    pub fn new(ledger: L, options: Options) -> Self {
        let threads = Threads { now: 1, acquitted: 0, has_ended: alloc::vec![false; 1 << u16::BITS] };
        let (objects, regions, sections, section_numbers) = Default::default();
        let takers = alloc::vec![(0, 0, 0); LOCK_TAKERS];
        Self {
            ledger,
            options,
            objects,
            threads,
            last_thread: 0,
            regions,
            sections,
            section_numbers,
            takers,
            openings: [0; _],
            news: 0,
        }
    }

    /// A number that grows whenever something is found that changes the report.
    pub fn news(&self) -> u64 {
        self.news
    }

    fn tick(&mut self) -> u32 {
        self.threads.now = self.threads.now.saturating_add(1);
        self.threads.now
    }

    /// A new thread, which `creator` has made if that is known.
    pub fn thread(&mut self, creator: Option<&Thread>) -> Thread {
        self.last_thread = self.last_thread % u16::MAX + 1;
        self.threads.has_ended[usize::from(self.last_thread)] = false;
        let creator = creator.map_or(0, |creator| creator.standing.number);
        Thread {
            standing: Standing { number: self.last_thread, creator, born: self.tick(), ..Standing::default() },
            recent: alloc::vec![(u64::MAX / 2, 0); self.options.time as usize],
            next_recent: 0,
            trail: Trail::new(self.options.gap),
            holds: Vec::new(),
            acquitted: self.threads.acquitted,
            paused_at: 0,
        }
    }

    /// Ends every region of a thread that is about to wait for others.
    pub fn pause(&mut self, thread: &mut Thread) {
        self.hear_of_acquittal(thread);
        thread.paused_at = self.threads.now;
        while !thread.trail.is_drained() {
            thread.trail.release().inspect(|region| self.close(region));
        }
    }

    /// The thread has come through a barrier, which opened when the first thread did.
    pub fn passed_barrier(&mut self, thread: &mut Thread, barrier: u64) {
        let slot = (barrier / 8) as usize % BARRIERS;
        if self.openings[slot] <= thread.paused_at {
            self.openings[slot] = self.tick();
        }
        thread.standing.passed_barrier = self.openings[slot];
    }

    /// The thread has seen another end.
    pub fn joined(&mut self, thread: &mut Thread) {
        thread.standing.joined = self.tick();
    }

    /// Withdraws every finding that something is unprotected, since a lock has only now been recognised.
    pub fn acquit(&mut self) {
        self.threads.acquitted = self.tick();
        for region in self.regions.values() {
            let bare = region.bare.get();
            [&region.count, &region.shared, &region.suggested, &region.outside]
                .into_iter()
                .for_each(|count| count.set(count.get().saturating_sub(bare)));
            [&region.bare, &region.unprotected].into_iter().for_each(|count| count.set(0));
        }
    }

    #[inline]
    fn hear_of_acquittal(&self, thread: &mut Thread) {
        if core::mem::replace(&mut thread.acquitted, self.threads.acquitted) != thread.acquitted {
            thread.trail.acquit();
        }
    }

    /// The thread has ended.
    pub fn end(&mut self, mut thread: Thread) {
        self.pause(&mut thread);
        self.threads.has_ended[usize::from(thread.standing.number)] = true;
    }

    /// The call that returns to `site` has allocated these bytes.
    pub fn allocate(&mut self, bytes: Range<u64>, site: u64) {
        self.objects.allocate(Block { start: bytes.start, end: bytes.end, site });
    }

    /// The block at `address` is about to be freed.
    pub fn free(&mut self, address: u64) {
        self.objects.free(address);
    }

    /// These bytes are gone.
    pub fn retire(&mut self, bytes: Range<u64>) {
        self.objects.retire(bytes);
    }

    /// These bytes are a lock or an atomic variable, and no object's business.
    pub fn exclude(&mut self, bytes: Range<u64>) {
        cells_of(bytes).for_each(|cell| self.objects.shadow.cell(cell).sharing.mark_synchronising());
    }

    /// The thread has taken `lock`, and goes on at `site`.
    pub fn acquire(&mut self, thread: &mut Thread, lock: u64, site: u64) {
        let number = *self.section_numbers.entry(site).or_insert_with(|| {
            let section: &Section = self.ledger.keep();
            section.site.set(self.ledger.place(site).0);
            self.sections.push(section);
            self.news += 1;
            self.sections.len()
        });
        let taker = &mut self.takers[(lock / 8) as usize % LOCK_TAKERS];
        if taker.0 == lock && taker.1 != thread.standing.number {
            [number, taker.2].into_iter().for_each(|number| self.sections[number - 1].is_shared.set(1));
        }
        *taker = (lock, thread.standing.number, number);
        thread.acquire_unseen(lock);
        thread.holds.last_mut().into_iter().for_each(|hold| hold.section = number);
        thread.note_section();
        thread.trail.mark(lock, None);
    }

    /// The thread is about to release `lock`.
    pub fn release(&mut self, thread: &mut Thread, lock: u64) {
        if let Some(section) = thread.remove(lock).and_then(|hold| hold.section.checked_sub(1)) {
            thread.trail.mark(lock, Some(self.sections[section]));
        }
    }

    /// The thread makes an access.
    #[inline]
    pub fn access(&mut self, thread: &mut Thread, access: &Access) {
        self.hear_of_acquittal(thread);
        let first = access.address / GRAIN;
        let mut cell = self.objects.shadow.cell(first);
        if !cell.sharing.is_touched() {
            let on_heap = self.objects.block_at(access.address).is_some();
            if access.by_library && !on_heap && !self.ledger.is_global(access.address) {
                return;
            }
            cell = self.objects.shadow.cell(first);
            cell.sharing.begin(&thread.standing, on_heap);
        }
        if cell.sharing.synchronises() {
            return;
        }
        let newly_shared = cell.sharing.touch(&thread.standing, &self.threads, access.writes);
        let (sharing, mut object) = (cell.sharing, cell.object);
        if let Some(section) = newly_shared {
            self.share_late(object, section);
        }
        let cells = cells_of(access.address..access.address + u64::from(access.size.min(WIDEST)));
        if (object == 0 && self.options.islands)
            || (object != 0 && access.size > 8 && self.objects.shadow.peek(cells.end - 1).object != object)
        {
            object =
                self.unite(thread, cells.clone()).or_else(|| self.unite(thread, first..first + 1)).unwrap_or(object);
        }
        for index in 0..thread.recent.len() {
            let (address, other) = thread.recent[index];
            if address.abs_diff(access.address) <= self.options.distance.into()
                && (other != object || object == 0)
                && address != access.address
            {
                let both = first.min(address / GRAIN)..cells.end.max(address / GRAIN + 1);
                object = self.unite(thread, both).inspect(|&whole| thread.recent[index].1 = whole).unwrap_or(object);
            }
        }
        thread.recent[thread.next_recent] = (access.address, object);
        thread.next_recent = if thread.next_recent + 1 == thread.recent.len() { 0 } else { thread.next_recent + 1 };
        let touch = Touch {
            address: access.address,
            pc: access.pc,
            reads: access.reads,
            writes: access.writes,
            is_shared: sharing.is_shared(),
            is_contested: sharing.is_contested(),
            is_unprotected: sharing.is_unprotected(),
            is_bare: thread.holds.is_empty(),
        };
        thread.trail.step(object, &touch, !touch.is_bare).inspect(|region| self.close(region));
    }

    #[inline(never)]
    fn unite(&mut self, thread: &mut Thread, cells: Range<u64>) -> Option<u32> {
        self.objects.unite(cells, |part, whole| thread.trail.merge(part, whole))
    }

    /// What the word's first thread did with it was done to a shared object after all.
    #[inline(never)]
    fn share_late(&mut self, object: u32, section: u16) {
        if object != 0 {
            let region = self.objects.get(object).private_region.take();
            region.inspect(|region| note(&region.shared, true, &mut self.news));
            usize::from(section).checked_sub(1).inspect(|&section| self.sections[section].shared_later.set(1));
        }
    }

    /// A region with accesses that were made without any lock is narrowed to those.
    fn close(&mut self, open: &Open) {
        let (start, end) = open.bare.unwrap_or((open.first.pc, open.last.pc));
        let region = *self.regions.entry((start, end)).or_insert_with(|| {
            let region: &Region = self.ledger.keep();
            region.start.set(self.ledger.place(start).0);
            region.end.set(self.ledger.place(end).0);
            region
        });
        // A lone flag needs no more than to be a word.
        let suggested = open.contested.filter(|touch| open.is_wide || (touch.reads && touch.writes));
        if region.count.get() == 0 || (suggested.is_some() && region.suggested.get() == 0) {
            let address = suggested.map_or(open.address, |touch| touch.address);
            region.variable.set(self.ledger.place(address).0);
            region.allocation.set(self.objects.block_at(address).map_or(0, |block| self.ledger.place(block.site).0));
        }
        let inside = if open.bare.is_some() { 0 } else { open.last.inside - open.first.inside };
        region.count.add(1);
        region.inside.add((inside == open.last.time + 1 - open.first.time).into());
        region.outside.add((inside == 0).into());
        note(&region.shared, open.is_shared, &mut self.news);
        note(&region.suggested, suggested.is_some(), &mut self.news);
        note(&region.unprotected, suggested.is_some_and(|touch| touch.is_unprotected), &mut self.news);
        note(&region.bare, suggested.is_some() && open.bare.is_some(), &mut self.news);
        if !open.is_shared {
            self.objects.get(open.object).private_region = Some(region);
        }
    }
}

/// Counts something if it has happened. The first time, that is news.
#[inline]
fn note(count: &Gauge, happened: bool, news: &mut u64) {
    if happened {
        *news += u64::from(count.get() == 0);
        count.add(1);
    }
}
