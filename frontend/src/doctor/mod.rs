//! `sle-run doctor`: whether this machine can elide, and what in a program could be elided.
//!
//! Nothing here runs or stops the program. The only process that is traced is a copy of `sle-run`.

mod machine;
mod program;
mod rehearsal;
mod uses;

use crate::cli::Doctor;
use anstream::AutoStream;
use anstyle::{AnsiColor, Style};
use anyhow::Result;
use nix::unistd::Pid;
use std::ffi::c_int;
use std::io::Write;

/// The exit status when something prevents elision.
const UNWELL: c_int = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Grade {
    Fine,
    /// Elision works, with a limit or with more effort.
    Note,
    Failed,
}

/// One line of the report. What is not fine names its remedy.
struct Check {
    grade: Grade,
    subject: &'static str,
    text: String,
}

impl Grade {
    fn of(self, subject: &'static str, text: impl Into<String>) -> Check {
        Check { grade: self, subject, text: text.into() }
    }

    fn mark(self) -> (&'static str, Style) {
        match self {
            Self::Fine => ("ok", AnsiColor::Green.on_default()),
            Self::Note => ("note", AnsiColor::Yellow.on_default()),
            Self::Failed => ("FAIL", AnsiColor::Red.on_default().bold()),
        }
    }
}

fn show(out: &mut impl Write, title: &str, checks: &[Check]) -> std::io::Result<()> {
    let (bold, plain) = (Style::new().bold(), |text: &str| text.replace(char::is_control, "?"));
    writeln!(out, "{bold}{}{bold:#}", plain(title))?;
    checks.iter().try_for_each(|Check { grade, subject, text }| {
        let (mark, style) = grade.mark();
        writeln!(out, "  {style}{mark:4}{style:#}  {subject:10}  {}", plain(text))
    })
}

/// Prints the checks, and returns our exit status.
pub fn run(arguments: &Doctor) -> Result<c_int> {
    if arguments.rehearse {
        return Ok(rehearsal::perform());
    }
    let target = match (&arguments.program, arguments.pid) {
        (Some(name), _) => Some(program::check_file(name)?),
        (_, Some(process)) => Some(program::check_process(Pid::from_raw(process))?),
        (None, None) => None,
    };
    let parts: Vec<_> = [("This machine".to_owned(), machine::check())].into_iter().chain(target).collect();
    let mut out = AutoStream::auto(std::io::stdout());
    // A reader that has gone is no failure.
    let _ = parts.iter().try_for_each(|(title, checks)| show(&mut out, title, checks)).and_then(|()| out.flush());
    let has_failed = parts.iter().flat_map(|(_, checks)| checks).any(|check| check.grade == Grade::Failed);
    Ok(if has_failed { UNWELL } else { 0 })
}
