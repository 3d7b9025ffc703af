//! Where a whole program's fragments live, how they are linked, and how they are withdrawn.
//!
//! One thread at a time uses this, while others run the code. So finished code changes only by single
//! stores: to a branch's displacement, or to the byte that shuts a door. A withdrawn fragment stays
//! where it is until a reset. Nothing enters it, and a thread inside leaves within one pass.

use super::Process;
use super::branches::Exits;
use super::context::LinkId;
use super::directory::{Directory, MOST_KEYS};
use super::fragment::{Draft, Job, Point};
use super::stretch::WINDOW;
use crate::address::{AppAddr, CacheAddr, Origin};
use crate::cache::Listing;
use crate::tool::Tool;
use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::ops::Range;
use iced_x86::InstructionInfoFactory;

/// Two views of the same memory for code.
#[derive(Clone, Copy)]
pub struct Zone {
    /// The view that runs.
    pub executable: CacheAddr,
    /// The address of the view that is written.
    pub writable: usize,
    /// Their size, at most a gigabyte.
    pub capacity: usize,
}

impl Zone {
    /// Whether `rip` is in it.
    pub fn contains(&self, rip: u64) -> bool {
        rip.wrapping_sub(self.executable.0) < self.capacity as u64
    }

    fn place(&self, address: u64) -> *mut u8 {
        core::ptr::with_exposed_provenance_mut(self.writable + (address - self.executable.0) as usize)
    }

    /// Points the branch that ends at `end` to `to`.
    fn redirect(&self, end: u64, to: u64) {
        // SAFETY: the displacement is in the zone and within one cache line. A single store there is
        // atomic, to instruction fetch too.
        unsafe {
            core::arch::asm!(
                "mov [{}], {:e}", in(reg) self.place(end - 4), in(reg) to.wrapping_sub(end) as u32,
                options(nostack, preserves_flags),
            );
        }
    }
}

/// The cache must be withdrawn and reset before it can take more.
#[derive(Clone, Copy, Debug)]
pub struct Full;

/// Whether a fragment is entered by its door, with `rcx` in the context and the target set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Door {
    /// It is, as by an indirect branch.
    Wanted,
    /// It is entered directly.
    Unwanted,
}

/// The latest exact state before some place in the cache.
#[derive(Clone, Copy, Debug)]
pub struct Spot {
    /// The application's next instruction.
    pub origin: Origin,
    /// Where the state is exact.
    pub address: CacheAddr,
    /// A bit for each register that is in the context if the code has faulted since.
    pub borrowed: u16,
    /// Whether a thread can come back to `address` later, if [`Cache::changes`] is the same then.
    pub is_lasting: bool,
}

#[derive(Clone, Copy)]
struct Link {
    end: u32,
    stub: u32,
    target: Origin,
    /// The next link that goes to the same fragment.
    next: Option<LinkId>,
}

struct Fragment {
    origin: Origin,
    end: u64,
    address: u64,
    main_length: u32,
    zone: u8,
    has_door: bool,
    is_lasting: bool,
    points: Box<[Point]>,
    links: Box<[Link]>,
    doors: Box<[u32]>,
    incoming: Option<LinkId>,
}

/// See the module's documentation.
pub struct Cache {
    zones: [Zone; 2],
    /// The application's code that goes in the first zone.
    near_first: Range<u64>,
    used: [usize; 2],
    directory: &'static Directory,
    keys: usize,
    fragments: Vec<Fragment>,
    /// The fragments of each zone, in order of address.
    placed: [Vec<u32>; 2],
    /// The start of each fragment that is not withdrawn, and its number.
    live: BTreeSet<(u64, u32)>,
    /// The heap memory that describes fragments, and the most that may.
    bookkeeping: (usize, usize),
    changes: u64,
    info: InstructionInfoFactory,
}

impl Cache {
    /// An empty cache. Code in `near_first` goes in the first zone and the rest in the second, so that each can
    /// be within reach of its data. About `heap` bytes of the global allocator's are used at most.
    ///
    /// # Safety
    /// The zones stay mapped and are used for nothing else. Nor is the directory, which is empty.
    pub unsafe fn new(zones: [Zone; 2], near_first: Range<u64>, directory: &'static Directory, heap: usize) -> Self {
        let most = (heap / 4 / size_of::<Fragment>()).min(LinkId::MOST_FRAGMENTS);
        Self {
            zones,
            near_first,
            used: [0; 2],
            directory,
            keys: 0,
            fragments: Vec::with_capacity(most),
            placed: [Vec::new(), Vec::new()],
            live: BTreeSet::new(),
            bookkeeping: (0, heap / 2),
            changes: 0,
            info: InstructionInfoFactory::new(),
        }
    }

