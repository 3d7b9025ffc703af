//! One thread's log, and its parts of the two analyses.

use super::pace::Pace;
use super::tool::{self, Entry};
use super::{Analyses, TRANSLATIONS, Thread, with_analyses};
use crate::frames::RED_ZONE;
use crate::{start, sys};
use alloc::boxed::Box;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering};
use iced_x86::Register;
use sle_discover::locks::{self, Atomic, Change};
use sle_discover::regions;
use sle_stm::memory::PAGE;

const LOG_ENTRIES: usize = 2048;
const DEEPEST_STACK: u64 = 64 << 20;
/// Frames that have returned since the log was last worked off are taken to have been no deeper than this.
const DEAD_FRAMES: u64 = 32 << 10;

pub struct Watcher {
    log: Box<[MaybeUninit<Entry>]>,
    /// The part of its stack that the thread has been seen to use.
    stack: Range<u64>,
    /// While it is in a function that is not watched, the stack pointer that the return will leave.
    muted_below: Option<u64>,
    pace: Pace,
    is_watching: bool,
    pub locks: locks::Thread,
    pub regions: regions::Thread,
}

impl Watcher {
    pub fn begin(thread: &mut Thread, creator: Option<&mut Self>) {
        static THREADS: AtomicU32 = AtomicU32::new(0);
        let watcher = Box::leak(Box::new(Self {
            log: Box::new_uninit_slice(LOG_ENTRIES + tool::SLACK),
            stack: 0..0,
            muted_below: None,
            pace: Pace::default(),
            is_watching: true,
            locks: locks::Thread::new(THREADS.fetch_add(1, Ordering::Relaxed)),
            regions: with_analyses(|all| all.regions.thread(creator.map(|creator| &creator.regions))),
        }));
        let log = watcher.log.as_mut_ptr().expose_provenance() as u64;
        (thread.slots[tool::NEXT], thread.slots[tool::FULL]) = (log, log + (LOG_ENTRIES * size_of::<Entry>()) as u64);
        thread.slots[tool::STATE] = sys::output(watcher) as u64;
    }

    pub fn end(thread: &mut Thread) {
        // SAFETY: it came from `begin`, and the thread has no more use for it.
        let watcher = unsafe { Box::from_raw(Self::caught_up(thread)) };
        with_analyses(|all| {
            all.regions.end(watcher.regions);
            all.regions.retire(watcher.stack);
        });
    }

    /// The thread's watcher, once it has worked off the log.
    #[inline]
    pub fn caught_up<'a>(thread: &mut Thread) -> &'a mut Self {
        // SAFETY: it is this thread's own, and each event of the thread asks for it once.
        let this = unsafe { &mut *core::ptr::with_exposed_provenance_mut::<Self>(thread.slots[tool::STATE] as usize) };
        let (log, stack_pointer) = (this.log.as_ptr().cast::<Entry>(), thread.context.get(Register::RSP));
        let count = (core::mem::replace(&mut thread.slots[tool::NEXT], log.addr() as u64) as usize - log.addr())
            / size_of::<Entry>();
        // A function that was left by unwinding never returned.
        this.muted_below = this.muted_below.filter(|&below| stack_pointer <= below);
        if count != 0 && !this.is_muted() {
            this.follow_stack(stack_pointer);
            // SAFETY: translated code has written that many entries.
            this.work_off(unsafe { core::slice::from_raw_parts(log, count) });
        }
        this
    }

    fn follow_stack(&mut self, pointer: u64) {
        let bottom = pointer.saturating_sub(RED_ZONE + DEAD_FRAMES);
        if self.stack.is_empty() {
            // The memory that a thread is given ends with its control block, which is at its thread pointer.
            let block = sys::segment_bases().0 as u64;
            let top = if block.wrapping_sub(pointer) < DEEPEST_STACK {
                (block + 1).next_multiple_of(PAGE as u64)
            } else {
                pointer + DEEPEST_STACK
            };
            self.stack = bottom..top;
        } else if self.stack.start.wrapping_sub(bottom) < DEEPEST_STACK / 64 {
            self.stack.start = bottom;
        }
    }

    fn work_off(&mut self, entries: &[Entry]) {
        self.is_watching =
            self.pace.is_watching(TRANSLATIONS.load(Ordering::Relaxed)) || start::options().whole.discover.every_access;
        let had_news =
            (self.is_watching || self.locks.is_involved()) && with_analyses(|all| self.analyse(all, entries));
        self.pace.pass(entries.len() as u64, had_news);
    }

    fn analyse(&mut self, all: &mut Analyses, entries: &[Entry]) -> bool {
        let (news, stack) = (all.regions.news(), self.stack.clone());
        for access in entries.iter().map(|entry| entry.access()) {
            let mut is_lock = false;
            if self.locks.is_involved() && (!stack.contains(&access.address) || self.locks.claims(access.address)) {
                let tell = |change: Change| follow(&mut all.regions, &mut self.regions, self.is_watching, change);
                is_lock = all.locks.access(&mut self.locks, &access, tell);
            }
            if self.is_watching && !stack.contains(&access.address) {
                is_lock.then(|| all.regions.exclude(access.address..access.address + 1));
                all.regions.access(&mut self.regions, &access);
            }
        }
        all.regions.news() != news
    }

    pub fn is_muted(&self) -> bool {
        self.muted_below.is_some()
    }

    pub fn mute(&mut self, below: Option<u64>) {
        self.muted_below = below;
    }

    pub fn atomic(&mut self, atomic: Atomic) {
        if !self.is_muted() {
            with_analyses(|Analyses { locks, regions }| {
                regions.exclude(atomic.word..atomic.word + u64::from(atomic.size));
                locks.atomic(&mut self.locks, atomic, |change| {
                    follow(regions, &mut self.regions, self.is_watching, change)
                });
            });
        }
    }

    /// A section without a site is not the application's, and is not scored.
    pub fn acquire(&mut self, lock: u64, site: Option<u64>) {
        match site.filter(|_| self.is_watching) {
            Some(site) => with_analyses(|all| all.regions.acquire(&mut self.regions, lock, site)),
            None => self.regions.acquire_unseen(lock),
        }
    }

    pub fn release(&mut self, lock: u64) {
        if self.regions.holds_unseen(lock) {
            self.regions.forget(lock);
        } else {
            with_analyses(|all| all.regions.release(&mut self.regions, lock));
        }
    }

    pub fn pause(&mut self) {
        with_analyses(|all| all.regions.pause(&mut self.regions));
    }

    pub fn free(&mut self, block: u64) {
        with_analyses(|Analyses { locks, regions }| {
            locks.free(&mut self.locks, block, |change| follow(regions, &mut self.regions, false, change));
            regions.free(block);
        });
    }
}

/// Tells the inference of a lock that only its behaviour has given away.
fn follow(
    inference: &mut regions::Inference<super::Journal>,
    thread: &mut regions::Thread,
    is_watching: bool,
    change: Change,
) {
    match change {
        Change::Took(word, pc) if is_watching => inference.acquire(thread, word, pc + 1),
        Change::Took(word, _) => thread.acquire_unseen(word),
        Change::Gave(word) => inference.release(thread, word),
        Change::Dropped(word) => thread.forget(word),
        Change::Recognised => inference.acquit(),
    }
}
