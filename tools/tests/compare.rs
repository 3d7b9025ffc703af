//! `sle-bench compare` from outside. Scripts stand in for the program and for `sle-run`, and print
//! made-up times, so every figure is known beforehand.

use std::fs;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use wait_timeout::ChildExt;

const LIMIT: Duration = Duration::from_secs(60);

/// Prints its first argument as its time, scaled by the stand-in for `sle-run`.
const PROGRAM: &str = r#"echo "$1" >> runs; echo "Time = $(($1 * ${PERCENT:-100}))e-2"; echo fine >&2; exit ${2:-0}"#;

const SLE_RUN: &str = r#"#!/bin/sh
export PERCENT=20
while :; do
    case $1 in
    --no-poll) PERCENT=50 ;;
    --only=run-ahead) PERCENT=25 ;;
    --only=polling) PERCENT=80 ;;
    --elide=always) PERCENT=300 ;;
    --stats) echo "sle-run: some statistics" >&2 ;;
    *) exec "$@" ;;
    esac
    shift
done"#;

const TWO_PROGRAMS: &str = "\
['zébra']
one-thread = 'sh program 4'
many-threads = 'sh program 8'
spin = 'sh program 5'
time-after = 'Time = '
expect = 'fine'

[ant]
one-thread = 'sh program 16'
many-threads = 'sh program 8'
time-after = 'Time = '
";

struct Trial {
    folder: TempDir,
    succeeded: bool,
}

impl Trial {
    fn run(file: impl AsRef<[u8]>, arguments: &str) -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let path = |name| folder.path().join(name);
        fs::write(path("programs.toml"), file).unwrap();
        fs::write(path("program"), PROGRAM).unwrap();
        fs::write(path("script"), SLE_RUN).unwrap();
        // Written from here, the file could still be open in another test's fork, and so refuse to run.
        assert!(Command::new("install").args([path("script"), path("sle-run")]).status().unwrap().success());
        let mut child = Command::new(env!("CARGO_BIN_EXE_sle-bench"))
            .args(["--sle-run", "sle-run"])
            .args(shlex::split(arguments).unwrap())
            .current_dir(&folder)
            .stdout(fs::File::create(path("stdout")).unwrap())
            .stderr(fs::File::create(path("stderr")).unwrap())
            .spawn()
            .unwrap();
        if child.wait_timeout(LIMIT).unwrap().is_none() {
            child.kill().unwrap();
        }
        Self { succeeded: child.wait().unwrap().success(), folder }
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path().join(name)).unwrap()
    }

    /// The table's lines without their padding and the rule.
    fn table(&self) -> Vec<String> {
        assert!(self.succeeded, "{}", self.read("stderr"));
        let mut lines = Vec::new();
        for line in self.read("stdout").lines().filter(|line| line.starts_with('|') && !line.contains("---")) {
            lines.push(line.trim_matches('|').split('|').map(str::trim).collect::<Vec<_>>().join("|"));
        }
        lines
    }

    fn fails_with(&self, cause: &str) {
        let errors = self.read("stderr");
        assert!(!self.succeeded && errors.contains(cause), "expected {cause:?} in:\n{errors}");
    }
}

#[test]
fn every_way_has_its_column_and_its_mean() {
    let trial = Trial::run(TWO_PROGRAMS, "compare --file programs.toml --rounds 2 --json j --chart c --explain");
    assert_eq!(
        trial.table(),
        [
            "case|native, 1 thread|native|spin lock|elision|run-ahead|polling|sle-run|sle-run over 1 thread",
            "`zébra`|4.00 s ±0% (2.00×)|8.00 s ±0%|1.60×|2.00×|4.00×|1.25×|**5.00×** (5.00 to 5.00)|2.50×",
            "`ant`|16.00 s ±0% (0.50×)|8.00 s ±0%|–|2.00×|4.00×|1.25×|**5.00×** (5.00 to 5.00)|10.00×",
            "geometric mean|**1.00×**||1.60× (1 of 2)|**2.00×**|**4.00×**|**1.25×**|**5.00×**|**5.00×**",
        ]
    );
    assert!(trial.read("stdout").contains("some statistics"));
    assert!(trial.read("c").contains(">run-ahead<"));
    let document: Value = serde_json::from_str(&trial.read("j")).unwrap();
    let elision = &document["cases"][0]["columns"][3];
    assert_eq!((&elision["column"], &elision["seconds"]), (&json!("no-poll"), &json!([4.0, 4.0])));
}

#[test]
fn the_cost_of_elision_needs_no_run_with_many_threads() {
    let trial =
        Trial::run(TWO_PROGRAMS, "compare --file programs.toml --rounds 1 --columns one-thread-elided --chart c");
    let table = trial.table();
    assert_eq!(table[0], "case|native, 1 thread|cost of elision, 1 thread");
    assert_eq!(table[1], "`zébra`|4.00 s ±0%|3.00×");
    assert_eq!(table[3], "geometric mean|–|**3.00×**");
    assert_eq!(trial.read("runs"), "4\n4\n16\n16\n");
    let chart = trial.read("c");
    assert!(chart.contains(">3.00<") && !chart.contains("speed-up"));
}

#[test]
fn a_file_from_windows_reads_alike() {
    let text = format!("\u{feff}{}", TWO_PROGRAMS.replace('\n', "\r\n"));
    let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let trial = Trial::run(bytes, "compare --file programs.toml --rounds 1 --columns native");
    assert_eq!(trial.table()[1], "`zébra`|8.00 s ±0%");
}

#[test]
fn wrong_runs_fail() {
    let run = |rest| Trial::run("", &format!("compare --rounds 1 --columns native --one-thread true {rest}"));
    assert!(run("--many-threads 'sh program 1'").table()[1].starts_with("`sh`|"));
    run("--many-threads 'sh program 1 3'").fails_with("exit status: 3");
    run("--many-threads 'sh program 1' --expect valid").fails_with("did not print \"valid\"");
    run("--many-threads 'sh program 1' --time-after Took").fails_with("did not print \"Took\"");
    run("--many-threads 'sleep 30' --time-limit 1").fails_with("did not end within 1 s");
}

#[test]
fn bad_input_names_its_cause() {
    for (file, cause) in [
        ("", "names no programs"),
        ("[a]\none-thread\u{a0}= 'true'", "no-break space"),
        ("one-thread = 'true'", "expected a table for one program"),
        ("[a]\none-tread = 'true'", "unknown field `one-tread`"),
        ("[a]\none-thread = 'true'", "many-threads is missing"),
        ("\n[a]\none-thread = './nonesuch'", "[a] at line 2"),
        (&format!("{TWO_PROGRAMS}name = 'zébra'"), "also called"),
    ] {
        Trial::run(file, "compare --file programs.toml").fails_with(cause);
    }
    for (arguments, cause) in [
        ("compare --one-thread true", "--many-threads"),
        ("compare --file programs.toml --expect a", "cannot be used with"),
        ("compare --file programs.toml --columns libitm", "built-in workloads"),
        ("compare --file programs.toml --threads 4", "takes no --threads"),
        ("--rounds 1 compare --file programs.toml", "put --rounds after"),
    ] {
        Trial::run(TWO_PROGRAMS, arguments).fails_with(cause);
    }
}
