//! What cannot be attached to gets one line with the remedy, and is left untouched.

use std::process::Command;

use nix::sys::ptrace;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Uid, gettid};

use super::{Target, assert_quiet, program};
use crate::errors::assert_refused;
use crate::fixture;
use crate::support::process::{Process, run};
use crate::support::{SLE_RUN, sle_run};

#[track_caller]
fn assert_cannot_attach(process: impl ToString, mention: &str) {
    assert_refused(&run(sle_run(&["attach"]).arg(process.to_string())), 125, mention);
}

#[test]
fn bad_arguments() {
    assert_refused(&run(&mut sle_run(&["attach"])), 125, "PID");
    for process in ["0", "server", "99999999999"] {
        assert_cannot_attach(process, process);
    }
    for duration in ["--duration=-1", "--duration=soon", "--duration=nan"] {
        assert_refused(&run(sle_run(&["attach", duration]).arg(i32::MAX.to_string())), 125, "number of seconds");
    }
}

#[test]
fn a_program_may_be_named_attach() {
    assert_refused(&run(&mut sle_run(&["--", "attach"])), 127, "attach: not found");
}

#[test]
fn no_such_process() {
    assert_cannot_attach(i32::MAX, "no such process");
}

#[test]
fn thread_id() {
    let target = Target::named("watched");
    let threads = procfs::process::Process::new(target.pid().as_raw()).unwrap().tasks().unwrap();
    assert_cannot_attach(threads.last().unwrap().unwrap().tid, &format!("thread of process {}", target.pid()));
    target.finish();
}

#[test]
fn zombie() {
    let target = Target::named("untouched");
    kill(target.pid(), Signal::SIGKILL).unwrap();
    target.await_state('Z');
    assert_cannot_attach(target.pid(), "zombie");
}

#[test]
fn stopped() {
    let target = Target::named("untouched");
    kill(target.pid(), Signal::SIGSTOP).unwrap();
    target.await_state('T');
    assert_cannot_attach(target.pid(), "kill -CONT");
    kill(target.pid(), Signal::SIGCONT).unwrap();
    target.finish();
}

#[test]
fn thread_that_cannot_be_stopped() {
    let target = Target::named("in_vfork");
    assert_cannot_attach(target.pid(), "cannot be interrupted");
    target.finish();
}

#[test]
fn ptrace_forbidden() {
    let target = Target::named("untouched");
    let mut command = Command::new(fixture("without_ptrace"));
    command.env_remove("SLE_RUN_LOG").args([SLE_RUN, "attach", &target.pid().to_string()]);
    assert_refused(&run(&mut command), 125, "SYS_PTRACE");
    target.finish();
}

#[test]
fn no_permission() {
    let target = Target::start(Command::new(program("untouched")).arg("hidden"));
    let mut command = Command::new("setpriv");
    command.args(Uid::effective().is_root().then_some("--bounding-set=-sys_ptrace"));
    command.env_remove("SLE_RUN_LOG").args([SLE_RUN, "attach", &target.pid().to_string()]);
    assert_refused(&run(&mut command), 125, "use sudo");
    target.finish();
}

/// This fails half-way, with the runtime already mapped.
#[test]
fn no_descriptor_to_spare() {
    let target = Target::named("untouched");
    let limit =
        |files: &str| run(Command::new("prlimit").args([files, "--pid", &target.pid().to_string()])).assert_success();
    limit("--nofile=3:");
    assert_cannot_attach(target.pid(), "prlimit");
    limit("--nofile=64:");
    target.finish();
}

#[test]
fn already_traced() {
    let target = Target::named("untouched");
    let process = target.pid();
    // The tracing ends with the thread.
    let trace = move || {
        ptrace::seize(process, ptrace::Options::empty()).unwrap();
        assert_cannot_attach(process, &format!("already traced by process {}", gettid()));
    };
    std::thread::spawn(trace).join().unwrap();
    target.finish();
}

#[test]
fn already_attached() {
    let target = Target::named("ordinary");
    let first = Process::start(sle_run(&["attach"]).arg(target.pid().to_string()));
    target.process.wait_for_output("done\n");
    assert_cannot_attach(target.pid(), &format!("{} is already attached", first.pid()));
    kill(first.pid(), Signal::SIGINT).unwrap();
    assert_quiet(&first.finish());
    target.finish();
}

#[test]
fn launched_under_sle_run() {
    let target = Target::start(sle_run(&[]).arg(program("watched")));
    assert_cannot_attach(target.pid(), "launched under sle-run");
    target.finish();
}

#[test]
fn no_recognisable_locks() {
    let stripped = crate::support::build::Build::new("tests/cli/programs/attach/untouched.c").flags(["-static", "-s"]);
    let target = Target::start(&mut Command::new(stripped.compile()));
    assert_cannot_attach(target.pid(), "no lock functions");
    target.finish();
}
