//! `--help`, `--version`, the manual page and the completions.

use std::fs;
use std::process::Command;

use crate::errors::assert_refused;
use crate::support::process::run;
use crate::support::{scratch_directory, sle_run};

fn printed(words: &[&str]) -> String {
    let outcome = run(&mut sle_run(words));
    assert!(outcome.code() == Some(0) && outcome.stderr.is_empty(), "{outcome}");
    assert!(!outcome.stdout.contains('\x1b'), "colour in a file: {outcome}");
    outcome.stdout
}

/// The commands that `--help` lists.
fn commands() -> Vec<String> {
    let help = printed(&["--help"]);
    let lines = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = lines.filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next());
    let names: Vec<String> = names.map(str::to_owned).collect();
    assert!(names.len() >= 8, "{help}");
    names
}

#[test]
fn every_command_has_an_example() {
    for command in commands() {
        let help = printed(&[&command, "--help"]);
        assert!(help.contains(&format!("Examples:\n  sle-run {command}")), "{help}");
    }
}

#[test]
fn version() {
    assert_eq!(printed(&["--version"]), format!("sle-run {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn the_manual_has_every_command_and_option() {
    let page = printed(&["--manual"]).replace("\\-", "-");
    assert!(page.contains(".TH SLE-RUN 1"), "{page}");
    for command in commands() {
        let (_, part) = page.split_once(&format!(".SS {command}\n")).unwrap_or_else(|| panic!("no {command}"));
        let (part, help) = (part.split("\n.S").next().unwrap(), printed(&[&command, "-h"]));
        for option in help.lines().filter_map(|line| line.split_whitespace().next()?.strip_prefix("--")) {
            assert!(part.contains(&format!("--{option}")), "no --{option} in {part}");
        }
    }
}

#[test]
fn bash_completes_commands_options_and_values() {
    let directory = scratch_directory();
    let script = directory.path().join("completions");
    fs::write(&script, printed(&["--completions", "bash"])).unwrap();
    let complete = r#"source "$0"; COMP_WORDS=(sle-run "$@"); COMP_CWORD=$#
        $(complete -p sle-run | grep -o '_sle[^ ]*') sle-run "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[@]}""#;
    let cases: [(&[&str], &str); 3] =
        [(&["doc"], "doctor"), (&["races", "--sa"], "--sarif"), (&["--elide", "n"], "never")];
    for (words, expected) in cases {
        let outcome = run(Command::new("bash").args(["-c", complete]).arg(&script).args(words));
        assert_eq!(outcome.stdout.trim_end(), expected, "{outcome}");
    }
}

#[test]
fn an_unknown_shell_is_refused_with_the_known_ones() {
    assert_refused(&run(&mut sle_run(&["--completions", "csh"])), 125, "zsh");
}