    /// A number that changes whenever a fragment is withdrawn.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// How much of each zone holds code.
    pub fn used(&self) -> [usize; 2] {
        self.used
    }

    /// The live fragments that may cover any of `range`, the latest start first.
    fn around(&self, range: Range<u64>) -> impl Iterator<Item = usize> {
        let starts = (range.start.saturating_sub(WINDOW as u64), 0)..(range.end.max(range.start), 0);
        let numbers = self.live.range(starts).rev().map(|&(_, number)| number as usize);
        numbers.filter(move |&number| self.fragments[number].end > range.start)
    }

    /// A fragment that a direct branch to `origin` can enter, and where.
    fn entry(&self, origin: Origin) -> Option<(usize, u64)> {
        self.around(origin.pc.0..origin.pc.0.saturating_add(1)).find_map(|number| {
            let fragment = Some(&self.fragments[number]).filter(|fragment| {
                fragment.origin.variant == origin.variant && usize::from(fragment.zone) == self.zone_of(origin.pc)
            })?;
            let distance = (origin.pc.0 - fragment.origin.pc.0) as u16;
            let point = fragment.points.get(fragment.points.partition_point(|point| point.distance < distance))?;
            (point.distance == distance && point.is_entry).then(|| (number, fragment.address + u64::from(point.offset)))
        })
    }

    fn zone_of(&self, pc: AppAddr) -> usize {
        usize::from(!self.near_first.contains(&pc.0))
    }

    /// Where to enter the translation of `origin`, which is made now if need be and shown to `list`.
    pub fn get(
        &mut self,
        origin: Origin,
        door: Door,
        process: &dyn Process,
        tool: &dyn Tool,
        list: Option<&dyn Fn(Listing)>,
    ) -> Result<CacheAddr, Full> {
        let known = match door {
            Door::Wanted => self.directory.find(origin),
            Door::Unwanted => self.entry(origin).map(|(_, address)| CacheAddr(address)),
        };
        if let Some(known) = known {
            return Ok(known);
        }
        let (zone, number) = (self.zone_of(origin.pc), self.fragments.len());
        if number == self.fragments.capacity() || self.keys == MOST_KEYS || self.bookkeeping.0 > self.bookkeeping.1 {
            return Err(Full);
        }
        let base = CacheAddr(self.zones[zone].executable.0 + self.used[zone] as u64);
        let exits = Exits {
            fragment: number,
            events: tool.events(origin.variant),
            neighbourhood: (self.near_first.clone(), zone == 0),
            links: Vec::new(),
            doors: Vec::new(),
        };
        let job = Job { process, tool, origin, base, with_door: door == Door::Wanted };
        let draft = job.run(exits, &mut self.info).expect("a tool's code can be encoded");
        if self.used[zone] + draft.code.len() > self.zones[zone].capacity {
            return Err(Full);
        }
        if let Some(list) = list {
            list(Listing {
                origin,
                address: base,
                code: &draft.code,
                main_length: draft.main_length,
                steps: &steps(&draft),
            });
        }
        let body = CacheAddr(base.0 + u64::from(draft.points[0].offset));
        self.add(&job, zone, draft);
        Ok(if job.with_door { base } else { body })
    }

    fn add(&mut self, job: &Job, zone: usize, draft: Draft) {
        // SAFETY: the bytes are inside the writable view, and no thread can reach them yet.
        unsafe { self.zones[zone].place(job.base.0).copy_from_nonoverlapping(draft.code.as_ptr(), draft.code.len()) };
        self.used[zone] += draft.code.len();
        let link = |&(end, stub, target): &(usize, usize, Origin)| Link {
            end: end as u32,
            stub: stub as u32,
            target,
            next: None,
        };
        let fragment = Fragment {
            origin: job.origin,
            end: draft.extent.end,
            address: job.base.0,
            main_length: draft.main_length as u32,
            zone: zone as u8,
            has_door: job.with_door,
            is_lasting: !draft.volatile,
            points: draft.points.into(),
            links: draft.links.iter().map(link).collect(),
            doors: draft.doors.iter().map(|&door| door as u32).collect(),
            incoming: None,
        };
        let (number, links) = (self.fragments.len(), fragment.links.len());
        self.bookkeeping.0 += size_of_val(&*fragment.points) + size_of_val(&*fragment.links) + size_of::<Fragment>();
        self.fragments.push(fragment);
        self.placed[zone].push(number as u32);
        self.live.insert((job.origin.pc.0, number as u32));
        (0..links).for_each(|link| self.link(LinkId::new(number, link)));
        if job.with_door {
            self.keys += 1;
            self.directory.set(job.origin, Some(job.base));
        }
    }

