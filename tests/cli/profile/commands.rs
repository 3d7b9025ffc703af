//! How a profile ends, the forms that it takes, and bad input.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use super::{ProfileFile, build, section};
use crate::reserve_cores;
use crate::support::process::{Process, run};
use crate::support::{scratch_directory, sle_run};

/// The program's sections before its end, in itself and its child.
const ADDITIONS: u64 = 1001;

#[test]
fn a_crash_in_a_section_still_gives_a_profile() {
    let file = ProfileFile::new();
    let outcome = run(file.profile(&[]).arg(build("endings.c").compile()).arg("crash").current_dir(&file.0));
    assert_eq!(outcome.status.unwrap().signal(), Some(Signal::SIGSEGV as i32), "{outcome}");
    let profile = file.read();
    assert_eq!(
        (&*profile.run.ending, section(&profile, "add").figures.acquisitions),
        ("killed by SIGSEGV", ADDITIONS + 1)
    );
    assert_eq!(profile.locks.iter().filter(|lock| lock.name == "lock").count(), 1);
}

#[test]
fn a_hung_program_that_is_killed_shows_who_waited_for_whom() {
    for signal in [Signal::SIGKILL, Signal::SIGINT] {
        let file = ProfileFile::new();
        let process = Process::start(file.profile(&[]).arg(build("endings.c").compile()));
        let program =
            Pid::from_raw(process.wait_until("it hangs", || process.output().strip_suffix('\n')?.parse().ok()));
        // A terminal sends Ctrl-C to the whole group.
        if signal == Signal::SIGINT { killpg(process.pid(), signal) } else { kill(program, signal) }.unwrap();
        let outcome = process.finish();
        assert_eq!(outcome.status.unwrap().signal(), Some(signal as i32), "{outcome}");
        let profile = file.read();
        let stuck = &section(&profile, "stuck").figures;
        assert_eq!(
            (section(&profile, "add").figures.acquisitions, stuck.acquisitions, stuck.wait.count),
            (ADDITIONS, 0, 1)
        );
        assert_eq!(profile.sections[stuck.holders[0].section].site.function.as_deref(), Some("keep"));
        assert!(profile.run.notes[0].contains("1 thread still waiting"), "{:?}", profile.run.notes);
    }
}

#[test]
fn a_saved_profile_renders_as_it_did_at_first() {
    const FORMS: [&str; 5] = ["json", "html", "folded", "pprof", "perfetto"];
    let (folder, program, _cores) = (scratch_directory(), build("names.cpp").compile(), reserve_cores());
    let command = |verb: &str| {
        let mut command = sle_run(&[verb]);
        command.current_dir(&folder).args(FORMS.map(|form| format!("--{form}={verb}.{form}")));
        command
    };
    let (first, again) = (run(command("profile").arg(program)), run(command("report").arg("profile.json")));
    assert!(first.passed() && first.stderr.contains("names.cpp:") && first.stderr.contains("conflicts"), "{first}");
    assert!(again.code() == Some(0) && again.stdout == first.stderr && again.stderr.is_empty(), "{again}");
    for form in FORMS {
        let [first, again] =
            ["profile", "report"].map(|verb| fs::read(folder.path().join(format!("{verb}.{form}"))).unwrap());
        assert!(first.len() > 100 && first == again, "{form}");
    }
}

#[test]
fn a_program_without_locks_has_an_empty_profile() {
    let file = ProfileFile::new();
    assert_eq!(run(&mut file.profile(&["sh", "-c", "exit 7"])).code(), Some(7));
    assert_eq!((file.read().sections.len(), &*file.read().run.ending), (0, "exited with status 7"));
}

#[test]
fn a_file_that_is_not_a_whole_profile_is_refused() {
    let file = ProfileFile::new();
    run(&mut file.profile(&["true"])).assert_success();
    let whole = fs::read(file.path()).unwrap();
    fs::write(file.0.path().join("cut"), &whole[..whole.len() / 2]).unwrap();
    fs::write(file.0.path().join("page"), "kept").unwrap();
    run(sle_run(&["--stats-json=stats", "true"]).current_dir(&file.0)).assert_success();
    for (name, cause) in
        [("cut", "truncated"), ("stats", "not a profile"), ("/bin/true", "not"), ("absent", "No such file")]
    {
        let outcome = run(sle_run(&["report", "--html=page", name]).current_dir(&file.0));
        let explains = outcome.stderr.contains(name) && outcome.stderr.contains(cause);
        assert!(outcome.code() == Some(125) && outcome.has_one_notice() && explains, "{outcome}");
    }
    assert_eq!(fs::read(file.0.path().join("page")).unwrap(), b"kept");
}

#[test]
fn bad_options_are_refused_before_the_program_runs() {
    for (option, remedy) in [
        ("--phases=1,2,3", "four whole numbers"),
        ("--phases=0,0,1,0", "not zero"),
        ("--granularity=12", "power of two"),
        ("--pid=1", "cannot be used"),
        ("--duration=1", "cannot be used"),
        ("--html=/nonexistent/page", "a folder that you can write"),
    ] {
        let outcome = run(&mut sle_run(&["profile", option, "echo", "ran"]));
        let explains = outcome.has_one_notice() && outcome.stderr.contains(remedy);
        assert!(outcome.code() == Some(125) && outcome.stdout.is_empty() && explains, "{outcome}");
    }
}
