//! One case in one column: its command line, and how to run it and check the result.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::case::{Case, Group, Program};
use crate::column::Column;
use crate::compare::{Commands, Line};
use crate::compile::{self, Locking, Workshop};
use crate::process::{self, Output, Process};
use crate::workload::MOST_THREADS;
use crate::{input, kyoto, memcached, printed_time};

const MIB: usize = 1 << 20;
const ROCKSDB_KEYS: u32 = 100_000;
/// The total over all threads.
const ROCKSDB_READS: u32 = 400_000;

/// What every run needs.
pub struct Runner {
    pub sle_run: PathBuf,
    pub workshop: Workshop,
    pub limit: Duration,
}

/// What makes a run right, besides a status of zero.
enum Check {
    Nothing,
    Prints(String),
    /// This is on standard output or standard error.
    Mentions(String),
    /// This program decompresses the output to this file's contents.
    Restores(&'static str, PathBuf),
    /// It answers this many memcached clients.
    Serves(u32),
}

pub struct Job {
    /// The options of `sle-run`, unless the program runs natively.
    options: Option<Vec<&'static str>>,
    program: PathBuf,
    arguments: Vec<OsString>,
    check: Check,
    follows_memory: bool,
    /// A user's own program runs in the user's folder, and may need the user's library path.
    is_own: bool,
    time_after: Option<String>,
}

pub struct Sample {
    pub seconds: f64,
    pub memory: Option<Memory>,
    /// What a profile says of its first section.
    pub verdict: Option<String>,
}

/// Peak resident sizes. Pages that the two processes share count in both.
#[derive(Clone, Copy, serde::Serialize)]
pub struct Memory {
    pub program_kib: u64,
    pub supervisor_kib: u64,
}

/// The command of an installed program, and its Debian package.
fn origin(program: &Program) -> Option<(&'static str, &'static str)> {
    match program {
        Program::Built(_) | Program::Own(_) => None,
        Program::Pigz => Some(("pigz", "pigz")),
        Program::Xz => Some(("xz", "xz-utils")),
        Program::KyotoCabinet(test) => Some((test.command, "kyotocabinet-utils")),
        Program::RocksDb => Some(("db_bench", "rocksdb-tools")),
        Program::Memcached => Some(("memcached", "memcached")),
        Program::True => Some(("true", "coreutils")),
    }
}

pub fn locate(command: &str) -> Option<PathBuf> {
    let found = env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(command)).find(|path| path.is_file());
    std::path::absolute(found?).ok()
}

/// Why a case cannot run here, if it cannot.
pub fn obstacle(case: &Case, columns: &[Column]) -> Option<String> {
    if !columns.iter().any(|&column| applies(case, column)) {
        return Some("it has none of the columns asked for".to_owned());
    }
    let missing = match &case.program {
        Program::KyotoCabinet(_) if case.threads > kyoto::MOST_THREADS => {
            return Some(format!("it takes at most {} threads", kyoto::MOST_THREADS));
        }
        Program::Built(_) if case.threads > MOST_THREADS => {
            return Some(format!("it takes at most {MOST_THREADS} threads"));
        }
        Program::Built(workload) => workload.library.filter(|&it| !compile::has_library(it)).map(|it| it.package),
        installed => origin(installed).filter(|(command, _)| locate(command).is_none()).map(|(_, package)| package),
    };
    missing.map(|package| format!("it needs the Debian package {package}"))
}

fn applies(case: &Case, column: Column) -> bool {
    match (column, &case.program) {
        _ if column.has_one_thread() && case.threads == 1 => false,
        (_, Program::Built(workload)) if column.has_one_thread() => !workload.paired,
        // Its total of work grows with its threads.
        (_, Program::RocksDb) if column.has_one_thread() => false,
        (Column::Spin, Program::Own(commands)) => commands.spin.is_some(),
        (Column::Libitm, Program::Built(workload)) => !workload.to_transactions.is_empty(),
        _ => true,
    }
}

fn words(line: &str) -> Vec<OsString> {
    line.split(' ').map(OsString::from).collect()
}

fn compression(command: &'static str, options: &str, bytes: usize, folder: &Path) -> Result<(Vec<OsString>, Check)> {
    let plain = folder.join(format!("{command}-input"));
    if !plain.exists() {
        fs::write(&plain, input::text(bytes))?;
    }
    Ok(([words(options), vec![plain.clone().into()]].concat(), Check::Restores(command, plain)))
}

fn own_line(commands: &Commands, column: Column) -> &Line {
    match (column, &commands.spin) {
        (Column::Spin, Some(spin)) => spin,
        _ if column.has_one_thread() => &commands.one_thread,
        _ => &commands.many_threads,
    }
}

fn invocation(case: &Case, column: Column, folder: &Path) -> Result<(Vec<OsString>, Check)> {
    let threads = if column.has_one_thread() { 1 } else { case.threads };
    Ok(match &case.program {
        Program::Built(workload) => (words(&workload.arguments(threads).join(" ")), Check::Prints("ok\n".into())),
        Program::Pigz => compression("pigz", &format!("-p {threads} -c"), 48 * MIB, folder)?,
        // Small blocks give every thread something to do.
        Program::Xz => compression("xz", &format!("-T {threads} -3 --block-size=512KiB -c"), 8 * MIB, folder)?,
        Program::KyotoCabinet(test) => (words(&test.arguments(threads)), Check::Prints("\nok\n".into())),
        Program::RocksDb => {
            let reads = ROCKSDB_READS.div_ceil(threads);
            let line = format!(
                "--benchmarks=fillseq,readrandom --threads={threads} --num={ROCKSDB_KEYS} \
                 --reads={reads} --compression_type=none --disable_wal --seed=1 --db=database"
            );
            (words(&line), Check::Prints(format!("({reads} of {reads} found)")))
        }
        Program::Memcached => {
            (words(&format!("{} --threads={threads}", memcached::ARGUMENTS.join(" "))), Check::Serves(2 * case.threads))
        }
        Program::True => (Vec::new(), Check::Nothing),
        Program::Own(commands) => (
            own_line(commands, column).arguments.clone(),
            commands.expect.clone().map_or(Check::Nothing, Check::Mentions),
        ),
    })
}

