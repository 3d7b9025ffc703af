//! Taking the runtime out of a process.
//!
//! First lock calls are unpatched, which leaves the runtime *inert*: no new section starts, and all
//! else still works. The rest goes only once no thread is in our code or will return into it. Every
//! step leaves a process that runs correctly, and from which the steps can be taken again.

use super::loan::Stub;
use super::pause::{Paused, Thread};
use super::resident::{Resident, acquires, has_bytes};
use super::stacks::Stack;
use super::{NotNow, target, whole};
use crate::supervisor::tracee::{Address, Memory};
use anyhow::{Result, bail};
use sle_abi::attach::{Errand, FRAME_MARK, Tenure, stage};
use sle_abi::catalogue::Role;
use sle_abi::setup::Hook;
use std::ops::Range;

fn unpatch<'a>(memory: &Memory, hooks: impl IntoIterator<Item = &'a Hook>) -> Result<()> {
    let mut patched = hooks.into_iter().filter(|hook| has_bytes(memory, hook, hook.patch.jump()));
    patched.try_for_each(|hook| memory.write(Address(hook.patch.at), hook.patch.replaced()))
}

/// Our memory in the process, sorted.
struct Ours(Vec<Range<u64>>);

impl Ours {
    fn read(resident: Resident, memory: &Memory) -> Result<Self> {
        let mut mappings = resident.mappings(memory)?;
        let landings = resident.hooks(memory)?.into_iter().filter_map(|hook| hook.patch.landing());
        mappings.extend(landings.map(|landing| landing..landing + 1));
        mappings.sort_by_key(|mapping| mapping.start);
        Ok(Self(mappings))
    }

    fn contains(&self, address: u64) -> bool {
        self.0
            .get(self.0.partition_point(|mapping| mapping.end <= address))
            .is_some_and(|mapping| mapping.start <= address)
    }

    /// Whether the thread is running our code or on our stack, or has a frame that leads back to either.
    fn is_used_by(&self, thread: &Thread, first_stack: u64) -> bool {
        self.contains(thread.registers.rip) || self.contains(thread.registers.rsp) || {
            let stack = Stack::of(thread, first_stack);
            stack.frames.iter().any(|frame| self.contains(frame.rip) || self.contains(frame.rsp))
                || stack.words().any(|(address, word)| word == address ^ FRAME_MARK)
        }
    }
}

/// Removes the runtime, or fails with [`NotNow`] and leaves it inert.
pub fn remove(paused: &mut Paused, resident: Resident) -> Result<()> {
    let hooks = resident.hooks(&paused.memory)?;
    unpatch(&paused.memory, hooks.iter().filter(|hook| acquires(hook) || matches!(hook.role(), Role::Allocate(_))))?;
    whole::release(paused, resident)?;
    let first_stack = target::first_stack(paused.threads[0].id)?;
    // A nudged thread may map more, so the list is read again each time.
    let busy = paused.settle(|memory| {
        let ours = Ours::read(resident, memory)?;
        Ok(move |thread: &Thread| ours.is_used_by(thread, first_stack))
    })?;
    if let Some(thread) = busy {
        bail!(NotNow(format!("thread {thread} has yet to return from the runtime")));
    }

    tracing::debug!("every thread is out of the runtime");
    let stub = Stub::find(paused, &paused.maps()?)?;
    let tenure = resident.tenure(&paused.memory)?;
    if tenure.stage != stage::UNUSED {
        resident.set_tenure(&paused.memory, Tenure { stage: stage::PARTIAL, ..tenure })?;
        disentangle(paused, resident, stub, first_stack)?;
        resident.set_tenure(&paused.memory, Tenure { stage: stage::UNUSED, ..tenure })?;
    }
    resident.run(paused, stub, None, Errand::Unmap, [0; 3])?;
    let image = resident.extent(&paused.memory)?;
    stub.system_call(paused, libc::SYS_munmap, [image.start, image.end - image.start, 0, 0, 0, 0]).map(drop)
}

/// Sends calls that would return to a landing to a bare `ret` instead. The one in `__errno_location`
/// serves, since an unwinder finds an empty frame there too.
fn unwatch(paused: &Paused, hooks: &[Hook], first_stack: u64) -> Result<()> {
    const ADD_THREAD_POINTER_AND_RETURN: &[u8] = b"\x64\x48\x03\x04\x25\0\0\0\0\xc3";
    let landings: Vec<u64> = hooks.iter().filter_map(|hook| hook.patch.landing()).collect();
    let Some(first) = landings.first() else { return Ok(()) };
    let maps = paused.maps()?;
    let (start, end) = maps.iter().map(|map| map.address).find(|&(_, end)| *first < end).unwrap_or_default();
    let found = memchr::memmem::find(
        &paused.memory.read(Address(start), (end - start) as usize)?,
        ADD_THREAD_POINTER_AND_RETURN,
    );
    let bare_return = found.map(|offset| start + (offset + ADD_THREAD_POINTER_AND_RETURN.len() - 1) as u64);
    for thread in &paused.threads {
        for (address, _) in Stack::of(thread, first_stack).words().filter(|(_, word)| landings.contains(word)) {
            let waiting = || NotNow(format!("thread {} is waiting on a condition", thread.id));
            paused.memory.write_values(Address(address), &[bare_return.ok_or_else(waiting)?])?;
        }
    }
    Ok(())
}

/// Ends every way in which the process could reach our memory.
fn disentangle(paused: &mut Paused, resident: Resident, stub: Stub, first_stack: u64) -> Result<()> {
    let (ours, is_whole) = (Ours::read(resident, &paused.memory)?, resident.runs_whole_program(&paused.memory)?);
    for index in 0..paused.threads.len() {
        let thread = paused.threads[index];
        if (thread.registers.gs_base == 0 && !is_whole) || thread.registers.rip == 0 {
            continue;
        }
        let borrowed = resident.run(paused, stub, Some(index), Errand::LeaveThread, [0; 3])?;
        thread.set_mask(thread.mask()? | borrowed)?;
        // A handler's return would put our alternate stack back.
        for frame in Stack::of(&thread, first_stack).frames.iter().filter(|frame| ours.contains(frame.alternate.start))
        {
            paused.memory.write_values(frame.alternate_field(), &[0, libc::SS_DISABLE as u64, 0])?;
        }
    }
    unwatch(paused, &resident.hooks(&paused.memory)?, first_stack)?;
    resident.run(paused, stub, None, Errand::LeaveProcess, [0; 3])?;
    unpatch(&paused.memory, &resident.hooks(&paused.memory)?)?;
    for thread in paused.threads.iter_mut().filter(|thread| ours.contains(thread.registers.gs_base)) {
        thread.set_registers(libc::user_regs_struct { gs_base: 0, ..thread.registers })?;
    }
    Ok(())
}
