//! Turning places into functions, source lines and variables.

mod module;

pub use module::Module;

use crate::board::SharedBoard;
use module::Frame;
use sle_abi::journal::{Kind, Place, unpacked};
use sle_profiler::profile::{Site, base_name};
use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::rc::Rc;

/// Code inlined from files whose paths contain one of these is put down to the line that uses it.
pub const SYSTEM_HEADERS: [&str; 5] = ["/include/c++/", "/bits/", "/usr/include/", "/usr/lib/gcc/", "/rustc/"];

/// The modules of a run, by their numbers. Processes that share a file share its module.
#[derive(Default)]
pub struct Names(HashMap<u16, Rc<Module>>);

impl Names {
    pub fn new(board: &SharedBoard) -> Self {
        let mut names = Self::default();
        names.catch_up(board, Path::new("/"));
        names
    }

    /// Adds the modules that have been mentioned since, whose paths are under `root`.
    pub fn catch_up(&mut self, board: &SharedBoard, root: &Path) {
        for words in board.records(Kind::Module) {
            let Some((&[number, identity, program], path)) = words.split_first_chunk() else { continue };
            if !self.0.contains_key(&(number as u16)) {
                let module = Module::new(identity, program, OsString::from_vec(unpacked(path).collect()).into(), root);
                let same = |known: &&Rc<Module>| {
                    (known.identity, known.program, &known.path) == (identity, program, &module.path)
                };
                let module = self.0.values().find(same).cloned().unwrap_or_else(|| Rc::new(module));
                self.0.insert(number as u16, module);
            }
        }
    }

    /// Adds a module that no journal mentions.
    pub fn add(&mut self, number: u16, module: Module) {
        self.0.insert(number, Rc::new(module));
    }

    pub fn module(&self, place: Place) -> Option<&Module> {
        self.0.get(&place.module()).map(Rc::as_ref)
    }

    /// The module of the program with this identity.
    pub fn program(&self, identity: u64) -> Option<&Module> {
        self.0.values().find(|module| module.identity == identity).map(Rc::as_ref)
    }

    /// The one form of a place that several processes have each given a number.
    pub fn canonical(&self, place: Place) -> Place {
        let same = |module: &Rc<Module>| {
            self.0.iter().filter(|(_, other)| Rc::ptr_eq(module, other)).map(|(&number, _)| number).min()
        };
        self.0.get(&place.module()).and_then(same).map_or(place, |number| Place::new(number, place.offset()))
    }

    /// The instruction at `place`.
    pub fn site(&self, place: Place) -> Site {
        self.own_line(place, place.offset())
    }

    /// The call that returns to `place`.
    pub fn call_site(&self, place: Place) -> Site {
        self.own_line(place, place.offset().saturating_sub(1))
    }

    /// That call and the calls that it is inlined into, outermost first.
    pub fn calls(&self, place: Place) -> Vec<Site> {
        let address = place.offset().saturating_sub(1);
        // Every stack starts in the C library, whose lines would take longer to load than all the rest.
        match self.module(place).filter(|module| base_name(&module.path.to_string_lossy()).starts_with("libc.so")) {
            Some(module) => vec![module.site(place, module.bare_frame_at(address))],
            None => self.sites(place, address).into_iter().rev().collect(),
        }
    }

    fn own_line(&self, place: Place, address: u64) -> Site {
        self.sites(place, address).swap_remove(0)
    }

    /// The calls that are inlined at `address`, from the innermost that is not in a system header.
    fn sites(&self, place: Place, address: u64) -> Vec<Site> {
        let Some(module) = self.module(place) else { return vec![Site::default()] };
        let frames = module.frames_at(address);
        let in_header = |frame: &&Frame| {
            frame.file.as_ref().is_some_and(|file| SYSTEM_HEADERS.iter().any(|part| file.contains(part)))
        };
        let skipped = frames.iter().take_while(in_header).count().min(frames.len() - 1);
        frames.into_iter().skip(skipped).map(|frame| module.site(place, frame)).collect()
    }

    /// The function that `place` is in, by symbols alone, or else its address.
    pub fn function(&self, place: Place) -> String {
        let symbol = self.module(place).and_then(|module| module.symbol_at(place.offset()));
        symbol.map_or_else(|| self.variable(place), |(name, _)| name)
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
