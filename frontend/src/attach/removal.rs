//! Pausing a process as often as it takes to get a runtime out, and what to do if it will not go.

use super::pause::{self, Paused};
use super::resident::Resident;
use super::{NotNow, PATIENCE, enter, has_vanished, leave, persist, target};
use crate::board::SharedBoard;
use crate::say;
use crate::supervisor::tracee::Memory;
use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;
use sle_abi::attach::Tenure;
use sle_abi::setup::Options;
use std::time::Duration;

/// How long to try to remove an abandoned runtime before using it instead.
const PATIENCE_WITH_LEFTOVERS: Duration = Duration::from_millis(500);

/// Runs `work` on the runtime in `process` while that is paused, if it has one.
fn with_resident<T: Send>(
    process: Pid,
    work: impl FnOnce(&mut Paused, Resident) -> Result<T> + Send,
) -> Result<Option<T>> {
    pause::during(process, |paused| {
        Resident::find(&paused.memory, &paused.maps()?).map(|resident| work(paused, resident)).transpose()
    })
}

/// Removes what an earlier session left in `process`, or else revives it.
pub fn clean_up(
    process: Pid,
    memory: &Memory,
    options: &Options,
    tenure: Tenure,
) -> Result<Option<(Resident, SharedBoard)>> {
    let Some(resident) = Resident::find(memory, &target::maps(target::live_thread(process)?)?) else { return Ok(None) };
    resident.ensure_abandoned(memory)?;
    tracing::info!("an earlier attach left its runtime at {:#x}", resident.0.0);
    let remove = |paused: &mut Paused, resident: Resident| {
        resident.ensure_abandoned(&paused.memory).and_then(|()| leave::remove(paused, resident))
    };
    match persist(PATIENCE_WITH_LEFTOVERS, || with_resident(process, remove)) {
        Err(why) if why.is::<NotNow>() => with_resident(process, |paused, resident| {
            resident.ensure_abandoned(&paused.memory)?;
            Ok((resident, enter::revive(paused, resident, options, tenure)?))
        }),
        removed => removed.map(|_| None),
    }
}

/// Takes the runtime that `holder` put there out of `process`, or says why it stays.
pub fn detach(process: Pid, holder: [u64; 3]) -> Result<()> {
    let failure = || format!("cannot detach from process {process}, which goes on eliding until an attach cleans up");
    let memory = match target::memory(process) {
        Err(why) if why.is::<NotNow>() => return Ok(()),
        memory => memory.with_context(failure)?,
    };
    let remove = |paused: &mut Paused, resident: Resident| {
        if resident.is_held_by(&paused.memory, holder) { leave::remove(paused, resident) } else { Ok(()) }
    };
    match persist(PATIENCE, || with_resident(process, remove)) {
        Err(_) if has_vanished(&memory) => Ok(()),
        Err(why) if why.is::<NotNow>() => {
            let resident = Resident::find(&memory, &target::maps(target::live_thread(process)?)?);
            let Some(resident) = resident.filter(|&resident| resident.is_held_by(&memory, holder)) else {
                return Ok(());
            };
            resident.set_tenure(&memory, Tenure { holder: [0; 3], ..resident.tenure(&memory)? })?;
            ensure!(resident.is_inert(&memory)?, "process {process} is still eliding: {why}; attach again to clean up");
            say(format_args!(
                "process {process} uses its real locks again, but the runtime stays mapped in it: {why}; a later attach will pick it up"
            ));
            Ok(())
        }
        outcome => outcome.map(drop).with_context(failure),
    }
}
