//! Putting the runtime into a new program, and hooks into its modules.
//!
//! Patches are written last, when nothing else can fail, and before any of the module's code runs.

use super::Plan;
use super::gates::{self, Displaced, Runtime};
use super::image::Image;
use super::symbols::{self, Contents, Found};
use super::tracee::{Address, Memory, Stopped};
use crate::cache::Store;
use crate::described::{self, Locks, Planned};
use anyhow::{Context, Result, bail, ensure};
use nix::unistd::Pid;
use procfs::process::{MMapPath, MemoryMap, Process};
use sle_abi::catalogue::{Allocation, FUNCTIONS, Library, Role};
use sle_abi::journal::Hint;
use sle_abi::setup::{Elide, GATE_BYTES, Hook, MOST_HOOKS, Options, Patch, Setup, Start, relatives};
use sle_abi::sites::Site;
use std::fs::File;
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

const READ_WRITE: u64 = (libc::PROT_READ | libc::PROT_WRITE) as u64;
const READ_EXECUTE: u64 = (libc::PROT_READ | libc::PROT_EXEC) as u64;
const ANONYMOUS: u64 = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64;
/// Read beyond a function, for the padding that a patch may need.
const PADDING: usize = 32;
const NO_LOCKS: &str = "no lock functions were recognised in it; elision needs a program built on glibc, with its symbols if it is static, or the locks that sle-run discover finds in it";

/// An ELF file as one process has it mapped.
pub struct Module {
    pub contents: Contents,
    pub start: Address,
    /// Those that a description file gives it.
    pub sites: &'static [Planned],
}

impl Module {
    fn open(process: Pid, mapping: &MemoryMap, locks: &'static Locks) -> Result<Self> {
        let MMapPath::Path(path) = &mapping.pathname else { bail!("no file is mapped there") };
        let file = File::open(format!("/proc/{process}/root/{}", path.display()))
            .with_context(|| format!("cannot read {}", path.display()))?;
        // An overlay file system may number the file differently, so the first pages are compared.
        let mut head = vec![0; 4096.min(file.metadata()?.size() as usize)];
        std::os::unix::fs::FileExt::read_exact_at(&file, &mut head, 0)?;
        ensure!(
            Memory::open(process)?.read(Address(mapping.address.0), head.len())? == head,
            "{} has been replaced",
            path.display()
        );
        Self::new(&file, Address(mapping.address.0), locks)
    }

    pub fn new(file: &File, start: Address, locks: &'static Locks) -> Result<Self> {
        Ok(Self { contents: symbols::examine(file)?, start, sites: locks.sites_in(file) })
    }

    pub fn has_hooks(&self) -> bool {
        !self.contents.functions.is_empty() || !self.sites.is_empty()
    }

    pub fn address(&self, in_file: u64) -> Address {
        self.start + (in_file - self.contents.first_page) as usize
    }

    pub fn has_locks(&self) -> bool {
        !self.sites.is_empty()
            || self.contents.functions.iter().any(|found| matches!(found.role(), Role::Acquire { .. }))
    }
}

pub fn runtime_at(base: Address, options: &Options) -> Runtime {
    let image = Image::get();
    Runtime {
        setup: base + image.setup,
        policy: base + image.policy,
        entry: base + image.entry,
        express: base + image.express,
        count: options.count,
        profile: options.elide == Elide::Profile,
        whole: options.elide == Elide::Whole,
        deadlocks: options.elide.finds_deadlocks(),
        tags_heap: options.private_heap && options.elide != Elide::Never,
        may_be_dormant: options.elide == Elide::Auto && !options.count,
    }
}

/// What symbols say about a new program.
#[derive(Default)]
struct Known {
    modules: Vec<Module>,
    loader_state: Option<Address>,
    marked_ranges: Option<Address>,
    hints: Vec<Hint>,
}

