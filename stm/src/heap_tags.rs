//! Tags for heap blocks by their *origin*: the call that allocated them, and how many pages it asked for.
//! The size tells apart the users of one wrapper, such as `operator new`.
//!
//! What one block has shown is expected of all blocks from its origin, in every thread. Like a page's tag, this is only
//! a prediction. So entries may be torn, overwritten, or outlive their blocks, and nobody has to report a `free`.

use crate::memory::{PAGE, span};
use crate::pages::{COPIES, page_of};
use crate::sync::scatter;
use core::ops::{Range, RangeInclusive};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

/// The sizes of the blocks that are tagged. A smaller one shares its page, and a larger one cannot all be copied.
pub const BLOCK_BYTES: RangeInclusive<usize> = PAGE..=(COPIES - 1) * PAGE;

const PAGE_BITS: u32 = 13;
const ORIGIN_BITS: u32 = u8::BITS;
/// A contested block adds this to its origin's suspicion. A copy that held, and a new block, take one off.
const CONTEST: u8 = 4;
/// With this much suspicion an origin is shared. It then gets as much again, and so rests for that many blocks.
const SUSPECT: u8 = 16;

/// What is expected of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    /// Nothing: each page and instruction speaks for itself.
    Unknown,
    /// Sections work all over it, and it is private to one thread or only read. A page is copied at its first access.
    Dense,
    /// Other threads write it during sections, so no page is copied.
    Shared,
}

/// What a section has found out about a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// One instruction kept coming to it.
    Dense,
    /// There was no copy left for it.
    TooMany,
    /// A copy still equalled its page at the commit.
    Held,
    /// A copy did not.
    Changed,
}

/// Where a block came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The return address of the call.
    pub site: u64,
    /// The size, in whole pages.
    pub pages: u8,
}

/// A block that may still be there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    /// The pages that it lies in.
    pub pages: Range<usize>,
    /// That of its origin.
    pub tag: Tag,
}

struct Record {
    /// The origin's site, and its size in the top byte.
    key: AtomicU64,
    dense: AtomicBool,
    suspicion: AtomicU8,
}

impl Record {
    fn suspect_less(&self) {
        let _ = self.suspicion.fetch_update(Relaxed, Relaxed, |suspicion| suspicion.checked_sub(1));
    }
}

struct Entry {
    /// The page, plus its number within its block.
    page: AtomicU64,
    /// How many pages the block lies in.
    count: AtomicU8,
    origin: AtomicU8,
    /// In a block's first page: whether it has added to its origin's suspicion, which it does only once.
    contested: AtomicBool,
}

/// One process's tags. All zeroes is a valid initial value.
pub struct HeapTags {
    pages: [Entry; 1 << PAGE_BITS],
    origins: [Record; 1 << ORIGIN_BITS],
}

impl HeapTags {
    fn entry(&self, page: usize) -> &Entry {
        &self.pages[scatter(page as u64, PAGE_BITS)]
    }

    /// The number of the record for `origin`, which takes the place of any other.
    fn number_of(&self, origin: Origin) -> usize {
        let key = origin.site | u64::from(origin.pages) << 56;
        let number = scatter(key ^ key >> 56, ORIGIN_BITS);
        let record = &self.origins[number];
        if record.key.load(Relaxed) != key {
            record.key.store(key, Relaxed);
            record.dense.store(false, Relaxed);
            record.suspicion.store(0, Relaxed);
        }
        number
    }

    /// Notes that the call which returns to `site` has allocated `bytes`.
    pub fn note(&self, bytes: Range<usize>, site: u64) {
        if !BLOCK_BYTES.contains(&bytes.len()) {
            return;
        }
        let origin = self.number_of(Origin { site, pages: (bytes.len() / PAGE) as u8 });
        self.origins[origin].suspect_less();
        let pages = (page_of(bytes.start)..bytes.end).step_by(PAGE);
        for (number, page) in pages.clone().enumerate() {
            let entry = self.entry(page);
            entry.count.store(pages.len() as u8, Relaxed);
            entry.origin.store(origin as u8, Relaxed);
            entry.contested.store(false, Relaxed);
            entry.page.store((page + number) as u64, Relaxed);
        }
    }

    /// Takes an earlier run's word that blocks from `origin` are dense.
    pub fn expect_dense(&self, origin: Origin) {
        self.origins[self.number_of(origin)].dense.store(true, Relaxed);
    }

    fn find(&self, page: usize) -> Option<(Range<usize>, &Record)> {
        let entry = self.entry(page);
        let number = (entry.page.load(Relaxed) as usize).wrapping_sub(page);
        let count = usize::from(entry.count.load(Relaxed));
        let start = page.checked_sub((number < count).then(|| number * PAGE)?)?;
        Some((span(start, count * PAGE), &self.origins[usize::from(entry.origin.load(Relaxed))]))
    }

    /// The latest block that was noted in `page`.
    pub fn block_at(&self, page: usize) -> Option<Block> {
        let (pages, record) = self.find(page)?;
        let tag = match record.dense.load(Relaxed) {
            _ if record.suspicion.load(Relaxed) >= SUSPECT => Tag::Shared,
            true => Tag::Dense,
            false => Tag::Unknown,
        };
        Some(Block { pages, tag })
    }

    /// Hears of the block in `page`. Returns its origin if that has just become dense.
    pub fn learn(&self, page: usize, finding: Finding) -> Option<Origin> {
        let (pages, record) = self.find(page)?;
        match finding {
            Finding::Dense if !record.dense.swap(true, Relaxed) => {
                let key = record.key.load(Relaxed);
                return Some(Origin { site: key << 8 >> 8, pages: (key >> 56) as u8 });
            }
            Finding::TooMany if record.dense.load(Relaxed) => record.dense.store(false, Relaxed),
            Finding::Held => record.suspect_less(),
            // A change in the first or last page may be a neighbour's.
            Finding::Changed
                if (pages.start + PAGE..pages.end - PAGE).contains(&page)
                    && !self.entry(pages.start).contested.swap(true, Relaxed) =>
            {
                let raised = record.suspicion.load(Relaxed) + CONTEST;
                record.suspicion.store(if raised < SUSPECT { raised } else { 2 * SUSPECT }, Relaxed);
            }
            _ => {}
        }
        None
    }
}
