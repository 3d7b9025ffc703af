//! Putting the runtime into a paused process, or reviving one that could not be taken out.
//!
//! Locks that are held or waited for need no care. A section starts only once it has seen its lock
//! free, so it cannot overlap a holder that passed the unlock or wait gate before there was one.

use super::elf::Loaded;
use super::loan::{self, Stub};
use super::pause::{Paused, Thread};
use super::resident::{Resident, has_bytes};
use super::stacks::Stack;
use super::survey::{self, Library, Survey};
use super::{NotNow, interrupted, leave, target, whole};
use crate::board::SharedBoard;
use crate::supervisor::tracee::{Address, Memory};
use crate::supervisor::{self, install};
use anyhow::{Context, Result, bail, ensure};
use procfs::process::{MMPermissions, MMapPath, MemoryMap};
use sle_abi::attach::{BORROWED_SIGNALS, CREATION_DEPTH, Errand, Tenure, stage};
use sle_abi::catalogue::{Role, Service};
use sle_abi::journal::Hint;
use sle_abi::setup::{GATE_BYTES, Options, Setup, Start};
use std::fs::File;
use std::mem::offset_of;
use std::ops::Range;

/// How far from its module a gate may be, leaving room for the module's own size.
const REACH: u64 = 1 << 30;

/// What is to be put in.
pub struct Entry<'a> {
    pub survey: &'a Survey,
    pub options: Options,
    pub hints: &'a [Hint],
    /// What it will say once the runtime is whole.
    pub tenure: Tenure,
}

