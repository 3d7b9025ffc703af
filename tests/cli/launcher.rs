//! A program cannot tell from its surroundings that `sle-run` started it, and its parent cannot
//! tell from how it ends.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};

use crate::fixture;
use crate::support::process::{Outcome, Process, run};
use crate::support::stats::{MANY_SECTIONS, StatsFile};
use crate::support::{in_repository, scratch_directory, sle_run};

/// Runs `test` with a plain `sle-run` and with one that writes statistics. The second must outlive
/// the program, so the two arrange their processes differently.
fn in_both_layouts(test: impl Fn(&mut Command)) {
    test(&mut sle_run(&["--elide=always"]));
    let file = StatsFile::new();
    test(&mut file.sle_run(&["--elide=always"]));
}

/// Checks that the probe reports the same with and without `sle-run`, when `env` starts either with
/// the given settings.
fn assert_same_as_native(settings: &[&str], arguments: &[impl AsRef<OsStr>]) {
    let probe = fixture("probe");
    let env = || {
        let mut env = Command::new("env");
        env.env_remove("SLE_RUN_LOG").args(settings);
        env
    };
    let native = run(env().arg(&probe).args(arguments));
    native.assert_success();
    in_both_layouts(|launcher| {
        let outcome = run(env().arg(launcher.get_program()).args(launcher.get_args()).arg(&probe).args(arguments));
        outcome.assert_success();
        assert_eq!(outcome.stdout, native.stdout);
        assert_eq!(outcome.raw_stdout, native.raw_stdout);
        assert_eq!(outcome.stderr, "");
    });
}

#[track_caller]
fn assert_killed_by(outcome: &Outcome, signal: Signal) {
    let actual = outcome.status.and_then(|status| status.signal());
    assert_eq!(actual, Some(signal as i32), "{outcome}");
    assert_eq!(outcome.stderr, "");
}

/// Waits as a shell does, for the process it started to be reported as stopped.
fn wait_until_stopped(process: &Process) {
    let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG;
    process.wait_until("it stops", || {
        let status = waitid(Id::Pid(process.pid()), flags).expect("a live child");
        matches!(status, WaitStatus::Stopped(..)).then_some(())
    });
}

#[test]
fn standard_streams_are_the_programs() {
    let directory = scratch_directory();
    let input = directory.path().join("input");
    let bytes: Vec<u8> = (0..=u8::MAX).cycle().take(200_000).collect();
    fs::write(&input, &bytes).unwrap();
    in_both_layouts(|launcher| {
        launcher.arg(fixture("probe")).arg("copy");
        let outcome = Process::start_with_input(launcher, File::open(&input).unwrap()).finish();
        outcome.assert_success();
        assert!(outcome.raw_stdout == bytes);
        assert_eq!(outcome.stderr, "copied\n");
    });
}

#[test]
fn closed_streams_stay_closed_and_cost_no_report() {
    let file = StatsFile::new();
    let launcher = file.sle_run(&[]);
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"exec "$@" <&- >&- 2>&-"#, "sh"]).arg(launcher.get_program()).args(launcher.get_args());
    run(shell.args(["test", "!", "-e", "/proc/self/fd/1"])).assert_success();
    assert_eq!(file.read().elided, 0);
}

#[test]
fn no_extra_descriptors() {
    assert_same_as_native(&[], &["descriptors"]);
}

#[test]
fn no_extra_children() {
    assert_same_as_native(&[], &["children"]);
}

#[test]
fn environment_is_unchanged() {
    assert_same_as_native(&["-i", "Z=last", "A=first", "EMPTY="], &["environment"]);
    assert_same_as_native(&["-i"], &["environment"]);
}

#[test]
fn arguments_are_unchanged() {
    let arguments: [&[u8]; 7] = [b"arguments", b"--stats", b"--help", b"--", b"", b"two words", b"\xff"];
    assert_same_as_native(&[], &arguments.map(OsStr::from_bytes));
}

