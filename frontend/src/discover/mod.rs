//! `sle-run discover`.

mod locks;
mod regions;
mod score;
mod terminal;

use crate::board::SharedBoard;
use crate::names::Names;
use crate::report::Output;
use crate::watch::{self, Observer};
use crate::{cli, say};
use anyhow::Result;
use serde::Serialize;
use sle_abi::discover::Record;
use std::ffi::c_int;
use std::io::Write;
use std::path::PathBuf;

/// Everything that was found. This is the JSON file.
#[derive(Serialize)]
struct Findings {
    version: u32,
    locks: Vec<locks::Lock>,
    /// The most suspicious first.
    regions: Vec<regions::Region>,
    score: score::Score,
}

/// The records of one kind that the run has left. A target may have scribbled on them.
fn records<R: Record>(board: &SharedBoard) -> impl Iterator<Item = &R> {
    board.journal().records(R::KIND).filter_map(R::in_words)
}

struct Reports<'a> {
    arguments: &'a cli::Discover,
    json: Option<Output>,
    description: Option<Output>,
}

impl Observer for Reports<'_> {
    fn finish(self, board: &SharedBoard) -> Result<()> {
        let mut names = Names::default();
        names.catch_up(
            board,
            &self.arguments.target.pid.map_or_else(|| PathBuf::from("/"), |pid| format!("/proc/{pid}/root").into()),
        );
        let (groups, tallies) = (locks::groups(board, &names), regions::tallies(board, &names));
        let findings = Findings {
            version: 1,
            locks: groups.iter().map(|group| group.report(&names)).collect(),
            regions: regions::ranked(&tallies, &names, self.arguments.all),
            score: score::Score::of(board, &names, &tallies),
        };
        let _ = std::io::stderr().write_all(terminal::text(&findings, self.arguments.score).as_bytes());
        self.json.map_or(Ok(()), |output| output.fill_with_json(&findings))?;
        let Some(output) = self.description else { return Ok(()) };
        let Some(text) = locks::description(&groups, &names) else {
            say("no lock was found, so the description file is left as it was");
            return Ok(());
        };
        output.fill(|out| out.write_all(text.as_bytes()))
    }
}

/// Watches a program or a process, and returns our exit status.
pub fn run(arguments: &cli::Discover) -> Result<c_int> {
    let open = Output::open_any;
    let reports = || Ok(Reports { arguments, json: open(&arguments.json)?, description: open(&arguments.save_locks)? });
    watch::run(&arguments.target, arguments.options(), reports)
}
