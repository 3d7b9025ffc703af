//! The code cache: where fragments live, how they are found, and how they are linked.
//!
//! The code has two views, one writable and one executable. Finding and linking take no lock.
//! Translating takes one, which is only ever tried, so no thread waits for a descheduled one.
//! Space is never reused: after a flush, threads still in old fragments run on unharmed.

use crate::address::{AppAddr, CacheAddr, Origin};
use crate::context::{Context, VARIANT_STRIDE, VARIANTS};
use crate::tool::{Program, Tool};
use crate::translate::{Fragment, Job, unknown_target_routine};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use iced_x86::Register;

const DIRECTORY_BITS: u32 = 16;
const DIRECTORY: usize = 1 << DIRECTORY_BITS;
const MOST_FRAGMENTS: usize = DIRECTORY / 4 * 3;
const MOST_FAULT_SITES: usize = 1 << 18;

/// Why there is no translation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheFull {
    /// Another thread is translating; try again.
    Busy,
    /// There is no more room.
    ForGood,
}

/// A new fragment, for a listing.
pub struct Listing<'a> {
    /// What was translated.
    pub origin: Origin,
    /// Where the code is.
    pub address: CacheAddr,
    /// The code.
    pub code: &'a [u8],
    /// The offset at which out-of-line code starts.
    pub main_length: usize,
    /// Each original instruction's address and length, and the offset of its translation.
    pub steps: &'a [(AppAddr, usize, usize)],
}

struct Slot {
    /// The origin, with the variant plus one in the top byte; zero if free.
    key: AtomicU64,
    /// The generation, the distance from the fragment's start to its body, and its offset.
    entry: AtomicU64,
}

/// See the module's documentation. All zeroes is a valid value, to be followed by [`Self::open`].
pub struct Cache {
    executable: AtomicU64,
    writable: AtomicU64,
    capacity: AtomicUsize,
    generation: AtomicU32,
    directory: [Slot; DIRECTORY],
    translating: AtomicBool,
    used: AtomicUsize,
    fragments: AtomicUsize,
    keys: AtomicUsize,
    /// For tools with exact faults: (offset, original address) of each instruction, by offset.
    fault_sites: [(AtomicU32, AtomicU64); MOST_FAULT_SITES],
    fault_site_count: AtomicUsize,
}

impl Cache {
    /// Gives the cache its memory.
    ///
    /// # Safety
    /// The two addresses are views of the same `capacity` bytes, below 2 GB, which stay mapped and
    /// are used for nothing else. No other thread uses the cache yet.
    pub unsafe fn open(&self, executable: CacheAddr, writable: *mut u8, capacity: usize) -> Result<(), CacheFull> {
        self.executable.store(executable.0, Ordering::Relaxed);
        self.writable.store(writable.expose_provenance() as u64, Ordering::Relaxed);
        self.capacity.store(capacity, Ordering::Relaxed);
        self.place(&unknown_target_routine().ok_or(CacheFull::ForGood)?).map(drop)
    }

    fn start(&self) -> u64 {
        self.executable.load(Ordering::Relaxed)
    }

    pub(crate) fn unknown_target(&self) -> CacheAddr {
        CacheAddr(self.start())
    }

    /// Whether `rip` is in translated code.
    pub fn contains(&self, rip: u64) -> bool {
        rip.wrapping_sub(self.start()) < self.capacity.load(Ordering::Relaxed) as u64
    }

    /// How many fragments have been made.
    pub fn fragments(&self) -> usize {
        self.fragments.load(Ordering::Relaxed)
    }

