//! Runs a section on a transaction and on a plain array, and compares the two.

use std::collections::BTreeSet;

use sle_stm::memory::{PAGE, aligned_pieces, span, within};
use sle_stm::writes::WIDEST_ENTRY;

use crate::barriers::{Thread, sum, wraps};
use crate::memory::{Array, BASE, offsets};

pub const STACK_TOP: usize = BASE + 6 * PAGE - 256;
const BLOCKS: usize = BASE + 8 * PAGE;
const BLOCK_BYTES: usize = 256;

#[derive(Clone, Copy, Debug)]
pub enum Place {
    Shared(usize),
    /// This far below the stack pointer at the lock call.
    Stack(usize),
    /// An offset into one of the blocks allocated so far.
    Block(usize, usize),
}

/// Who makes an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// `load` or `store`.
    Word,
    /// `read` or `write`.
    Bytes,
    /// An inline barrier.
    Inline,
    /// An inline barrier in a loop that stays on one page.
    Dense,
}

#[derive(Clone, Debug)]
pub enum Step {
    Load(Way, Place, usize),
    Store(Way, Place, Vec<u8>),
    Add(Place, Vec<u8>),
    MarkSite,
    Allocate,
    GrowStack(usize),
}

fn is_shared(address: usize) -> bool {
    !(BASE + 4 * PAGE..BLOCKS + PAGE).contains(&address)
}

pub struct Section<'a> {
    thread: &'a mut Thread,
    memory: &'a Array,
    before: Vec<u8>,
    /// What memory would hold under a real lock.
    expected: Vec<u8>,
    blocks: usize,
    loaded: BTreeSet<usize>,
    /// The bytes that were loaded before the section had stored to them.
    depended_on: BTreeSet<usize>,
    written: BTreeSet<usize>,
    shared_stores: Vec<(usize, Vec<u8>)>,
}

impl<'a> Section<'a> {
    /// Returns the finished section, unless it was rightly refused.
    pub fn run(thread: &'a mut Thread, memory: &'a Array, steps: &[Step]) -> Option<Self> {
        thread.transaction.begin(STACK_TOP);
        assert!(thread.transaction.is_read_only() && thread.transaction.reads.position() == 0);
        let before = memory.bytes.borrow().clone();
        let (loaded, depended_on, written, shared_stores) = Default::default();
        let expected = before.clone();
        let mut section =
            Self { thread, memory, before, expected, blocks: 0, loaded, depended_on, written, shared_stores };
        for step in steps {
            section.step(step)?;
            if section.thread.transaction.has_straddling_store() {
                let bottom = section.thread.transaction.private.stack().start;
                let crosses = |edge: &usize| section.written.contains(edge) && section.written.contains(&(edge - 1));
                assert!([bottom, STACK_TOP].iter().any(crosses), "refused with no store across an end of the stack");
                return None;
            }
        }
        let now = memory.bytes.borrow();
        let escaped = section.written.iter().find(|&&at| is_shared(at) && now[at - BASE] != section.before[at - BASE]);
        assert_eq!(escaped, None, "a store escaped before the commit");
        Some(section)
    }

    fn address(&self, place: Place) -> usize {
        match place {
            Place::Shared(address) => address,
            Place::Stack(depth) => STACK_TOP - depth,
            Place::Block(_, offset) if self.blocks == 0 => BASE + offset,
            Place::Block(number, offset) => BLOCKS + number % self.blocks * BLOCK_BYTES + offset,
        }
    }

    fn step(&mut self, step: &Step) -> Option<()> {
        let transaction = &mut self.thread.transaction;
        match *step {
            Step::Load(way, place, size) => self.load(way, self.address(place), size),
            Step::Store(way, place, ref data) => self.store(way, self.address(place), data),
            Step::Add(place, ref amount) => self.add(self.address(place), amount),
            Step::MarkSite => self.thread.mark_site(0x40_1000),
            Step::Allocate if self.blocks < PAGE / BLOCK_BYTES => {
                transaction.add_block(span(BLOCKS + self.blocks * BLOCK_BYTES, BLOCK_BYTES));
                self.blocks += 1;
            }
            Step::Allocate => {}
            Step::GrowStack(bytes) => {
                let bottom = (transaction.private.stack().start - bytes).max(STACK_TOP - PAGE - PAGE / 2);
                let grown = transaction.grow_stack(bottom, self.memory);
                assert!(grown.is_ok() || !transaction.pages.is_empty());
                grown.ok()?;
            }
        }
        Some(())
    }

