//! The ELF files in the process, and which of their bytes can be trusted not to change.
//!
//! Only their read-only segments are translated. Those change only through the loader or through
//! a mapping call, both of which are hooked. The table is changed before the program starts, or
//! under the loader's own lock, and is read without any.

mod elf;
mod loader;

pub use loader::follow_loader;

use crate::start::{self, Zeroed};
use crate::{engine, sites};
use core::ffi::CStr;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicUsize, Ordering::*};
use elf::{PT_NOTE, headers_at, identity_in};
use linux_raw_sys::elf::{Elf_Phdr, PF_W, PF_X, PT_GNU_RELRO, PT_LOAD, PT_PHDR};
use sle_abi::catalogue::LIBRARY_NAMES;
use sle_abi::journal::{Journal, Kind, Place, packed};
use sle_stm::memory::{PAGE, overlap, span, within};

/// Sections that reach code in further modules take real locks.
const MOST_MODULES: usize = 1024;

struct Span(AtomicUsize, AtomicUsize);

impl Span {
    fn get(&self) -> Range<usize> {
        self.0.load(Relaxed)..self.1.load(Relaxed)
    }

    fn set(&self, range: Range<usize>) {
        self.0.store(range.start, Relaxed);
        self.1.store(range.end, Relaxed);
    }
}

struct Module {
    loaded: AtomicBool,
    /// Whether the loader's list still has it. The program and the vDSO are not looked for there.
    listed: AtomicBool,
    /// Its number in the journal, once it has been mentioned.
    number: AtomicU16,
    /// The address space of a profile in which the journal has its extent, or zero.
    announced_in: AtomicU64,
    bias: AtomicUsize,
    identity: AtomicU64,
    /// Its path, as a C string that the loader keeps; zero for the program.
    path: AtomicUsize,
    extent: Span,
    code: [Span; 2],
    constants: [Span; 4],
}

// SAFETY: it holds atomics only.
static MODULES: Zeroed<[Module; MOST_MODULES]> = unsafe { Zeroed::new() };
static COUNT: AtomicUsize = AtomicUsize::new(0);
/// How many modules were there before the loader ran.
static PERMANENT: AtomicUsize = AtomicUsize::new(0);
/// Whether the translator has been refused some code since the last library was added.
static MET_UNKNOWN_CODE: AtomicBool = AtomicBool::new(false);

fn loaded() -> impl Iterator<Item = &'static Module> {
    MODULES[..COUNT.load(Acquire)].iter().filter(|module| module.loaded.load(Acquire))
}

fn module_at(address: usize) -> Option<&'static Module> {
    loaded().find(|module| module.extent.get().contains(&address))
}

/// Whether `address` is in a module's code or static data.
pub fn contains(address: usize) -> bool {
    module_at(address).is_some()
}

/// What `look` makes of the file name of the library at `address`.
pub fn library_at<T>(address: usize, look: impl FnOnce(&[u8]) -> T) -> Option<T> {
    let module = module_at(address).filter(|module| module.path.load(Relaxed) != 0)?;
    Some(look(file_name(path_of(module, &mut []))))
}

fn is_named(address: u64, names: &[&str]) -> bool {
    library_at(address as usize, |file| names.iter().any(|name| file.starts_with(name.as_bytes()))) == Some(true)
}

fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

/// Whether `address` is in the C library or its loader.
pub fn is_c_library(address: u64) -> bool {
    is_named(address, &["libc.so", "libc-2", "libpthread", "ld-", "[vdso]"])
}

/// Whether `address` is in the program, or in a library other than those that languages come with.
pub fn is_application(address: u64) -> bool {
    let is_support = || {
        is_c_library(address)
            || is_named(address, LIBRARY_NAMES)
            || is_named(address, &["libstdc++", "libc++", "libgcc_s", "libm.so", "libm-2"])
    };
    contains(address as usize) && !is_support()
}

/// Where the program's own file is.
pub fn program() -> Range<usize> {
    MODULES[0].extent.get()
}

