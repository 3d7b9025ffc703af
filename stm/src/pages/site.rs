//! What one instruction has met: the copies that translated code tests for inline, and how densely it works.

use super::page_of;
use crate::private::Bounds;
use core::mem::offset_of;
use core::ops::Range;

/// Sites for loads; as many again serve stores.
const SITES: usize = 256;
pub(super) const ALL_SITES: usize = 2 * SITES;
/// A site that comes to one page this often in a row is dense.
const DENSE_RUN: u32 = 8;
/// One that comes to one heap block this often in a row, within one attempt, shows the block to be.
const DENSE_HOPS: u32 = 32;
/// A site that is refused this often in a row is sparse.
pub const SPARSE_MISSES: u32 = 64;
/// One test can cover this many bytes.
pub const WIDEST_TEST: usize = 512;

type Reach = Bounds<{ WIDEST_TEST.ilog2() as usize + 1 }>;

/// See the module's documentation. All zeroes has no copies.
#[repr(C)]
pub struct Site {
    copy: usize,
    shift: usize,
    /// Adjacent pages whose copies are adjacent too.
    reach: Reach,
    last_page: usize,
    run: u32,
    misses: u32,
    /// The pages of a heap block, the attempt in which the site came to it, and how often it did.
    block: Range<usize>,
    attempt: u32,
    hops: u32,
}

impl Site {
    /// Where translated code finds the address of the first page that the site reaches.
    pub const START: usize = offset_of!(Self, reach) + Reach::START;
    /// Where it finds the address of that page's copy.
    pub const COPY: usize = offset_of!(Self, copy);
    /// Where it finds the distance from the one to the other.
    pub const SHIFT: usize = offset_of!(Self, shift);
    /// Where it finds the count to compare with [`SPARSE_MISSES`].
    pub const MISSES: usize = offset_of!(Self, misses);

    /// Where it finds the [`Bounds::limit`] for a test of `size` bytes.
    pub const fn limit(size: usize) -> usize {
        offset_of!(Self, reach) + Reach::limit(size.next_power_of_two())
    }

    /// The site of the instruction at `pc`. Those of one loop never share a site.
    pub const fn index(pc: u64, writes: bool) -> usize {
        (pc as usize / 2) % SITES + if writes { SITES } else { 0 }
    }

    /// Notes a visit to `page`, which has no copy, and says whether the site is dense. It then stays so on
    /// whatever page it meets, until [`Self::doubt`].
    pub(super) fn visit(&mut self, page: usize) -> bool {
        if self.run < DENSE_RUN {
            self.run = if self.last_page == page { self.run + 1 } else { 1 };
        }
        self.last_page = page;
        self.misses = self.misses.saturating_add(1);
        self.run >= DENSE_RUN
    }

    /// Notes a visit to `page`, which the pages of `block` include. If that is one of many to one block, returns a
    /// page that is the block's own. Its first and last may be known by a neighbour's.
    pub(super) fn hop(&mut self, page: usize, block: Range<usize>, attempt: u32) -> Option<usize> {
        if self.attempt != attempt || !self.block.contains(&page) {
            (self.block, self.attempt, self.hops) = (block, attempt, 0);
        }
        self.hops = self.hops.saturating_add(1);
        (self.hops >= DENSE_HOPS).then(|| page_of(self.block.start.midpoint(self.block.end - 1)))
    }

    pub(super) fn doubt(&mut self) {
        (self.run, self.hops) = (0, 0);
    }

    pub(super) fn fill(&mut self, pages: Range<usize>, copy: usize) {
        (self.copy, self.shift, self.misses) = (copy, copy.wrapping_sub(pages.start), 0);
        self.reach = Reach::new(pages);
    }

    pub(super) fn empty(&mut self) {
        self.reach = Reach::default();
    }
}