fn both_streams(output: &Output) -> String {
    format!("{}\n{}", String::from_utf8_lossy(&output.stdout), output.stderr)
}

impl Job {
    /// Builds what the job needs. There is no job if the column does not apply to the case.
    pub fn prepare(case: &Case, column: Column, workshop: &Workshop) -> Result<Option<Self>> {
        if !applies(case, column) {
            return Ok(None);
        }
        let program = match (&case.program, column) {
            (Program::Built(workload), Column::Spin) => workshop.build(workload, Locking::Spin)?,
            (Program::Built(workload), Column::Libitm) => workshop.build(workload, Locking::Transactions)?,
            (Program::Built(workload), _) => workshop.build(workload, Locking::Unchanged)?,
            (Program::Own(commands), _) => own_line(commands, column).program.clone(),
            (installed, _) => origin(installed).and_then(|(command, _)| locate(command)).context("not installed")?,
        };
        let (arguments, check) = invocation(case, column, workshop.path())?;
        let with = |option| Some(case.option().into_iter().chain([option]).collect());
        let options = match column {
            Column::Never => Some(vec!["--elide=never"]),
            Column::Profile => Some(vec!["profile"]),
            Column::OneThreadElided => with("--elide=always"),
            Column::NoPoll => with("--no-poll"),
            Column::RunAhead => with("--only=run-ahead"),
            Column::Polling => with("--only=polling"),
            Column::SleRun => Some(case.option().into_iter().collect()),
            Column::OneThread | Column::Native | Column::Spin | Column::Libitm => None,
        };
        Ok(Some(Self {
            options,
            program,
            arguments,
            check,
            follows_memory: case.group == Group::Memory,
            is_own: case.group == Group::Compare,
            time_after: case.time_after().map(str::to_owned),
        }))
    }

    pub fn measure(&self, runner: &Runner) -> Result<Sample> {
        let outcome = self.run(runner, None);
        let supervisor_kib = process::reap_orphans();
        let (output, peak) = outcome?;
        // Such a notice means that the program ran natively, or not as it was asked to.
        ensure!(!output.stderr.contains("sle-run: "), "{}", output.stderr.trim_end());
        let memory = peak.map(|program_kib| Memory { program_kib, supervisor_kib });
        let first_row = output.stderr.lines().find(|line| line.trim_start().starts_with("1  "));
        let verdict =
            first_row.filter(|_| self.options.is_some()).and_then(|row| row.split(' ').next_back()).map(str::to_owned);
        let seconds = match &self.time_after {
            Some(marker) => printed_time::seconds(&both_streams(&output), marker)?,
            None => output.elapsed.as_secs_f64(),
        };
        Ok(Sample { seconds, memory, verdict })
    }

    /// What `--stats` says about one run.
    pub fn explain(&self, runner: &Runner) -> Result<String> {
        let outcome = self.run(runner, Some("--stats"));
        process::reap_orphans();
        let stderr = outcome?.0.stderr;
        Ok(stderr[stderr.find("sle-run: ").context("there were no statistics")?..].to_owned())
    }

    fn run(&self, runner: &Runner, extra_option: Option<&str>) -> Result<(Output, Option<u64>)> {
        let folder = tempfile::tempdir_in(runner.workshop.path())?;
        let mut command = Command::new(if self.options.is_some() { &runner.sle_run } else { &self.program });
        if let Some(options) = &self.options {
            command.args(options).args(extra_option).arg(&self.program);
        }
        command.args(&self.arguments).env_remove("SLE_RUN_LOG");
        if !self.is_own {
            // Cargo's library path would slow every start-up.
            command.current_dir(&folder).env_remove("LD_LIBRARY_PATH");
        }
        if let Check::Serves(clients) = self.check {
            return Ok((memcached::serve(&mut command, clients, folder.path(), runner.limit)?, None));
        }
        let mut process = Process::start(&mut command, runner.limit)?;
        let peak = if self.follows_memory { process.follow_memory() } else { None };
        let output = process.finish()?;
        self.verify(&output, folder.path(), runner.limit)?;
        Ok((output, peak))
    }

    fn verify(&self, output: &Output, folder: &Path, limit: Duration) -> Result<()> {
        let stdout = &output.stdout;
        match &self.check {
            Check::Nothing | Check::Serves(_) => {}
            Check::Prints(expected) => {
                let text = String::from_utf8_lossy(stdout);
                ensure!(text.contains(expected), "it did not print {expected:?}, but:\n{}", text.trim_end());
            }
            Check::Mentions(expected) => {
                let text = both_streams(output);
                ensure!(text.contains(expected), "it did not print {expected:?}, but:\n{}", text.trim());
            }
            Check::Restores(decompressor, plain) => {
                let packed = folder.join("packed");
                fs::write(&packed, stdout)?;
                let restored = Process::run(Command::new(decompressor).arg("-dc").arg(packed), limit)?;
                ensure!(restored.stdout == fs::read(plain)?, "its output does not decompress to its input");
            }
        }
        Ok(())
    }
}