/// How many bytes of trusted code there are from `address` on.
pub fn code_after(address: usize) -> usize {
    let in_gate = || sites::with_gate_at(address as u64).map(|site| address..site.gate[1] as usize);
    let code = module_at(address)
        .map_or_else(in_gate, |module| module.code.iter().map(Span::get).find(|code| code.contains(&address)));
    MET_UNKNOWN_CODE.fetch_or(code.is_none(), Relaxed);
    code.map_or(0, |code| code.end - address)
}

/// The trusted constants that `address` is among.
pub fn constants_around(address: usize) -> Option<Range<usize>> {
    module_at(address)?.constants.iter().map(Span::get).find(|part| part.contains(&address))
}

pub fn is_constant(address: usize, size: usize) -> bool {
    constants_around(address).is_some_and(|part| within(&span(address, size), &part))
}

/// Where `offset` is in the module with this identity.
pub fn address_in(identity: u64, offset: u64) -> Option<u64> {
    let module = loaded().find(|module| module.identity.load(Relaxed) == identity)?;
    Some(module.bias.load(Relaxed) as u64 + offset)
}

/// `address` in a form that the frontend can name.
pub fn place_of(address: u64) -> Place {
    let in_gate = || sites::with_gate_at(address).map_or(address, |site| site.at + 1);
    let address = if contains(address as usize) { address } else { in_gate() };
    let (Some(module), Some(board), Some(journal)) = (module_at(address as usize), start::board(), start::journal())
    else {
        return Place::new(0, address);
    };
    if module.number.load(Acquire) == 0 {
        let Ok(number) = u16::try_from(board.modules.fetch_add(1, Relaxed) + 1) else { return Place::new(0, address) };
        introduce(module, number, journal);
        let _ = module.number.compare_exchange(0, number, AcqRel, Acquire);
    }
    Place::new(module.number.load(Acquire), address - module.bias.load(Relaxed) as u64)
}

/// Tells the frontend which file has this number. Its frame is large, and its callers may be short of stack.
#[inline(never)]
fn introduce(module: &Module, number: u16, journal: Journal) {
    let mut buffer = [0; 1024];
    let head = [number.into(), module.identity.load(Relaxed), MODULES[0].identity.load(Relaxed)];
    journal.append(Kind::Module, head.into_iter().chain(packed(path_of(module, &mut buffer))));
}

/// Has modules mentioned afresh, since there is about to be a new journal.
pub fn forget_numbers() {
    for module in loaded() {
        module.number.store(0, Release);
        module.announced_in.store(0, Release);
    }
}

/// Puts in the journal where each module lies in the address space with this number, once.
pub fn announce(space: u64) {
    for module in loaded().filter(|module| module.announced_in.load(Acquire) != space) {
        let Range { start, end } = module.extent.get();
        let words = [space, start as u64, end as u64, place_of(start as u64).0];
        start::journal().inspect(|journal| journal.append(Kind::Mapped, words.into_iter()));
        module.announced_in.store(space, Release);
    }
}

/// Whether `address` is in the dynamic loader.
pub fn is_loader(address: usize) -> bool {
    module_at(start::setup().start.loader_state as usize).is_some_and(|loader| loader.extent.get().contains(&address))
}

fn path_of<'a>(module: &Module, buffer: &'a mut [u8]) -> &'a [u8] {
    // SAFETY: the loader keeps a module's path while it is loaded, and the kernel is told the size
    // of the buffer.
    unsafe {
        match module.path.load(Relaxed) {
            0 => {
                let arguments = [
                    c"/proc/self/exe".as_ptr().expose_provenance(),
                    buffer.as_mut_ptr().expose_provenance(),
                    buffer.len(),
                ];
                &buffer[..crate::sys::call(linux_raw_sys::general::__NR_readlink, arguments).unwrap_or(0)]
            }
            path => CStr::from_ptr(core::ptr::with_exposed_provenance(path)).to_bytes(),
        }
    }
}

