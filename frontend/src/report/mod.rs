//! What is said once the program has ended, from what it left on the board.

mod dump;
mod gain;
mod perf_map;
mod stats;

use crate::board::SharedBoard;
use crate::cli::Elision;
use crate::names::Names;
use crate::say;
use anyhow::{Context, Result};
use sle_abi::journal::{Kind, Place};
use sle_abi::setup::Options;
use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

/// A file that was opened before the run, so that a bad path costs no run. Its old contents stay
/// until there are new ones.
pub struct Output(PathBuf, File);

impl Output {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::options().append(true).create(true).open(path);
        Ok(Self(
            path.to_owned(),
            file.with_context(|| {
                format!("cannot write {}; name a file in a folder that you can write", path.display())
            })?,
        ))
    }

    /// Opens the file of an option, if that was given.
    pub fn open_any(path: &Option<PathBuf>) -> Result<Option<Self>> {
        path.as_deref().map(Self::open).transpose()
    }

    /// Drops the old contents, for new ones that come bit by bit.
    pub fn begin(self) -> (PathBuf, BufWriter<File>) {
        // A pipe or a terminal has nothing to cut, and a standard stream has the program's output.
        if !self.0.starts_with("/dev") {
            let _ = self.1.set_len(0);
        }
        (self.0, BufWriter::new(self.1))
    }

    pub fn fill(self, write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
        let (path, mut out) = self.begin();
        write(&mut out).and_then(|()| out.flush()).with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn fill_with_json(self, value: &impl serde::Serialize) -> Result<()> {
        self.fill(|out| serde_json::to_writer_pretty(&mut *out, value).map_err(Into::into).and_then(|()| writeln!(out)))
    }
}

/// Where the reports go.
pub struct Outputs {
    stats: bool,
    stats_json: Option<Output>,
    dump: Option<Output>,
    /// A moment on both clocks, for turning the runtime's ticks into time.
    started: (Instant, u64),
}

pub fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

impl Outputs {
    pub fn open(arguments: &Elision) -> Result<Self> {
        let open = Output::open_any;
        Ok(Self {
            stats: arguments.stats.in_words,
            stats_json: open(&arguments.stats.as_json)?,
            dump: open(&arguments.listings.dump)?,
            started: (Instant::now(), ticks()),
        })
    }

    pub fn write(self, board: &SharedBoard, options: &Options) -> Result<()> {
        let length = ticks().saturating_sub(self.started.1).max(1);
        let tick = self.started.0.elapsed().as_secs_f64() / length as f64;
        let names = Names::new(board);
        let races: BTreeSet<[Place; 2]> =
            board.records(Kind::Race).filter_map(|words| Some(<[u64; 2]>::try_from(words).ok()?.map(Place))).collect();
        for &[written, reader] in &races {
            say(format_args!(
                "race: {} was written without the lock while a section read it in {}",
                names.variable(written),
                names.site(reader)
            ));
        }
        if board.journal().overflowed() {
            say("the program had more to report than there was room for; the later part is missing");
        }
        if options.count {
            let stats = stats::Stats::gather(board, &names, options, (length, tick), &races);
            if self.stats {
                let _ = std::io::stderr().write_all(stats.to_string().as_bytes());
            }
            if let Some(output) = self.stats_json {
                output.fill_with_json(&stats)?;
            }
        }
        write_listings(self.dump, board, &names)
    }
}

/// Writes the dump and the perf maps, of which the runtime has left only what was asked for.
pub fn write_listings(dump: Option<Output>, board: &SharedBoard, names: &Names) -> Result<()> {
    let dumped = dump.map_or(Ok(()), |output| output.fill(|out| dump::write(out, board, names)));
    dumped.and(perf_map::write(board, names))
}