fn examine(plan: &Plan, stopped: &Stopped) -> Result<Known> {
    let process = stopped.process();
    let maps = Process::new(process.as_raw())?.maps()?.0;
    let first_mapping_of = |address: u64| {
        let within = maps.iter().find(|map| (map.address.0..map.address.1).contains(&address));
        within
            .and_then(|within| maps.iter().find(|map| map.pathname == within.pathname))
            .context("its entry point is not in a file")
    };
    let entry = Process::new(process.as_raw())?.auxv()?.get(&libc::AT_ENTRY).copied().unwrap_or(0);
    let file = File::open(format!("/proc/{process}/exe")).context("cannot read it")?;
    let program = Module::new(&file, Address(first_mapping_of(entry)?.address.0), plan.locks)?;
    let interpreter = program
        .contents
        .has_interpreter
        .then(|| Module::open(process, first_mapping_of(stopped.registers.rip)?, plan.locks))
        .transpose()?;
    Ok(Known {
        loader_state: loader_state(&plan.options, &program, interpreter.as_ref())?,
        marked_ranges: program.contents.marked_ranges.map(|table| program.address(table)),
        hints: hints(&plan.options, plan.store, &file, program.contents.identity),
        modules: [program].into_iter().chain(interpreter).filter(Module::has_hooks).collect(),
    })
}

/// The loader's `_r_debug`, if it is to be followed. Fails if there will be no locks to work on.
pub fn loader_state(options: &Options, program: &Module, interpreter: Option<&Module>) -> Result<Option<Address>> {
    let loader = interpreter.unwrap_or(program);
    let state = loader.contents.loader_state.map(|state| loader.address(state));
    ensure!(
        options.elide == Elide::Whole || state.is_some() || (interpreter.is_none() && program.has_locks()),
        NO_LOCKS
    );
    Ok(state.filter(|_| options.wants_functions()))
}

/// Prepares a program that is stopped at its first instruction.
pub fn install(plan: &Plan, stopped: &mut Stopped) -> Result<()> {
    ensure!(stopped.is_64_bit(), "it is a 32-bit program, and only x86-64 ones can be translated");
    let (process, memory) = (stopped.process(), Memory::open(stopped.process())?);
    let known = if plan.options.wants_functions() { examine(plan, stopped)? } else { Known::default() };
    let hints = known.hints;
    let base = place_image(
        |number, arguments| stopped.system_call(&memory, number, arguments),
        &memory,
        size_of_val(&*hints),
    )?;
    let (image, runtime) = (Image::get(), runtime_at(base, &plan.options));
    memory.write_values(base + image.size, &hints)?;
    let mut start = Start {
        options: Options { every_library: plan.locks.has_libraries(), ..plan.options },
        entry: stopped.registers.rip,
        loader_state: known.loader_state.unwrap_or_default().0,
        marked_ranges: known.marked_ranges.unwrap_or_default().0,
        hints: (base + image.size).0,
        hint_count: hints.len() as u64,
        board_size: plan.board.size() as u64,
        board_path: [0; _],
    };
    let path = format!("/proc/{}/fd/{}", std::process::id(), plan.board.file.as_raw_fd());
    start.board_path[..path.len()].copy_from_slice(path.as_bytes());
    memory.write_values(runtime.setup + offset_of!(Setup, start), &[start])?;

    let mut modules = Vec::new();
    for module in &known.modules {
        modules.push((module, map_gates(stopped, &memory, module.start)?));
    }
    stopped.registers.rip = (base + image.start).0;
    tracing::debug!(%process, program = %stopped.program().display(), "runtime placed at {:#x}", base.0);
    modules.into_iter().try_for_each(|(module, gates)| hook(&memory, &runtime, module, gates))
}

/// What the runtime should know beforehand about the program in `file`, which has this identity.
pub fn hints(options: &Options, store: Option<&Store>, file: &File, identity: u64) -> Vec<Hint> {
    match options.elide {
        Elide::Profile | Elide::Deadlocks | Elide::Recover => super::wrappers::find(file, identity).unwrap_or_default(),
        Elide::Whole if options.whole.analysis == sle_abi::whole::Analysis::Races => {
            crate::races::atomics::find(file, identity).unwrap_or_default()
        }
        _ => store.map(|store| store.load(identity)).unwrap_or_default(),
    }
}

