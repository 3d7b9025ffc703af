//! Names and stacks in a process that has no runtime to list its modules.

use super::tasks::Sleeper;
use crate::attach::elf::Loaded;
use crate::attach::target;
use crate::names::{Module, Names};
use crate::profile::unwind::{self, Rule};
use crate::supervisor::identity_of;
use crate::supervisor::tracee::{Address, Memory};
use anyhow::Result;
use nix::unistd::Pid;
use procfs::process::MMapPath;
use sle_abi::journal::Place;
use sle_profiler::analysis::Sample;
use sle_profiler::profile::Site;
use std::path::PathBuf;

/// How much of a stack is read, and how many of its calls are named.
const STACK_BYTES: usize = 64 << 10;
const DEEPEST: usize = 32;

pub struct Space {
    pub memory: Memory,
    names: Names,
    /// Each has the number after its position.
    modules: Vec<Loaded>,
}

impl Space {
    pub fn of(process: Pid) -> Result<Self> {
        let (memory, thread) = (target::memory(process)?, target::live_thread(process)?);
        let (root, mut names, mut modules) =
            (PathBuf::from(format!("/proc/{thread}/root")), Names::default(), Vec::new());
        // Reading a device's memory might disturb it.
        for map in target::maps(thread)?.into_iter().filter(|map| map.offset == 0).take(u16::MAX.into()) {
            if let MMapPath::Path(path) = map.pathname
                && let Some(file) =
                    path.strip_prefix("/").ok().map(|path| root.join(path)).filter(|file| file.is_file())
                && let Ok(loaded) = Loaded::at(&memory, Address(map.address.0))
            {
                modules.push(loaded);
                names.add(modules.len() as u16, Module::new(identity_of(&file).unwrap_or(0), 0, path, &root));
            }
        }
        Ok(Self { memory, names, modules })
    }

    fn place(&self, address: u64) -> Place {
        let module = (1..).zip(&self.modules).find(|(_, module)| module.contains(address));
        module.map_or(Place::new(0, address), |(number, module)| Place::new(number, address.wrapping_sub(module.bias)))
    }

    pub fn variable(&self, address: u64) -> String {
        self.names.variable(self.place(address))
    }

    /// The calls that a thread sleeps in, innermost first. Without its registers, the walk may end early.
    pub fn stack(&self, sleeper: &Sleeper, preserved: Option<[u64; 6]>) -> Vec<Site> {
        let bytes = self.memory.read(Address(sleeper.stack_pointer), STACK_BYTES).unwrap_or_default();
        let words: Vec<u64> = bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).collect();
        let rule = |address: u64| {
            let place = self.place(address);
            let bytes = self.names.module(place).and_then(Module::bytes);
            bytes.and_then(|bytes| Rule::at(bytes, place.offset())).unwrap_or(Rule::FRAME_POINTER)
        };
        let addresses =
            unwind::walk(&Sample { pc: sleeper.pc, stack: (sleeper.stack_pointer, &words), preserved }, rule);
        let calls = |address: u64| self.names.calls(self.place(address)).into_iter().rev();
        addresses.into_iter().flat_map(calls).take(DEEPEST).collect()
    }
}
