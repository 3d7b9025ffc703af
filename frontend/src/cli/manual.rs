//! The manual page and the shell completions, which are made from the same definitions as `--help`.

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};
use std::io::{Result, Write};

const DESCRIPTION: &str = "\
sle-run speeds up a threaded x86-64 program that is stuck behind a lock, without changing it. It runs the \
lock's critical sections in parallel as software transactions, with the same results as the lock, and only for \
as long as that measures faster. The same engine profiles locks, and finds hidden locks, data races and deadlocks.";

const CONVENTIONS: &str = "\
Options come before the program, and everything after it is the program's. -- ends the options, and lets a \
program be named like a command. The program keeps its standard streams, and sle-run speaks on standard error.";

const ENVIRONMENT: [(&str, &str); 2] = [
    (crate::LOG_VARIABLE, "Logs the work of launching or attaching: warn, info, debug or trace."),
    ("NO_COLOR", "If set and not empty, turns colour off. A pipe or a file gets none anyway."),
];

/// A script for `shell`.
pub fn write_completions(shell: Shell, mut command: Command, out: &mut dyn Write) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "sle-run", &mut script);
    // For bash, the generator spells the hyphen of our name in two ways, and then finds no command's options.
    out.write_all(String::from_utf8_lossy(&script).replace("sle__subcmd__run", "sle__run").as_bytes())
}

/// What `render` writes, without its preamble and its heading.
fn body(render: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<String> {
    let mut bytes = Vec::new();
    render(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    Ok(text.lines().skip_while(|line| !line.starts_with(".SH")).skip(1).flat_map(|line| [line, "\n"]).collect())
}

/// The text that follows a command's options. Its indented lines are examples, which are not filled.
fn notes(command: &Command) -> String {
    let (mut roff, text) = (Roff::new(), command.get_after_help().map(ToString::to_string).unwrap_or_default());
    for paragraph in text.split("\n\n") {
        roff.control("PP", []).control(if paragraph.contains("\n ") { "nf" } else { "fi" }, []);
        paragraph.lines().for_each(|line| _ = roff.text([roman(line)]));
    }
    roff.control("fi", []).to_roff()
}

fn options_and_notes(command: &Command) -> Result<String> {
    Ok(body(|out| Man::new(command.clone()).render_options_section(out))? + &notes(command))
}

fn paragraph(text: &str) -> String {
    Roff::new().control("PP", []).text([roman(text)]).to_roff()
}

/// One page for `sle-run` and all its commands.
pub fn write(mut command: Command, out: &mut dyn Write) -> Result<()> {
    command.build();
    let page = Man::new(command.clone()).title("SLE-RUN").manual("User Commands");
    page.render_title(out)?;
    page.render_name_section(out)?;
    writeln!(out, ".SH SYNOPSIS")?;
    for command in [&command].into_iter().chain(command.get_subcommands()) {
        let usage = command.clone().render_usage().to_string();
        let first = usage.lines().next().unwrap_or_default().trim_start_matches("Usage: ");
        write!(out, "{}", Roff::new().text([roman(first)]).control("br", []).to_roff())?;
    }
    write!(out, ".SH DESCRIPTION\n{}{}", paragraph(DESCRIPTION), paragraph(CONVENTIONS))?;
    write!(out, ".SH OPTIONS\n{}.SH COMMANDS\n", options_and_notes(&command)?)?;
    for command in command.get_subcommands() {
        let about = command.get_about().map(|about| paragraph(&format!("{about}."))).unwrap_or_default();
        write!(out, ".SS {}\n{about}{}", command.get_name(), options_and_notes(command)?)?;
    }
    writeln!(out, ".SH ENVIRONMENT")?;
    for (name, meaning) in ENVIRONMENT {
        write!(out, "{}", Roff::new().control("TP", []).control("B", [name]).text([roman(meaning)]).to_roff())?;
    }
    let more = "gdb(1), perf(1), ptrace(2). The guarantees and their restrictions are in docs/guarantees.md, \
                which the packages install under share/doc/sle-run.";
    write!(out, ".SH \"SEE ALSO\"\n{}", paragraph(more))
}
