//! The process's [`HeapTags`], which `--private-heap` fills from the allocator's calls.

use crate::lessons;
use crate::start::{self, Zeroed};
use core::ops::Range;
use sle_abi::journal::Lesson;
use sle_stm::heap_tags::{Block, Finding, HeapTags, Origin};

// SAFETY: its documentation says so.
static TAGS: Zeroed<HeapTags> = unsafe { Zeroed::new() };

fn tags() -> Option<&'static HeapTags> {
    start::options().private_heap.then_some(&TAGS)
}

/// Notes a block from the call that returns to `site`.
#[inline]
pub fn note(block: Range<usize>, site: impl FnOnce() -> u64) {
    if let Some(tags) = tags() {
        tags.note(block, site());
    }
}

pub fn block_at(page: usize) -> Option<Block> {
    tags()?.block_at(page)
}

pub fn learn(page: usize, finding: Finding) {
    if let Some(Origin { site, pages }) = tags().and_then(|tags| tags.learn(page, finding)) {
        lessons::record(site, Lesson::Allocation, pages);
    }
}

/// Applies a [`Lesson::Allocation`] of the last run.
pub fn recall(site: u64, pages: u8) {
    TAGS.expect_dense(Origin { site, pages });
}
