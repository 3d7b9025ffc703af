//! `sle-run profile --pid`.

use std::process::Command;

use nix::sys::signal::{Signal, kill};
use sle_profiler::profile::Profile;

use super::{Target, assert_quiet, program};
use crate::profile::{ProfileFile, section};
use crate::reserve_cores;
use crate::support::build::Build;
use crate::support::process::Process;

/// Profiles until the program is done, and has it check that nothing is left behind.
fn visit(mut command: Command) -> Profile {
    let (target, file) = (Target::start(&mut command), ProfileFile::new());
    let visitor = Process::start(&mut file.profile(&["--pid", &target.pid().to_string()]));
    target.process.wait_for_output("done\n");
    kill(visitor.pid(), Signal::SIGINT).unwrap();
    assert_quiet(&visitor.finish());
    target.finish();
    file.read()
}

#[test]
fn a_running_process_is_profiled_and_left_as_it_was() {
    let _cores = reserve_cores();
    let profile = visit(Command::new(program("ordinary")));
    let figures = &section(&profile, "ledger_section").figures;
    assert!(figures.acquisitions >= 1000 && figures.traced > 0 && figures.write_ops > 0.0, "{figures:?}");
    assert!(profile.run.command[0].ends_with("ordinary") && profile.run.ending == "still running");
}

#[test]
fn condition_waits_outlast_the_profile() {
    let program = Build::new("tests/cli/programs/attach/sleepers.c").flags(["-fexceptions"]).compile();
    let profile = visit(Command::new(program));
    let figures = &section(&profile, "sleeper").figures;
    assert_eq!((figures.acquisitions, figures.condition_wait.count), (3, 3), "{figures:?}");
}
