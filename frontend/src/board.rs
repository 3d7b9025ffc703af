//! The frontend's end of the memory that it shares with every process of a run.

use anyhow::{Context, Result};
use memmap2::MmapRaw;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use sle_abi::board::Board;
use sle_abi::journal::{Journal, Kind};
use sle_abi::recording::Recording;
use sle_abi::setup::{Elide, Options};
use sle_abi::stream::Stream;
use std::fs::File;
use std::ops::Deref;
use std::sync::atomic::Ordering;

/// The board, its journal, and the descriptor through which targets open it.
pub struct SharedBoard {
    pub file: File,
    memory: MmapRaw,
    recording_bytes: usize,
}

impl SharedBoard {
    /// The size of a board with as much journal as these options may fill. Untouched pages cost nothing.
    pub fn size_for(options: &Options) -> usize {
        let journal = if options.dump || options.perf_map || options.elide == Elide::Whole {
            64 << 20
        } else if options.learn || options.recording_bytes() != 0 {
            4 << 20
        } else if options.elide.finds_deadlocks() {
            sle_abi::deadlocks::JOURNAL_BYTES
        } else {
            256 << 10
        };
        (size_of::<Board>() + journal).next_multiple_of(align_of::<Recording>()) + options.recording_bytes()
    }

    /// An empty board.
    pub fn new(options: &Options) -> Result<Self> {
        let file = memfd_create(c"sle-run", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING);
        Self::in_file(file.context("cannot make shared memory")?.into(), options)
    }

    /// An empty board in a new memory file, which no target can then shrink from under us.
    pub fn in_file(file: File, options: &Options) -> Result<Self> {
        let make = || -> Result<Self> {
            file.set_len(Self::size_for(options) as u64)?;
            fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK))?;
            let board = Self { memory: MmapRaw::map_raw(&file)?, file, recording_bytes: options.recording_bytes() };
            board.stream().inspect(|stream| stream.reader.store(std::process::id(), Ordering::Release));
            Ok(board)
        };
        make().context("cannot make shared memory")
    }

    pub fn size(&self) -> usize {
        self.memory.len()
    }

    pub fn journal(&self) -> Journal<'_> {
        // SAFETY: the mapping has this size and lives as long as `self`.
        unsafe { Board::journal(self.memory.as_ptr().cast(), self.size() - self.recording_bytes) }
    }

    /// What a profiled run records.
    pub fn recording(&self) -> Option<&Recording> {
        // SAFETY: the mapping was sized for one, and lives as long as `self`.
        (self.recording_bytes == size_of::<Recording>())
            .then(|| unsafe { Recording::of(self.memory.as_ptr(), self.size()) })
    }

    /// What a whole program's analysis sends as it runs.
    pub fn stream(&self) -> Option<&Stream> {
        // SAFETY: as above.
        (self.recording_bytes == size_of::<Stream>()).then(|| unsafe { Stream::of(self.memory.as_ptr(), self.size()) })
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
