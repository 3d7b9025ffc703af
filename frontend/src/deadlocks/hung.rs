//! `--pid`: explaining a process from outside, without changing it.
//!
//! The kernel says which futex each thread sleeps on, and glibc's mutexes and write-locked rwlocks name
//! their owners. A wait counts only if its thread slept through the whole examination.

use super::report::{Finding, Kind, Lock, Thread};
use super::spaces::Space;
use super::tasks::{self, Sleeper};
use crate::attach::target;
use crate::names::SYSTEM_HEADERS;
use crate::say;
use crate::supervisor::tracee::Address;
use anyhow::Result;
use nix::unistd::Pid;
use sle_abi::catalogue::Family;
use sle_profiler::profile::{Site, base_name};
use std::collections::HashMap;

/// The bits of a robust or priority-inheriting mutex's word that hold its owner.
const OWNER_BITS: u32 = 0x3fff_ffff;
const FUTEX_LOCK_PI2: i32 = 13;
/// The lock function is among this many of a sleeper's innermost calls.
const LIBRARY_DEPTH: usize = 4;

/// A thread that waits for a lock as long as it takes.
struct Wait {
    sleeper: Sleeper,
    family: Family,
    shared: bool,
    lock: u64,
    /// The owner's id in the process's own namespace, or zero if readers have it.
    owner: u32,
}

impl Wait {
    fn of(sleeper: Sleeper, space: &Space) -> Option<Self> {
        let stack = space.stack(&sleeper, None);
        let mut functions = stack.iter().take(LIBRARY_DEPTH).filter_map(|site| site.function.as_deref());
        if let Some(function) = functions.find(|name| name.contains("pthread_rwlock_")) {
            // It sleeps on one of the two halves of the lock's second word.
            let lock = (sleeper.word & !7).checked_sub(8)?;
            let [.., owner] = space.memory.read_value::<[u32; 7]>(Address(lock)).ok()?;
            return Some(Self { sleeper, family: Family::RwLock, shared: function.contains("rdlock"), lock, owner });
        }
        let [state, _, owner, users, kind] = space.memory.read_value::<[u32; 5]>(Address(sleeper.word)).ok()?;
        let is_mutex = match sleeper.command {
            libc::FUTEX_LOCK_PI | FUTEX_LOCK_PI2 => state & OWNER_BITS == owner,
            libc::FUTEX_WAIT => state == sleeper.value && (state == 2 || state & OWNER_BITS == owner),
            _ => false,
        };
        let is_held = (1..=OWNER_BITS).contains(&owner) && (1..=OWNER_BITS).contains(&users) && kind < 1 << 10;
        (is_mutex && is_held).then_some(Self {
            family: Family::Mutex,
            shared: false,
            lock: sleeper.word,
            owner,
            sleeper,
        })
    }

    /// Its lock, as asked for at `site`.
    fn lock(&self, space: &Space, shared: bool, site: Site) -> Lock {
        Lock { name: space.variable(self.lock), kind: self.family.name(), shared, in_condition_wait: false, site }
    }

    /// Its thread, with those locks of its own that the other `waits` reveal.
    fn thread(&self, waits: &[Self], space: &Space) -> Thread {
        let (id, stack) = (self.sleeper.thread, space.stack(&self.sleeper, self.sleeper.preserved_registers()));
        let own_id = tasks::own_id(id);
        let mut held: Vec<&Self> = waits.iter().filter(|wait| wait.owner == own_id).collect();
        held.sort_by_key(|wait| wait.lock);
        held.dedup_by_key(|wait| wait.lock);
        Thread {
            id: id.as_raw() as u32,
            name: target::name(id),
            priority: None,
            wants: self.lock(
                space,
                self.shared,
                stack.iter().find(|site| !is_library(site)).cloned().unwrap_or_default(),
            ),
            holds: held.into_iter().map(|wait| wait.lock(space, false, Site::default())).collect(),
            stack,
        }
    }
}

/// Whether a call is made by the C library or by a wrapper from its headers or C++'s.
fn is_library(site: &Site) -> bool {
    let starts = |name: &str, prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
    site.module.as_deref().is_some_and(|path| starts(base_name(path), &["libc.so", "libc-2", "libpthread"]))
        || site.function.as_deref().is_some_and(|name| starts(name, &["__", "pthread_", "std::", "futex_"]))
        || site.file.as_deref().is_some_and(|file| SYSTEM_HEADERS.iter().any(|part| file.contains(part)))
}

/// The cycles among waits, each of which is for at most one other, as their positions.
fn cycles(next: &[Option<usize>]) -> Vec<Vec<usize>> {
    let from = |first: usize| {
        let onwards = std::iter::successors(next[first], |&wait| next[wait]).take(next.len());
        let length = onwards.clone().take_while(|&wait| wait >= first).position(|wait| wait == first)?;
        Some(std::iter::once(first).chain(onwards.take(length)).collect())
    };
    (0..next.len()).filter_map(from).collect()
}

/// Prints and returns the deadlocks of a process, and its other waits for locks.
pub fn explain(process: Pid) -> Result<Vec<Finding>> {
    target::check_id(process)?;
    let (space, mut threads) = (Space::of(process)?, target::threads(process));
    threads.retain(|&thread| !target::is_dead(thread));
    let sleepers: Vec<Sleeper> =
        threads.iter().filter_map(|&thread| Sleeper::of(thread)).filter(|it| !it.is_timed).collect();
    let mut waits: Vec<Wait> = sleepers.into_iter().filter_map(|sleeper| Wait::of(sleeper, &space)).collect();
    waits.retain(|wait| Sleeper::of(wait.sleeper.thread).as_ref() == Some(&wait.sleeper));

    let ours: HashMap<u32, Pid> = threads.iter().map(|&thread| (tasks::own_id(thread), thread)).collect();
    let wait_of = |wait: &Wait| waits.iter().position(|other| Some(&other.sleeper.thread) == ours.get(&wait.owner));
    let cycles = cycles(&waits.iter().map(wait_of).collect::<Vec<_>>());
    let finding =
        |kind: Kind, threads: Vec<Thread>| Finding { kind, process: process.as_raw() as u32, times: 1, threads };
    let members = |cycle: &Vec<usize>| cycle.iter().map(|&wait| waits[wait].thread(&waits, &space)).collect();
    let mut findings: Vec<Finding> = cycles.iter().map(|cycle| finding(Kind::Deadlock, members(cycle))).collect();
    for (_, wait) in
        waits.iter().enumerate().filter(|(position, _)| !cycles.iter().any(|cycle| cycle.contains(position)))
    {
        let owner = (wait.owner != 0).then(|| {
            let (id, name) = match ours.get(&wait.owner) {
                Some(&thread) => (thread.as_raw() as u32, target::name(thread)),
                None => (wait.owner, "exited, or in another process".to_owned()),
            };
            let wants = wait.lock(&space, false, Site::default());
            Thread { id, name, priority: None, wants, holds: Vec::new(), stack: Vec::new() }
        });
        findings.push(finding(Kind::Waiting, [wait.thread(&waits, &space)].into_iter().chain(owner).collect()));
    }
    findings.iter().for_each(say);
    if waits.iter().any(|wait| wait.owner == 0) {
        say(
            "a rwlock does not name its readers; to see who they are, start the program with sle-run deadlocks PROGRAM",
        );
    } else if cycles.is_empty() {
        say(format_args!(
            "process {process} has no cycle of locks; {} of its {} threads wait for one",
            waits.len(),
            threads.len()
        ));
    }
    Ok(findings)
}
