//! `sle-run races`: running the program, and reporting what the runtime left in the journal.

pub mod atomics;
mod c_library;
mod race;
mod sarif;
mod suppressions;
mod terminal;

use crate::board::SharedBoard;
use crate::cli::Races;
use crate::names::Names;
use crate::report::Output;
use crate::say;
use crate::watch::{self, Observer};
use anyhow::Result;
use race::Race;
use serde::Serialize;
use sle_abi::journal::Kind;
use sle_abi::races::Record;
use std::cell::Cell;
use std::collections::HashSet;
use std::ffi::c_int;
use std::io::Write;
use suppressions::Suppressions;

/// The JSON file.
#[derive(Serialize)]
struct Findings {
    version: u32,
    mode: &'static str,
    races: Vec<Race>,
    suppressed: usize,
}

struct Reports<'a> {
    full: bool,
    suppressions: Suppressions,
    json: Option<Output>,
    sarif: Option<Output>,
    found_any: &'a Cell<bool>,
}

impl Reports<'_> {
    fn gather(&self, board: &SharedBoard) -> Findings {
        let (names, mut pairs) = (Names::new(board), HashSet::new());
        let mut races: Vec<Race> =
            board.records(Kind::DataRace).filter_map(|words| Race::read(&words, &names)).collect();
        // Each process reports a pair once, but several may run the same code.
        races.retain(|race| !c_library::is_own(race) && pairs.insert(race.pair()));
        let found = races.len();
        races.retain(|race| !self.suppressions.matches(race));
        let mode = if self.full { "full" } else { "sampling" };
        Findings { version: 1, mode, suppressed: found - races.len(), races }
    }
}

impl Observer for Reports<'_> {
    fn finish(self, board: &SharedBoard) -> Result<()> {
        let findings = self.gather(board);
        self.found_any.set(!findings.races.is_empty());
        let _ = std::io::stderr().write_all(terminal::text(&findings.races, findings.suppressed).as_bytes());
        if board.records(Kind::DataRace).any(|words| words == [Record::Unwatched as u64]) {
            say("more than 1024 threads were alive at once, and the accesses of the rest were not watched");
        }
        self.json.map_or(Ok(()), |output| output.fill_with_json(&findings))?;
        self.sarif.map_or(Ok(()), |output| output.fill_with_json(&sarif::log(&findings.races)))
    }
}

/// Looks for races, and returns our exit status.
pub fn run(arguments: &Races) -> Result<c_int> {
    let found_any = Cell::new(false);
    let status = watch::run(&arguments.target(), arguments.options(), || {
        let open = Output::open_any;
        let suppressions = Suppressions::read(&arguments.suppressions)?;
        let (json, sarif) = (open(&arguments.json)?, open(&arguments.sarif)?);
        Ok(Reports { full: arguments.full, suppressions, json, sarif, found_any: &found_any })
    })?;
    Ok(arguments.error_exitcode.filter(|_| found_any.get()).map_or(status, c_int::from))
}
