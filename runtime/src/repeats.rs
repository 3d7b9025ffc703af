//! What a thread remembers of a lock call whose last section went well, so that the next one starts at once.
//!
//! Nearly every section repeats an earlier one's lock and site. All that was found out then still holds while the
//! policy's epoch and the code cache's generation stand.

use crate::engine::Engine;
use crate::lock_set::Elided;
use crate::start;
use crate::thread::Thread;
use core::mem::MaybeUninit;
use sle_abi::catalogue::Patience;
use sle_stm::order::Order;

const SLOT_BITS: u32 = 4;

/// A call that waits as long as it takes, for a plain lock that can be tried and that has been seen stamped and then
/// free. Nothing stood against it, and its section used neither page copies nor reservations.
#[derive(Clone, Copy)]
pub struct Repeat {
    site: u64,
    epoch: u64,
    /// The engine's serial number and its cache's generation.
    code_version: (u32, u32),
    pub lock: Elided,
}

/// All zeroes is none.
pub struct Repeats([MaybeUninit<Repeat>; 1 << SLOT_BITS]);

impl Repeats {
    #[inline(always)]
    fn slot(&mut self, site: u64) -> &mut MaybeUninit<Repeat> {
        &mut self.0[sle_stm::scatter(site, SLOT_BITS)]
    }

    #[inline(always)]
    fn get(&mut self, site: u64) -> Option<&Repeat> {
        let slot = self.slot(site);
        // SAFETY: a slot is all zeroes or a whole value, and no call returns to zero.
        unsafe { ((*slot.as_ptr()).site == site).then(|| slot.assume_init_ref()) }
    }

    pub fn forget(&mut self, site: u64) {
        *self.slot(site) = MaybeUninit::zeroed();
    }
}

/// The lock of the call at the checkpoint, if that repeats one that is remembered.
#[inline(always)]
pub fn recognise(thread: &mut Thread, engine: &Engine) -> Option<Elided> {
    let version = thread.code_version();
    let Thread { section, signals, .. } = thread;
    let repeat = section.repeats.get(section.checkpoint.return_address)?;
    let holds = repeat.lock.lock.address == section.checkpoint.arguments[0]
        && repeat.lock.lock.hook == section.checkpoint.hook
        && section.epoch == Some(repeat.epoch)
        && start::policy().epoch() == Some(repeat.epoch)
        && repeat.code_version == version
        && version == (engine.serial, engine.cache.generation())
        && signals.is_ready();
    holds.then_some(repeat.lock)
}

/// Remembers the call at the checkpoint, whose section has just committed at its first attempt, if it is of that kind.
#[inline(always)]
pub fn remember(thread: &mut Thread) {
    let (options, code_version) = (start::options(), thread.code_version());
    let section = &mut thread.section;
    let (site, lock) = (section.checkpoint.return_address, section.locks.all()[0]);
    if let Some(epoch) = section.epoch
        && lock.stamped
        && lock.lock.hook == section.checkpoint.hook
        && lock.lock.kind.patience == Patience::Endless
        && lock.lock.can_try()
        && options.order == Order::Sla
        && options.inject_percent == 0
        && !section.habits.uses_copies(site)
        && !section.reservations.are_made_for(site)
    {
        section.repeats.slot(site).write(Repeat { site, epoch, code_version, lock });
    }
}
