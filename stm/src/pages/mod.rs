//! Page tags: sections that work densely on a few pages skip the logs for them.
//!
//! The first dense use of a page copies it, and the section then works on the copy. At commit the
//! page must still equal the original, and the bytes that were written are published. A tag is therefore
//! only a prediction: whoever else touches the page, and however, causes at worst a conflict.
//!
//! | tag | meaning |
//! |---|---|
//! | read-only | loads come from the copy |
//! | private | loads and stores use the copy; the stores lose their order |
//! | shared | the page once changed under a copy, so this thread logs its accesses |
//!
//! A private page's copy is kept for the next section, until it once proves out of date.
//!
//! Each instruction has a [`Site`] that remembers the copies it used last, which translated code
//! tests inline. A site that keeps moving between pages stops asking for copies, unless it keeps to a
//! block that has [a tag of its own](crate::heap_tags).

mod publish;
mod site;

pub use site::{SPARSE_MISSES, Site, WIDEST_TEST};

use crate::heap_tags::{Block, Finding, Tag};
use crate::memory::{Memory, PAGE, overlap, span};
use crate::sync::scatter;
use core::mem::offset_of;
use core::ops::Range;
use site::ALL_SITES;

/// The most pages that one attempt copies.
pub(crate) const COPIES: usize = u32::BITS as usize;
/// The size of the map that says which pages may have copies.
pub const MAP_BYTES: usize = 4096;
const TAG_BITS: u32 = 9;
const SHARED: usize = 1;
/// The page changes between sections, so each has to copy it afresh.
const NEVER_KEPT: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
enum State {
    /// Still to be checked at commit, but no longer used.
    Retired,
    ReadOnly,
    Private,
}

#[derive(Clone, Copy)]
struct Held {
    page: usize,
    state: State,
    /// Whether the copy and its original come from an earlier commit, and so may be out of date.
    reused: bool,
}

#[repr(C, align(64))]
struct Buffer([u8; PAGE]);

/// The copies of one attempt, and one thread's tags. All zeroes is a valid initial value.
#[repr(C)]
pub struct Pages {
    /// A bit for each copy that this attempt uses, and for each that it has published.
    in_use: u32,
    published: u32,
    /// A bit for each copy that an earlier commit left, and that this attempt has not taken up.
    kept: u32,
    /// Whether making a copy has moved part of a buffered store to the end of the write log.
    pub(crate) has_reordered: bool,
    attempt: u32,
    held: [Held; COPIES],
    filled_sites: [u64; ALL_SITES / 64],
    sites: [Site; ALL_SITES],
    /// At the number, modulo its size, of each page that has a copy: one more than some copy's index.
    map: [u8; MAP_BYTES],
    /// Pages, with a tag in their low bits.
    tags: [usize; 1 << TAG_BITS],
    working: [Buffer; COPIES],
    /// All ones in each byte that this attempt has written.
    written: [Buffer; COPIES],
    /// What each private page held before the first store.
    originals: [Buffer; COPIES],
}

/// The page that holds `address`.
pub const fn page_of(address: usize) -> usize {
    address / PAGE * PAGE
}

impl Pages {
    /// Where translated code finds the map.
    pub const MAP: usize = offset_of!(Self, map);

    /// How far from a byte of a copy translated code marks it, with all ones, as written.
    pub const WRITTEN: i64 = (offset_of!(Self, written) - offset_of!(Self, working)) as i64;

    /// Where translated code finds the [`Site`] with this index.
    pub const fn site(index: usize) -> usize {
        offset_of!(Self, sites) + index * size_of::<Site>()
    }

    /// Whether this attempt uses no copy.
    pub fn is_empty(&self) -> bool {
        self.in_use == 0
    }

    /// The copies that this attempt uses.
    fn held(&self) -> impl Iterator<Item = (usize, Held)> {
        bits(self.in_use.into()).map(|copy| (copy, self.held[copy]))
    }

    /// Every copied page, with whether it was written.
    pub fn iter(&self) -> impl Iterator<Item = (Range<usize>, bool)> {
        self.held().map(|(_, held)| (held.page..held.page + PAGE, held.state == State::Private))
    }