/// Stops trusting whatever lies in `range`, which is about to be unmapped or reprotected.
pub fn distrust(range: Range<usize>) {
    let mut changed = false;
    for module in loaded().filter(|module| overlap(&module.extent.get(), &range)) {
        for part in module.code.iter().chain(&module.constants).filter(|part| overlap(&part.get(), &range)) {
            // The longer of the two ends stays trusted. Only one bound moves, so readers never
            // see a mixture.
            let Range { start, end } = part.get();
            if range.start.saturating_sub(start) >= end.saturating_sub(range.end) {
                part.1.store(range.start.max(start), SeqCst);
            } else {
                part.0.store(range.end, SeqCst);
            }
            changed = true;
        }
    }
    if let Some(engine) = engine::made().filter(|_| changed) {
        engine.cache.flush();
    }
}

fn add(bias: usize, headers: &[Elf_Phdr], path: usize) -> Option<&'static Module> {
    let count = COUNT.load(Relaxed);
    let slot = MODULES.iter().take(count + 1).position(|module| !module.loaded.load(Relaxed))?;
    let module = &MODULES[slot];
    let range = |header: &Elf_Phdr| span(bias.wrapping_add(header.p_vaddr), header.p_memsz);
    let of_type = |kind: u32| headers.iter().filter(move |header| header.p_type == kind);
    module
        .extent
        .set(of_type(PT_LOAD).map(range).reduce(|all, next| all.start.min(next.start)..all.end.max(next.end))?);
    let unwritable = || of_type(PT_LOAD).filter(|header| header.p_flags & PF_W == 0);
    let mut code = unwritable().filter(|header| header.p_flags & PF_X != 0).map(range);
    // Only the whole pages of the relocated part become read-only.
    let relocated = of_type(PT_GNU_RELRO).map(range).map(|part| part.start..part.end / PAGE * PAGE);
    let mut constants = unwritable().map(range).chain(relocated);
    module.code.iter().for_each(|part| part.set(code.next().unwrap_or_default()));
    module.constants.iter().for_each(|part| part.set(constants.next().unwrap_or_default()));
    let is_mapped = |notes: &Range<usize>| of_type(PT_LOAD).any(|header| within(notes, &range(header)));
    let identity = of_type(PT_NOTE).map(range).filter(is_mapped).find_map(|notes| {
        // SAFETY: the notes lie in a loaded segment.
        identity_in(unsafe {
            core::slice::from_raw_parts(core::ptr::with_exposed_provenance(notes.start), notes.len())
        })
    });
    module.identity.store(identity.unwrap_or(0), Relaxed);
    module.bias.store(bias, Relaxed);
    module.path.store(path, Relaxed);
    module.number.store(0, Relaxed);
    module.announced_in.store(0, Relaxed);
    module.listed.store(true, Relaxed);
    module.loaded.store(true, Release);
    COUNT.store(count.max(slot + 1), Release);
    Some(module)
}

/// Adds the program and the vDSO, from the auxiliary vector.
pub fn add_first(headers: usize, count: usize, vdso: usize) {
    // SAFETY: the kernel mapped both files.
    unsafe {
        let program: &[Elf_Phdr] = core::slice::from_raw_parts(core::ptr::with_exposed_provenance(headers), count);
        // Without an entry for the headers themselves, they are at the start of the first segment.
        let bias = match program.iter().find(|header| header.p_type == PT_PHDR) {
            Some(header) => headers - header.p_vaddr,
            None => program
                .iter()
                .find(|header| header.p_type == PT_LOAD)
                .map_or(0, |first| (headers / PAGE * PAGE).wrapping_sub(first.p_vaddr)),
        };
        add(bias, program, 0);
        if vdso != 0 {
            add(vdso, headers_at(vdso), c"[vdso]".as_ptr().expose_provenance());
        }
    }
    PERMANENT.store(COUNT.load(Relaxed), Relaxed);
}
