//! What is known of each four bytes of memory. A page of cells exists only while one of them is in use.

use crate::sharing::Sharing;
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;
use hashbrown::HashMap;

pub const GRAIN: u64 = 4;
const CELLS: u64 = 1024;

/// The default is a cell that is not in use.
#[derive(Clone, Copy, Default)]
pub struct Cell {
    /// Zero for none.
    pub object: u32,
    pub sharing: Sharing,
}

struct Page {
    cells: [Cell; CELLS as usize],
    /// A bit for each cell that may be in use.
    used: [u64; CELLS as usize / 64],
}

#[derive(Default)]
pub struct Shadow(HashMap<u64, Box<Page>>);

impl Shadow {
    /// The cell with this number, which is its address over [`GRAIN`].
    #[inline]
    pub fn cell(&mut self, number: u64) -> &mut Cell {
        let page = self.0.entry(number / CELLS).or_insert_with(Self::new_page);
        let index = (number % CELLS) as usize;
        page.used[index / 64] |= 1 << (index % 64);
        &mut page.cells[index]
    }

    #[cold]
    #[inline(never)]
    fn new_page() -> Box<Page> {
        Box::new(Page { cells: [Cell::default(); _], used: [0; _] })
    }

    pub fn peek(&self, number: u64) -> Cell {
        self.0.get(&(number / CELLS)).map_or_else(Cell::default, |page| page.cells[(number % CELLS) as usize])
    }

    /// Empties the cells with these numbers, and shows `gone` the object of each that had one.
    pub fn clear(&mut self, cells: Range<u64>, mut gone: impl FnMut(u32)) {
        let pages = cells.start / CELLS..cells.end.div_ceil(CELLS);
        let mut clear_page = |all: &mut HashMap<u64, Box<Page>>, number: u64| {
            let Some(page) = all.get_mut(&number) else { return };
            let first = number * CELLS;
            for index in (cells.start.max(first) - first) as usize..(cells.end.min(first + CELLS) - first) as usize {
                page.used[index / 64] &= !(1 << (index % 64));
                let object = core::mem::take(&mut page.cells[index]).object;
                (object != 0).then(|| gone(object));
            }
            if page.used == [0; _] {
                all.remove(&number);
            }
        };
        if pages.end - pages.start <= self.0.len() as u64 {
            pages.for_each(|number| clear_page(&mut self.0, number));
        } else {
            let present: Vec<u64> = self.0.keys().copied().filter(|number| pages.contains(number)).collect();
            present.into_iter().for_each(|number| clear_page(&mut self.0, number));
        }
    }
}
