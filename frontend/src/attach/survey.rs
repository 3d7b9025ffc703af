//! Finding the functions to hook in a running process. This is the slow part of attaching, so it is
//! done before any thread is stopped, and only confirmed afterwards.

use super::elf::Loaded;
use super::{NotNow, Plan, target};
use crate::supervisor::install::{self, Hookable, Module};
use crate::supervisor::tracee::{Address, Memory};
use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;
use procfs::process::Process;
use sle_abi::catalogue::{FUNCTIONS, LIBRARY_NAMES};
use sle_abi::setup::JUMP_BYTES;
use std::fs::File;

/// A list that is longer than this has a loop in it.
const MOST_LIBRARIES: usize = 1 << 16;

pub struct Survey {
    /// The modules that have functions to hook.
    pub hooked: Vec<(Module, Vec<Hookable>)>,
    pub program: Address,
    /// The program's file.
    pub file: File,
    pub identity: u64,
    pub marked_ranges: Option<Address>,
    pub loader_state: Option<Address>,
    /// The program's headers, their number, and the vDSO.
    pub auxiliary: [u64; 3],
    /// The libraries whose names say that they may have locks.
    candidates: Vec<Library>,
}

#[derive(PartialEq)]
pub struct Library {
    pub start: Address,
    name: Vec<u8>,
}

impl Library {
    fn is_candidate(&self) -> bool {
        LIBRARY_NAMES.iter().any(|prefix| self.name.starts_with(prefix.as_bytes()))
    }
}

/// What the loader's `_r_debug` lists. The list cannot be trusted while the loader is changing it.
pub fn libraries(memory: &Memory, loader_state: Option<Address>) -> Result<Vec<Library>> {
    let Some(state) = loader_state else { return Ok(Vec::new()) };
    let walk = || {
        let [version, mut next, _notify, changing] = memory.read_value::<[u64; 4]>(state).ok()?;
        let mut libraries = Vec::new();
        while next != 0 && libraries.len() < MOST_LIBRARIES {
            let [bias, path, _dynamic, link] = memory.read_value::<[u64; 4]>(Address(next)).ok()?;
            let path = memory.read(Address(path), libc::PATH_MAX as usize).ok()?;
            let name = path.split(|&byte| byte == 0).next()?.rsplit(|&byte| byte == b'/').next()?.to_vec();
            libraries.push(Library { start: Address(bias), name });
            next = link;
        }
        (version as u32 != 0 && changing as u32 == 0 && next == 0 && libraries.len() > 1).then_some(libraries)
    };
    walk().ok_or_else(|| NotNow("it is loading or unloading libraries".into()).into())
}

/// Refuses code that somebody else has patched: a trap would not survive the move to a gate, and
/// nobody could take the two patches out in any order.
fn ensure_pristine(memory: &Memory, module: &Module, functions: &[Hookable]) -> Result<()> {
    const TRAP: u8 = 0xcc;
    const JUMP: u8 = 0xe9;
    for site in module.sites {
        let is_pristine = memory.read(module.address(site.start), site.bytes.len())? == site.bytes;
        ensure!(
            is_pristine,
            "its code at {:#x} is already patched, by a probe or another tool; remove that first",
            site.at
        );
    }
    let file = Loaded::at(memory, module.start)?;
    for (found, displaced) in functions.iter().filter_map(|(found, displaced)| Some((found, displaced.as_ref()?))) {
        let [opcode, distance @ ..]: [u8; JUMP_BYTES] = displaced.replaced[..JUMP_BYTES].try_into()?;
        let destination =
            (displaced.extent.start + JUMP_BYTES).0.wrapping_add_signed(i32::from_le_bytes(distance).into());
        ensure!(
            opcode != TRAP && (opcode != JUMP || file.contains(destination)),
            "its {} is already patched, by a probe, another tool or another build of sle-run; remove that first",
            FUNCTIONS[found.function].names[0]
        );
    }
    Ok(())
}

impl Survey {
    pub fn of(process: Pid, memory: &Memory, Plan { options, locks, .. }: &Plan) -> Result<Self> {
        let thread = target::live_thread(process)?;
        let (vector, maps) = (Process::new(thread.as_raw())?.auxv()?, target::maps(thread)?);
        let auxiliary = |key: u64| vector.get(&key).copied().unwrap_or(0);
        let mut below = maps.iter().rev().skip_while(|map| map.address.0 > auxiliary(libc::AT_PHDR)).peekable();
        let inode = below.peek().map(|map| map.inode);
        let first = below.find(|map| Some(map.inode) == inode && map.offset == 0);
        let start = Address(first.ok_or_else(|| NotNow("it is still starting".into()))?.address.0);
        let file = File::open(format!("/proc/{thread}/exe")).context("cannot read its program")?;
        let program = Module::new(&file, start, locks)?;
        let in_memory = |start: Address| -> Result<Module> {
            Ok(Module { contents: Loaded::at(memory, start)?.examine(memory)?, start, sites: &[] })
        };
        let interpreter =
            program.contents.has_interpreter.then(|| in_memory(Address(auxiliary(libc::AT_BASE)))).transpose()?;
        let loader_state = install::loader_state(options, &program, interpreter.as_ref())?;

        let mut survey = Self {
            hooked: Vec::new(),
            program: start,
            file,
            identity: program.contents.identity,
            marked_ranges: program.contents.marked_ranges.map(|table| program.address(table)),
            loader_state,
            auxiliary: [libc::AT_PHDR, libc::AT_PHNUM, libc::AT_SYSINFO_EHDR].map(auxiliary),
            candidates: libraries(memory, loader_state)?.into_iter().filter(Library::is_candidate).collect(),
        };
        let mut modules: Vec<Module> = [program].into_iter().chain(interpreter).collect();
        for library in &survey.candidates {
            let unloaded = |why| NotNow(format!("cannot read {}: {why:#}", library.name.escape_ascii()));
            modules.push(in_memory(library.start).map_err(unloaded)?);
        }
        for module in modules.into_iter().filter(|module| options.wants_functions() && module.has_hooks()) {
            let functions = install::hookable(memory, &install::runtime_at(Address(0), options), &module)?;
            ensure_pristine(memory, &module, &functions)?;
            survey.hooked.push((module, functions));
        }
        Ok(survey)
    }

    /// Checks that the survey still holds, given what the paused process has loaded.
    pub fn confirm(&self, loaded: &[Library]) -> Result<()> {
        let same = loaded.iter().filter(|library| library.is_candidate()).eq(&self.candidates);
        ensure!(same, NotNow("it is loading or unloading libraries".into()));
        Ok(())
    }
}
