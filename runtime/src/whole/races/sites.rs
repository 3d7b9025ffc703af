//! What each instruction's accesses mean to the detector, which is decided when it is translated.

use super::{Process, shared};
use crate::{modules, start};
use core::ops::Range;
use core::sync::atomic::{AtomicU8, AtomicU16, Ordering::Relaxed};
use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use sle_abi::journal::Lesson;
use sle_dbt::{Access, AppAddr, Emitter, Extent, Use};
use sle_races::Sparse;
use sle_races::code::{self, Reader, Routine};

/// What an entry of the log says.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Read,
    Write,
    /// A read, or an acquisition if its address is marked.
    Load,
    Acquire,
    Free,
    /// A call. The address is the stack pointer, and the site has the return address.
    Call,
    /// The code after a call. The address is the stack pointer.
    Resumed,
}

/// An instruction's address, and what it does there.
#[derive(Clone, Copy)]
pub struct Site(pub u64);

impl Site {
    const SIZE_SHIFT: u32 = 48;
    const KIND_SHIFT: u32 = 56;
    const LEAF: u64 = 1 << 63;

    /// The size is zero for an access whose instruction does not say it.
    #[inline]
    pub fn new(pc: u64, kind: Kind, size: u8) -> Self {
        Self(Self(pc).pc() | u64::from(size) << Self::SIZE_SHIFT | (kind as u64) << Self::KIND_SHIFT)
    }

    #[inline]
    pub fn pc(self) -> u64 {
        self.0 % (1 << Self::SIZE_SHIFT)
    }

    #[inline]
    pub fn size(self) -> u64 {
        (self.0 >> Self::SIZE_SHIFT) as u8 as u64
    }

    #[inline]
    pub fn kind(self) -> Kind {
        use Kind::*;
        [Read, Write, Load, Acquire, Free, Call, Resumed, Resumed][(self.0 >> Self::KIND_SHIFT) as usize % 8]
    }

    /// Whether it is in a [`Routine::Leaf`] of the C library.
    pub fn is_leaf(self) -> bool {
        self.0 & Self::LEAF != 0
    }
}

/// The libraries that get special treatment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Library {
    C,
    Loader,
    /// Those of the C++ runtime, and others that race with themselves on purpose.
    Support,
    /// It synchronises by plain moves throughout.
    OpenMp,
}

impl Library {
    pub fn at(address: u64) -> Option<Self> {
        const NAMES: [(Library, &[&str]); 4] = [
            (Library::C, &["libc.so", "libc-2", "libpthread"]),
            (Library::Loader, &["ld-linux", "ld-2"]),
            (Library::Support, &["libstdc++", "libc++", "libgcc_s", "libunwind", "libjemalloc", "libtcmalloc"]),
            (Library::OpenMp, &["libgomp", "libomp", "libiomp"]),
        ];
        let look = |name: &[u8]| {
            let has = |starts: &[&str]| starts.iter().any(|start| name.starts_with(start.as_bytes()));
            NAMES.into_iter().find(|(_, starts)| has(starts)).map(|(library, _)| library)
        };
        modules::library_at(address as usize, look).flatten()
    }
}

/// What is known about one address in the code. All zeroes is nothing.
pub struct Note {
    /// Logged code sets this when a block starts here.
    pub has_run: AtomicU8,
    facts: AtomicU8,
    sampler: AtomicU16,
}

const FOLLOWS_CALL: u8 = 1;
const EXAMINED: u8 = 1 << 1;
const TESTED: u8 = 1 << 2;
const POLLS: u8 = 1 << 3;

/// They are changed under the lock of the code cache.
pub struct Notes {
    by_address: Sparse<Note, Process>,
    samplers: AtomicU16,
}

impl Notes {
    pub fn new() -> Self {
        // SAFETY: a note holds atomics only.
        Self { by_address: unsafe { Sparse::new() }, samplers: AtomicU16::new(0) }
    }

    pub fn forget(&self, code: Range<u64>) {
        self.by_address
            .clear(code, |_, note| [&note.has_run, &note.facts].iter().for_each(|part| part.store(0, Relaxed)));
    }
}

impl Note {
    pub fn at(pc: u64) -> &'static Self {
        shared().notes.by_address.entry(pc)
    }

    pub fn follows_call(&self) -> bool {
        self.facts.load(Relaxed) & FOLLOWS_CALL != 0
    }

    pub fn set_follows_call(&self) {
        self.facts.fetch_or(FOLLOWS_CALL, Relaxed);
    }

    /// The index of its sampler, which is never zero.
    pub fn sampler(&self) -> u16 {
        while self.sampler.load(Relaxed) == 0 {
            self.sampler.store(shared().notes.samplers.fetch_add(1, Relaxed), Relaxed);
        }
        self.sampler.load(Relaxed)
    }
}

/// What an access means, besides its data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ordering {
    None,
    /// It acquires or releases if its address is marked.
    IfMarked,
    /// The same, and it marks the address first.
    Marks,
    /// The same for a load that waits for a store, which may have been made already.
    Polls,
    /// It acquires or releases at any address.
    Always,
    Atomic,
    /// An atomic instruction of the C library, which counts only outside the functions whose meaning is known.
    LibraryAtomic,
    /// One that only counts in the C library's own data, as it does threads.
    Tally,
}

impl Ordering {
    pub fn depends_on_mark(self) -> bool {
        matches!(self, Self::IfMarked | Self::Marks | Self::Polls)
    }
}

/// See the module's documentation.
pub struct Meaning {
    pub site: Site,
    pub ordering: Ordering,
    /// Whether it can race.
    pub is_data: bool,
}

