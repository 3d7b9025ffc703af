//! Threads, and the slots that they have in vector clocks.
//!
//! A slot passes from a thread that has ended to a new one, whose epochs go on from the old one's. That orders
//! the two, so a slot is preferred whose last thread the new one's parent has waited for anyway.

use crate::clock::Clock;
use crate::contexts::Chain;
use crate::shadow::{LAST_EPOCH, SLOTS};
use crate::{Host, Mutex};
use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::*};

/// Clocks grow to this length before an ended thread that nobody waited for gives up its slot.
const ROOMY: usize = 64;
/// How many of a slot's threads can still be named.
const REMEMBERED: usize = 64;

/// Who a thread is.
#[derive(Clone, Default)]
pub struct Identity {
    /// Threads are numbered as they are created, from zero.
    pub number: u64,
    /// The calls that created it.
    pub origin: Chain,
    /// Where its stack is, if that is known.
    pub stack: Range<u64>,
    /// The argument for [`Host::ring`].
    pub bell: usize,
}

/// One thread. Without a slot it passes order on, but its accesses are not looked at.
#[derive(Default)]
pub struct Strand {
    pub(crate) clock: Clock,
    pub(crate) slot: Option<usize>,
    /// Whether others may know of the present epoch, so that the next access needs a new one.
    pub(crate) is_published: bool,
}

impl Strand {
    /// A thread without a slot that starts after all that this one has done.
    pub fn offspring(&mut self) -> Self {
        self.is_published = true;
        Self { clock: self.clock.clone(), slot: None, is_published: true }
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Progress {
    /// The latest epoch with any access.
    epoch: AtomicU32,
    /// Whether another thread has taken all that this one has done so far to be in its past.
    is_overtaken: AtomicBool,
}

#[derive(Default)]
struct Tenancy {
    is_taken: bool,
    /// Each thread's first epoch, oldest first.
    tenants: VecDeque<(u32, Identity)>,
}

/// See the module's documentation.
pub struct Slots<H: Host> {
    progress: Box<[Progress]>,
    tenancies: Mutex<H, Vec<Tenancy>>,
}

impl<H: Host> Slots<H> {
    pub fn new() -> Self {
        Self { progress: (0..SLOTS).map(|_| Progress::default()).collect(), tenancies: Mutex::<H, _>::new(Vec::new()) }
    }

    pub fn hold(&self) -> impl Sized {
        self.tenancies.lock()
    }

    /// Gives the strand a slot, if there is one.
    pub fn admit(&self, strand: &mut Strand, identity: Identity) {
        let mut tenancies = self.tenancies.lock();
        let epoch = |slot: usize| self.progress[slot].epoch.load(Relaxed);
        let free = || (0..tenancies.len()).filter(|&slot| !tenancies[slot].is_taken && epoch(slot) < LAST_EPOCH - 1);
        let fresh = |most: usize| Some(tenancies.len()).filter(|&slot| slot < most);
        let oldest = || free().min_by_key(|&slot| tenancies[slot].tenants.back().map(|(_, tenant)| tenant.number));
        let awaited = free().find(|&slot| epoch(slot) <= strand.clock.get(slot));
        strand.slot = awaited.or_else(|| fresh(ROOMY)).or_else(oldest).or_else(|| fresh(SLOTS));
        let Some(slot) = strand.slot else { return };
        if slot == tenancies.len() {
            tenancies.push(Tenancy::default());
        }
        let tenancy = &mut tenancies[slot];
        if tenancy.tenants.len() == REMEMBERED {
            tenancy.tenants.pop_front();
        }
        tenancy.tenants.push_back((epoch(slot) + 1, identity));
        tenancy.is_taken = true;
        self.progress[slot].is_overtaken.store(false, Relaxed);
        strand.clock.raise(slot, epoch(slot));
        strand.is_published = true;
    }

    pub fn dismiss(&self, strand: &mut Strand) {
        if let Some(slot) = strand.slot.take() {
            self.tenancies.lock()[slot].is_taken = false;
        }
    }

    /// Frees the slots of all other threads.
    pub fn keep_only(&self, strand: &Strand) {
        self.tenancies.lock().iter_mut().enumerate().for_each(|(slot, one)| one.is_taken = strand.slot == Some(slot));
    }

    /// Starts a new epoch, in another slot if this one has none left.
    #[inline]
    pub fn tick(&self, strand: &mut Strand) {
        if let Some(slot) = strand.slot.filter(|&slot| strand.clock.get(slot) == LAST_EPOCH) {
            self.dismiss(strand);
            self.admit(strand, self.tenant(slot, LAST_EPOCH).unwrap_or_default());
        }
        if let Some(slot) = strand.slot {
            let epoch = strand.clock.get(slot) + 1;
            strand.clock.raise(slot, epoch);
            // Either `everything` reads this, or the thread sees afterwards that it has been overtaken.
            self.progress[slot].epoch.store(epoch, SeqCst);
            strand.is_published = false;
        }
    }

    #[inline]
    pub fn is_overtaken(&self, strand: &Strand) -> bool {
        strand.slot.is_some_and(|slot| self.progress[slot].is_overtaken.load(SeqCst))
    }

    /// Says whether the thread has been overtaken since it last asked.
    #[inline]
    pub fn catch_up(&self, strand: &mut Strand) -> bool {
        let Some(slot) = strand.slot.filter(|_| self.is_overtaken(strand)) else { return false };
        strand.is_published = true;
        self.progress[slot].is_overtaken.swap(false, SeqCst)
    }

    /// A clock that is after all that other threads have done. What they have yet to hand in is to be dropped.
    pub fn everything(&self, asker: &Strand) -> Clock {
        let mut clock = Clock::default();
        for (slot, tenancy) in self.tenancies.lock().iter().enumerate().filter(|(slot, _)| asker.slot != Some(*slot)) {
            if let Some((_, tenant)) = tenancy.tenants.back().filter(|_| tenancy.is_taken) {
                self.progress[slot].is_overtaken.store(true, SeqCst);
                H::ring(tenant.bell);
            }
            clock.raise(slot, self.progress[slot].epoch.load(SeqCst));
        }
        clock
    }

    pub fn tenant(&self, slot: usize, epoch: u32) -> Option<Identity> {
        let tenancies = self.tenancies.lock();
        tenancies.get(slot)?.tenants.iter().rfind(|(first, _)| *first <= epoch).map(|(_, tenant)| tenant.clone())
    }

    /// The number of the live thread whose stack has `address`.
    pub fn owner_of_stack(&self, address: u64) -> Option<u64> {
        let tenancies = self.tenancies.lock();
        let live = tenancies.iter().filter(|tenancy| tenancy.is_taken).filter_map(|tenancy| tenancy.tenants.back());
        live.filter(|(_, tenant)| tenant.stack.contains(&address)).map(|(_, tenant)| tenant.number).next()
    }
}