impl Entry<'_> {
    /// The code of the functions that serve one of `services`.
    fn code_of(&self, services: &[Service]) -> Vec<Range<u64>> {
        let mut code = Vec::new();
        for (module, functions) in &self.survey.hooked {
            for (found, _) in functions
                .iter()
                .filter(|(found, _)| services.iter().any(|&service| found.role() == Role::Serve(service)))
            {
                let start = module.address(found.address).0;
                code.push(start..start + found.size);
            }
        }
        code
    }

    /// Puts the runtime in, or leaves the process as it was.
    pub fn make(&self, paused: &mut Paused) -> Result<(Resident, SharedBoard)> {
        // The runtime must not miss a new signal action or a change to code.
        let watched = &self.code_of(&[
            Service::SignalAction,
            Service::Remap,
            Service::Move,
            Service::Map,
            Service::MapSegment,
            Service::RawSystemCall,
        ]);
        let unheard = paused.settle(|_| {
            Ok(|Thread { registers, .. }: &Thread| {
                !interrupted::is_in_system_call(registers)
                    && watched.iter().any(|code| (code.start + 1..code.end).contains(&registers.rip))
            })
        })?;
        if let Some(thread) = unheard {
            bail!(NotNow(format!("thread {thread} is changing signal actions or mappings")));
        }
        let (libraries, maps) = (survey::libraries(&paused.memory, self.survey.loader_state)?, paused.maps()?);
        self.survey.confirm(&libraries)?;
        ensure!(Resident::find(&paused.memory, &maps).is_none(), NotNow("another sle-run is attaching to it".into()));
        let stub = Stub::find(paused, &maps)?;
        let memory = Memory::open(paused.threads[0].id)?;
        let call = |number, arguments| stub.system_call(paused, number, arguments);
        let resident = Resident(install::place_image(call, &memory, size_of_val(self.hints))?);
        let board = self.start(paused, resident, stub).and_then(|()| {
            distrust_changes(paused, resident, stub, &maps, self.survey.program, &libraries)?;
            for view in aliased(&maps) {
                resident.run(paused, stub, None, Errand::MindAlias, [view.start, view.end, 0])?;
            }
            let board = make_board(paused, resident, stub, &self.options)?;
            self.hook(paused, resident, stub)?;
            Ok(board)
        });
        if board.is_err() {
            let _ = leave::remove(paused, resident).inspect_err(|why| tracing::warn!("cannot undo: {why:#}"));
        }
        Ok((resident, board?))
    }

    fn start(&self, paused: &mut Paused, resident: Resident, stub: Stub) -> Result<()> {
        let hints = Address(resident.extent(&paused.memory)?.end);
        let start = Start {
            options: self.options,
            entry: 0,
            loader_state: self.survey.loader_state.unwrap_or_default().0,
            marked_ranges: self.survey.marked_ranges.unwrap_or_default().0,
            hints: hints.0,
            hint_count: self.hints.len() as u64,
            board_size: SharedBoard::size_for(&self.options) as u64,
            board_path: [0; _],
        };
        paused.memory.write_values(resident.field(offset_of!(Setup, start)), &[start])?;
        paused.memory.write_values(hints, self.hints)?;
        resident.run(paused, stub, None, Errand::Adopt, self.survey.auxiliary).map(drop)
    }

    fn hook(&self, paused: &mut Paused, resident: Resident, stub: Stub) -> Result<()> {
        let runtime = install::runtime_at(resident.0, &self.options);
        let (mut hooks, mut moved) = (Vec::new(), Vec::new());
        for (module, functions) in &self.survey.hooked {
            let room = room_near(&paused.maps()?, module.start).context("there is no room near its code")?;
            let gates = resident.run(paused, stub, None, Errand::MapGates, [room, 0, 0])?;
            ensure!(gates == room, "there is no room near its code");
            let written = install::write_gates(&paused.memory, &runtime, module, functions, Address(gates))?;
            hooks.extend(written.0);
            moved.extend(written.1);
        }
        if runtime.whole {
            whole::take_over(paused, resident, stub)?;
            return resident.set_tenure(&paused.memory, self.tenure);
        }
        let creation = self.code_of(&[Service::CreateThread]).pop().unwrap_or_default();
        let first_stack = target::first_stack(paused.threads[0].id)?;
        // Where the instruction at `rip` must now be run instead.
        let copy_of = |rip: u64| -> Result<Option<u64>> {
            if !hooks.iter().any(|hook| hook.patch.strands(rip)) {
                return Ok(None);
            }
            let copy = moved.iter().find(|(source, _)| source.0 == rip);
            Ok(Some(copy.ok_or_else(|| NotNow("a thread is at an instruction that cannot be moved".into()))?.1.0))
        };
        for index in 0..paused.threads.len() {
            let thread = paused.threads[index];
            let (stack, registers) = (Stack::of(&thread, first_stack), thread.registers);
            let next = interrupted::resumed(&registers).rip;
            if let Some(copy) = copy_of(next)? {
                paused.threads[index]
                    .set_registers(libc::user_regs_struct { rip: copy + (registers.rip - next), ..registers })?;
            }
            for frame in &stack.frames {
                if let Some(copy) = copy_of(frame.rip)? {
                    paused.memory.write_values(frame.rip_field(), &[copy])?;
                }
            }
            // A thread that is creating another is about to hand on its mask, so none of it may be
            // borrowed yet.
            let creates = |word: u64| creation.contains(&word);
            let mut recent = stack.words().take(CREATION_DEPTH as usize / 8);
            if (creates(registers.rip) || recent.any(|(_, word)| creates(word)))
                && thread.mask()? & BORROWED_SIGNALS != 0
            {
                resident.run(paused, stub, Some(index), Errand::MindCreation, [creation.start, creation.end, 0])?;
            }
        }
        install::patch(&paused.memory, &hooks)?;
        resident.set_tenure(&paused.memory, self.tenure)
    }
}

/// The place for gates that is nearest to `module`, where neither the heap nor a stack grows.
fn room_near(maps: &[MemoryMap], module: Address) -> Option<u64> {
    let size = GATE_BYTES as u64;
    let below_all = maps.first().and_then(|first| first.address.0.checked_sub(size));
    let between = maps.windows(2).filter(|pair| pair[1].address.0 - pair[0].address.1 >= size).filter_map(|pair| {
        match &pair[0].pathname {
            _ if pair[1].address.0 <= module.0 => Some(pair[1].address.0 - size),
            MMapPath::Heap | MMapPath::Stack => None,
            _ => Some(pair[0].address.1),
        }
    });
    let within_reach = below_all.into_iter().chain(between).filter(|room| room.abs_diff(module.0) < REACH);
    within_reach.min_by_key(|&room| (room > module.0, room.abs_diff(module.0)))
}

