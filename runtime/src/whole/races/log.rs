//! Checking a thread's log, and serving what its translated code calls out for.

use super::sites::{Kind, Site};
use super::watcher::{BATCH, Watcher, slot};
use super::{detector, is_full, report, shared};
use crate::whole::analysis::Kept;
use crate::whole::threads::Thread;
use crate::whole::user;
use core::sync::atomic::Ordering::Relaxed;
use iced_x86::Register;
use sle_dbt::AppAddr;
use sle_races::Access;

/// The numbers that translated code calls out with. Most come with an address and a site.
pub mod request {
    /// The log is due.
    pub const CHECK: u32 = 0;
    /// A plain store releases.
    pub const RELEASE: u32 = 1;
    /// A plain read-modify-write acquires too.
    pub const UPDATE: u32 = 2;
    /// An atomic one also marks its address.
    pub const ATOMIC: u32 = 3;
    /// The C library counts something.
    pub const TALLY: u32 = 4;
    /// An address is that of an atomic variable.
    pub const MARK: u32 = 5;
    /// A thread waits for a store to an address.
    pub const POLL: u32 = 6;
    /// A string instruction repeats.
    pub const REPEATED: u32 = 7;
    /// Plus the number of lanes: a mask selects some.
    pub const FIRST_MASKED: u32 = 8;
    /// Plus its index: a sampler has run out.
    pub const FIRST_SAMPLER: u32 = 128;
}

const ENTRY_BYTES: u64 = 16;
/// How far ahead of the entry being checked the shadow memory is fetched.
const LOOK_AHEAD: usize = 24;
/// When sampling, only this much of one access is checked.
const SAMPLED_BYTES: u64 = 16 << 10;
const DIRECTION_FLAG: u64 = 1 << 10;

impl Watcher {
    /// Empties the log. This must precede every change to the thread's clock or to its locks.
    #[inline]
    pub fn check_log(&mut self, thread: &mut Thread) {
        self.notice_escape(thread);
        self.check_entries(thread);
    }

    #[inline]
    pub fn check_entries(&mut self, thread: &mut Thread) {
        let (first, area) = (self.first_entry(), self.area());
        let count = (core::mem::replace(&mut thread.slots[slot::NEXT], first) - first) / ENTRY_BYTES;
        area.limit.store(first + BATCH as u64 * ENTRY_BYTES, Relaxed);
        let skips = count == 0 || self.opaque.is_some();
        let checks = detector().begin(&mut self.strand, skips) && !skips;
        if count != 0 {
            self.replay(&area.entries[..count as usize], checks);
        }
        self.make_up_for_tests();
    }

    fn replay(&mut self, entries: &[[u64; 2]], checks: bool) {
        let (detector, mut acquired) = (detector(), None);
        let mut coming = if checks { entries.iter() } else { [].iter() };
        coming.by_ref().take(LOOK_AHEAD).for_each(|&[address, _]| detector.expect(address));
        for &[address, site] in entries {
            coming.next().inspect(|&&[address, _]| detector.expect(address));
            let site = Site(site);
            let acquires = match site.kind() {
                Kind::Call => {
                    self.trail.call(address, site.pc());
                    continue;
                }
                Kind::Resumed => {
                    self.trail.unwind(address);
                    continue;
                }
                kind @ (Kind::Load | Kind::Write) if detector.is_marked(address) && site.size() <= 8 => {
                    kind == Kind::Load
                }
                Kind::Acquire => true,
                _ if checks => {
                    self.check(address, site.size(), site);
                    continue;
                }
                _ => continue,
            };
            // Every load of a spin has been made by now, so one acquisition serves them all.
            if acquires && acquired.replace((address, site.size())) != Some((address, site.size())) {
                detector.acquire(&mut self.strand, address, site.size());
            }
        }
    }

    #[inline(always)]
    fn check(&mut self, address: u64, size: u64, site: Site) {
        let (context, writes) =
            (detector().context(&mut self.trail, site.0), matches!(site.kind(), Kind::Write | Kind::Free));
        let settled = &mut self.settled;
        detector().check(&self.strand, Access { address, size, writes, context }, |conflict| {
            report::consider(settled, &conflict);
        });
    }

