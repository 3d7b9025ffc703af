//! Locks that a description file names: reading the file, and hooking them.

mod code;
mod file;
mod gates;
mod plan;

pub use code::Code;
pub use file::{Description, Protocol, write_head, write_lock};
pub use plan::Planned;

use crate::supervisor::gates::Runtime;
use crate::supervisor::install::Moved;
use crate::supervisor::symbols;
use crate::supervisor::tracee::Address;
use crate::{launch, say, text};
use anyhow::{Result, anyhow};
use file::{Entry, Fault, Word, Words};
use object::Object;
use plan::{Planner, Purpose};
use sle_abi::setup::Hook;
use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use toml::Spanned;

/// Leaves room for the hooks of the C library and its like.
const MOST_SITES: usize = sle_abi::setup::MOST_HOOKS - 192;

/// What tells one build of an ELF file from another: its build id, or else a checksum of its code.
pub fn build_id(bytes: &[u8]) -> Option<String> {
    let file = object::File::parse(bytes).ok()?;
    let checksum = || {
        let mut hasher = crc32fast::Hasher::new();
        code::executable_parts(&file).into_iter().for_each(|(_, bytes)| hasher.update(bytes));
        format!("crc32:{:08x}", hasher.finalize())
    };
    Some(file.build_id().ok()?.map_or_else(checksum, |id| id.iter().map(|byte| format!("{byte:02x}")).collect()))
}

/// What in the code keeps a lock from being elided, if anything.
pub fn why_not_elided(code: &Code, lock: &Description) -> Option<String> {
    Planner { code, sites: Vec::new() }.add_lock(lock, false).err().map(|why| why.to_string())
}

/// What a description is to be used on.
pub enum Subject<'a> {
    Command(&'a [OsString]),
    Process(i32),
}

/// The sites to hook, for each file by its build id. The program's come first.
#[derive(Default)]
pub struct Locks(Vec<(String, Vec<Planned>)>);

/// The contents of the first of `paths` that has this build id.
fn open_build(paths: &[PathBuf], id: &Spanned<String>) -> Result<memmap2::Mmap, Fault> {
    let mut other = None;
    for path in paths {
        let Some(bytes) = File::open(path).ok().filter(|_| path.is_file()).and_then(|file| symbols::map(&file).ok())
        else {
            continue;
        };
        match build_id(&bytes) {
            Some(found) if found.eq_ignore_ascii_case(id.get_ref().trim()) => return Ok(bytes),
            found => other = other.or(found.map(|found| (path, found))),
        }
    }
    Err(match other {
        Some((path, found)) => {
            let cause = format!(
                "it is for another build: {} has build id {found}; run sle-run discover on this one",
                path.display()
            );
            Fault::at(id, cause)
        }
        None => {
            let path = paths.first().map(|path| path.display().to_string()).unwrap_or_default();
            Fault::at(
                id,
                format_args!(
                    "{path} is not the ELF file with this build id; put sle-run just before the program itself"
                ),
            )
        }
    })
}

fn describe(entry: &Entry, code: &Code) -> Result<Description, Fault> {
    let (protocol, missing) =
        (*entry.protocol.get_ref(), |what: &str| Fault::at(&entry.protocol, format_args!("this lock needs {what}")));
    let addresses = |words: &Spanned<Words>| {
        let address = |word: &Word| match word {
            Word::Number(address) => Ok(*address as u64),
            Word::Name(name) => code.function(name).ok_or_else(|| {
                Fault::at(words, format_args!("there is no function {name}; give its symbol or its address"))
            }),
        };
        let addresses = words.get_ref().all().iter().map(address).collect::<Result<Vec<u64>, Fault>>()?;
        Some(addresses).filter(|addresses| !addresses.is_empty()).ok_or_else(|| Fault::at(words, "the list is empty"))
    };
    let size = |size: &Option<Spanned<u8>>, needed: bool, name: &str| match size {
        Some(size) if ![1, 2, 4, 8].contains(size.get_ref()) => Err(Fault::at(size, "a size is 1, 2, 4 or 8")),
        Some(size) => Ok(*size.get_ref()),
        None if needed => Err(missing(name)),
        None => Ok(8),
    };
    let returns = match entry.returns.as_ref().map(|returns| (returns, returns.get_ref())) {
        Some((_, Word::Number(result))) => Some(*result as u64),
        Some((returns, Word::Name(name))) if name != "nothing" => {
            return Err(Fault::at(returns, "give a number, or \"nothing\""));
        }
        None if protocol == Protocol::Functions => {
            return Err(missing("returns = \"nothing\", or the number that both functions return"));
        }
        _ => None,
    };
    let word_size = size(&entry.size, protocol != Protocol::Functions, "a size")?;
    let value = |value: i64| value as u64 & u64::MAX >> (64 - 8 * word_size);
    let lock = Description {
        protocol,
        verified: entry.verified,
        size: word_size,
        free: value(entry.free),
        held: value(entry.held.unwrap_or(1)),
        acquire: addresses(&entry.acquire)?,
        slow_acquire: entry.slow_acquire.as_ref().map_or(Ok(Vec::new()), addresses)?,
        release: addresses(&entry.release)?,
        turn: entry.turn,
        turn_size: size(&entry.turn_size, protocol == Protocol::Ticket, "a turn-size")?,
        returns,
    };
    let only_releases = Description { acquire: Vec::new(), slow_acquire: Vec::new(), ..lock.clone() };
    plan::check(code, &only_releases).map_err(|why| Fault::at(&entry.release, why))?;
    plan::check(code, &lock).map_err(|why| Fault::at(&entry.acquire, why))?;
    if protocol == Protocol::Functions && lock.release.len() > 1 {
        return Err(Fault::at(&entry.release, "a pair of functions has one release"));
    }
    Ok(lock)
}