fn with_reader<T>(e: &Emitter, look: impl FnOnce(&mut Reader) -> T) -> T {
    look(&mut Reader::new(&|pc, bytes| e.program().read_code(AppAddr(pc), bytes)))
}

/// Where the debug information has this said of the program, in order of address.
pub fn hinted(lesson: Lesson) -> impl Iterator<Item = Range<u64>> {
    start::hints().iter().filter(move |hint| hint.lesson == lesson).filter_map(|hint| {
        modules::address_in(hint.module, hint.offset.into()).map(|start| start..start + u64::from(hint.detail))
    })
}

fn is_from_atomic_source(pc: u64) -> bool {
    let hints = start::hints();
    let bias = hints.first().and_then(|hint| modules::address_in(hint.module, 0));
    let Some(offset) = bias.and_then(|bias| pc.checked_sub(bias)) else { return false };
    hints[..hints.partition_point(|hint| u64::from(hint.offset) <= offset)]
        .last()
        .is_some_and(|hint| hint.lesson == Lesson::AtomicCode && offset - u64::from(hint.offset) < hint.detail.into())
}

fn facts_of_load(e: &Emitter, load: &Instruction) -> u8 {
    let facts = &Note::at(load.ip()).facts;
    if facts.load(Relaxed) & EXAMINED == 0 {
        let examine = |reader: &mut Reader| match code::is_tested(reader, load) {
            true if Library::at(load.ip()).is_none() && code::is_polling(reader, load) => TESTED | POLLS,
            true => TESTED,
            false => 0,
        };
        facts.fetch_or(EXAMINED | with_reader(e, examine), Relaxed);
    }
    facts.load(Relaxed)
}

/// Whether no other thread could be concerned: it is part of a push or a pop, the thread's control block, a
/// constant, or an entry that the loader binds lazily.
fn is_private(e: &Emitter, access: &Access) -> bool {
    let instruction = e.instruction();
    let is_operand = access.how == Use::Read && code::has_memory_operand(&instruction);
    let is_fixed = |address: u64| instruction.is_jmp_near_indirect() || e.program().is_constant(address, access.size);
    (instruction.is_stack_instruction() && !is_operand)
        || access.thread_offset().is_some_and(|offset| offset >= 0)
        || access.fixed_address().is_some_and(is_fixed)
}

fn ordering_of_atomic(instruction: &Instruction, access: &Access, library: Option<Library>) -> Ordering {
    use Mnemonic::{Add, Dec, Inc, Or, Sub, Xadd};
    let has_zero = instruction.try_immediate(1).is_ok_and(|value| value == 0);
    match instruction.mnemonic() {
        // Compilers make a fence so.
        Or | Add if access.is_on_stack() && has_zero => Ordering::None,
        _ if library != Some(Library::C) => Ordering::Atomic,
        Add | Dec | Inc | Sub | Xadd if access.fixed_address().is_some() => Ordering::Tally,
        _ => Ordering::LibraryAtomic,
    }
}

fn ordering_of_move(e: &Emitter, access: &Access, library: Option<Library>) -> Ordering {
    let instruction = e.instruction();
    if library == Some(Library::OpenMp) && !access.is_on_stack() && access.extent() == Extent::Exact {
        return Ordering::Always;
    }
    if !code::may_be_atomic(&instruction) || instruction.segment_prefix() != Register::None {
        return Ordering::None;
    }
    let needs_facts = access.how == Use::Read && (library.is_none() || access.is_on_stack());
    let facts = if needs_facts { facts_of_load(e, &instruction) } else { 0 };
    // Most of the accesses to a frame only spill registers.
    let may_be_flag = facts & TESTED != 0 || !matches!(instruction.op1_kind(), OpKind::Register | OpKind::Memory);
    if !code::is_local(&instruction) && is_from_atomic_source(instruction.ip()) {
        Ordering::Marks
    } else if facts & POLLS != 0 {
        Ordering::Polls
    } else if access.is_on_stack() && !may_be_flag {
        Ordering::None
    } else {
        Ordering::IfMarked
    }
}

impl Meaning {
    /// That of an access by the instruction being translated, unless it has none.
    pub fn of(e: &Emitter, access: &Access, is_logged: bool) -> Option<Self> {
        let size = u8::try_from(access.size).ok().filter(|_| !is_private(e, access))?;
        let (instruction, library) = (e.instruction(), Library::at(e.pc().0));
        let is_atomic = code::is_atomic(&instruction);
        let ordering = match (is_atomic, super::has_threads()) {
            (true, _) => ordering_of_atomic(&instruction, access, library),
            (false, true) => ordering_of_move(e, access, library),
            (false, false) => Ordering::None,
        };
        // The loader's code runs before any library is known, its own included.
        let is_loader =
            library == Some(Library::Loader) || !(super::has_threads() || modules::contains(e.pc().0 as usize));
        if matches!(ordering, Ordering::Atomic | Ordering::Marks | Ordering::Polls) && !is_loader {
            super::marks::expect();
        }
        let kind = match access.how {
            Use::Read if ordering == Ordering::None => Kind::Read,
            Use::Read => Kind::Load,
            _ => Kind::Write,
        };
        let is_data = is_logged && !is_atomic && !matches!(library, Some(Library::Loader | Library::OpenMp));
        let routine = (is_data && library == Some(Library::C))
            .then(|| with_reader(e, |reader| code::routine_of(reader, &instruction)));
        let may_overrun = routine == Some(Routine::Search) && access.how == Use::Read;
        let leaf = if matches!(routine, Some(Routine::Leaf | Routine::Search)) { Site::LEAF } else { 0 };
        Some(Self { site: Site(Site::new(e.pc().0, kind, size).0 | leaf), ordering, is_data: is_data && !may_overrun })
    }
}
