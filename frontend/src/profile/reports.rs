//! Writing a profile in the forms that the user asked for.

use crate::cli;
use crate::report::Output;
use anyhow::Result;
use sle_profiler::profile::Profile;
use sle_profiler::report::terminal::{self, Style};
use sle_profiler::report::{folded, html, perfetto, pprof};
use sle_profiler::saved;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;

/// The width of a table that does not go to a terminal.
const WIDTH: usize = 120;

type Writer = fn(&Profile, &mut dyn Write) -> io::Result<()>;

/// Where the reports go.
pub struct Reports {
    table: bool,
    files: Vec<(Output, Writer)>,
}

impl Reports {
    pub fn open(arguments: &cli::Reports) -> Result<Self> {
        let forms: [(_, Writer); 5] = [
            (&arguments.json, saved::write),
            (&arguments.html, html::write),
            (&arguments.folded, folded::write),
            (&arguments.pprof, pprof::write),
            (&arguments.perfetto, perfetto::write),
        ];
        let open = |(path, write): (&Option<_>, Writer)| path.as_deref().map(|path| Ok((Output::open(path)?, write)));
        Ok(Self { table: !arguments.quiet, files: forms.into_iter().filter_map(open).collect::<Result<_>>()? })
    }

    /// Writes every file, even if one fails, and then the table to `stream`.
    pub fn write(self, profile: &Profile, stream: &mut (impl anstream::stream::RawStream + AsFd)) -> Result<()> {
        let written = self.files.into_iter().map(|(file, write)| file.fill(|out| write(profile, out)));
        let outcome = written.fold(Ok(()), Result::and);
        if self.table {
            let colour = crate::wants_colour(stream);
            let width = terminal_size::terminal_size_of(&*stream).map_or(WIDTH, |(width, _)| width.0.into());
            // A reader that has gone is no failure.
            let _ = terminal::write(profile, &mut BufWriter::new(stream), Style { colour, width });
        }
        outcome
    }
}
