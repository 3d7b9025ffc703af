//! What recent turns wrote, a cache line each, so that a section which they overtook can tell that
//! its reads still hold. Turns leave summaries only while some section has lately looked for one;
//! a missing summary counts as a conflict.

use crate::order::Attempt;
use crate::sync::{AtomicU64, Line, Ordering, scatter};
use core::ops::Range;

/// How many turns are remembered.
pub(crate) const TURNS: usize = if cfg!(loom) { 2 } else { 128 };
/// A summary is a word with the turn and a count, and then this many words of 16-bit hashes.
const WORDS: usize = if cfg!(loom) { 1 } else { 7 };
const HASHES: usize = 4 * WORDS;
/// Conflicts are predicted for units of this many bytes.
const GRAIN: usize = 16;
/// Summaries are left for this many turns after one was wanted.
const SPELL: u64 = 1024;

fn hashes(bytes: Range<usize>) -> impl Iterator<Item = usize> {
    (bytes.start / GRAIN..bytes.end.div_ceil(GRAIN)).map(|grain| scatter(grain as u64, 16))
}

/// The hashes of what an attempt writes, unless it counts more than [`HASHES`].
#[derive(Default)]
pub(crate) struct Summary {
    count: usize,
    words: [u64; WORDS],
}

impl Summary {
    #[inline(never)]
    pub fn of(attempt: &impl Attempt) -> Self {
        let mut summary = Self::default();
        attempt.each_write(|bytes| {
            for hash in hashes(bytes).take(HASHES + 1 - summary.count) {
                if let Some(word) = summary.words.get_mut(summary.count / 4) {
                    *word |= (hash as u64) << (16 * (summary.count % 4));
                }
                summary.count += 1;
            }
        });
        summary
    }
}

/// The hashes of everything that an attempt read.
pub(crate) struct ReadFilter([u64; 1024]);

impl ReadFilter {
    pub fn of(attempt: &impl Attempt) -> Self {
        let mut bits = [0; 1024];
        attempt.each_read(|bytes| hashes(bytes).for_each(|hash| bits[hash / 64] |= 1 << (hash % 64)));
        Self(bits)
    }

    fn contains(&self, hash: u16) -> bool {
        self.0[usize::from(hash) / 64] >> (hash % 64) & 1 != 0
    }
}

/// See the module's documentation. All zeroes is a valid initial value.
pub(crate) struct History {
    /// The last turn at which a summary was wanted. It is only a hint, so the model leaves it out.
    wanted_at: Line<core::sync::atomic::AtomicU64>,
    summaries: [Line<[AtomicU64; 1 + WORDS]>; TURNS],
}

impl Default for History {
    fn default() -> Self {
        Self { wanted_at: Line::default(), summaries: core::array::from_fn(|_| Line::default()) }
    }
}

impl History {
    /// Asks for summaries from `turn` on. This seldom writes.
    pub fn want(&self, turn: u64) {
        if !self.is_wanted(turn + SPELL / 2) {
            self.wanted_at.0.store(turn, Ordering::Relaxed);
        }
    }

    #[inline]
    pub fn is_wanted(&self, turn: u64) -> bool {
        turn < self.wanted_at.0.load(Ordering::Relaxed) + SPELL
    }

    /// Only the thread whose turn it is may call this.
    pub fn record(&self, turn: u64, summary: &Summary) {
        let [head, words @ ..] = &self.summaries[turn as usize % TURNS].0;
        head.store((turn + 1) << 8 | summary.count as u64, Ordering::Release);
        let used = summary.words.iter().take(summary.count.div_ceil(4));
        words.iter().zip(used).for_each(|(slot, &word)| slot.store(word, Ordering::Release));
    }

    /// Whether `turn`, which has ended, surely wrote nothing in `reads`.
    pub fn misses(&self, turn: u64, reads: &ReadFilter) -> bool {
        let [head, words @ ..] =
            self.summaries[turn as usize % TURNS].0.each_ref().map(|word| word.load(Ordering::Acquire));
        let count = usize::from(head as u8);
        let hash = |i: usize| (words[i / 4] >> (16 * (i % 4))) as u16;
        head >> 8 == turn + 1 && count <= HASHES && (0..count).all(|i| !reads.contains(hash(i)))
    }
}