    fn load(&mut self, way: Way, address: usize, size: usize) {
        let (transaction, mut data) = (&mut self.thread.transaction, vec![0; size]);
        match way {
            Way::Word => {
                data.copy_from_slice(&transaction.load(address, size, self.memory).unwrap().to_le_bytes()[..size])
            }
            Way::Bytes => transaction.read(address, &mut data, self.memory).unwrap(),
            Way::Inline | Way::Dense => data = self.thread.load(way == Way::Dense, address, size, self.memory),
        }
        assert_eq!(data, self.expected[offsets(address, size)], "{way:?} load at {address:#x}");
        self.loaded.extend(span(address, size));
        self.depended_on.extend(span(address, size).filter(|byte| !self.written.contains(byte)));
    }

    fn add(&mut self, address: usize, amount: &[u8]) {
        if self.thread.add(address, amount, self.memory) {
            // Any later access may settle it, and so make the section depend on these bytes.
            self.loaded.extend(span(address, amount.len()));
            self.expect(Way::Inline, address, &sum(&self.expected[offsets(address, amount.len())], amount));
        }
    }

    fn store(&mut self, way: Way, address: usize, data: &[u8]) {
        match way {
            Way::Word => self.thread.transaction.store(address, data, self.memory).unwrap(),
            Way::Bytes => self.thread.transaction.write(address, data, self.memory).unwrap(),
            Way::Inline | Way::Dense => self.thread.store(way == Way::Dense, address, data, self.memory),
        }
        self.expect(way, address, data);
    }

    fn expect(&mut self, way: Way, address: usize, data: &[u8]) {
        let bytes = span(address, data.len());
        self.expected[offsets(address, data.len())].copy_from_slice(data);
        self.written.extend(bytes.clone());
        if is_shared(address) {
            let by_host = way == Way::Bytes || (data.len() > 8 && wraps(address, data.len()));
            let entries = bytes.clone().step_by(WIDEST_ENTRY).map(|at| (at, data.len().min(WIDEST_ENTRY)));
            let pieces: Vec<_> = if by_host { aligned_pieces(bytes).collect() } else { entries.collect() };
            self.shared_stores.extend(pieces.iter().map(|&(at, size)| (at, data[at - address..][..size].to_vec())));
        }
    }

    fn is_valid(&mut self) -> bool {
        let transaction = &mut self.thread.transaction;
        transaction.replay(0..transaction.reads.position(), &(64..104), self.memory).is_ok()
            && transaction.check_pages(|_| false, self.memory).is_ok()
    }

    /// Validation must notice a change to a byte that the section depended on, and no change to
    /// one that it never loaded or copied.
    pub fn check_validation(&mut self, changes: &[usize]) {
        assert!(self.is_valid(), "a conflict with nobody");
        for &byte in changes {
            let copied = self.thread.transaction.pages.iter().any(|(page, _)| page.contains(&byte));
            self.memory.flip(byte);
            let valid = self.is_valid();
            self.memory.flip(byte);
            assert!(!(valid && self.depended_on.contains(&byte)), "a change at {byte:#x} was missed");
            assert!(valid || copied || self.loaded.contains(&byte), "a change at {byte:#x} is no conflict");
        }
    }

    pub fn check_publication(self) {
        let transaction = &mut self.thread.transaction;
        assert!(!transaction.is_read_only() || self.shared_stores.is_empty());
        self.memory.stores.take();
        transaction.publish(self.memory).unwrap();
        assert!(*self.memory.bytes.borrow() == self.expected, "memory differs after the commit");

        let mut stores = self.memory.stores.take();
        let mut stored = stores.iter().flat_map(|(address, data)| span(*address, data.len()));
        assert_eq!(stored.find(|byte| !self.written.contains(byte)), None, "a neighbouring byte was stored to");
        // What a store puts beyond a page that is copied later is buffered again, byte by byte.
        let straddles = self.shared_stores.iter().any(|(at, data)| at % PAGE + data.len() > PAGE);
        for (address, data) in self.shared_stores.iter().filter(|(at, data)| data.len() <= 8 && at % data.len() == 0) {
            let whole = |(at, stored): &(usize, Vec<u8>)| within(&span(*address, data.len()), &span(*at, stored.len()));
            assert!(straddles || stores.iter().any(whole), "a word at {address:#x} was torn");
        }
        stores.retain(|&(address, _)| is_shared(address));
        if transaction.pages.is_empty() {
            assert_eq!(stores, self.shared_stores, "stores lost their order or width");
        } else if !self.memory.private_heap {
            let bytes = |stores: &[(usize, Vec<u8>)]| -> Vec<usize> {
                stores.iter().flat_map(|(address, data)| span(*address, data.len())).collect()
            };
            assert_eq!(bytes(&stores), bytes(&self.shared_stores), "stores lost their order without leave");
        }
    }
}
