//! One race with its names, read from a record that `sle_abi::races::Record` describes.
//!
//! The target may have scribbled on the record, so one that makes no sense is dropped.

use crate::names::Names;
use serde::Serialize;
use sle_abi::journal::Place;
use sle_abi::races::{Action, Record, UNKNOWN};
use sle_profiler::profile::Site;

#[derive(Serialize)]
pub struct Race {
    pub first: Access,
    pub second: Access,
    pub memory: Memory,
}

/// In JSON it is a site with further fields.
#[derive(Serialize)]
pub struct Access {
    #[serde(flatten)]
    pub site: Site,
    pub access: &'static str,
    pub size: Option<u64>,
    /// Innermost first, starting with the site.
    pub stack: Vec<Site>,
    pub thread: Thread,
    pub locks: Vec<Lock>,
}

#[derive(Serialize)]
pub struct Thread {
    /// In order of creation. The main thread is zero.
    pub number: Option<u64>,
    pub created_at: Vec<Site>,
}

#[derive(Serialize)]
pub struct Lock {
    pub name: Option<String>,
    pub taken_at: Site,
    pub shared: bool,
}

#[derive(Serialize)]
pub struct Memory {
    pub address: u64,
    #[serde(flatten)]
    pub home: Home,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Home {
    Global { variable: Option<String>, description: String },
    Heap { offset: u64, size: u64, allocated_at: Vec<Site> },
    Stack { thread: u64 },
    Other,
}

struct Reader<'a> {
    words: &'a [u64],
    names: &'a Names,
}

fn known(word: u64) -> Option<u64> {
    (word != UNKNOWN).then_some(word)
}

impl<'a> Reader<'a> {
    fn take<const N: usize>(&mut self) -> Option<[u64; N]> {
        self.words.split_off(..N)?.try_into().ok()
    }

    fn list(&mut self) -> Option<&'a [u64]> {
        let [length] = self.take()?;
        self.words.split_off(..length as usize)
    }

    fn stack(&mut self) -> Option<Vec<Site>> {
        Some(self.list()?.iter().flat_map(|&call| self.names.calls(Place(call)).into_iter().rev()).collect())
    }

    fn memory(&mut self) -> Option<Memory> {
        let ([address, place, owner, offset, size], allocated_at) = (self.take()?, self.stack()?);
        let place = Place(place);
        let home = match (self.names.module(place), known(owner), known(size)) {
            (Some(module), ..) => Home::Global {
                variable: module.symbol_at(place.offset()).map(|(name, _)| name),
                description: self.names.variable(place),
            },
            (_, Some(thread), _) => Home::Stack { thread },
            (_, _, Some(size)) => Home::Heap { offset, size, allocated_at },
            _ => Home::Other,
        };
        Some(Memory { address, home })
    }

    fn access(&mut self) -> Option<Access> {
        let [action, size, number, instruction] = self.take()?;
        let access = match Action::ALL.get(action as usize)? {
            Action::Read => "read",
            Action::Write => "write",
            Action::Free => "free",
        };
        // `calls` takes the address after an instruction, and gives the functions that it is inlined into.
        let inlined = known(instruction).map(|place| self.names.calls(Place(place + 1))).unwrap_or_default();
        let at_instruction = |site: Site| Site { offset: site.offset.map(|after| after.wrapping_sub(1)), ..site };
        let stack: Vec<Site> = inlined.into_iter().rev().map(at_instruction).chain(self.stack()?).collect();
        let thread = Thread { number: known(number), created_at: self.stack()? };
        let (locks, names) = (self.list()?, self.names);
        let lock = |&[lock, taken_at, shared]: &[u64; 3]| Lock {
            name: known(lock).map(|lock| names.variable(Place(lock))),
            taken_at: names.call_site(Place(taken_at)),
            shared: shared != 0,
        };
        let locks = locks.as_chunks().0.iter().map(lock).collect();
        Some(Access { site: stack.first()?.clone(), access, size: known(size), stack, thread, locks })
    }
}

impl Race {
    pub fn read(words: &[u64], names: &Names) -> Option<Self> {
        let mut reader = Reader { words: words.strip_prefix(&[Record::Race as u64])?, names };
        Some(Self { memory: reader.memory()?, first: reader.access()?, second: reader.access()? })
    }

    pub fn accesses(&self) -> [&Access; 2] {
        [&self.first, &self.second]
    }

    /// Its two instructions, whichever came first.
    pub fn pair(&self) -> [(Option<String>, Option<u64>); 2] {
        let mut pair = self.accesses().map(|access| (access.site.module.clone(), access.site.offset));
        pair.sort();
        pair
    }
}
