//! Application memory as an array, which remembers the stores made to it.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use sle_stm::heap_tags::{Block, Finding, HeapTags};
use sle_stm::memory::{Memory, PAGE};

use crate::support::zeroed;

/// Two pages below a multiple of 64 KiB, where the write filter's index wraps.
pub const BASE: usize = 0x7_0000 - 2 * PAGE;
pub const BYTES: usize = 18 * PAGE;

pub fn offsets(address: usize, size: usize) -> Range<usize> {
    address - BASE..address - BASE + size
}

pub struct Array {
    pub bytes: RefCell<Vec<u8>>,
    /// (address, data), oldest first.
    pub stores: RefCell<Vec<(usize, Vec<u8>)>>,
    pub private_heap: bool,
    pub tags: Box<HeapTags>,
    faulted: Cell<bool>,
}

impl Array {
    pub fn new(private_heap: bool) -> Self {
        let bytes = (0..BYTES as u32).map(|i| (i.wrapping_mul(0x9e37_79b1) >> 24) as u8).collect();
        // SAFETY: its documentation says so.
        let tags = unsafe { zeroed() };
        Self { tags, bytes: RefCell::new(bytes), stores: RefCell::default(), private_heap, faulted: Cell::new(false) }
    }

    pub fn get(&self, address: usize, size: usize) -> Vec<u8> {
        self.bytes.borrow()[offsets(address, size)].to_vec()
    }

    /// Changes a byte as another thread would. Doing so twice restores it.
    pub fn flip(&self, address: usize) {
        self.bytes.borrow_mut()[address - BASE] ^= 0x10;
    }

    fn reaches(&self, address: usize, size: usize) -> bool {
        let mapped = BASE <= address && address.saturating_add(size) <= BASE + BYTES;
        self.faulted.set(self.faulted.get() || !mapped);
        mapped
    }
}

impl Memory for Array {
    fn load(&self, address: usize, size: usize) -> u64 {
        assert!(matches!(size, 1 | 2 | 4 | 8));
        let bytes = if self.reaches(address, size) { self.get(address, size) } else { Vec::new() };
        bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
    }

    fn store(&self, address: usize, data: &[u8]) {
        self.bytes.borrow_mut()[offsets(address, data.len())].copy_from_slice(data);
        self.stores.borrow_mut().push((address, data.to_vec()));
    }

    fn probe(&self, address: usize) {
        self.reaches(address, 1);
    }

    fn faulted(&self) -> bool {
        self.faulted.get()
    }

    fn load_page(&self, address: usize, page: &mut [u8; PAGE]) {
        page.copy_from_slice(&self.get(address, PAGE));
    }

    fn page_equals(&self, address: usize, page: &[u8; PAGE]) -> bool {
        self.bytes.borrow()[offsets(address, PAGE)] == *page
    }

    fn may_be_private(&self, _: usize) -> bool {
        self.private_heap
    }

    fn block_at(&self, page: usize) -> Option<Block> {
        self.tags.block_at(page)
    }

    fn learn(&self, page: usize, finding: Finding) {
        self.tags.learn(page, finding);
    }
}