/// Plans the sites of one file. `warn` hears of a lock that is passed over.
fn plan_file(
    bytes: &[u8],
    entries: &[&Entry],
    is_program: bool,
    profile: bool,
    warn: &dyn Fn(Fault),
) -> Result<Vec<Planned>, Fault> {
    let Some(first) = entries.first() else { return Ok(Vec::new()) };
    let code = Code::of(bytes).map_err(|why| Fault::at(&first.protocol, why))?;
    let mut planner = Planner { code: &code, sites: Vec::new() };
    for entry in entries {
        let lock = describe(entry, &code)?;
        match (lock.verified || profile).then(|| planner.add_lock(&lock, profile)) {
            Some(Err(why)) if profile => {
                warn(Fault::at(&entry.protocol, format_args!("this lock is not profiled, since {why}")))
            }
            Some(Err(why)) => {
                return Err(Fault::at(
                    &entry.protocol,
                    format_args!("this lock cannot be elided, since {why}; set verified = false"),
                ));
            }
            _ => {}
        }
    }
    if is_program && !planner.sites.is_empty() && symbols::lacks_c_library(bytes) {
        let cause = |why| {
            Fault::at(&first.protocol, format_args!("the program's system calls cannot be followed, since {why}"))
        };
        planner.add_system_calls().map_err(cause)?;
    }
    Ok(planner.sites)
}

impl Locks {
    /// No lock at all.
    pub const NONE: &'static Self = &Self(Vec::new());

    /// Reads the description at `path`, if there is one, for eliding or for a `profile`. The result lasts as
    /// long as this process.
    pub fn load(path: Option<&Path>, subject: &Subject, profile: bool) -> Result<&'static Self> {
        let Some(path) = path else { return Ok(Self::NONE) };
        let text = text::read(path)?;
        let located = |Fault(offset, cause)| {
            let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
            format!("{}:{line}: {cause}", path.display())
        };
        let locks = Self::plan(&text, subject, profile, &|fault| say(located(fault)))
            .map_err(|fault| anyhow!(located(fault)))?;
        if !profile && locks.addresses().is_empty() {
            say(format_args!("{}: no lock in it is verified, so none of them is elided", path.display()));
        }
        Ok(Box::leak(Box::new(locks)))
    }

    fn plan(text: &str, subject: &Subject, profile: bool, warn: &dyn Fn(Fault)) -> Result<Self, Fault> {
        let file = file::parse(text)?;
        let programs: Vec<PathBuf> = match subject {
            Subject::Command(words) => words.iter().filter_map(|word| launch::locate(Path::new(word))).collect(),
            Subject::Process(process) => vec![format!("/proc/{process}/exe").into()],
        };
        let mut files = vec![(programs, &file.build_id, Vec::new())];
        for entry in &file.lock {
            let is_movable = entry.library.is_none() && *entry.protocol.get_ref() != Protocol::Functions;
            if matches!(subject, Subject::Process(_)) && !is_movable {
                return Err(Fault::at(
                    &entry.protocol,
                    "a running process can have only its program's own instructions hooked; launch it instead",
                ));
            }
            let (id, library) = match (&entry.build_id, &entry.library) {
                (None, None) => (&file.build_id, Vec::new()),
                (Some(id), Some(library)) => (id, vec![PathBuf::from(library.get_ref())]),
                _ => return Err(Fault::at(&entry.protocol, "a lock in a library needs both library and build-id")),
            };
            match files.iter_mut().find(|(_, other, _)| other.get_ref() == id.get_ref()) {
                Some((_, _, entries)) => entries.push(entry),
                None => files.push((library, id, vec![entry])),
            }
        }
        let mut locks = Self::default();
        for (paths, id, entries) in files {
            let sites = plan_file(&open_build(&paths, id)?, &entries, locks.0.is_empty(), profile, warn)?;
            locks.0.push((id.get_ref().trim().to_ascii_lowercase(), sites));
        }
        match locks.addresses().len() {
            count if count > MOST_SITES => Err(Fault::at(
                &file.build_id,
                format_args!("it needs {count} hooks, and the most is {MOST_SITES}; remove some locks"),
            )),
            _ => Ok(locks),
        }
    }

    pub fn has_libraries(&self) -> bool {
        self.0.len() > 1
    }

    /// Where the sites are in their files.
    pub fn addresses(&self) -> Vec<u64> {
        self.0.iter().flat_map(|(_, sites)| sites).map(|site| site.at).collect()
    }

    /// The sites in this file.
    pub fn sites_in(&'static self, file: &File) -> &'static [Planned] {
        let id = (!self.0.is_empty()).then(|| build_id(&symbols::map(file).ok()?)).flatten();
        self.0.iter().find(|(other, _)| Some(other) == id.as_ref()).map_or(&[], |(_, sites)| sites)
    }
}

/// Appends the gates of `sites` to `code`, which will be at `gates`. Returns their hooks, from number `first` on.
pub fn add_gates(
    runtime: &Runtime,
    sites: &[Planned],
    bias: u64,
    (gates, first): (Address, usize),
    code: &mut Vec<u8>,
    moved: &mut Moved,
) -> Result<Vec<Hook>> {
    let mut hooks = Vec::new();
    for (index, planned) in (first..).zip(sites) {
        let (gate, mut hook) = gates::build(runtime, planned, bias, (gates + code.len(), index), moved)?;
        // A commit releases a pair's lock with the pair's own function.
        if let Purpose::Acquire(lock) = &planned.purpose
            && lock.protocol == Protocol::Functions
        {
            hook.relatives[0] = bias.wrapping_add(lock.release[0]);
        }
        code.extend(gate);
        hooks.push(hook);
    }
    Ok(hooks)
}