/// Tells the runtime of code and constants that the process has made writable, or has unmapped.
fn distrust_changes(
    paused: &mut Paused,
    resident: Resident,
    stub: Stub,
    maps: &[MemoryMap],
    program: Address,
    libraries: &[Library],
) -> Result<()> {
    let is_constant =
        |map: &&MemoryMap| map.perms - MMPermissions::EXECUTE == MMPermissions::READ | MMPermissions::PRIVATE;
    let modules = libraries.iter().map(|library| library.start).chain([program]);
    let modules: Vec<Loaded> = modules.filter_map(|start| Loaded::at(&paused.memory, start).ok()).collect();
    for part in modules.iter().flat_map(Loaded::constants) {
        let overlapping = maps[maps.partition_point(|map| map.address.1 <= part.start)..]
            .iter()
            .take_while(|map| map.address.0 < part.end);
        let mut from = part.start;
        for (start, end) in overlapping.filter(is_constant).map(|map| map.address).chain([(part.end, part.end)]) {
            if from < start {
                resident.run(paused, stub, None, Errand::Distrust, [from, start, 0])?;
            }
            from = end;
        }
    }
    Ok(())
}

/// The shared mappings that show some of the same memory as another.
fn aliased(maps: &[MemoryMap]) -> Vec<Range<u64>> {
    let mut views: Vec<&MemoryMap> = maps.iter().filter(|map| map.perms.contains(MMPermissions::SHARED)).collect();
    views.sort_by_key(|map| (map.dev, map.inode, map.offset));
    let mut found = Vec::new();
    for of_file in views.chunk_by(|one, other| (one.dev, one.inode) == (other.dev, other.inode)) {
        let mut covered = 0;
        for (index, view) in of_file.iter().enumerate() {
            let end = view.offset + (view.address.1 - view.address.0);
            if view.offset < covered || of_file.get(index + 1).is_some_and(|next| next.offset < end) {
                found.push(view.address.0..view.address.1);
            }
            covered = covered.max(end);
        }
    }
    found
}

fn make_board(paused: &mut Paused, resident: Resident, stub: Stub, options: &Options) -> Result<SharedBoard> {
    let mut file = None;
    let open = |Thread { id, registers }: &Thread| {
        if registers.orig_rax == libc::SYS_close as u64 {
            file = Some(File::options().read(true).write(true).open(format!("/proc/{id}/fd/{}", registers.rdi)));
        }
    };
    let address =
        stub.errand(paused, loan::any_thread(paused), resident.errand_routine(), (Errand::MakeBoard, [0; 3]), open)?;
    let file = file
        .filter(|_| address != 0)
        .context("it has no descriptor or memory to spare; raise its limits with prlimit")?;
    let board = SharedBoard::in_file(file.context("cannot share memory with it")?, options)?;
    // A library that is loaded before the session answers requests will wait for it.
    supervisor::announce(&board)?;
    paused.memory.write_values(resident.field(offset_of!(Setup, board)), &[address])?;
    Ok(board)
}

/// Takes over an inert runtime, with a new board. Its gates and translations depend on its options.
pub fn revive(paused: &mut Paused, resident: Resident, options: &Options, tenure: Tenure) -> Result<SharedBoard> {
    let was = resident.tenure(&paused.memory)?;
    ensure!(
        !resident.runs_whole_program(&paused.memory)?,
        NotNow("a thread has yet to leave the code cache of an earlier attach".into())
    );
    ensure!(
        was.stage == stage::WHOLE && was.options == tenure.options,
        "a thread has yet to return from the runtime of an earlier attach; use the same options as then, or try again later"
    );
    let stub = Stub::find(paused, &paused.maps()?)?;
    // The lock calls' own first instructions are back, and a thread may be among them.
    let mut hooks = resident.hooks(&paused.memory)?;
    hooks.retain(|hook| has_bytes(&paused.memory, hook, hook.patch.replaced()));
    let first_stack = target::first_stack(paused.threads[0].id)?;
    let overwritten = |rip: u64| hooks.iter().any(|hook| hook.patch.strands(rip));
    for thread in &paused.threads {
        let in_the_way = overwritten(interrupted::resumed(&thread.registers).rip)
            || Stack::of(thread, first_stack).frames.iter().any(|frame| overwritten(frame.rip));
        ensure!(!in_the_way, NotNow(format!("thread {} is in the bytes to be patched", thread.id)));
    }
    let board = make_board(paused, resident, stub, options)?;
    resident.set_tenure(&paused.memory, tenure)?;
    install::patch(&paused.memory, &hooks)?;
    Ok(board)
}
