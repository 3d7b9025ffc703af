//! Small numbers for where an access was made: its instruction, the calls that led there, and the locks held.
//!
//! Stacks and sets of locks are *chains* in one tree. A call from a place that is on the stack already cuts the
//! stack back to there, so recursion adds nothing. Every table is bounded: once one is full, new contexts go
//! without stacks and locks.

use crate::shadow::CONTEXTS;
use crate::{Host, Mutex};
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use hashbrown::HashMap;

const LINKS: usize = 1 << 20;
/// Contexts beyond this many have only an instruction.
const DETAILED: usize = CONTEXTS / 4 * 3;
/// Locks beyond this many are known only by where they were taken.
const NAMED_LOCKS: usize = 1024;
/// A context has the latest this many locks.
const SHOWN_LOCKS: usize = 8;
const CACHED: usize = 2048;

/// A list of words. The default one is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Chain(pub(crate) u32);

/// A lock that a thread holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Held {
    /// Its address, or zero if that was not kept.
    pub lock: u64,
    /// The return address of the call that took it.
    pub taken_at: u64,
    /// Whether other readers may hold it too.
    pub shared: bool,
}

/// Where an access was made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Context {
    /// The host's description of the instruction.
    pub site: u64,
    /// Return addresses, innermost first.
    pub stack: Vec<u64>,
    /// The latest first.
    pub locks: Vec<Held>,
}

/// What a number stands for: a word, and what it is added to.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Key {
    parent: u32,
    /// For a context, its locks. For a link, one of the constants below.
    kind: u32,
    word: u64,
}

const CALL: u32 = u32::MAX;
const LOCK: u32 = u32::MAX - 1;
const TAKING: u32 = u32::MAX - 2;

/// Numbers start from one.
#[derive(Default)]
struct Table {
    keys: Vec<Key>,
    numbers: HashMap<Key, u32>,
}

impl Table {
    fn number(&mut self, key: Key, most: usize) -> Option<u32> {
        self.numbers.get(&key).copied().or_else(|| {
            (self.keys.len() + 1 < most).then(|| {
                self.keys.push(key);
                self.numbers.insert(key, self.keys.len() as u32);
                self.keys.len() as u32
            })
        })
    }

    fn key(&self, number: u32) -> Option<Key> {
        self.keys.get((number as usize).checked_sub(1)?).copied()
    }

    /// The number and the word of each link, from the last.
    fn walk(&self, mut number: u32) -> impl Iterator<Item = (u32, u64)> {
        core::iter::from_fn(move || self.key(number).map(|key| (core::mem::replace(&mut number, key.parent), key.word)))
    }
}

#[derive(Default)]
struct Tables {
    links: Table,
    contexts: Table,
}

/// The numbers that all threads share.
pub struct Contexts<H: Host> {
    tables: Mutex<H, Tables>,
    named_locks: AtomicUsize,
}

struct Frame {
    /// The stack pointer before the call.
    pointer: u64,
    return_address: u64,
    chain: Chain,
}

/// One thread's calls and locks, with the numbers that it has lately used.
pub struct Trail {
    frames: Vec<Frame>,
    /// How many frames know their chain.
    numbered: usize,
    held: Vec<Held>,
    locks: Option<Chain>,
    cache: Box<[(Key, u32); CACHED]>,
}

impl Default for Trail {
    fn default() -> Self {
        let cache = alloc::vec![Default::default(); CACHED].try_into().unwrap_or_else(|_| unreachable!());
        Self { frames: Vec::new(), numbered: 0, held: Vec::new(), locks: None, cache }
    }
}

impl Trail {
    /// The thread has this stack pointer, so calls that were made from there or below are over.
    #[inline]
    pub fn unwind(&mut self, pointer: u64) {
        while self.frames.pop_if(|frame| frame.pointer <= pointer).is_some() {}
        self.numbered = self.numbered.min(self.frames.len());
    }

    /// The thread makes a call with this stack pointer.
    #[inline]
    pub fn call(&mut self, pointer: u64, return_address: u64) {
        self.unwind(pointer);
        self.frames.push(Frame { pointer, return_address, chain: Chain::default() });
    }

    /// Replaces the calls by these stack pointers and return addresses, outermost first.
    #[inline]
    pub fn set_calls(&mut self, calls: impl Iterator<Item = (u64, u64)>) {
        let mut calls = calls.peekable();
        let same = |frame: &&Frame| calls.next_if_eq(&(frame.pointer, frame.return_address)).is_some();
        let kept = self.frames.iter().take_while(same).count();
        self.frames.truncate(kept);
        self.numbered = self.numbered.min(kept);
        calls.for_each(|(pointer, return_address)| self.call(pointer, return_address));
    }

