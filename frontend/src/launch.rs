//! Starting the program.
//!
//! This process becomes the program, so its id, parent, signals and exit status are the program's
//! own. A detached supervisor traces it across the `execve`. Only when there is a report to write
//! afterwards does a [`crate::monitor`] stay in front of it.

use crate::board::SharedBoard;
use crate::cli::Launch;
use crate::described::{Locks, Subject};
use crate::report::Outputs;
use crate::supervisor::{self, Plan};
use crate::{CANNOT_EXECUTE, NOT_FOUND, cache, monitor, say};
use anyhow::Result;
use nix::errno::Errno;
use nix::unistd::{AccessFlags, access, execvp, getegid, geteuid};
use sle_abi::privileges::{self, CAPABILITIES};
use std::ffi::{CString, OsStr, OsString, c_int};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Runs the program, and returns our exit status unless this process has become the program.
pub fn run(arguments: &Launch) -> Result<c_int> {
    let program = match Program::find(&arguments.command) {
        Ok(program) => program,
        Err(status) => return Ok(status),
    };
    let locks = Locks::load(arguments.elision.locks.as_deref(), &Subject::Command(&arguments.command), false)?;
    let outputs = Outputs::open(&arguments.elision)?;
    let store = arguments.elision.cache.as_deref().map(cache::Store::open).transpose()?.flatten();
    let options = arguments.elision.options();
    let board = SharedBoard::new(&options)?;
    let plan = Plan { options, board: &board, store: store.as_ref(), locks };
    let start = || program.start(&plan);
    if !arguments.elision.wants_report() && can_become_program() {
        return Ok(start());
    }
    let ending = monitor::run(start, None, || ())?;
    if let Some(store) = &store {
        store.save(&board);
    }
    outputs.write(&board, &options)?;
    Ok(ending.imitate())
}

/// Whether this process may be replaced. An orphaned supervisor would come back to one that adopts
/// orphans, as a child that it never made.
pub fn can_become_program() -> bool {
    std::process::id() != 1 && !nix::sys::prctl::get_child_subreaper().unwrap_or(false)
}

/// A file that can be executed, and the command that names it.
pub struct Program<'a>(PathBuf, &'a [OsString]);

impl<'a> Program<'a> {
    /// Finds the program, or says why not and gives our exit status.
    pub fn find(command: &'a [OsString]) -> Result<Self, c_int> {
        let name = Path::new(&command[0]);
        let Some(path) = locate(name) else {
            say(format_args!("{}: not found in PATH; give its path, such as ./{0}", name.display()));
            return Err(NOT_FOUND);
        };
        if path.is_file() && access(&path, AccessFlags::X_OK).is_ok() {
            Ok(Self(path, command))
        } else {
            Err(execute(&path, command))
        }
    }

    /// Replaces this process with the program, or returns an exit status.
    pub fn start(&self, plan: &Plan) -> c_int {
        become_program(&self.0, self.1, plan)
    }
}

/// Where `execvp` would find the program.
pub fn locate(name: &Path) -> Option<PathBuf> {
    if name.as_os_str().as_bytes().contains(&b'/') {
        return Some(name.to_owned());
    }
    let search = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    let files: Vec<PathBuf> = std::env::split_paths(&search)
        .map(|dir| Path::new(".").join(dir).join(name))
        .filter(|file| file.is_file())
        .collect();
    files.iter().find(|file| access(*file, AccessFlags::X_OK).is_ok()).or(files.first()).cloned()
}

/// What the start of a file says about the machine that it is for.
enum Machine {
    Ours,
    X86,
    Foreign,
}

fn machine_of(program: &Path) -> Machine {
    let mut header = [0; 20];
    let read = program.is_file() && File::open(program).and_then(|file| file.read_exact_at(&mut header, 0)).is_ok();
    match (header[4], u16::from_le_bytes([header[18], header[19]])) {
        _ if !read || !header.starts_with(b"\x7fELF") => Machine::Ours,
        (libc::ELFCLASS64, libc::EM_X86_64) => Machine::Ours,
        (_, libc::EM_386 | libc::EM_X86_64) => Machine::X86,
        _ => Machine::Foreign,
    }
}

