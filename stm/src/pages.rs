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
//! Each instruction has a [`Site`] that remembers the copy it used last, which translated code
//! tests inline. A site that keeps moving between pages stops asking for copies.

use crate::memory::{Memory, PAGE};
use crate::sync::scatter;
use core::mem::offset_of;
use core::ops::Range;

/// The most pages that one attempt copies.
const COPIES: usize = 32;
/// Sites for loads; as many again serve stores.
const SITES: usize = 256;
/// A site that comes to one page this often in a row is dense.
const DENSE_RUN: u32 = 8;
/// A site that is refused this often in a row is sparse.
pub const SPARSE_MISSES: u32 = 64;
/// The size of the map that says which pages may have copies.
pub const MAP_BYTES: usize = 4096;
const TAG_BITS: u32 = 9;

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
}

#[repr(C, align(64))]
struct Buffer([u8; PAGE]);

/// The copies of one attempt, and one thread's tags. All zeroes is a valid initial value.
#[repr(C)]
pub struct Pages {
    count: usize,
    held: [Held; COPIES],
    filled_sites: [u64; 2 * SITES / 64],
    sites: [Site; 2 * SITES],
    /// Nonzero at the number, modulo its size, of each page that has a copy.
    map: [u8; MAP_BYTES],
    shared: [usize; 1 << TAG_BITS],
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

    /// Whether this attempt has copied nothing.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    fn held(&self) -> impl Iterator<Item = (usize, Held)> {
        self.held.iter().copied().take(self.count).enumerate()
    }

    /// Every copied page, with whether it was written.
    pub fn iter(&self) -> impl Iterator<Item = (Range<usize>, bool)> {
        self.held().map(|(_, held)| (held.page..held.page + PAGE, held.state == State::Private))
    }

    /// The copy in use for the page that holds `address`.
    pub(crate) fn find(&self, address: usize) -> Option<usize> {
        let in_use = |(_, held): &(usize, Held)| held.page == page_of(address) && held.state != State::Retired;
        self.held().find(in_use).map(|(copy, _)| copy)
    }

    /// Notes that `site` came to `page`, which has no copy, and says whether one would pay.
    pub(crate) fn wants_copy(&mut self, site: usize, page: usize) -> bool {
        let refused =
            self.shared[scatter(page as u64, TAG_BITS)] == page || self.held().any(|(_, held)| held.page == page);
        let site = &mut self.sites[site];
        if site.run < DENSE_RUN {
            site.run = if site.last_page == page { site.run + 1 } else { 1 };
        }
        if self.count == COPIES {
            site.run = 0;
        }
        site.last_page = page;
        site.misses = site.misses.saturating_add(1);
        site.run >= DENSE_RUN && !refused
    }

    /// Copies `page`, after [`Self::wants_copy`] agreed.
    pub(crate) fn copy(&mut self, page: usize, memory: &impl Memory) -> usize {
        let copy = self.count;
        memory.load_page(page, &mut self.working[copy].0);
        self.held[copy] = Held { page, state: State::ReadOnly };
        self.map[page / PAGE % MAP_BYTES] = 1;
        self.count += 1;
        copy
    }

    pub(crate) fn bytes(&self, copy: usize) -> &[u8; PAGE] {
        &self.working[copy].0
    }

    pub(crate) fn is_private(&self, copy: usize) -> bool {
        self.held[copy].state == State::Private
    }

    /// The copy's bytes for writing, which makes the page private.
    pub(crate) fn bytes_mut(&mut self, copy: usize) -> &mut [u8; PAGE] {
        if !self.is_private(copy) {
            self.originals[copy].0 = self.working[copy].0;
            self.held[copy].state = State::Private;
        }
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

    pub(crate) fn tag_shared(&mut self, page: usize) {
        self.shared[scatter(page as u64, TAG_BITS)] = page;
    }

    fn empty_sites(&mut self) {
        for (word, filled) in self.filled_sites.iter_mut().enumerate() {
            while *filled != 0 {
                let site = &mut self.sites[64 * word + filled.trailing_zeros() as usize];
                (site.page, site.copy) = (0, 0);
                *filled &= *filled - 1;
            }
        }
    }

    /// The first page that no longer holds what was copied.
    pub(crate) fn first_changed(&self, memory: &impl Memory) -> Option<usize> {
        let original =
            |copy: usize| if self.is_private(copy) { &self.originals[copy].0 } else { &self.working[copy].0 };
        self.held().find(|&(copy, held)| !memory.page_equals(held.page, original(copy))).map(|(_, held)| held.page)
    }

    pub(crate) fn publish(&self, memory: &impl Memory) {
        for (copy, held) in self.held().filter(|&(copy, _)| self.is_private(copy)) {
            memory.store_changes(held.page, &self.originals[copy].0, &self.working[copy].0);
        }
    }

    pub(crate) fn clear(&mut self) {
        if self.is_empty() {
            return;
        }
        for held in &self.held[..core::mem::take(&mut self.count)] {
            self.map[held.page / PAGE % MAP_BYTES] = 0;
        }
        self.empty_sites();
    }
}