/// Maps and fills the image, with `extra` writable bytes behind it.
pub fn place_image(
    mut system_call: impl FnMut(i64, [u64; 6]) -> Result<u64>,
    memory: &Memory,
    extra: usize,
) -> Result<Address> {
    let image = Image::get();
    let mapping = [0, (image.size + extra) as u64, READ_WRITE, ANONYMOUS, u64::MAX, 0];
    let base = Address(system_call(libc::SYS_mmap, mapping).context("it has no room for the runtime")?);
    for segment in &image.segments {
        if segment.writable {
            memory.write(base + segment.offset, &image.relocated(segment, base))?;
        } else {
            memory.write(base + segment.offset, segment.bytes)?;
        }
    }
    let protection = [base.0, image.text_size as u64, READ_EXECUTE, 0, 0, 0];
    system_call(libc::SYS_mprotect, protection).context("it may not have executable memory")?;
    Ok(base)
}

/// Maps room for gates in the nearest gap below `module`, where neither heap nor stack grows.
fn map_gates(stopped: &mut Stopped, memory: &Memory, module: Address) -> Result<Address> {
    let mut top = module.0;
    for map in Process::new(stopped.process().as_raw())?.maps()?.0.iter().rev().filter(|map| map.address.0 < module.0) {
        if map.address.1 + GATE_BYTES as u64 <= top {
            break;
        }
        top = map.address.0;
    }
    let flags = ANONYMOUS | libc::MAP_FIXED_NOREPLACE as u64;
    let mapping = [top.wrapping_sub(GATE_BYTES as u64), GATE_BYTES as u64, READ_EXECUTE, flags, u64::MAX, 0];
    stopped.system_call(memory, libc::SYS_mmap, mapping).map(Address).context("there is no room near its code")
}

/// Hooks the library that the loader of `thread`'s process has just mapped at `library`.
pub fn hook_library(plan: &Plan, thread: Pid, setup: Address, library: Address, gates: Address) -> Result<()> {
    let maps = Process::new(thread.as_raw())?.maps()?;
    let mapping = maps.iter().find(|map| map.address.0 == library.0).context("the library is not mapped")?;
    tracing::debug!(%thread, library = ?mapping.pathname, "hooking");
    let runtime = runtime_at(Address(setup.0.wrapping_sub(Image::get().setup as u64)), &plan.options);
    hook(&Memory::open(thread)?, &runtime, &Module::open(thread, mapping, plan.locks)?, gates)
}

/// A function to hook, and what must move if it is also patched.
pub type Hookable = (Found, Option<Displaced>);

/// The functions of `module` that can be hooked together. A lock is elided only if all of its
/// functions can be, and no lock of glibc's is unless its signal and mapping functions can.
pub fn hookable(memory: &Memory, runtime: &Runtime, module: &Module) -> Result<Vec<Hookable>> {
    // A dynamic program's own allocator may be compiled with callers that know which registers it spares.
    let is_dynamic_program = module.contents.has_interpreter && !module.has_locks();
    let runtime = &Runtime { tags_heap: runtime.tags_heap && !is_dynamic_program, ..*runtime };
    let (mut usable, mut broken) = (Vec::new(), Vec::new());
    for &found in
        module.contents.functions.iter().filter(|found| runtime.whole || !matches!(found.role(), Role::Order(_)))
    {
        if !runtime.patches(found.role()) {
            usable.push((found, None));
            continue;
        }
        let (entry, size) = (module.address(found.address), found.size as usize);
        match gates::displace(entry, &memory.read(entry, size + PADDING)?, size, runtime.patch_length(found.role())) {
            Ok(displaced) => usable.push((found, Some(displaced))),
            // An allocator is patched only so that its blocks can be named or tagged.
            Err(_) if matches!(found.role(), Role::Allocate(_)) => usable.push((found, None)),
            Err(why) => {
                tracing::warn!("cannot hook {}: {why:#}", FUNCTIONS[found.function].names[0]);
                broken.push(found);
            }
        }
    }
    let library = |found: &Found| FUNCTIONS[found.function].library;
    let spoils = |bad: &Found, found: &Found| match bad.role() {
        Role::Serve(_) => library(bad) == Library::Glibc,
        role => role.family() == found.role().family(),
    };
    let has = |role: Role| module.contents.functions.iter().any(|found| found.role() == role);
    usable.retain(|(found, _)| {
        let complete = match found.role() {
            Role::Acquire { family, .. } => has(Role::Release(family)),
            Role::Allocate(_) => has(Role::Allocate(Allocation::Free)),
            _ => true,
        };
        complete && !broken.iter().any(|bad| spoils(bad, found))
    });
    Ok(usable)
}

