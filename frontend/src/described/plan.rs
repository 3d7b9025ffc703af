//! Checking a description against the code, and deciding what to patch.
//!
//! Elision patches only the instructions that take a lock. A section stops at those that release it by
//! their addresses, so outside sections they cost nothing. A profile patches both.

use super::code::{Code, Reach};
use super::file::{Description, Protocol};
use anyhow::{Context, Result, bail, ensure};
use iced_x86::{
    Code as Opcode, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register,
};
use sle_abi::sites::Act;
use std::ops::Range;
use std::sync::Arc;

/// How far past a release its result is looked for.
const LOOK_AHEAD: usize = 32;

#[derive(Clone)]
pub enum Purpose {
    Acquire(Arc<Description>),
    Release(Arc<Description>),
    SystemCall,
}

/// One site. Addresses are those in the file.
#[derive(Clone)]
pub struct Planned {
    pub purpose: Purpose,
    pub at: u64,
    pub act: Act,
    /// The start of `bytes`, which hold the site's instruction too.
    pub start: u64,
    pub bytes: Vec<u8>,
    /// How many of those move to the gate. None do if the site is not patched.
    pub moved: usize,
}

/// Whether a register operand, if there is one, can be named by its number alone.
fn has_plain_operand(instruction: &Instruction) -> bool {
    !(Register::AH..=Register::BH).contains(&instruction.op1_register())
}

/// The instruction at a site, provided that a gate can tell which word it is about.
fn word_instruction(code: &Code, at: u64, size: Option<u8>) -> Result<Instruction> {
    let instruction = code.from(at)?.next().context("the code ends there")?;
    let parts = [instruction.memory_base(), instruction.memory_index()];
    ensure!(
        instruction.op0_kind() == OpKind::Memory && instruction.flow_control() == FlowControl::Next,
        "the instruction at {at:#x} writes no memory"
    );
    ensure!(
        !matches!(instruction.segment_prefix(), Register::FS | Register::GS)
            && parts.iter().all(|part| part.size() != 4)
            && has_plain_operand(&instruction),
        "the instruction at {at:#x} has an operand that cannot be followed"
    );
    let found = instruction.memory_size().size();
    ensure!(
        size.is_none_or(|size| usize::from(size) == found),
        "the instruction at {at:#x} works on {found} bytes, which is not the lock's size"
    );
    Ok(instruction)
}

fn acquisition(code: &Code, at: u64, lock: &Description) -> Result<Instruction> {
    let instruction = word_instruction(code, at, Some(lock.size))?;
    ensure!(
        instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg,
        "the instruction at {at:#x} is not atomic"
    );
    Ok(instruction)
}

/// Fails unless every address of the lock is an instruction of the right sort.
pub fn check(code: &Code, lock: &Description) -> Result<()> {
    if lock.protocol == Protocol::Functions {
        return lock.acquire.iter().chain(&lock.release).try_for_each(|&at| code.from(at).map(drop));
    }
    lock.acquire.iter().chain(&lock.slow_acquire).try_for_each(|&at| acquisition(code, at, lock).map(drop))?;
    lock.release.iter().try_for_each(|&at| code.from(at).map(drop))
}

/// Whether the code that follows an exchange plainly ignores what it fetched.
fn ignores_result(code: &Code, exchange: &Instruction) -> Result<bool> {
    let (fetched, mut info) = (exchange.op1_register().full_register(), InstructionInfoFactory::new());
    for instruction in code.from(exchange.next_ip())?.take(LOOK_AHEAD) {
        let uses =
            info.info(&instruction).used_registers().iter().filter(|used| used.register().full_register() == fetched);
        match uses.map(|used| used.access() == OpAccess::Write).min() {
            Some(overwritten) => return Ok(overwritten),
            // A lock that had waiters to wake would have looked by now.
            None if instruction.flow_control() != FlowControl::Next => return Ok(true),
            None => {}
        }
    }
    Ok(true)
}

fn act_of(code: &Code, instruction: &Instruction, lock: &Description, releases: bool) -> Result<Act> {
    let at = instruction.ip();
    Ok(match instruction.mnemonic() {
        Mnemonic::Xchg if releases && lock.protocol == Protocol::Spin && !ignores_result(code, instruction)? => {
            bail!("its release at {at:#x} looks for waiters, and none was seen to be woken")
        }
        Mnemonic::Xchg => Act::Exchange,
        Mnemonic::Cmpxchg if !releases => Act::CompareExchange,
        Mnemonic::Mov if releases && lock.protocol == Protocol::Spin => {
            ensure!(
                instruction.try_immediate(1).unwrap_or(lock.free) == lock.free,
                "its release at {at:#x} does not store the free value"
            );
            Act::Store
        }
        _ => bail!("a section cannot stand in for the instruction at {at:#x}"),
    })
}

