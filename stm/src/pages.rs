//! Page tags: sections that work densely on a few pages skip the logs for them.
//!
//! The first dense use of a page copies it, and the section then works on the copy. At commit the
//! page must still equal the original, and the bytes that differ are published. A tag is therefore
//! only a prediction: whoever else touches the page, and however, causes at worst a conflict.
//!
//! | tag | meaning |
//! |---|---|
//! | read-only | loads come from the copy |
//! | private | loads and stores use the copy; the stores lose their order and width |
//! | shared | the page once changed under a copy, so this thread logs its accesses |
//!
//! A private page's copy is kept for the next section, until it once proves out of date.
//!
//! Each instruction has a [`Site`] that remembers the copy it used last, which translated code
//! tests inline. A site that keeps moving between pages stops asking for copies.

use crate::memory::{Memory, PAGE, overlap, span};
use crate::sync::scatter;
use core::mem::offset_of;
use core::ops::Range;

/// The most pages that one attempt copies.
const COPIES: usize = u32::BITS as usize;
/// Sites for loads; as many again serve stores.
const SITES: usize = 256;
/// A site that comes to one page this often in a row is dense.
const DENSE_RUN: u32 = 8;
/// A site that is refused this often in a row is sparse.
pub const SPARSE_MISSES: u32 = 64;
/// The size of the map that says which pages may have copies.
pub const MAP_BYTES: usize = 4096;
const TAG_BITS: u32 = 9;
const SHARED: usize = 1;
/// The page changes between sections, so each has to copy it afresh.
const NEVER_KEPT: usize = 2;

/// What one instruction has met. While `page` is zero only a null pointer matches, and still faults.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Site {
    page: usize,
    copy: usize,
    last_page: usize,
    run: u32,
    misses: u32,
}

impl Site {
    /// Where translated code finds the address of the page.
    pub const PAGE: usize = offset_of!(Self, page);
    /// Where translated code finds the address of its copy.
    pub const COPY: usize = offset_of!(Self, copy);
    /// Where translated code finds the count to compare with [`SPARSE_MISSES`].
    pub const MISSES: usize = offset_of!(Self, misses);

    /// The site of the instruction at `pc`. Those of one loop never share a site.
    pub const fn index(pc: u64, writes: bool) -> usize {
        (pc as usize / 2) % SITES + if writes { SITES } else { 0 }
    }
}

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
    held: [Held; COPIES],
    filled_sites: [u64; 2 * SITES / 64],
    sites: [Site; 2 * SITES],
    /// At the number, modulo its size, of each page that has a copy: one more than some copy's index.
    map: [u8; MAP_BYTES],
    /// Pages, with a tag in their low bits.
    tags: [usize; 1 << TAG_BITS],
    working: [Buffer; COPIES],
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
    pub(crate) fn wants_copy(&mut self, site: usize, page: usize) -> bool {
        let retired = self.map[page / PAGE % MAP_BYTES] != 0 && self.held().any(|(_, held)| held.page == page);
        let refused = retired || self.tag(page) == page | SHARED;
        let site = &mut self.sites[site];
        if site.run < DENSE_RUN {
            site.run = if site.last_page == page { site.run + 1 } else { 1 };
        }
        if self.in_use == u32::MAX {
            site.run = 0;
        }
        site.last_page = page;
        site.misses = site.misses.saturating_add(1);
        site.run >= DENSE_RUN && !refused
    }

    /// Copies `page`, or takes up the copy that an earlier commit left, after [`Self::wants_copy`]
    /// agreed.
    pub(crate) fn copy(&mut self, page: usize, memory: &impl Memory) -> usize {
        let kept = bits(self.kept.into()).find(|&copy| self.held[copy].page == page);
        let free = bits((!self.in_use & !self.kept).into()).chain(bits(self.kept.into())).next();
        let copy = kept.or(free).unwrap_or(0);
        self.kept &= !(1 << copy);
        if kept.is_none() {
            memory.load_page(page, &mut self.working[copy].0);
        }
        self.held[copy] = Held { page, state: State::ReadOnly, reused: kept.is_some() };
        self.map[page / PAGE % MAP_BYTES] = copy as u8 + 1;
        self.in_use |= 1 << copy;
        copy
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

    /// The copy's bytes for writing, which makes the page private.
    pub(crate) fn bytes_mut(&mut self, copy: usize) -> &mut [u8; PAGE] {
        if !self.is_private(copy) && !self.held[copy].reused {
            self.originals[copy].0 = self.working[copy].0;
        }
        self.held[copy].state = State::Private;
        &mut self.working[copy].0
    }

    /// Points `site` at a copy.
    pub(crate) fn fill_site(&mut self, site: usize, copy: usize) {
        self.filled_sites[site / 64] |= 1 << (site % 64);
        let address = self.working[copy].0.as_mut_ptr().expose_provenance();
        self.sites[site] = Site { page: self.held[copy].page, copy: address, misses: 0, ..self.sites[site] };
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

    fn empty_sites(&mut self) {
        for (word, filled) in self.filled_sites.iter_mut().enumerate() {
            for bit in bits(core::mem::take(filled)) {
                let site = &mut self.sites[64 * word + bit];
                (site.page, site.copy) = (0, 0);
            }
        }
    }

    /// Whether every page still holds what was copied. Those that do not are tagged.
    pub(crate) fn check(&mut self, memory: &impl Memory) -> bool {
        let mut unchanged = true;
        for copy in bits(self.in_use.into()) {
            let Held { page, reused, .. } = self.held[copy];
            let original = if self.is_private(copy) { &self.originals[copy].0 } else { &self.working[copy].0 };
            if !memory.faulted() && !memory.page_equals(page, original) {
                self.tags[scatter(page as u64, TAG_BITS)] = page | if reused { NEVER_KEPT } else { SHARED };
                unchanged = false;
            }
        }
        unchanged && !memory.faulted()
    }

    /// Publishes the private pages, whose originals then equal their copies.
    pub(crate) fn publish(&mut self, memory: &impl Memory) {
        for copy in bits(self.in_use.into()) {
            if self.is_private(copy) {
                memory.store_changes(self.held[copy].page, &mut self.originals[copy].0, &self.working[copy].0);
                self.published |= 1 << copy;
            }
        }
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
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
