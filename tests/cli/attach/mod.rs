//! `sle-run attach`. The programs in `programs/attach/` check themselves, and `target.h` there says
//! how they talk to these tests.

mod cycles;
mod hazards;
mod profiles;
mod refusals;
mod view;
mod whole;

use std::io::PipeWriter;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixture;
use crate::support::process::{Outcome, Process};
use crate::support::stats::{MANY_SECTIONS, StatsFile};

fn program(name: &str) -> PathBuf {
    fixture(&format!("attach/{name}"))
}

/// A running program that is ready to be attached to.
struct Target {
    process: Process,
    input: PipeWriter,
}

impl Target {
    fn start(command: &mut Command) -> Self {
        let (reader, input) = std::io::pipe().unwrap();
        let process = Process::start_with_input(command, reader).with_limit(Duration::from_secs(60));
        process.wait_for_output("ready\n");
        Self { process, input }
    }

    fn named(name: &str) -> Self {
        Self::start(&mut Command::new(program(name)))
    }

    fn pid(&self) -> Pid {
        self.process.pid()
    }

    /// Waits for a state as `ps` shows it.
    fn await_state(&self, state: char) {
        let process = procfs::process::Process::new(self.pid().as_raw()).unwrap();
        self.process
            .wait_until(&format!("its state is {state}"), || (process.stat().ok()?.state == state).then_some(()));
    }

    /// Attaches until the program says `cue`, and checks that sections were elided meanwhile.
    #[track_caller]
    fn visit(&self, options: &[&str], cue: &str, ending: Signal) -> Outcome {
        let file = StatsFile::new();
        let visitor = Process::start(&mut file.attach(&[&["--elide=always"], options].concat(), self.pid()));
        self.process.wait_for_output(cue);
        kill(visitor.pid(), ending).unwrap();
        let outcome = visitor.finish();
        outcome.assert_success();
        assert_elided(&file);
        outcome
    }

    /// The whole course of most tests.
    #[track_caller]
    fn visit_and_finish(self) {
        assert_quiet(&self.visit(&[], "done\n", Signal::SIGINT));
        self.finish();
    }

    /// Tells the program that `sle-run` has gone, and has it pass its checks.
    #[track_caller]
    fn finish(self) {
        drop(self.input);
        let outcome = self.process.finish();
        assert!(
            outcome.code() == Some(0) && outcome.stdout.ends_with("ok\n") && outcome.stderr.is_empty(),
            "{outcome}"
        );
    }
}

#[track_caller]
fn assert_quiet(outcome: &Outcome) {
    assert!(outcome.code() == Some(0) && outcome.stdout.is_empty() && outcome.stderr.is_empty(), "{outcome}");
}

#[track_caller]
fn assert_elided(file: &StatsFile) {
    let stats = file.read();
    assert!(stats.elided >= MANY_SECTIONS, "{stats:?}");
}