/// The sites of one file.
pub struct Planner<'a> {
    pub code: &'a Code<'a>,
    pub sites: Vec<Planned>,
}

impl Planner<'_> {
    /// `others` are instructions that must stay out of the patch.
    fn add(&mut self, purpose: Purpose, at: u64, act: Act, reach: &[Reach], others: &[u64]) -> Result<()> {
        let instruction = self.code.from(at)?.next().context("the code ends there")?;
        let is_function =
            matches!(&purpose, Purpose::Acquire(lock) | Purpose::Release(lock) if lock.protocol == Protocol::Functions);
        // Indirect calls must still land on the mark that allows them.
        let patch_at = if is_function && instruction.code() == Opcode::Endbr64 { instruction.next_ip() } else { at };
        let is_free = |window: &Range<u64>| {
            let clashes = |site: &Planned| {
                window.contains(&site.at) || (site.start < window.end && window.start < site.start + site.moved as u64)
            };
            !self.sites.iter().any(clashes) && !others.iter().any(|other| *other != at && window.contains(other))
        };
        let windows = reach.iter().map(|&reach| self.code.window(patch_at, reach, is_free));
        // A function that loops back into its first bytes moves as a whole.
        let whole = |why| self.code.rest_of_function(patch_at).filter(|rest| is_function && is_free(rest)).ok_or(why);
        let window = windows.reduce(|first, next| first.or(next)).map_or(Ok(at..at), |window| window.or_else(whole))?;
        let bytes = self.code.bytes_at(window.start)[..(window.end.max(instruction.next_ip()) - window.start) as usize]
            .to_vec();
        self.sites.push(Planned {
            purpose,
            at,
            act,
            start: window.start,
            bytes,
            moved: (window.end - window.start) as usize,
        });
        Ok(())
    }

    /// Adds all the sites of a lock, or none.
    pub fn add_lock(&mut self, lock: &Description, profile: bool) -> Result<()> {
        let (before, lock) = (self.sites.len(), Arc::new(lock.clone()));
        let outcome = if profile { self.observe(&lock) } else { self.elide(&lock) };
        outcome.inspect_err(|_| self.sites.truncate(before))
    }

    fn elide(&mut self, lock: &Arc<Description>) -> Result<()> {
        let is_word = matches!(lock.protocol, Protocol::Spin | Protocol::Futex);
        ensure!(
            is_word || lock.protocol == Protocol::Functions,
            "only spin and futex locks and pairs of functions can be elided"
        );
        ensure!(!is_word || (lock.free == 0 && lock.held & 0xff != 0), "its word is not zero when it is free");
        ensure!(lock.acquire.iter().all(|at| !lock.release.contains(at)), "one instruction both takes and releases it");
        let (code, all) = (self.code, [lock.acquire.as_slice(), &lock.release].concat());
        let act = |at: u64, releases: bool| match lock.returns {
            _ if is_word => act_of(code, &word_instruction(code, at, Some(lock.size))?, lock, releases),
            Some(_) => Ok(Act::ReturnResult),
            None => Ok(Act::Return),
        };
        lock.release
            .iter()
            .try_for_each(|&at| self.add(Purpose::Release(lock.clone()), at, act(at, true)?, &[], &all))?;
        lock.acquire
            .iter()
            .try_for_each(|&at| self.add(Purpose::Acquire(lock.clone()), at, act(at, false)?, &[Reach::After], &all))
    }

    fn observe(&mut self, lock: &Arc<Description>) -> Result<()> {
        let is_word = lock.protocol != Protocol::Functions;
        let (reach, all) = (
            if is_word { Reach::Around } else { Reach::After },
            [lock.acquire.as_slice(), &lock.slow_acquire, &lock.release].concat(),
        );
        for &at in &lock.release {
            is_word.then(|| word_instruction(self.code, at, None)).transpose()?;
            self.add(Purpose::Release(lock.clone()), at, Act::None, &[reach], &all)?;
        }
        for &at in lock.acquire.iter().chain(&lock.slow_acquire) {
            if is_word {
                let instruction = acquisition(self.code, at, lock)?;
                ensure!(
                    super::gates::can_observe(&instruction, lock),
                    "the outcome of the instruction at {at:#x} cannot be told"
                );
            }
            self.add(Purpose::Acquire(lock.clone()), at, Act::None, &[reach], &all)?;
        }
        Ok(())
    }

    /// Adds the system calls that the runtime must hear of, in a program whose C library has no symbols.
    pub fn add_system_calls(&mut self) -> Result<()> {
        let code = self.code;
        let mut matter = code.system_calls().filter(|(_, number)| {
            number.is_none_or(|number| sle_abi::catalogue::Service::of_system_call(number).is_some())
        });
        matter
            .try_for_each(|(at, _)| self.add(Purpose::SystemCall, at, Act::None, &[Reach::Before, Reach::Around], &[]))
    }
}
