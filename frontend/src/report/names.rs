//! Turning places into functions, source lines and variables.

use crate::board::SharedBoard;
use addr2line::Loader;
use object::{Object, ObjectSymbol, SymbolKind};
use sle_abi::journal::{Kind, Place, unpacked};
use sle_profiler::profile::{Site, base_name};
use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// A module that some process of the run mentioned.
pub struct Module {
    pub identity: u64,
    /// The identity of that process's program.
    pub program: u64,
    path: PathBuf,
    lines: OnceCell<Option<Loader>>,
    symbols: OnceCell<Vec<Symbol>>,
}

struct Symbol {
    addresses: std::ops::Range<u64>,
    name: String,
}

fn demangled(name: &str) -> String {
    addr2line::demangle_auto(Cow::Borrowed(name), None).into_owned()
}

impl Module {
    /// The file's path, unless another build has taken its place.
    fn file(&self) -> Option<&Path> {
        (crate::supervisor::identity_of(&self.path).unwrap_or(0) == self.identity).then_some(&self.path)
    }

    fn symbol_at(&self, address: u64) -> Option<(String, u64)> {
        let read = || -> Option<Vec<Symbol>> {
            let bytes = std::fs::read(self.file()?).ok()?;
            let file = object::File::parse(&*bytes).ok()?;
            let named = file
                .symbols()
                .chain(file.dynamic_symbols())
                .filter(|symbol| matches!(symbol.kind(), SymbolKind::Data | SymbolKind::Text));
            named
                .map(|symbol| {
                    Some(Symbol {
                        addresses: symbol.address()..symbol.address().saturating_add(symbol.size()),
                        name: symbol.name().ok()?.to_owned(),
                    })
                })
                .collect()
        };
        let symbol = self
            .symbols
            .get_or_init(|| read().unwrap_or_default())
            .iter()
            .find(|symbol| symbol.addresses.contains(&address))?;
        Some((demangled(&symbol.name), address - symbol.addresses.start))
    }

    /// The innermost frame at `address` that is not in a system header: (function, file, line).
    fn source_of(&self, address: u64) -> Option<(Option<String>, Option<String>, Option<u32>)> {
        let mut frames =
            self.lines.get_or_init(|| Loader::new(self.file()?).ok()).as_ref()?.find_frames(address).ok()?;
        let mut found = None;
        while let Ok(Some(frame)) = frames.next() {
            let function = frame.function.and_then(|name| Some(name.demangle().ok()?.into_owned()));
            let (file, line) = frame.location.map_or((None, None), |location| (location.file, location.line));
            found = Some((function, file.map(str::to_owned), line));
            if !file.is_some_and(|file| file.contains("/include/c++/") || file.contains("/bits/")) {
                break;
            }
        }
        found
    }
}

/// The modules of a run, by their numbers.
pub struct Names(HashMap<u16, Module>);

impl Names {
    pub fn new(board: &SharedBoard) -> Self {
        let module = |words: Vec<u64>| {
            let ([number, identity, program], path) = words.split_first_chunk().map(|(head, path)| (*head, path))?;
            let path = OsString::from_vec(unpacked(path).collect()).into();
            Some((number as u16, Module { identity, program, path, lines: OnceCell::new(), symbols: OnceCell::new() }))
        };
        Self(board.records(Kind::Module).filter_map(module).collect())
    }

    pub fn module(&self, place: Place) -> Option<&Module> {
        self.0.get(&place.module())
    }

    /// The instruction at `place`.
    pub fn site(&self, place: Place) -> Site {
        self.site_near(place, place.offset())
    }

    /// The call that returns to `place`.
    pub fn call_site(&self, place: Place) -> Site {
        self.site_near(place, place.offset().saturating_sub(1))
    }

    fn site_near(&self, place: Place, address: u64) -> Site {
        let Some(module) = self.module(place) else { return Site::default() };
        let (function, file, line) = module.source_of(address).unwrap_or_default();
        let function = function.or_else(|| module.symbol_at(address).map(|(name, _)| name));
        Site { function, file, line, module: Some(module.path.display().to_string()), offset: Some(place.offset()) }
    }

    /// The variable at `place`, or else its address.
    pub fn variable(&self, place: Place) -> String {
        let Some(module) = self.module(place) else { return format!("{:#x}", place.offset()) };
        let address = format!("{}+{:#x}", base_name(&module.path.to_string_lossy()), place.offset());
        match module.symbol_at(place.offset()) {
            Some((name, 0)) => format!("{name} ({address})"),
            Some((name, offset)) => format!("{name}+{offset} ({address})"),
            None => address,
        }
    }
}