    /// Checks an access of any size. The log must be empty.
    pub fn check_range(&mut self, address: u64, size: u64, site: Site) {
        // An instruction that is about to fault may claim the whole address space.
        let size = match size {
            0..=SAMPLED_BYTES => size,
            _ if is_full() => user::readable(address, size as usize) as u64,
            _ => SAMPLED_BYTES,
        };
        if self.opaque.is_none() && size != 0 && detector().begin(&mut self.strand, false) {
            self.check(address, size, site);
        }
    }

    /// Acquires once the present instruction has run, and before the next block of logged code.
    fn acquire_soon(&mut self, thread: &mut Thread, address: u64, site: Site) {
        self.start_log_with(thread, [address, Site::new(site.pc(), Kind::Acquire, site.size() as u8).0]);
        self.area().limit.store(0, Relaxed);
    }

    /// A handler is about to run before the instruction at `pc`. It will empty the log, and so make too early any
    /// acquisition that is there for that instruction. Its own return loses the innermost call.
    pub fn interrupt(&self, thread: &Thread, pc: AppAddr) -> Kept {
        let count = (thread.slots[slot::NEXT] - self.first_entry()) / ENTRY_BYTES;
        let latest = self.area().entries[..count as usize].iter().rev();
        let mut own = latest.take_while(|&&[_, site]| Site(site).pc() == pc.0);
        let load = own.find(|&&[_, site]| matches!(Site(site).kind(), Kind::Acquire | Kind::Load));
        let [address, site] = load.copied().unwrap_or_default();
        [address, site, thread.slots[slot::TOP], 0]
    }

    /// Takes up what [`Self::interrupt`] kept. The log must be empty.
    pub fn resume(&mut self, thread: &mut Thread, [address, site, top, _]: Kept) {
        thread.slots[slot::TOP] = top;
        match Site(site).kind() {
            Kind::Acquire => self.acquire_soon(thread, address, Site(site)),
            Kind::Load if detector().is_marked(address) => self.acquire_soon(thread, address, Site(site)),
            _ => {}
        }
    }

    /// The thread goes into logged code, which may take this many back-edges. The log must be empty.
    pub fn start_logging(&mut self, thread: &mut Thread, budget: u32) {
        thread.slots[slot::BUDGET] = thread.slots[slot::BUDGET].max(budget.into());
        self.find_calls(thread);
    }

    pub fn serve(&mut self, thread: &mut Thread, number: u32, address: u64) {
        self.check_log(thread);
        let (site, detector) = (Site(thread.slots[slot::SITE]), detector());
        let size = site.size();
        if matches!(number, request::ATOMIC | request::MARK | request::POLL) {
            self.prepare_to_mark();
        }
        match number {
            request::CHECK => {}
            // The C library of a static program waits inside its own functions.
            request::POLL if self.opaque.is_some() => {}
            request::MARK | request::POLL => detector.mark(&self.strand, address, size, number == request::POLL),
            request::RELEASE | request::UPDATE | request::ATOMIC | request::TALLY => {
                if number == request::ATOMIC {
                    detector.mark(&self.strand, address, size, false);
                }
                // The count of threads orders them only for the last, which then runs the exit handlers.
                let is_idle_count = number == request::TALLY && !shared().main_has_left.load(Relaxed);
                if number == request::RELEASE || is_idle_count {
                    detector.release(&mut self.strand, address, size);
                } else {
                    detector.exchange(&mut self.strand, address, size);
                    self.acquire_soon(thread, address, site);
                }
            }
            request::REPEATED => {
                let bytes = thread.context.get(Register::RCX).saturating_mul(size);
                let descends = thread.context.rflags & DIRECTION_FLAG != 0;
                self.check_range(
                    if descends { address.wrapping_add(size).wrapping_sub(bytes) } else { address },
                    bytes,
                    site,
                );
            }
            request::FIRST_MASKED..request::FIRST_SAMPLER => {
                let lanes = u64::from(number - request::FIRST_MASKED);
                for lane in (0..lanes).filter(|lane| thread.slots[slot::MASK] >> lane & 1 != 0) {
                    self.check_range(address.wrapping_add(lane * (size / lanes)), size / lanes, site);
                }
            }
            _ => {
                let budget = self.sampler((number - request::FIRST_SAMPLER) as usize).sample();
                self.start_logging(thread, budget);
            }
        }
    }
}
