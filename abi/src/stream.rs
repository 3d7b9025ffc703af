//! Batches of words that any thread of a run can send to the frontend while it runs.
//!
//! Each thread's batches arrive in order. A sender that is killed half-way holds up no other.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// The most words in a batch.
pub const BATCH_WORDS: usize = 8192;
const BATCHES: usize = 64;

const FREE: u64 = 0;
const FILLING: u64 = 1;
const FIRST_NUMBER: u64 = 2;

#[repr(C, align(64))]
struct Batch {
    /// [`FREE`], [`FILLING`], or its number once it is full.
    state: AtomicU64,
    thread: AtomicU32,
    length: AtomicU32,
    words: [AtomicU64; BATCH_WORDS],
}

/// All zeroes is an empty one that nobody reads.
#[repr(C, align(64))]
pub struct Stream {
    /// The process that empties it, or zero.
    pub reader: AtomicU32,
    sent: AtomicU64,
    batches: [Batch; BATCHES],
}

impl Stream {
    /// The stream at the end of a board of `size` bytes.
    ///
    /// # Safety
    /// The board was sized for one, and stays mapped for `'a`.
    pub unsafe fn of<'a>(board: *const u8, size: usize) -> &'a Self {
        // SAFETY: the caller's promise, and any bits are valid atomics.
        unsafe { &*board.add(size - size_of::<Self>()).cast() }
    }

    /// Sends up to [`BATCH_WORDS`] words, unless there is no room just now.
    pub fn try_send(&self, thread: u32, words: &[u64]) -> bool {
        let claim =
            |batch: &&Batch| batch.state.compare_exchange(FREE, FILLING, Ordering::Acquire, Ordering::Relaxed).is_ok();
        let Some(batch) = self.batches.iter().find(claim) else { return false };
        batch.words.iter().zip(words).for_each(|(slot, &word)| slot.store(word, Ordering::Relaxed));
        batch.thread.store(thread, Ordering::Relaxed);
        batch.length.store(words.len() as u32, Ordering::Relaxed);
        batch.state.store(FIRST_NUMBER + self.sent.fetch_add(1, Ordering::AcqRel), Ordering::Release);
        true
    }

    /// Shows `take` the thread and the words of each batch that has been sent, and says whether there
    /// were any.
    pub fn drain(&self, mut take: impl FnMut(u32, &[AtomicU64])) -> bool {
        // A thread's batch is full before its next one has a number, so none below this is overtaken.
        let full = FIRST_NUMBER..FIRST_NUMBER.saturating_add(self.sent.load(Ordering::Acquire));
        let mut batches = self.batches.each_ref().map(|batch| (batch.state.load(Ordering::Acquire), batch));
        batches.sort_unstable_by_key(|&(number, _)| number);
        let mut any = false;
        for (_, batch) in batches.into_iter().filter(|(number, _)| full.contains(number)) {
            let length = (batch.length.load(Ordering::Relaxed) as usize).min(BATCH_WORDS);
            take(batch.thread.load(Ordering::Relaxed), &batch.words[..length]);
            batch.state.store(FREE, Ordering::Release);
            any = true;
        }
        any
    }
}
