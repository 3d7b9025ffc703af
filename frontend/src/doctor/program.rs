//! What in one program could be elided, from its file and those of its libraries.

use super::Check;
use super::Grade::{Failed, Fine, Note};
use super::uses::{Elf, Uses, kind_taken};
use crate::attach::target;
use crate::launch;
use crate::names::Module;
use crate::supervisor::symbols;
use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;
use object::Object;
use procfs::process::{MMPermissions, MMapPath};
use sle_abi::catalogue::LIBRARY_NAMES;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};

/// How many of the files that take one kind of lock are named.
const MOST_NAMED: usize = 4;
const DISCOVER: &str = "sle-run discover --save-locks finds them";

/// A title and its lines.
type Part = (String, Vec<Check>);

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned()
}

/// The locks of a program and its libraries.
#[derive(Default)]
struct Locks {
    /// The kinds whose functions would be hooked.
    offered: BTreeSet<&'static str>,
    /// For each kind, the files that take it and in how many places.
    taken: BTreeMap<&'static str, Vec<(usize, String)>>,
}

impl Locks {
    fn note(&mut self, uses: &Uses, name: &str) {
        for (kind, &count) in &uses.calls {
            self.taken.entry(kind).or_default().push((count, name.to_owned()));
        }
    }

    fn offer(&mut self, contents: &symbols::Contents) {
        self.offered.extend(contents.functions.iter().filter_map(|found| kind_taken(found.role())));
    }

    fn add_library(&mut self, path: &Path) -> Result<()> {
        let (file, name) = (File::open(path)?, file_name(path));
        if LIBRARY_NAMES.iter().any(|prefix| name.starts_with(prefix)) {
            self.offer(&symbols::examine(&file)?);
            return Ok(());
        }
        let bytes = symbols::map(&file)?;
        let elf = Elf::parse(&bytes)?;
        if Uses::are_imported_by(&elf) {
            self.note(&Uses::of(&elf, &[]), &name);
        }
        Ok(())
    }

    fn checks(self) -> impl Iterator<Item = Check> {
        self.taken.into_iter().map(move |(kind, mut users)| {
            users.sort_by(|one, other| other.cmp(one));
            let others: usize = users.iter().skip(MOST_NAMED).map(|(count, _)| count).sum();
            let named = users.iter().take(MOST_NAMED).map(|(count, name)| format!("{count} in {name}"));
            let places: Vec<String> = named.chain((others > 0).then(|| format!("{others} elsewhere"))).collect();
            let places = places.join(", ");
            if self.offered.contains(kind) {
                Fine.of("locks", format!("{kind}: can be elided; lock calls: {places}"))
            } else {
                Note.of("locks", format!("{kind}: from an unknown library, so never elided; lock calls: {places}"))
            }
        })
    }
}

fn c_library(is_dynamic: bool, is_known: bool) -> Check {
    match (is_dynamic, is_known) {
        (true, true) => Fine.of("C library", "glibc, linked dynamically"),
        (false, true) => Fine.of("C library", "glibc, linked statically, with symbols"),
        (true, false) => Failed.of("C library", format!("it is not glibc, so its locks are not known; {DISCOVER}")),
        (false, false) => Failed.of(
            "C library",
            format!("it is static, and stripped or not glibc, so its locks have no names; {DISCOVER}"),
        ),
    }
}

fn own_locks(elf: &Elf, uses: &Uses) -> Option<Check> {
    let is_go = elf.section_by_name(".go.buildinfo").is_some();
    let is_rust = memchr::memmem::find(elf.data(), b"/rustc/").is_some();
    let text = match uses.exchanges {
        _ if is_go => "Go's own locks are never elided".to_owned(),
        _ if is_rust => format!("Rust's locks have no symbols; {DISCOVER}"),
        0 => return None,
        count => format!("atomic exchanges in its code: {count}; if they are locks, {DISCOVER}"),
    };
    Some(Note.of("locks", text))
}

fn reports(path: &Path, identity: u64) -> impl Iterator<Item = Check> {
    let lines = if Module::new(identity, identity, path.to_owned(), Path::new("/")).has_lines() {
        Fine.of("debug info", "reports will have source lines")
    } else {
        Note.of("debug info", "none, so reports will lack source lines; build with -g, or install its debug package")
    };
    let id = Note.of("build id", "none, which --cache needs; link with -Wl,--build-id");
    [lines].into_iter().chain((identity == 0).then_some(id))
}

