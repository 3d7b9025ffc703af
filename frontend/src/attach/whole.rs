//! Moving the threads of a running process into a whole-program cache, and sending them back.

use super::loan::{self, Stub};
use super::pause::Paused;
use super::resident::Resident;
use super::{NotNow, interrupted};
use anyhow::{Result, ensure};
use libc::user_regs_struct as Registers;
use sle_abi::attach::{Errand, stage};
use sle_abi::setup::Setup;
use std::mem::offset_of;

/// Says that the thread is in no system call, so that the kernel restarts none.
const NO_CALL: u64 = u64::MAX;

/// Everything that can fail is done before the first thread is moved.
pub fn take_over(paused: &mut Paused, resident: Resident, stub: Stub) -> Result<()> {
    let mut prepared = Vec::new();
    for index in 0..paused.threads.len() {
        let thread = paused.threads[index];
        // The kernel's own workers have no code.
        if thread.registers.rip == 0 {
            continue;
        }
        let registers = interrupted::resumed(&thread.registers);
        let pc = loan::sequence_abort(&paused.memory, &thread).unwrap_or(registers.rip);
        let arguments = [pc, loan::sequence_area(&thread).unwrap_or_default().0, 0];
        let gs_base = resident.run(paused, stub, Some(index), Errand::PrepareThread, arguments)?;
        ensure!(gs_base != 0, "it has no memory to spare for a code cache; raise its limits with prlimit");
        prepared.push((index, Registers { gs_base, orig_rax: NO_CALL, ..registers }));
    }
    let rip = resident.run(paused, stub, None, Errand::TakeOver, [0; 3])?;
    prepared
        .into_iter()
        .try_for_each(|(index, registers)| paused.threads[index].set_registers(Registers { rip, ..registers }))
}

/// Has every thread that is in the cache go back to native code when it next runs. One that is blocked
/// in a system call makes it again from there.
pub fn release(paused: &mut Paused, resident: Resident) -> Result<()> {
    let [instruction, way_out]: [u64; 2] = paused.memory.read_value(resident.field(offset_of!(Setup, system_call)))?;
    if instruction == 0 || resident.tenure(&paused.memory)?.stage == stage::UNUSED {
        return Ok(());
    }
    let stub = Stub::find(paused, &paused.maps()?)?;
    let released = resident.run(paused, stub, None, Errand::Release, [0; 3])? != 0;
    ensure!(released, NotNow("a thread is translating".into()));
    for thread in &mut paused.threads {
        let registers = interrupted::resumed(&thread.registers);
        if registers.rip == instruction {
            thread.set_registers(Registers { rip: way_out, orig_rax: NO_CALL, ..registers })?;
        }
    }
    Ok(())
}
