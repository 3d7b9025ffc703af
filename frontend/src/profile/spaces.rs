//! The address spaces of a profiled run, as the analysis asks about them.

use super::unwind::{self, Rule};
use crate::board::SharedBoard;
use crate::names::Names;
use sle_abi::journal::{Kind, Place};
use sle_profiler::analysis::{Sample, Symbols};
use sle_profiler::profile::Site;
use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Acquire;

/// See the module's documentation.
pub struct Spaces<'a> {
    board: &'a SharedBoard,
    /// Where the processes' root is for us.
    root: PathBuf,
    /// How much of the journal has been read.
    read: u64,
    names: Names,
    /// By address space and start: a module's end, and its start as a place.
    mapped: BTreeMap<(u64, u64), (u64, Place)>,
    rules: HashMap<Place, Rule>,
    sites: HashMap<Place, Site>,
}

impl<'a> Spaces<'a> {
    pub fn new(board: &'a SharedBoard, root: PathBuf) -> Self {
        let (read, names, mapped, rules, sites) = Default::default();
        Self { board, root, read, names, mapped, rules, sites }
    }

    /// Reads the journal if it has grown. A record that is still being written is met the next time.
    fn catch_up(&mut self) {
        let used = self.board.journal_used.load(Acquire);
        if used != self.read {
            let complete = self.board.journal().is_settled();
            self.names.catch_up(self.board, &self.root);
            for words in self.board.records(Kind::Mapped) {
                if let [space, start, end, place] = words[..] {
                    self.mapped.insert((space, start), (end, Place(place)));
                    // The file may be gone by the end of the run.
                    self.names.module(Place(place)).map(|module| module.bytes());
                }
            }
            self.read = if complete { used } else { 0 };
        }
    }
}

impl Symbols for Spaces<'_> {
    fn place(&mut self, space: u64, address: u64) -> Place {
        self.catch_up();
        match self.mapped.range((space, 0)..=(space, address)).next_back() {
            Some((&(_, start), &(end, place))) if address < end => {
                Place::new(place.module(), place.offset() + (address - start))
            }
            _ => Place::new(0, address),
        }
    }

    fn unwind(&mut self, space: u64, sample: &Sample) -> Vec<Place> {
        let addresses = unwind::walk(sample, |address| {
            let place = self.place(space, address);
            let Some(module) = self.names.module(place) else { return Rule::FRAME_POINTER };
            let find =
                || module.bytes().and_then(|bytes| Rule::at(bytes, place.offset())).unwrap_or(Rule::FRAME_POINTER);
            *self.rules.entry(place).or_insert_with(find)
        });
        // Generated code is all one frame, which keeps the number of stacks down.
        let frame =
            |address: u64| Some(self.place(space, address)).filter(|place| place.module() != 0).unwrap_or(Place(0));
        addresses.into_iter().map(frame).collect()
    }

    fn variable(&mut self, place: Place) -> Option<(String, u64)> {
        self.names.module(place)?.symbol_at(place.offset())
    }

    fn site(&mut self, place: Place) -> Site {
        self.sites.entry(place).or_insert_with(|| self.names.site(place)).clone()
    }

    fn call_site(&mut self, place: Place) -> Site {
        self.catch_up();
        self.names.call_site(place)
    }

    fn calls(&mut self, place: Place) -> Vec<Site> {
        self.names.calls(place)
    }
}