#[test]
fn signal_state_is_inherited() {
    assert_same_as_native(&["--default-signal"], &["signals"]);
    assert_same_as_native(&["--ignore-signal=HUP,INT,PIPE,CHLD,SEGV", "--block-signal=USR1,TERM,BUS"], &["signals"]);
}

#[test]
fn exit_status_is_the_programs() {
    for code in [0, 1, 42, 125, 255] {
        in_both_layouts(|launcher| {
            let outcome = run(launcher.arg(fixture("probe")).args(["exit", &code.to_string()]));
            assert_eq!(outcome.code(), Some(code), "{outcome}");
            assert_eq!(outcome.stderr, "");
        });
    }
}

#[test]
fn death_by_signal_is_passed_on() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGSEGV, Signal::SIGABRT, Signal::SIGPIPE] {
        in_both_layouts(|launcher| {
            let number = (signal as i32).to_string();
            assert_killed_by(&run(launcher.arg(fixture("probe")).args(["raise", &number])), signal);
        });
    }
}

#[test]
fn sigterm_reaches_the_programs_handler() {
    in_both_layouts(|launcher| {
        let process = Process::start(launcher.arg(fixture("probe")).arg("await-sigterm"));
        process.wait_for_output("ready\n");
        kill(process.pid(), Signal::SIGTERM).unwrap();
        let outcome = process.finish();
        outcome.assert_success();
        assert_eq!(outcome.stdout, "ready\nterminated\n");
    });
}

#[test]
fn unhandled_signal_kills_the_program() {
    in_both_layouts(|launcher| {
        let process = Process::start(launcher.arg(fixture("probe")).arg("await-sigterm"));
        process.wait_for_output("ready\n");
        kill(process.pid(), Signal::SIGUSR1).unwrap();
        assert_killed_by(&process.finish(), Signal::SIGUSR1);
    });
}

#[test]
fn job_stops_and_continues() {
    in_both_layouts(|launcher| {
        let process = Process::start(launcher.arg(fixture("probe")).arg("await-sigterm"));
        process.wait_for_output("ready\n");
        killpg(process.pid(), Signal::SIGTSTP).unwrap();
        wait_until_stopped(&process);
        killpg(process.pid(), Signal::SIGCONT).unwrap();
        kill(process.pid(), Signal::SIGTERM).unwrap();
        process.finish().assert_success();
    });
}

#[test]
fn program_stops_itself() {
    in_both_layouts(|launcher| {
        let number = (Signal::SIGSTOP as i32).to_string();
        let process = Process::start(launcher.arg(fixture("probe")).args(["raise", &number]));
        wait_until_stopped(&process);
        killpg(process.pid(), Signal::SIGCONT).unwrap();
        let outcome = process.finish();
        outcome.assert_success();
        assert_eq!(outcome.stdout, "survived\n");
    });
}

fn check_wrapper(script: &str) {
    let run_wrapper = |launcher: &mut Command| {
        let wrapper = in_repository("tests/cli/programs").join(script);
        let outcome = run(launcher.arg(wrapper).arg(fixture("probe")).args(["exit", "3"]));
        assert_eq!(outcome.code(), Some(3), "{outcome}");
        assert_eq!(outcome.stderr, "");
    };
    run_wrapper(&mut sle_run(&["--elide=always"]));

    let file = StatsFile::new();
    run_wrapper(&mut file.sle_run(&["--elide=always"]));
    let stats = file.read();
    assert!(stats.elided >= MANY_SECTIONS, "{stats:?}");
}

#[test]
fn wrapper_that_execs_is_followed() {
    check_wrapper("exec_wrapper.sh");
}

#[test]
fn wrapper_that_forks_is_followed() {
    check_wrapper("fork_wrapper.sh");
}

#[test]
fn double_dash_allows_any_program_name() {
    let directory = scratch_directory();
    for name in ["attach", "--stats"] {
        symlink(fixture("probe"), directory.path().join(name)).unwrap();
        in_both_layouts(|launcher| {
            let outcome = run(launcher.env("PATH", directory.path()).args(["--", name, "arguments"]));
            outcome.assert_success();
            assert_eq!(outcome.stdout, format!("[{name}]\n[arguments]\n"));
        });
    }
}
