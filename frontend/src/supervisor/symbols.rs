//! Recognising the libraries in an ELF file, and finding the catalogue's functions in them.
//!
//! A function counts only in a file that also has its library's telltale symbols. Somebody else's
//! `pthread_mutex_lock` or `malloc` is ordinary code, and is translated like any other.

use anyhow::{Context, Result};
use memmap2::Mmap;
use object::read::elf::{ElfFile64, ProgramHeader, Sym, SymbolTable};
use object::{LittleEndian as LE, Object, elf};
use sle_abi::catalogue::{FUNCTIONS, Library, Role, Service};
use sle_abi::journal::identity;
use std::collections::HashMap;
use std::fs::File;
use std::path::Path;

const LOADER_STATE: &str = "_r_debug";
const MARKED_RANGES: &str = "sle_run_private_ranges";

/// A file holds a library if it defines all the symbols of one of these rows.
const TELLTALES: &[(Library, &[&str])] = &[
    (Library::Glibc, &["gnu_get_libc_version"]),
    (Library::Glibc, &["__libc_setup_tls", "_dl_relocate_static_pie"]),
    (Library::Glibc, &["__pthread_initialize_minimal"]),
    (Library::Loader, &["_rtld_global", LOADER_STATE]),
    (Library::Allocator, &["__libc_malloc", "__libc_mallopt"]),
    (Library::Allocator, &["__libc_malloc", "_int_malloc"]),
    (Library::Allocator, &["mallctl", "mallocx"]),
    (Library::Allocator, &["tc_malloc"]),
    (Library::Allocator, &["mi_malloc"]),
    (Library::GLib, &["g_mutex_lock", "g_mutex_init"]),
    (Library::Kmp, &["__kmpc_fork_call"]),
    (Library::Gomp, &["GOMP_parallel"]),
];

/// A function of the catalogue. Addresses here are those in the file.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub function: usize,
    pub address: u64,
    pub size: u64,
}

impl Found {
    pub fn role(&self) -> Role {
        FUNCTIONS[self.function].role
    }
}

/// What matters about one ELF file.
#[derive(Default)]
pub struct Contents {
    pub functions: Vec<Found>,
    /// The address of its first page.
    pub first_page: u64,
    pub has_interpreter: bool,
    pub identity: u64,
    pub loader_state: Option<u64>,
    pub marked_ranges: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Definition {
    pub address: u64,
    pub size: u64,
    /// A version that only old programs bind to.
    pub superseded: bool,
}

/// The definitions of every symbol that we know by name.
pub type Definitions = HashMap<&'static [u8], Vec<Definition>>;

pub fn map(file: &File) -> Result<Mmap> {
    // SAFETY: a file that is being executed is not normally rewritten, and we only read it.
    Ok(unsafe { Mmap::map(file) }?)
}

/// The folded build id of the ELF file at `path`, if it has one.
pub fn identity_of(path: &Path) -> Option<u64> {
    let bytes = map(&File::open(path).ok()?).ok()?;
    ElfFile64::<LE>::parse(&*bytes).ok()?.build_id().ok()?.map(identity)
}

/// Every name that matters, with no definitions yet.
pub fn wanted() -> Definitions {
    let names =
        FUNCTIONS.iter().flat_map(|function| function.names).chain(TELLTALES.iter().flat_map(|(_, names)| *names));
    names.chain(&[MARKED_RANGES]).map(|name| (name.as_bytes(), Vec::new())).collect()
}

fn definitions<'a>(file: &ElfFile64<'a, LE>) -> Result<Definitions> {
    let mut found = wanted();
    let versions = file.elf_section_table().versions(LE, file.data())?;
    let mut scan = |table: &SymbolTable<'a, elf::FileHeader64<LE>>, versioned: bool| {
        for (index, symbol) in
            table.enumerate().filter(|(_, symbol)| !symbol.is_undefined(LE) && symbol.st_type() != elf::STT_GNU_IFUNC)
        {
            let Some(known) = table.symbol_name(LE, symbol).ok().and_then(|name| found.get_mut(name)) else { continue };
            let superseded =
                versioned && versions.as_ref().is_some_and(|versions| versions.version_index(LE, index).is_hidden());
            known.push(Definition { address: symbol.st_value(LE), size: symbol.st_size(LE), superseded });
        }
    };
    scan(file.elf_dynamic_symbol_table(), true);
    scan(file.elf_symbol_table(), false);
    Ok(found)
}

pub fn examine(file: &File) -> Result<Contents> {
    let bytes = map(file)?;
    let file = ElfFile64::<LE>::parse(&*bytes)?;
    let headers = file.elf_program_headers();
    let first_load = headers.iter().find(|header| header.p_type(LE) == elf::PT_LOAD).context("it has no segments")?;
    Ok(Contents {
        first_page: first_load.p_vaddr(LE) & !0xfff,
        has_interpreter: headers.iter().any(|header| header.p_type(LE) == elf::PT_INTERP),
        identity: file.build_id().ok().flatten().map_or(0, identity),
        ..recognise(&definitions(&file)?)
    })
}

/// Whether the file is a static program whose C library cannot be hooked by its symbols.
pub fn lacks_c_library(bytes: &[u8]) -> bool {
    ElfFile64::<LE>::parse(bytes).is_ok_and(|file| {
        let serves = |contents: Contents| {
            contents.functions.iter().any(|found| found.role() == Role::Serve(Service::SignalAction))
        };
        file.elf_program_headers().iter().all(|header| header.p_type(LE) != elf::PT_INTERP)
            && !definitions(&file).is_ok_and(|symbols| serves(recognise(&symbols)))
    })
}

/// What symbols alone say about a file.
pub fn recognise(symbols: &Definitions) -> Contents {
    let defined = |name: &str| symbols.get(name.as_bytes()).map_or(&[][..], Vec::as_slice);
    let has = |library: Library| {
        TELLTALES.iter().any(|&(row, names)| row == library && names.iter().all(|name| !defined(name).is_empty()))
    };
    // LLVM's runtime also offers GCC's entry points, as wrappers around its own.
    let holds = |library: Library| has(library) && !(library == Library::Gomp && has(Library::Kmp));
    let mut functions: Vec<Found> = Vec::new();
    for (function, entry) in FUNCTIONS.iter().enumerate().filter(|(_, entry)| holds(entry.library)) {
        // An old version of a lock function may have another layout, or wrap the new one.
        let usable = |definition: &&Definition| !definition.superseded || matches!(entry.role, Role::Serve(_));
        let first_name = entry
            .names
            .iter()
            .map(|name| defined(name))
            .find(|definitions| definitions.iter().any(|definition| usable(&definition)));
        for &Definition { address, size, .. } in first_name.unwrap_or_default().iter().filter(usable) {
            if functions.iter().all(|found| found.address != address) {
                functions.push(Found { function, address, size });
            }
        }
    }
    let address_of = |name: &str| defined(name).first().map(|definition| definition.address);
    Contents {
        functions,
        loader_state: address_of(LOADER_STATE).filter(|_| has(Library::Loader)),
        marked_ranges: address_of(MARKED_RANGES),
        ..Contents::default()
    }
}