    /// A number that changes at each flush. A thread that sees it change must
    /// [`Context::prepare`] again.
    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation.load(Ordering::Acquire)
    }

    /// Whether a thread is translating, and so using the global allocator.
    pub fn is_translating(&self) -> bool {
        self.translating.load(Ordering::Acquire)
    }

    /// Forgets every fragment.
    pub fn flush(&self) {
        self.generation.fetch_add(1, Ordering::SeqCst);
    }

    /// The slot that holds `key`, or the free one where it belongs.
    #[inline]
    fn slot(&self, key: u64) -> (&Slot, bool) {
        let mut at = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - DIRECTORY_BITS)) as usize;
        loop {
            match self.directory[at].key.load(Ordering::Acquire) {
                found if found == key || found == 0 => return (&self.directory[at], found != 0),
                _ => at = (at + 1) % DIRECTORY,
            }
        }
    }

    /// The (indirect, direct) entries of the translation of `origin`.
    #[inline]
    fn entries(&self, origin: Origin) -> Option<(CacheAddr, CacheAddr)> {
        let (slot, found) = self.slot(origin.key());
        let entry = slot.entry.load(Ordering::Acquire);
        let start = self.start() + (entry & 0xffff_ffff);
        let current = entry >> 40 == u64::from(self.generation()) & 0xff_ffff;
        (found && current && origin.pc.0 >> 56 == 0)
            .then_some((CacheAddr(start), CacheAddr(start + (entry >> 32 & 0xff))))
    }

    /// Where a thread enters the translation of `origin`, if there is one.
    #[inline]
    pub fn find(&self, origin: Origin) -> Option<CacheAddr> {
        self.entries(origin).map(|(_, body)| body)
    }

    /// What a thread that left with [`crate::Exit::Unlinked`] was looking for.
    pub fn wanted(context: &Context, variant: u8, branch: Option<u32>) -> Origin {
        let pc = context.address;
        let slot_of = |variant: &u8| pc.wrapping_add(u64::from(*variant) * VARIANT_STRIDE).wrapping_mul(8) as u16;
        let guessed = (0..VARIANTS).find(|variant| slot_of(variant) == context.value as u16);
        Origin { pc: AppAddr(pc), variant: if branch.is_some() { variant } else { guessed.unwrap_or(variant) } }
    }

    /// Lets the branch that left with [`crate::Exit::Unlinked`] reach `origin` by itself from now on.
    pub fn link(&self, context: &mut Context, origin: Origin, branch: Option<u32>) {
        let Some((indirect, body)) = self.entries(origin) else { return };
        let Some(end) = branch else { return context.remember_target(origin, indirect) };
        let displacement = body.0.wrapping_sub(self.start() + u64::from(end)) as u32;
        let place = self.writable.load(Ordering::Relaxed) + u64::from(end) - 4;
        // SAFETY: the stub reported the end of its own branch, whose displacement lies within one
        // cache line. A single store there is atomic, to instruction fetch too.
        unsafe {
            core::arch::asm!("mov [{}], {:e}", in(reg) place, in(reg) displacement, options(nostack, preserves_flags))
        };
    }

    /// Translates `origin` unless that has been done, and shows `list` any new fragment.
    ///
    /// The global allocator is used only in here and in [`Self::open`], by one thread at a time.
    pub fn translate(
        &self,
        origin: Origin,
        program: &dyn Program,
        tool: &dyn Tool,
        list: impl FnOnce(Listing),
    ) -> Result<CacheAddr, CacheFull> {
        if self.translating.swap(true, Ordering::Acquire) {
            return Err(CacheFull::Busy);
        }
        let base = CacheAddr(self.start() + self.used.load(Ordering::Relaxed) as u64);
        let job = Job { program, tool, origin, base, cache_start: CacheAddr(self.start()) };
        let outcome = self.find(origin).map_or_else(|| self.add(&job, list), Ok);
        self.translating.store(false, Ordering::Release);
        outcome
    }

    fn add(&self, job: &Job, list: impl FnOnce(Listing)) -> Result<CacheAddr, CacheFull> {
        let &Job { origin, base, tool, .. } = job;
        let (slot, known) = self.slot(origin.key());
        if origin.pc.0 >> 56 != 0 || (!known && self.keys.fetch_add(1, Ordering::Relaxed) >= MOST_FRAGMENTS) {
            return Err(CacheFull::ForGood);
        }
        let generation = self.generation();
        let Fragment { code, body, main_length, steps } = job.run().ok_or(CacheFull::ForGood)?;
        let offset = self.place(&code)?;
        if tool.exact_faults() {
            self.note_fault_sites(offset, &steps)?;
        }
        slot.entry.store(u64::from(generation) << 40 | (body as u64) << 32 | offset as u64, Ordering::Release);
        slot.key.store(origin.key(), Ordering::Release);
        self.fragments.fetch_add(1, Ordering::Relaxed);
        list(Listing { origin, address: base, code: &code, main_length, steps: &steps });
        Ok(CacheAddr(base.0 + body as u64))
    }

    fn place(&self, code: &[u8]) -> Result<usize, CacheFull> {
        let offset = self.used.load(Ordering::Relaxed);
        let end = offset + code.len();
        if end > self.capacity.load(Ordering::Relaxed) {
            return Err(CacheFull::ForGood);
        }
        let place =
            core::ptr::with_exposed_provenance_mut::<u8>(self.writable.load(Ordering::Relaxed) as usize + offset);
        // SAFETY: the bytes are inside the writable view, and no thread can reach them yet.
        unsafe { place.copy_from_nonoverlapping(code.as_ptr(), code.len()) };
        self.used.store(end, Ordering::Relaxed);
        Ok(offset)
    }

    fn note_fault_sites(&self, fragment: usize, steps: &[(AppAddr, usize, usize)]) -> Result<(), CacheFull> {
        let count = self.fault_site_count.load(Ordering::Relaxed);
        let room = self.fault_sites.get(count..count + steps.len()).ok_or(CacheFull::ForGood)?;
        for ((offset, original), &(pc, _, start)) in room.iter().zip(steps) {
            offset.store((fragment + start) as u32, Ordering::Relaxed);
            original.store(pc.0, Ordering::Relaxed);
        }
        self.fault_site_count.store(count + steps.len(), Ordering::Release);
        Ok(())
    }

    /// After [`crate::Exit::Faulted`] at `rip` under a tool with exact faults: makes `context` the
    /// application's state before the faulting instruction, and returns that instruction's address.
    pub fn recover(&self, context: &mut Context, rip: CacheAddr) -> Option<AppAddr> {
        let sites = &self.fault_sites[..self.fault_site_count.load(Ordering::Acquire)];
        let after =
            sites.partition_point(|(offset, _)| u64::from(offset.load(Ordering::Relaxed)) <= rip.0 - self.start());
        let borrowed = core::mem::take(&mut context.borrowed_set);
        for number in (0..16).filter(|number| borrowed >> number & 1 != 0) {
            context.set(Register::RAX + number, context.borrowed[number as usize]);
        }
        Some(AppAddr(sites.get(after.checked_sub(1)?)?.1.load(Ordering::Relaxed)))
    }
}
