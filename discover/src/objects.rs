//! Objects: runs of cells that a thread has touched close together in time. Each cell names its object.
//!
//! No object spans two heap blocks, and freed memory takes its objects with it.

use crate::shadow::{GRAIN, Shadow};
use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::ops::Range;
use sle_abi::discover::Region;

/// A number is used again only once this many others wait, since a thread may still have a region open on it.
const QUARANTINE: usize = 4096;

#[derive(Clone, Default)]
pub struct Object {
    cells: Range<u64>,
    /// The start of its heap block, or zero.
    block: u64,
    /// The latest region on it that was not known to be on a shared object.
    pub private_region: Option<&'static Region>,
}

/// A heap block of the application's.
#[derive(Clone, Copy)]
pub struct Block {
    pub start: u64,
    pub end: u64,
    /// The return address of the call that allocated it.
    pub site: u64,
}

#[derive(Default)]
pub struct Objects {
    pub shadow: Shadow,
    /// By number, less one.
    all: Vec<Object>,
    unused: VecDeque<u32>,
    blocks: BTreeMap<u64, Block>,
}

pub fn cells_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start / GRAIN..bytes.end.div_ceil(GRAIN)
}

impl Objects {
    pub fn get(&mut self, number: u32) -> &mut Object {
        &mut self.all[number as usize - 1]
    }

    pub fn block_at(&self, address: u64) -> Option<Block> {
        self.blocks.range(..=address).next_back().map(|(_, &block)| block).filter(|block| address < block.end)
    }

    pub fn allocate(&mut self, block: Block) {
        self.retire(block.start..block.end);
        self.blocks.insert(block.start, block);
    }

    pub fn free(&mut self, start: u64) {
        if let Some(block) = self.blocks.remove(&start) {
            self.retire(block.start..block.end);
        }
    }

    /// Forgets all about these bytes.
    pub fn retire(&mut self, bytes: Range<u64>) {
        let (cells, mut gone) = (cells_of(bytes), Vec::new());
        self.shadow.clear(cells.clone(), |object| gone.extend((gone.last() != Some(&object)).then_some(object)));
        // Pages are cleared in any order, so an object that spans several may have come up more than once.
        gone.sort_unstable();
        gone.dedup();
        for object in gone {
            let was = self.discard(object).cells;
            self.label(was.start..cells.start, 0);
            self.label(cells.end..was.end, 0);
        }
    }

    fn discard(&mut self, number: u32) -> Object {
        self.unused.push_back(number);
        core::mem::take(self.get(number))
    }

    fn label(&mut self, cells: Range<u64>, object: u32) {
        cells.for_each(|number| self.shadow.cell(number).object = object);
    }

    fn block_of(&mut self, cell: u64) -> u64 {
        match self.shadow.peek(cell).object {
            0 => self.block_at(cell * GRAIN).map_or(0, |block| block.start),
            object => self.get(object).block,
        }
    }

    /// Makes one object of `cells` and of every object among them, unless their ends are in different blocks.
    /// Returns its number, and shows `merged` those that have become part of it.
    pub fn unite(&mut self, cells: Range<u64>, mut merged: impl FnMut(u32, u32)) -> Option<u32> {
        let block = self.block_of(cells.start);
        (cells.end - cells.start == 1 || self.block_of(cells.end - 1) == block).then_some(())?;
        let mut parts: Vec<u32> =
            cells.clone().map(|cell| self.shadow.peek(cell).object).filter(|&object| object != 0).collect();
        parts.dedup();
        // The largest keeps its number, so that no cell is labelled often.
        let largest = parts.iter().copied().max_by_key(|&part| self.get(part).cells.clone().count());
        let number = largest
            .unwrap_or_else(|| self.add(Object { cells: cells.start..cells.start, block, private_region: None }));
        let (kept, mut whole) = (self.get(number).cells.clone(), cells);
        for part in parts {
            let cells = if part == number { kept.clone() } else { self.discard(part).cells };
            whole = whole.start.min(cells.start)..whole.end.max(cells.end);
            (part != number).then(|| merged(part, number));
        }
        self.label(whole.start..kept.start, number);
        self.label(kept.end..whole.end, number);
        self.get(number).cells = whole;
        Some(number)
    }

    fn add(&mut self, object: Object) -> u32 {
        let Some(number) = (self.unused.len() > QUARANTINE).then(|| self.unused.pop_front()).flatten() else {
            self.all.push(object);
            return self.all.len() as u32;
        };
        *self.get(number) = object;
        number
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn objects_of_many_pages_go_once_with_a_block_that_is_mostly_untouched() {
        const SIZE: u64 = 64 << 10;
        let mut objects = Objects::default();
        objects.allocate(Block { start: SIZE, end: 1 << 30, site: 0 });
        let numbers = [SIZE, 4 * SIZE].map(|start| objects.unite(cells_of(start..start + SIZE), |_, _| {}).unwrap());
        objects.free(SIZE);
        assert_eq!(objects.unused, numbers);
    }
}
