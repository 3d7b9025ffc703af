//! One ELF file of a run: its symbols and source lines, from itself or from a separate debug file.

use crate::supervisor::{identity_of, symbols::map};
use addr2line::Loader;
use memmap2::Mmap;
use object::{Object, ObjectSymbol, SymbolKind};
use sle_abi::journal::{Place, identity};
use sle_profiler::profile::Site;
use std::borrow::Cow;
use std::cell::OnceCell;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const DEBUG_FOLDER: &str = "usr/lib/debug";

struct Symbol {
    addresses: Range<u64>,
    name: String,
}

/// One of the calls that are inlined at an address.
#[derive(Default)]
pub struct Frame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
}

/// A module that some process of the run mentioned. Nothing is read until it is needed.
pub struct Module {
    pub identity: u64,
    /// The identity of that process's program.
    pub program: u64,
    /// As the process knows it.
    pub path: PathBuf,
    /// Where that process's root is for us.
    root: PathBuf,
    bytes: OnceCell<Option<Mmap>>,
    debug_file: OnceCell<Option<PathBuf>>,
    lines: OnceCell<Option<Loader>>,
    /// By address.
    symbols: OnceCell<Vec<Symbol>>,
}

fn read_symbols(bytes: &[u8]) -> Vec<Symbol> {
    let Ok(file) = object::File::parse(bytes) else { return Vec::new() };
    let named = file.symbols().chain(file.dynamic_symbols());
    let defined =
        named.filter(|symbol| matches!(symbol.kind(), SymbolKind::Data | SymbolKind::Text) && symbol.size() > 0);
    let symbol = |symbol: object::Symbol| {
        let addresses = symbol.address()..symbol.address().saturating_add(symbol.size());
        Some(Symbol { addresses, name: symbol.name().ok()?.split('@').next()?.to_owned() })
    };
    defined.filter_map(symbol).collect()
}

impl Module {
    pub fn new(identity: u64, program: u64, path: PathBuf, root: &Path) -> Self {
        // The kernel marks the path of a file that has been replaced, perhaps by a copy of the same build.
        let unmarked = path.as_os_str().as_bytes().strip_suffix(b" (deleted)").filter(|_| identity != 0);
        let path = unmarked.map_or_else(|| path.clone(), |bytes| OsStr::from_bytes(bytes).into());
        let (bytes, debug_file, lines, symbols) = Default::default();
        Self { identity, program, path, root: root.to_owned(), bytes, debug_file, lines, symbols }
    }

    /// Where we may find what the process calls `path`. Its root is gone once it has ended.
    fn candidates(&self, path: &Path) -> [PathBuf; 2] {
        [path.strip_prefix("/").map_or_else(|_| path.to_owned(), |within| self.root.join(within)), path.to_owned()]
    }

    /// The file, unless another build has taken its place.
    fn file(&self) -> Option<PathBuf> {
        self.candidates(&self.path)
            .into_iter()
            .find(|path| path.is_file() && identity_of(path).unwrap_or(0) == self.identity)
    }

    /// The file's contents.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.bytes.get_or_init(|| map(&File::open(self.file()?).ok()?).ok()).as_deref()
    }

    /// The separate debug file, in the places where gdb looks.
    fn debug_file(&self) -> Option<&Path> {
        let find = || {
            let file = object::File::parse(self.bytes()?).ok()?;
            let (id, link) = (file.build_id().ok().flatten(), file.gnu_debuglink().ok().flatten());
            let (global, folder) = (Path::new("/").join(DEBUG_FOLDER), self.path.parent()?);
            let hex: String = id.unwrap_or_default().iter().map(|byte| format!("{byte:02x}")).collect();
            let by_id =
                hex.split_at_checked(2).map(|(first, rest)| global.join(format!(".build-id/{first}/{rest}.debug")));
            let mirror = global.join(folder.strip_prefix("/").unwrap_or(folder));
            let by_name = link.into_iter().flat_map(|(name, _)| {
                [folder.to_owned(), folder.join(".debug"), mirror.clone()]
                    .map(|folder| folder.join(OsStr::from_bytes(name)))
            });
            let matches = |path: &PathBuf| match (id, link) {
                (Some(id), _) => identity_of(path) == Some(identity(id)),
                (None, Some((_, checksum))) => {
                    std::fs::read(path).is_ok_and(|bytes| crc32fast::hash(&bytes) == checksum)
                }
                (None, None) => false,
            };
            let others = by_id.into_iter().chain(by_name).filter(|path| *path != self.path);
            others.flat_map(|path| self.candidates(&path)).find(|path| path.is_file() && matches(path))
        };
        self.debug_file.get_or_init(find).as_deref()
    }

    /// Whether it has a table of source lines, in itself or in a separate file.
    pub fn has_lines(&self) -> bool {
        let file = self.bytes().and_then(|bytes| object::File::parse(bytes).ok());
        file.is_some_and(|file| file.has_debug_symbols()) || self.debug_file().is_some()
    }

    /// The function or variable that covers `address`, and how far into it that is.
    pub fn symbol_at(&self, address: u64) -> Option<(String, u64)> {
        /// Symbols may lie within others.
        const NESTING: usize = 8;
        let symbols = self.symbols.get_or_init(|| {
            let separate = self.debug_file().and_then(|path| map(&File::open(path).ok()?).ok());
            let mut symbols: Vec<Symbol> =
                [self.bytes(), separate.as_deref()].into_iter().flatten().flat_map(read_symbols).collect();
            // Of a symbol's aliases, the shortest is usually the public one.
            symbols.sort_by_key(|symbol| (symbol.addresses.start, symbol.name.len()));
            symbols.dedup_by_key(|symbol| symbol.addresses.clone());
            symbols
        });
        let before = &symbols[..symbols.partition_point(|symbol| symbol.addresses.start <= address)];
        let symbol = before.iter().rev().take(NESTING).find(|symbol| symbol.addresses.contains(&address))?;
        // The demangler would take a C name such as `a` for the code of a type.
        let name = Cow::Borrowed(symbol.name.as_str());
        let name = if name.starts_with('_') { addr2line::demangle_auto(name, None) } else { name }.into_owned();
        Some((name, address - symbol.addresses.start))
    }

    /// `frame`, which is at `place` in this module.
    pub fn site(&self, place: Place, Frame { function, file, line }: Frame) -> Site {
        Site { function, file, line, module: Some(self.path.display().to_string()), offset: Some(place.offset()) }
    }

    /// What symbols alone say of `address`.
    pub fn bare_frame_at(&self, address: u64) -> Frame {
        Frame { function: self.symbol_at(address).map(|(name, _)| name), ..Frame::default() }
    }

    /// The calls that are inlined at `address`, innermost first. There is at least one.
    pub fn frames_at(&self, address: u64) -> Vec<Frame> {
        let load = || Loader::new(self.debug_file().map(Path::to_owned).or_else(|| self.file())?).ok();
        let mut found = self.lines.get_or_init(load).as_ref().and_then(|lines| lines.find_frames(address).ok());
        let mut frames = Vec::new();
        while let Some(Ok(Some(frame))) = found.as_mut().map(|found| found.next()) {
            let function = frame.function.and_then(|name| Some(name.demangle().ok()?.into_owned()));
            let (file, line) = frame.location.map_or((None, None), |location| (location.file, location.line));
            frames.push(Frame { function, file: file.map(str::to_owned), line });
        }
        let mut outermost = frames.pop().unwrap_or_default();
        outermost.function = outermost.function.or_else(|| self.bare_frame_at(address).function);
        frames.push(outermost);
        frames
    }
}
