//! A runtime that is in some process: finding it, and reading what it keeps for frontends.

use super::loan::{self, Stub};
use super::pause::Paused;
use super::target;
use crate::supervisor::image::Image;
use crate::supervisor::tracee::{Address, Memory};
use anyhow::{Result, ensure};
use nix::unistd::Pid;
use procfs::process::{MMPermissions, MemoryMap};
use sle_abi::attach::{Errand, MOST_MAPPINGS, Span, Tenure, UNINHERITED};
use sle_abi::catalogue::{FUNCTIONS, Role};
use sle_abi::journal::Hint;
use sle_abi::setup::{Elide, Hook, MOST_HOOKS, Setup};
use std::mem::offset_of;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

pub fn acquires(hook: &Hook) -> bool {
    matches!(hook.role(), Role::Acquire { .. })
}

/// Whether these bytes are where the hook's patch goes. The loader unmaps a library a moment before
/// it says so, and then they may be neither the old ones nor the new.
pub fn has_bytes(memory: &Memory, hook: &Hook, bytes: &[u8]) -> bool {
    memory.read(Address(hook.patch.at), bytes.len()).is_ok_and(|found| found == bytes)
}

/// Its base address.
#[derive(Clone, Copy)]
pub struct Resident(pub Address);

impl Resident {
    /// Knows this build's image by its first page, which has the build id. The start of its code may
    /// have merged with another mapping, but the end cannot.
    pub fn find(memory: &Memory, maps: &[MemoryMap]) -> Option<Self> {
        let image = Image::get();
        let head = &image.segments[0].bytes[..4096];
        let code = maps.iter().filter(|map| map.inode == 0 && map.perms.contains(MMPermissions::EXECUTE));
        let mut bases = code
            .filter_map(|map| map.address.1.checked_sub(image.text_size as u64).filter(|&base| base >= map.address.0));
        bases
            .find(|&base| memory.read(Address(base), head.len()).is_ok_and(|found| found == head))
            .map(|base| Self(Address(base)))
    }

    /// The address of the field of [`Setup`] at `offset`.
    pub fn field(self, offset: usize) -> Address {
        self.0 + Image::get().setup + offset
    }

    pub fn tenure(self, memory: &Memory) -> Result<Tenure> {
        memory.read_value(self.field(offset_of!(Setup, tenure)))
    }

    pub fn set_tenure(self, memory: &Memory, tenure: Tenure) -> Result<()> {
        memory.write_values(self.field(offset_of!(Setup, tenure)), &[tenure])
    }

    pub fn is_held_by(self, memory: &Memory, holder: [u64; 3]) -> bool {
        self.tenure(memory).is_ok_and(|tenure| tenure.holder == holder)
    }

    /// Fails unless the runtime was left behind by an attach that has ended. Nothing can be known
    /// of a holder in another process namespace, which finds out for itself that it was replaced.
    pub fn ensure_abandoned(self, memory: &Memory) -> Result<()> {
        let entry: u64 = memory.read_value(self.field(offset_of!(Setup, start.entry)))?;
        ensure!(
            entry == 0,
            "it was launched under sle-run, which is eliding its locks already; restart it to change options"
        );
        let holder = self.tenure(memory)?.holder;
        let process = Pid::from_raw(holder[1] as i32);
        ensure!(
            target::identity(process) != Some(holder),
            "sle-run process {process} is already attached to it; end that first, with kill {process}"
        );
        Ok(())
    }

    /// The hooks that have a patch, in libraries that are still loaded.
    pub fn hooks(self, memory: &Memory) -> Result<Vec<Hook>> {
        let count = memory.read_value::<u32>(self.field(offset_of!(Setup, hook_count)))? as usize;
        let mut hooks: Vec<Hook> = memory.read_values(self.field(offset_of!(Setup, hooks)), count.min(MOST_HOOKS))?;
        hooks.retain(|hook| {
            hook.patch.at != 0 && hook.entry.load(Relaxed) != 0 && (hook.function as usize) < FUNCTIONS.len()
        });
        Ok(hooks)
    }

    /// Whether it was put in to keep the whole program in the cache.
    pub fn runs_whole_program(self, memory: &Memory) -> Result<bool> {
        Ok(memory.read(self.field(offset_of!(Setup, start.options.elide)), 1)? == [Elide::Whole as u8])
    }

    /// Whether no lock call is patched.
    pub fn is_inert(self, memory: &Memory) -> Result<bool> {
        Ok(!self.hooks(memory)?.iter().any(|hook| acquires(hook) && has_bytes(memory, hook, hook.patch.jump())))
    }

    /// The image, with the hints behind it.
    pub fn extent(self, memory: &Memory) -> Result<Range<u64>> {
        let hints = memory.read_value::<u32>(self.field(offset_of!(Setup, start.hint_count)))? as usize;
        Ok(self.0.0..(self.0 + Image::get().size + hints * size_of::<Hint>()).0)
    }

    /// All our memory in the process.
    pub fn mappings(self, memory: &Memory) -> Result<Vec<Range<u64>>> {
        let used = memory.read_value::<u64>(self.field(offset_of!(Setup, mappings.used)))? as usize;
        let spans: Vec<Span> =
            memory.read_values(self.field(offset_of!(Setup, mappings.spans)), used.min(MOST_MAPPINGS))?;
        let uninherited: [Span; UNINHERITED] =
            memory.read_value(self.field(offset_of!(Setup, mappings.uninherited)))?;
        Ok(spans.iter().chain(&uninherited).filter_map(Span::get).chain([self.extent(memory)?]).collect())
    }

    pub fn errand_routine(self) -> Address {
        self.0 + Image::get().errand
    }

    /// Runs an errand on the thread with this index, or on any.
    pub fn run(
        self,
        paused: &mut Paused,
        stub: Stub,
        thread: Option<usize>,
        errand: Errand,
        arguments: [u64; 3],
    ) -> Result<u64> {
        let thread = thread.unwrap_or_else(|| loan::any_thread(paused));
        stub.errand(paused, thread, self.errand_routine(), (errand, arguments), |_| ())
    }
}