fn check_elf(path: &Path, name: &str, libraries: impl FnOnce() -> Result<Vec<PathBuf>>) -> Result<Vec<Check>> {
    let file = File::open(path)?;
    let (bytes, contents) = (symbols::map(&file)?, symbols::examine(&file)?);
    let elf = Elf::parse(&bytes)?;
    let (mut locks, uses) = (Locks::default(), Uses::of(&elf, &contents.functions));
    locks.offer(&contents);
    locks.note(&uses, name);
    let mut checks = Vec::new();
    for library in libraries()? {
        if locks.add_library(&library).is_err() {
            let text = format!("{} cannot be read; install it, or set LD_LIBRARY_PATH", library.display());
            checks.push(Note.of("library", text));
        }
    }
    let is_known = locks.offered.contains(sle_abi::catalogue::Family::Mutex.name());
    checks.push(c_library(contents.has_interpreter, is_known));
    if is_known && locks.taken.is_empty() {
        checks.push(Note.of("locks", "it calls no lock function; libraries that it opens later may"));
    }
    checks.extend(locks.checks().chain(own_locks(&elf, &uses)).chain(reports(path, contents.identity)));
    Ok(checks)
}

/// The libraries that the loader would look for, found without running it. One that is missing is a bare name.
fn needed_by(program: &Path) -> Result<Vec<PathBuf>> {
    let tree = lddtree::DependencyAnalyzer::default().analyze(program.canonicalize()?)?;
    let paths: BTreeSet<PathBuf> = tree.libraries.into_values().map(|library| library.path).collect();
    Ok(paths.into_iter().collect())
}

/// The program that a launch of `name` would run.
pub fn check_file(name: &Path) -> Result<Part> {
    let path = launch::locate(name);
    let path = path.with_context(|| format!("{}: not found in PATH; give its path, such as ./{0}", name.display()))?;
    let title = path.display().to_string();
    ensure!(path.is_file(), "{title} is not a file; name a program");
    let bytes = File::open(&path).map_err(Into::into).and_then(|file| symbols::map(&file));
    let bytes = bytes.with_context(|| format!("cannot read {title}; make it readable, or use sudo"))?;
    let checks = if bytes.starts_with(b"#!") {
        vec![Note.of("program", "it is a script; sle-run follows it into the programs that it starts, so check those")]
    } else if let Some(why) = launch::file_obstacle(&path) {
        vec![Failed.of("program", why)]
    } else {
        check_elf(&path, &file_name(&path), || needed_by(&path))
            .with_context(|| format!("{title} is not a whole ELF program; name an executable"))?
    };
    Ok((title, checks))
}

/// A running process, with the libraries that it has by now.
pub fn check_process(process: Pid) -> Result<Part> {
    ensure!(!target::threads(process).is_empty(), "there is no process {process}; check the id with ps");
    let (name, open) = (target::name(process), || target::memory(process));
    let title = format!("Process {process} ({name})");
    if let Err(why) = target::check_id(process).and_then(|()| open()).and_then(|_| target::check_state(process)) {
        return Ok((title, vec![Failed.of("attach", format!("{why:#}"))]));
    }
    let thread = target::live_thread(process)?;
    let (program, root) = (PathBuf::from(format!("/proc/{thread}/exe")), PathBuf::from(format!("/proc/{thread}/root")));
    let libraries = || {
        let own = program.read_link()?;
        let code = target::maps(thread)?.into_iter().filter(|map| map.perms.contains(MMPermissions::EXECUTE));
        let paths = code.filter_map(|map| match map.pathname {
            MMapPath::Path(path) if path != own && !path.starts_with("/dev") => {
                Some(root.join(path.strip_prefix("/").ok()?))
            }
            _ => None,
        });
        Ok(paths.collect::<BTreeSet<_>>().into_iter().collect())
    };
    let checks = check_elf(&program, &name, libraries).with_context(|| format!("cannot read process {process}"))?;
    Ok((title, [Fine.of("attach", "allowed")].into_iter().chain(checks).collect()))
}
