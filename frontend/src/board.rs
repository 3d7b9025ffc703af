//! The frontend's end of the memory that it shares with every process of a run.

use anyhow::{Context, Result};
use memmap2::MmapRaw;
use nix::sys::memfd::{MFdFlags, memfd_create};
use sle_abi::board::Board;
use sle_abi::journal::{Journal, Kind};
use sle_abi::setup::Options;
use std::fs::File;
use std::ops::Deref;
use std::sync::atomic::Ordering;

/// The board, its journal, and the descriptor through which targets open it.
pub struct SharedBoard {
    pub file: File,
    memory: MmapRaw,
}

impl SharedBoard {
    /// An empty board, with as much journal as these options may fill. Untouched pages cost nothing.
    pub fn new(options: &Options) -> Result<Self> {
        let journal = if options.dump {
            64 << 20
        } else if options.learn {
            4 << 20
        } else {
            256 << 10
        };
        let make = || -> Result<Self> {
            let file = File::from(memfd_create(c"sle-run", MFdFlags::MFD_CLOEXEC)?);
            file.set_len((size_of::<Board>() + journal) as u64)?;
            Ok(Self { memory: MmapRaw::map_raw(&file)?, file })
        };
        make().context("cannot make shared memory")
    }

    pub fn size(&self) -> usize {
        self.memory.len()
    }

    pub fn journal(&self) -> Journal<'_> {
        // SAFETY: the mapping has this size and lives as long as `self`.
        unsafe { Board::journal(self.memory.as_ptr().cast(), self.size()) }
    }

    /// Copies of the journal's records of one kind. A target may have scribbled on them.
    pub fn records(&self, kind: Kind) -> impl Iterator<Item = Vec<u64>> {
        self.journal().records(kind).map(|words| words.iter().map(|word| word.load(Ordering::Relaxed)).collect())
    }
}

impl Deref for SharedBoard {
    type Target = Board;

    fn deref(&self) -> &Board {
        // SAFETY: the mapping is aligned and large enough, and a board is all atomics.
        unsafe { &*self.memory.as_ptr().cast() }
    }
}