    /// Where a branch that left with [`super::Exit::Unlinked`] was going.
    pub fn target_of(&self, link: LinkId) -> Origin {
        let (fragment, link) = link.parts();
        self.fragments[fragment].links[link].target
    }

    /// Lets a branch reach its target by itself, if that has been translated.
    pub fn link(&mut self, id: LinkId) {
        let (from, index) = id.parts();
        let Fragment { address: base, zone, .. } = self.fragments[from];
        let (zone, Link { end, stub, target, .. }) = (self.zones[usize::from(zone)], self.fragments[from].links[index]);
        let end = base + u64::from(end);
        // SAFETY: the displacement is in the zone.
        let displacement = unsafe { zone.place(end - 4).cast::<i32>().read_unaligned() };
        // Another thread may have taken the same stub first.
        let is_unlinked = end.wrapping_add_signed(displacement.into()) == base + u64::from(stub);
        if let Some((to, address)) = is_unlinked.then(|| self.entry(target)).flatten() {
            self.fragments[from].links[index].next = self.fragments[to].incoming.replace(id);
            zone.redirect(end, address);
        }
    }

    fn withdraw(&mut self, number: usize) {
        let mut incoming = self.fragments[number].incoming.take();
        let fragment = &self.fragments[number];
        let zone = self.zones[usize::from(fragment.zone)];
        if fragment.has_door {
            self.directory.set(fragment.origin, None);
        }
        for &door in &fragment.doors {
            // SAFETY: the byte is in the zone, and is the displacement of the branch that lets a thread in.
            unsafe { zone.place(fragment.address + u64::from(door) - 1).write_volatile(0) };
        }
        while let Some((from, link)) = incoming.map(LinkId::parts) {
            let (base, link) = (self.fragments[from].address, &self.fragments[from].links[link]);
            zone.redirect(base + u64::from(link.end), base + u64::from(link.stub));
            incoming = link.next;
        }
        self.live.remove(&(fragment.origin.pc.0, number as u32));
        self.changes += 1;
    }

    /// Withdraws every translation of code in `range`.
    pub fn invalidate(&mut self, range: Range<u64>) {
        self.around(range).collect::<Vec<_>>().into_iter().for_each(|number| self.withdraw(number));
    }

    /// Withdraws everything, so that every thread soon leaves.
    pub fn withdraw_all(&mut self) {
        while let Some(&(_, number)) = self.live.first() {
            self.withdraw(number as usize);
        }
    }

    /// Empties the cache.
    ///
    /// # Safety
    /// No thread is in it or is using the directory, and each will [`super::Context::forget_code`].
    pub unsafe fn reset(&mut self) {
        self.directory.clear();
        self.fragments.clear();
        self.placed.iter_mut().for_each(Vec::clear);
        self.live.clear();
        (self.used, self.keys, self.bookkeeping.0) = ([0; 2], 0, 0);
        self.changes += 1;
    }

    /// The exact state at or before `rip`, if that is on a fragment's main path.
    pub fn spot(&self, rip: CacheAddr) -> Option<Spot> {
        let placed = &self.placed[self.zones.iter().position(|zone| zone.contains(rip.0))?];
        let after = placed.partition_point(|&number| self.fragments[number as usize].address <= rip.0);
        let number = placed[after.checked_sub(1)?];
        let fragment = &self.fragments[number as usize];
        let offset = Some(rip.0 - fragment.address).filter(|&offset| offset < fragment.main_length.into())?;
        let after = fragment.points.partition_point(|point| u64::from(point.offset) <= offset);
        let point = fragment.points[after.checked_sub(1)?];
        Some(Spot {
            origin: Origin { pc: AppAddr(fragment.origin.pc.0 + u64::from(point.distance)), ..fragment.origin },
            address: CacheAddr(fragment.address + u64::from(point.offset)),
            borrowed: point.borrowed,
            is_lasting: fragment.is_lasting && self.live.contains(&(fragment.origin.pc.0, number)),
        })
    }
}

/// Each original instruction's address and length, and the offset of its translation.
fn steps(draft: &Draft) -> Vec<(AppAddr, usize, usize)> {
    let mut firsts: Vec<&Point> = draft.points.iter().collect();
    firsts.dedup_by_key(|point| point.distance);
    let pc = |point: &Point| draft.extent.start + u64::from(point.distance);
    let ends = firsts.iter().skip(1).map(|next| pc(next)).chain([draft.extent.end]);
    let step = |(point, end): (&&Point, u64)| {
        (AppAddr(pc(point)), ((end - pc(point)) as usize).min(15), point.offset as usize)
    };
    firsts.iter().zip(ends).map(step).collect()
}