    /// The copy in use for the page that holds `address`.
    pub(crate) fn find(&self, address: usize) -> Option<usize> {
        let latest = usize::from(self.map[address / PAGE % MAP_BYTES]).checked_sub(1)?;
        let serves =
            |&copy: &usize| self.held[copy].page == page_of(address) && self.held[copy].state != State::Retired;
        Some(latest).filter(serves).or_else(|| bits(self.in_use.into()).find(serves))
    }

    /// Notes that `site` came to `page`, which has no copy, and says whether one would pay.
    pub(crate) fn wants_copy(&mut self, site: usize, page: usize, memory: &impl Memory) -> bool {
        let retired = self.map[page / PAGE % MAP_BYTES] != 0 && self.held().any(|(_, held)| held.page == page);
        let refused = retired || self.tag(page) == page | SHARED;
        let (site, block) = (&mut self.sites[site], memory.block_at(page));
        let dense = site.visit(page);
        if self.in_use == u32::MAX {
            site.doubt();
            memory.learn(page, Finding::TooMany);
            return false;
        }
        let dense = match block {
            Some(Block { tag: Tag::Dense, .. }) => true,
            Some(Block { tag: Tag::Shared, .. }) => false,
            Some(Block { ref pages, .. }) if let Some(own) = site.hop(page, pages.clone(), self.attempt) => {
                memory.learn(own, Finding::Dense);
                true
            }
            _ => dense,
        };
        dense && !refused
    }

    /// Which copy to make of `page`. If it can be, that is next to its neighbours', so that one site reaches them all.
    fn place(&self, page: usize, memory: &impl Memory) -> usize {
        let block = memory.block_at(page).map_or(span(page, PAGE), |block| block.pages);
        let first = (block.start / PAGE % COPIES).min(COPIES.saturating_sub(block.len() / PAGE));
        let best = 1 << ((first + (page - block.start) / PAGE) % COPIES);
        let free = !self.in_use & !self.kept;
        [free & best, free, self.kept].into_iter().find_map(|choice| bits(choice.into()).next()).unwrap_or(0)
    }

    /// Copies `page`, or takes up the copy that an earlier commit left, after [`Self::wants_copy`]
    /// agreed.
    pub(crate) fn copy(&mut self, page: usize, memory: &impl Memory) -> usize {
        let kept = bits(self.kept.into()).find(|&copy| self.held[copy].page == page);
        let copy = kept.unwrap_or_else(|| self.place(page, memory));
        self.kept &= !(1 << copy);
        if kept.is_none() {
            memory.load_page(page, &mut self.working[copy].0);
        }
        self.held[copy] = Held { page, state: State::ReadOnly, reused: kept.is_some() };
        self.map[page / PAGE % MAP_BYTES] = copy as u8 + 1;
        self.in_use |= 1 << copy;
        copy
    }

    /// Whether an earlier commit has left any copy that this attempt has not taken up.
    #[inline]
    pub(crate) fn has_kept_copies(&self) -> bool {
        self.kept != 0
    }

    /// Drops the kept copies of pages that this thread changes by other means.
    #[inline]
    pub(crate) fn forget(&mut self, bytes: &Range<usize>) {
        for copy in bits(self.kept.into()).filter(|&copy| overlap(bytes, &span(self.held[copy].page, PAGE))) {
            self.kept &= !(1 << copy);
        }
    }

    /// Drops every kept copy, since the thread has run sections natively. Finding them out of date
    /// would stop their pages from ever being kept again.
    pub fn forget_kept(&mut self) {
        self.clear();
        self.kept = 0;
    }

    pub(crate) fn bytes(&self, copy: usize) -> &[u8; PAGE] {
        &self.working[copy].0
    }

    pub(crate) fn is_private(&self, copy: usize) -> bool {
        self.held[copy].state == State::Private
    }

    /// Readies a copy for stores.
    pub(crate) fn make_private(&mut self, copy: usize) {
        if !self.is_private(copy) && !self.held[copy].reused {
            self.originals[copy].0 = self.working[copy].0;
        }
        self.held[copy].state = State::Private;
    }

    /// Stores `data` at `offset` in a copy.
    pub(crate) fn write(&mut self, copy: usize, offset: usize, data: &[u8]) {
        self.make_private(copy);
        self.working[copy].0[offset..][..data.len()].copy_from_slice(data);
        self.written[copy].0[offset..][..data.len()].fill(!0);
    }