fn hook(memory: &Memory, runtime: &Runtime, module: &Module, gates: Address) -> Result<()> {
    let mut functions = hookable(memory, runtime, module)?;
    if runtime.may_be_dormant && super::dormant::arrange(memory, module, &mut functions) {
        memory.write_values(runtime.setup + offset_of!(Setup, is_dormant), &[true])?;
    }
    let (hooks, _) = write_gates(memory, runtime, module, &functions, gates)?;
    patch(memory, &hooks)
}

/// Writes the jumps. Acquisitions come last, so that no lock is elided whose releases are not heard of.
pub fn patch<'a>(memory: &Memory, hooks: impl IntoIterator<Item = &'a Hook>) -> Result<()> {
    let mut patched: Vec<&Hook> =
        hooks.into_iter().filter(|hook| hook.patch.at != 0 && !hook.patch.is_dormant).collect();
    patched.sort_by_key(|hook| matches!(hook.role(), Role::Acquire { .. }));
    patched.iter().try_for_each(|hook| memory.write(Address(hook.patch.at), hook.patch.jump()))
}

/// Where instructions were, and where their copies in the gates are.
pub type Moved = Vec<(Address, Address)>;

/// Writes the gates of `functions` and tells the runtime of their hooks, but patches nothing.
pub fn write_gates(
    memory: &Memory,
    runtime: &Runtime,
    module: &Module,
    functions: &[Hookable],
    gates: Address,
) -> Result<(Vec<Hook>, Moved)> {
    let count_at = runtime.setup + offset_of!(Setup, hook_count);
    let first = u32::from_ne_bytes(memory.read(count_at, 4)?.as_slice().try_into()?) as usize;
    ensure!(
        first + functions.len() + module.sites.len() <= MOST_HOOKS,
        "more than {MOST_HOOKS} functions would be hooked"
    );
    let (mut code, mut hooks, mut moved) = (Vec::new(), Vec::new(), Vec::new());
    for (index, (found, displaced)) in (first..).zip(functions) {
        let entry = module.address(found.address);
        let (mut original, mut patch) = (entry, Patch::default());
        if let Some(displaced) = displaced {
            let gate = runtime.gate(gates + code.len(), index, found.role(), displaced)?;
            (original, patch) = (gate.original, gate.patch);
            code.extend(gate.code);
            moved.extend(gate.moved);
        }
        tracing::trace!("{} is at {:#x}", FUNCTIONS[found.function].names[0], entry.0);
        hooks.push(Hook {
            entry: entry.0.into(),
            original: original.0,
            relatives: [0; 3],
            function: found.function as u64,
            patch,
            site: Site::default(),
        });
    }
    let originals: Vec<(Role, u64)> = hooks.iter().map(|hook| (hook.role(), hook.original)).collect();
    let original_of =
        |role: Role| originals.iter().find(|(found, _)| *found == role).map_or(0, |&(_, original)| original);
    for hook in &mut hooks {
        hook.relatives = relatives(hook.role()).map_or([0; 3], |roles| roles.map(original_of));
    }
    let bias = module.start.0.wrapping_sub(module.contents.first_page);
    hooks.extend(described::add_gates(
        runtime,
        module.sites,
        bias,
        (gates, first + hooks.len()),
        &mut code,
        &mut moved,
    )?);
    ensure!(code.len() <= GATE_BYTES, "the gates do not fit");
    memory.write(gates, &code)?;
    memory.write_values(runtime.setup + offset_of!(Setup, hooks) + first * size_of::<Hook>(), &hooks)?;
    memory.write(count_at, &((first + hooks.len()) as u32).to_ne_bytes())?;
    Ok((hooks, moved))
}