    /// The thread has taken a lock. Those that others release for it are dropped in the end.
    #[inline]
    pub fn take(&mut self, held: Held) {
        if self.held.len() == NAMED_LOCKS {
            self.held.drain(..NAMED_LOCKS / 2);
        }
        self.held.push(held);
        self.locks = None;
    }

    /// The thread releases a lock. Returns how it held it.
    #[inline]
    pub fn give_up(&mut self, lock: u64) -> Option<Held> {
        self.locks = None;
        let is_it = |held: &Held| held.lock == lock;
        self.held.pop_if(|held| is_it(held)).or_else(|| Some(self.held.remove(self.held.iter().rposition(is_it)?)))
    }

    #[inline]
    fn entry(&mut self, key: Key) -> &mut (Key, u32) {
        let mixed = key.word ^ u64::from(key.parent) << 20 ^ u64::from(key.kind) << 36;
        &mut self.cache[(mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CACHED.ilog2())) as usize]
    }

    #[inline]
    fn cached(&mut self, key: Key, find: impl FnOnce() -> u32) -> u32 {
        let entry = self.entry(key);
        if entry.0 != key {
            *entry = (key, find());
        }
        entry.1
    }
}

impl<H: Host> Contexts<H> {
    pub fn new() -> Self {
        Self { tables: Mutex::<H, _>::new(Tables::default()), named_locks: AtomicUsize::new(0) }
    }

    pub fn hold(&self) -> impl Sized {
        self.tables.lock()
    }

    #[cold]
    fn add_link(&self, key: Key) -> u32 {
        let links = &mut self.tables.lock().links;
        let again = (key.kind == CALL).then(|| links.walk(key.parent).find(|&(_, word)| word == key.word)).flatten();
        let before = links.keys.len();
        let number = again.map(|(number, _)| number).or_else(|| links.number(key, LINKS));
        self.named_locks.fetch_add(usize::from(key.kind == LOCK && links.keys.len() != before), Relaxed);
        number.unwrap_or(0)
    }

    #[inline]
    fn extend(&self, trail: &mut Trail, chain: Chain, kind: u32, word: u64) -> Chain {
        let key = Key { parent: chain.0, kind, word };
        Chain(trail.cached(key, || self.add_link(key)))
    }

    #[inline(always)]
    pub fn stack(&self, trail: &mut Trail) -> Chain {
        match trail.frames.last() {
            Some(frame) if trail.numbered == trail.frames.len() => frame.chain,
            _ => self.number_frames(trail),
        }
    }

    #[inline(never)]
    fn number_frames(&self, trail: &mut Trail) -> Chain {
        let mut chain = trail.frames[..trail.numbered].last().map_or_else(Chain::default, |frame| frame.chain);
        while let Some(frame) = trail.frames.get(trail.numbered) {
            chain = self.extend(trail, chain, CALL, frame.return_address);
            trail.frames[trail.numbered].chain = chain;
            trail.numbered += 1;
        }
        chain
    }

    #[inline(never)]
    fn locks(&self, trail: &mut Trail) -> Chain {
        let mut chain = Chain::default();
        for index in trail.held.len().saturating_sub(SHOWN_LOCKS)..trail.held.len() {
            let Held { lock, taken_at, shared } = trail.held[index];
            let key = Key { parent: chain.0, kind: LOCK, word: lock };
            let is_named = self.named_locks.load(Relaxed) < NAMED_LOCKS || trail.entry(key).0 == key;
            chain = self.extend(trail, chain, LOCK, if is_named { lock } else { 0 });
            chain = self.extend(trail, chain, TAKING, taken_at << 1 | u64::from(shared));
        }
        *trail.locks.insert(chain)
    }

    /// The number of the thread's context at `site`, or zero if there is no room. A site is never zero.
    #[inline(always)]
    pub fn number(&self, trail: &mut Trail, site: u64) -> u32 {
        let locks = trail.locks.unwrap_or_else(|| self.locks(trail));
        let key = Key { parent: self.stack(trail).0, kind: locks.0, word: site };
        trail.cached(key, || self.add_context(key))
    }

    #[cold]
    fn add_context(&self, key: Key) -> u32 {
        let contexts = &mut self.tables.lock().contexts;
        let bare = Key { word: key.word, ..Key::default() };
        contexts.number(key, DETAILED).or_else(|| contexts.number(bare, CONTEXTS)).unwrap_or(0)
    }

    pub fn words(&self, chain: Chain) -> Vec<u64> {
        self.tables.lock().links.walk(chain.0).map(|(_, word)| word).collect()
    }

    pub fn describe(&self, number: u32) -> Option<Context> {
        let key = self.tables.lock().contexts.key(number)?;
        let held = |&[taking, lock]: &[u64; 2]| Held { lock, taken_at: taking >> 1, shared: taking & 1 != 0 };
        let locks = self.words(Chain(key.kind)).as_chunks().0.iter().map(held).collect();
        Some(Context { site: key.word, stack: self.words(Chain(key.parent)), locks })
    }
}