    /// Points `site` at a copy, and at those around it that continue it and allow the same.
    pub(crate) fn fill_site(&mut self, site: usize, copy: usize, writes: bool) {
        let page_in = |other: usize| self.held[copy].page.wrapping_add(other * PAGE).wrapping_sub(copy * PAGE);
        let continues = |&other: &usize| {
            let Held { page, state, .. } = self.held[other];
            let allows = state == State::Private || (state == State::ReadOnly && !writes);
            self.in_use >> other & 1 != 0 && page == page_in(other) && allows
        };
        let first = (0..copy).rev().take_while(continues).last().unwrap_or(copy);
        let count = copy + 1 - first + (copy + 1..COPIES).take_while(continues).count();
        let pages = span(page_in(first), count * PAGE);
        // Translated code reaches the marks through this address too.
        let buffers = core::ptr::from_mut(self).expose_provenance() + offset_of!(Self, working);
        self.sites[site].fill(pages, buffers + first * PAGE);
        self.filled_sites[site / 64] |= 1 << (site % 64);
    }

    /// Stops using a read-only copy whose page is about to get a logged store.
    pub(crate) fn retire(&mut self, copy: usize) {
        self.held[copy].state = State::Retired;
        self.tag_shared(self.held[copy].page);
        self.empty_sites();
    }

    fn tag(&self, page: usize) -> usize {
        self.tags[scatter(page as u64, TAG_BITS)]
    }

    pub(crate) fn tag_shared(&mut self, page: usize) {
        self.tags[scatter(page as u64, TAG_BITS)] = page | SHARED;
    }

    /// Takes back the tags that [`Self::check`] has just given, since the change may have been this thread's own.
    pub fn pardon(&mut self) {
        for copy in bits(self.in_use.into()) {
            let Held { page, state, reused } = self.held[copy];
            if !reused && state != State::Retired && self.tag(page) == page | SHARED {
                self.tags[scatter(page as u64, TAG_BITS)] = 0;
            }
        }
    }

    fn empty_sites(&mut self) {
        for (word, filled) in self.filled_sites.iter_mut().enumerate() {
            for bit in bits(core::mem::take(filled)) {
                self.sites[64 * word + bit].empty();
            }
        }
    }

    /// Whether every page still holds what was copied. Those that do not are tagged.
    pub(crate) fn check(&mut self, memory: &impl Memory) -> bool {
        let mut unchanged = true;
        for copy in bits(self.in_use.into()) {
            let Held { page, reused, .. } = self.held[copy];
            let original = if self.is_private(copy) { &self.originals[copy].0 } else { &self.working[copy].0 };
            if memory.faulted() || memory.page_equals(page, original) {
                memory.learn(page, Finding::Held);
                continue;
            }
            self.tags[scatter(page as u64, TAG_BITS)] = page | if reused { NEVER_KEPT } else { SHARED };
            if !reused {
                memory.learn(page, Finding::Changed);
            }
            unchanged = false;
        }
        unchanged && !memory.faulted()
    }

    /// Publishes the private pages, whose originals then equal their copies.
    pub(crate) fn publish(&mut self, memory: &impl Memory) {
        for copy in bits(self.in_use.into()) {
            if self.is_private(copy) {
                let (written, original) = (&mut self.written[copy].0, &mut self.originals[copy].0);
                publish::publish(self.held[copy].page, &self.working[copy].0, written, original, memory);
                self.published |= 1 << copy;
            }
        }
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.attempt = self.attempt.wrapping_add(1);
        if !self.is_empty() {
            self.put_copies_away();
        }
    }

    fn put_copies_away(&mut self) {
        self.has_reordered = false;
        let published = core::mem::take(&mut self.published);
        for copy in bits(core::mem::take(&mut self.in_use).into()) {
            let Held { page, state, reused } = self.held[copy];
            let mirrored = published >> copy & 1 != 0 || (reused && state == State::ReadOnly);
            if state == State::Private && !mirrored {
                self.written[copy].0.fill(0);
            }
            self.kept |= u32::from(mirrored && page_of(self.tag(page)) != page) << copy;
            self.map[page / PAGE % MAP_BYTES] = 0;
        }
        self.empty_sites();
    }
}

/// The numbers of the bits that are set.
fn bits(mut set: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        lowest
    })
}