/// Whether running the file changes the process's identity, which it does not under a tracer.
fn gains_privileges(program: &Path) -> bool {
    let Ok(file) = program.metadata() else { return false };
    let has_capabilities = c_string(program.as_os_str()).is_some_and(|path| {
        // SAFETY: both strings end in a zero, and no buffer is given.
        unsafe { libc::getxattr(path.as_ptr(), CAPABILITIES.as_ptr(), std::ptr::null_mut(), 0) >= 0 }
    });
    let program = privileges::Program { mode: file.mode(), group: file.gid(), has_capabilities };
    file.is_file() && program.gains_privileges(geteuid().as_raw(), getegid().as_raw())
}

fn c_string(text: &OsStr) -> Option<CString> {
    CString::new(text.as_bytes()).ok()
}

/// Whether the processor has FSGSBASE, and the kernel allows it.
pub fn reads_segment_bases() -> bool {
    const FSGSBASE: u64 = 2;
    // SAFETY: the call only reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_HWCAP2) & FSGSBASE != 0 }
}

/// Why nothing can be elided on this machine, if that is so.
pub fn machine_obstacle() -> Option<&'static str> {
    if !reads_segment_bases() {
        return Some("elision needs Linux 5.9 or later on a processor with FSGSBASE");
    }
    sle_abi::processor::missing_extension().map(|_| "the processor lacks an extension, which sle-run doctor names")
}

/// Why the program has to run without us on any machine, if it has.
pub fn file_obstacle(program: &Path) -> Option<&'static str> {
    match machine_of(program) {
        Machine::X86 => Some("it is a 32-bit program, and only x86-64 ones can be translated"),
        Machine::Foreign => Some("it is not an x86-64 program"),
        _ if gains_privileges(program) => Some(
            "it is set-uid, set-gid or has file capabilities, which tracing would cancel; elide a copy without them",
        ),
        Machine::Ours => None,
    }
}

fn become_program(program: &Path, command: &[OsString], plan: &Plan) -> c_int {
    let shown = program.display();
    if matches!(machine_of(program), Machine::Foreign) && !emulator_is_registered() {
        say(format_args!("{shown}: cannot execute: it is not an x86-64 program; use a build for this machine"));
        return CANNOT_EXECUTE;
    }
    let obstacle = file_obstacle(program).or_else(machine_obstacle);
    let supervised = obstacle.map_or_else(|| supervisor::start(plan), |why| Err(anyhow::anyhow!(why)));
    if let Err(why) = supervised {
        say(format_args!("{shown} {}: {why:#}", plan.fallback()));
    }
    execute(program, command)
}

/// Calls `execvp`, and if that returns says why and gives the exit status.
fn execute(program: &Path, command: &[OsString]) -> c_int {
    let words: Vec<CString> = command.iter().filter_map(|word| c_string(word)).collect();
    let Err(error) = execvp(&c_string(program.as_os_str()).unwrap_or_default(), &words);
    let cause = match error {
        Errno::ENOENT if program.exists() => "its interpreter or dynamic loader was not found; install it",
        Errno::ENOENT => "no such file; check the path",
        Errno::EACCES if program.is_dir() => "it is a directory; name the program in it",
        Errno::EACCES => "permission denied; make it executable with chmod +x",
        other => other.desc(),
    };
    say(format_args!("{}: cannot execute: {cause}", program.display()));
    if error == Errno::ENOENT { NOT_FOUND } else { CANNOT_EXECUTE }
}

/// Whether the kernel might hand a foreign ELF file to an emulator.
fn emulator_is_registered() -> bool {
    let entries = std::fs::read_dir("/proc/sys/fs/binfmt_misc").into_iter().flatten().flatten();
    entries.filter_map(|entry| std::fs::read_to_string(entry.path()).ok()).any(|rule| rule.contains("magic 7f454c46"))
}
