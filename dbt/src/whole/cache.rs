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
use super::links::{Link, Zone};
use super::stretch::WINDOW;
use crate::address::{AppAddr, CacheAddr, Origin};
use crate::cache::Listing;
use crate::tool::Tool;
use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;
use iced_x86::InstructionInfoFactory;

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

struct Fragment {
    origin: Origin,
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
    /// The start of each fragment that is not withdrawn and its number, with the length of its code.
    live: BTreeMap<(u64, u32), u16>,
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
            live: BTreeMap::new(),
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
        let live = self.live.range(starts).rev();
        live.filter(move |&(&(start, _), &length)| start + u64::from(length) > range.start)
            .map(|(&(_, number), _)| number as usize)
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
            links: Vec::with_capacity(16),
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
        // SAFETY: there is room, and no thread can reach it yet.
        unsafe { self.zones[zone].write(job.base.0, &draft.code) };
        draft.links.iter().filter(|link| link.is_far).for_each(|link| link.point(&self.zones[zone], job.base.0, None));
        self.used[zone] += draft.code.len();
        let fragment = Fragment {
            origin: job.origin,
            address: job.base.0,
            main_length: draft.main_length as u32,
            zone: zone as u8,
            has_door: job.with_door,
            is_lasting: !draft.volatile,
            points: draft.points.into(),
            links: draft.links,
            doors: draft.doors,
            incoming: None,
        };
        let (number, links) = (self.fragments.len(), fragment.links.len());
        self.bookkeeping.0 += size_of_val(&*fragment.points) + size_of_val(&*fragment.links) + size_of::<Fragment>();
        self.fragments.push(fragment);
        self.placed[zone].push(number as u32);
        self.live.insert((job.origin.pc.0, number as u32), (draft.extent.end - draft.extent.start) as u16);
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
        let Fragment { address, zone, ref links, .. } = self.fragments[from];
        // Another thread may have taken the same stub first.
        let Some((to, entry)) = (!links[index].is_linked).then(|| self.entry(links[index].target)).flatten() else {
            return;
        };
        let next = self.fragments[to].incoming.replace(id);
        let link = &mut self.fragments[from].links[index];
        (link.is_linked, link.next) = (true, next);
        link.point(&self.zones[usize::from(zone)], address, Some(entry));
    }

    fn withdraw(&mut self, number: usize) {
        let mut incoming = self.fragments[number].incoming.take();
        let fragment = &self.fragments[number];
        let zone = self.zones[usize::from(fragment.zone)];
        if fragment.has_door {
            self.directory.set(fragment.origin, None);
        }
        // SAFETY: each byte is the displacement of the branch that lets a thread in.
        fragment.doors.iter().for_each(|&door| unsafe { zone.write(fragment.address + u64::from(door) - 1, &[0]) });
        self.live.remove(&(fragment.origin.pc.0, number as u32));
        while let Some((from, link)) = incoming.map(LinkId::parts) {
            let Fragment { address, zone, links, .. } = &mut self.fragments[from];
            links[link].point(&self.zones[usize::from(*zone)], *address, None);
            links[link].is_linked = false;
            incoming = links[link].next;
        }
        self.changes += 1;
    }

    /// Withdraws every translation of code in `range`.
    pub fn invalidate(&mut self, range: Range<u64>) {
        self.around(range).collect::<Vec<_>>().into_iter().for_each(|number| self.withdraw(number));
    }

    /// Withdraws everything, so that every thread soon leaves.
    pub fn withdraw_all(&mut self) {
        while let Some((&(_, number), _)) = self.live.first_key_value() {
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
            is_lasting: fragment.is_lasting && self.live.contains_key(&(fragment.origin.pc.0, number)),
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
