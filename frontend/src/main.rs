//! The `sle-run` command.
//!
//! It has a C `main` because Rust's own start-up ignores `SIGPIPE` and reopens closed standard
//! streams, and the program would inherit both.
#![cfg_attr(not(test), no_main)]

mod attach;
mod board;
mod cache;
mod cli;
mod deadlocks;
mod described;
mod discover;
mod doctor;
mod launch;
mod monitor;
mod names;
mod profile;
mod races;
mod report;
mod supervisor;
mod text;
mod translate;
mod watch;

use std::ffi::c_int;
use std::fmt::Display;
use std::io::{IsTerminal, Write};
use std::os::fd::AsRawFd;

/// Our own failure, as with `env`.
const FAILURE: c_int = 125;
const CANNOT_EXECUTE: c_int = 126;
const NOT_FOUND: c_int = 127;
/// Names the least severe level to log.
const LOG_VARIABLE: &str = "SLE_RUN_LOG";

/// Tells the user something, on one line of standard error if that is open.
fn say(message: impl Display) {
    let _ = std::io::stderr().write_all(format!("sle-run: {message}\n").as_bytes());
}

/// Whether the stream is a terminal on which the user has left colour and bold type on.
fn wants_colour(stream: &impl anstream::stream::RawStream) -> bool {
    anstream::AutoStream::choice(stream) != anstream::ColorChoice::Never
}

/// Whether standard error is a terminal on which lines can be drawn again.
fn can_redraw() -> bool {
    std::io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// Keeps the files that we open off the numbers of standard streams. The fillers close at `execve`.
fn fill_closed_streams() {
    while let Ok(null) = std::fs::File::options().read(true).write(true).open("/dev/null")
        && null.as_raw_fd() <= libc::STDERR_FILENO
    {
        std::mem::forget(null);
    }
}

fn start_logging() -> anyhow::Result<()> {
    if let Some(level) = std::env::var(LOG_VARIABLE).ok().filter(|level| !level.is_empty()) {
        let Ok(level) = level.parse::<tracing::Level>() else {
            anyhow::bail!("{LOG_VARIABLE}={level} is not a level; use error, warn, info, debug or trace");
        };
        tracing_subscriber::fmt().with_max_level(level).with_writer(std::io::stderr).init();
    }
    Ok(())
}

#[cfg_attr(not(test), unsafe(export_name = "main"))]
#[cfg_attr(test, allow(dead_code))]
extern "C" fn run() -> c_int {
    fill_closed_streams();
    let command = cli::parse();
    let outcome = start_logging().and_then(|()| match &command {
        cli::Command::Launch(arguments) => launch::run(arguments),
        cli::Command::Attach(arguments) => attach::command::run(arguments),
        cli::Command::Profile(arguments) => profile::run(arguments),
        cli::Command::Translate(arguments) => translate::run(arguments),
        cli::Command::Discover(arguments) => discover::run(arguments),
        cli::Command::Races(arguments) => races::run(arguments),
        cli::Command::Deadlocks(arguments) => deadlocks::run(arguments),
        cli::Command::Doctor(arguments) => doctor::run(arguments),
        cli::Command::Report(arguments) => profile::report(arguments),
    });
    outcome.unwrap_or_else(|error| {
        say(format_args!("{error:#}"));
        FAILURE
    })
}
