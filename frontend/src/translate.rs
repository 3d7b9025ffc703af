//! `sle-run translate`: the frontend's side of the translator's own report, the counter and the tracer.

use crate::board::SharedBoard;
use crate::cli::Translate;
use crate::launch::{self, Program};
use crate::names::Names;
use crate::report::{Output, write_listings};
use crate::say;
use crate::supervisor::Plan;
use crate::watch::{self, Observer};
use anyhow::{Context, Result};
use serde::Serialize;
use sle_abi::journal::Kind;
use sle_abi::whole::traced::{READS, SIZE_SHIFT, WRITES};
use std::collections::BTreeMap;
use std::ffi::c_int;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// It starts with the fields of every statistics file, though no section is elided here.
#[derive(Serialize)]
struct Stats {
    version: u32,
    sections: BTreeMap<&'static str, u64>,
    aborts: BTreeMap<&'static str, u64>,
    blocks_translated: u64,
    programs: u64,
    flushes: u64,
    blocks_withdrawn: u64,
    instructions_stepped: u64,
    instructions: Option<u64>,
}

/// The tracer's file. After a failure to write, accesses are taken and dropped.
struct Trace {
    path: PathBuf,
    out: std::io::Result<BufWriter<File>>,
}

impl Trace {
    fn write(&mut self, thread: u32, words: &[AtomicU64]) {
        let Ok(out) = &mut self.out else { return };
        let written = words.as_chunks().0.iter().try_for_each(|[address, description]| {
            let (address, description) = (address.load(Relaxed), description.load(Relaxed));
            let kind = ["r", "r", "w", "rw"]
                [usize::from(description & READS != 0) + 2 * usize::from(description & WRITES != 0)];
            let (pc, size) = (description % (1 << SIZE_SHIFT), (description & !(READS | WRITES)) >> SIZE_SHIFT);
            writeln!(out, "{thread} {pc:#x} {kind} {size} {address:#x}")
        });
        if let Err(why) = written {
            self.out = Err(why);
        }
    }
}

struct Reports<'a> {
    arguments: &'a Translate,
    trace: Option<Trace>,
    stats_json: Option<Output>,
    dump: Option<Output>,
}

impl<'a> Reports<'a> {
    fn open(arguments: &'a Translate) -> Result<Self> {
        let open = Output::open_any;
        let (stats_json, dump) = (open(&arguments.stats.as_json)?, open(&arguments.listings.dump)?);
        let trace = open(&arguments.trace)?.map(Output::begin).map(|(path, out)| Trace { path, out: Ok(out) });
        Ok(Self { arguments, trace, stats_json, dump })
    }
}

impl Observer for Reports<'_> {
    fn catch_up(&mut self, board: &SharedBoard) -> bool {
        let Some((stream, trace)) = board.stream().zip(self.trace.as_mut()) else { return false };
        stream.drain(|thread, words| trace.write(thread, words))
    }

    fn finish(self, board: &SharedBoard) -> Result<()> {
        let counted = || board.records(Kind::Instructions).flatten().fold(0, u64::saturating_add);
        let stats = Stats {
            version: 1,
            sections: [("elided", 0), ("locked", 0)].into(),
            aborts: BTreeMap::new(),
            blocks_translated: board.fragments.load(Relaxed),
            programs: board.whole.programs.load(Relaxed),
            flushes: board.whole.flushes.load(Relaxed),
            blocks_withdrawn: board.whole.withdrawn.load(Relaxed),
            instructions_stepped: board.whole.stepped.load(Relaxed),
            instructions: self.arguments.count.then(counted),
        };
        if self.arguments.stats.in_words {
            let Stats { blocks_translated, programs, flushes, blocks_withdrawn, instructions_stepped, .. } = stats;
            say(format_args!(
                "programs {programs}, blocks translated {blocks_translated}, withdrawn {blocks_withdrawn}, \
                 cache flushes {flushes}, instructions run in place {instructions_stepped}"
            ));
        }
        stats.instructions.inspect(|count| say(format_args!("{count} instructions")));
        self.stats_json.map_or(Ok(()), |output| output.fill_with_json(&stats))?;
        write_listings(self.dump, board, &Names::new(board))?;
        let Some(Trace { path, out }) = self.trace else { return Ok(()) };
        out.and_then(|mut out| out.flush()).with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Translates a program or a process, and returns our exit status unless this process has become the program.
pub fn run(arguments: &Translate) -> Result<c_int> {
    let options = arguments.options();
    if arguments.wants_report() || arguments.target.pid.is_some() || !launch::can_become_program() {
        return watch::run(&arguments.target, options, || Reports::open(arguments));
    }
    let board = SharedBoard::new(&options)?;
    let plan = Plan::new(options, &board);
    Ok(Program::find(&arguments.target.command).map_or_else(|status| status, |program| program.start(&plan)))
}
