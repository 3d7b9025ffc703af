//! Deciding whether a conflict is worth a report, and writing it in the journal as `sle_abi::races::Record` says.

use super::sites::{Kind, Library, Site};
use super::{detector, shared};
use crate::{modules, start};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use sle_abi::journal;
use sle_abi::races::{Action, Record, UNKNOWN};
use sle_races::{Conflict, Context, Identity};

/// The most calls in a stack.
const DEEPEST: usize = 32;

/// One access, as it is reported.
struct Side {
    site: Site,
    context: Context,
    library: Option<Library>,
    /// Whether it is put down to the first call in its stack: the program's own call of a library.
    is_call: bool,
}

impl Side {
    fn of(number: u32) -> Option<Self> {
        let mut context = detector().describe(number)?;
        let (site, stack) = (Site(context.site), &mut context.stack);
        let library = Library::at(site.pc());
        let own_call = library.and_then(|_| stack.iter().position(|&call| Library::at(call).is_none()));
        stack.drain(..own_call.unwrap_or(0));
        let is_free = site.kind() == Kind::Free && library.is_none();
        if is_free && stack.first() != Some(&site.pc()) {
            stack.insert(0, site.pc());
        }
        Some(Self { site, library, is_call: is_free || own_call.is_some(), context })
    }

    fn pc(&self) -> u64 {
        if self.is_call { self.context.stack[0] } else { self.site.pc() }
    }

    fn write(&self, thread: Option<Identity>, words: &mut Vec<u64>) {
        let action = match self.site.kind() {
            Kind::Write => Action::Write,
            Kind::Free => Action::Free,
            _ => Action::Read,
        };
        let (size, instruction) =
            if self.is_call { (UNKNOWN, UNKNOWN) } else { (self.site.size(), place(self.site.pc())) };
        let number = thread.as_ref().map_or(UNKNOWN, |thread| thread.number);
        words.extend([action as u64, if size == 0 { UNKNOWN } else { size }, number, instruction]);
        write_stack(&self.context.stack, words);
        write_stack(&detector().calls(thread.unwrap_or_default().origin), words);
        words.push(3 * self.context.locks.len() as u64);
        for held in &self.context.locks {
            let lock = if held.lock < sle_stm::memory::PAGE as u64 { UNKNOWN } else { place(held.lock) };
            words.extend([lock, place(held.taken_at), held.shared.into()]);
        }
    }
}

fn place(address: u64) -> u64 {
    modules::place_of(address).0
}

fn write_stack(calls: &[u64], words: &mut Vec<u64>) {
    words.push(calls.len().min(DEEPEST) as u64);
    words.extend(calls.iter().take(DEEPEST).map(|&call| place(call)));
}

/// The system's libraries race with themselves on purpose, and free what threads that nobody joined have used.
fn is_libraries_own(address: u64, sides: &[Side; 2]) -> bool {
    let is_internal = |side: &Side| side.library.is_some() && side.site.kind() == Kind::Free;
    let is_between = sides.iter().all(|side| side.library.is_some()) && !sides.iter().all(|side| side.site.is_leaf());
    is_between || sides.iter().any(is_internal) || Library::at(address).is_some()
}

/// Reports the conflict, unless its pair of instructions has been. `settled` saves a thread from looking again.
#[cold]
pub fn consider(settled: &mut [[u32; 2]], conflict: &Conflict) {
    let contexts = conflict.contexts();
    let slot = &mut settled[(contexts[0] as usize * 13 + contexts[1] as usize) % settled.len()];
    if core::mem::replace(slot, contexts) == contexts {
        return;
    }
    let [Some(first), Some(second)] = contexts.map(Side::of) else { return };
    let (address, pair, sides) =
        (conflict.address, [first.pc().min(second.pc()), first.pc().max(second.pc())], [first, second]);
    if is_libraries_own(address, &sides) || shared().reported.lock().contains(&pair) {
        return;
    }
    let stack_owner = detector().owner_of_stack(address);
    let block = detector().block_around(address).filter(|_| stack_owner.is_none());
    let is_in_use = stack_owner.is_some()
        || block.as_ref().is_some_and(|block| !block.is_freed)
        || modules::contains(address as usize);
    // The allocator also works on free memory outside its known functions, as when a thread ends.
    let may_be_allocator = |side: &Side| side.library.is_some() && !(side.site.is_leaf() && side.is_call);
    if (!is_in_use && sides.iter().any(may_be_allocator)) || !shared().reported.lock().insert(pair) {
        return;
    }
    let mut words = alloc::vec![Record::Race as u64, address, place(address), stack_owner.unwrap_or(UNKNOWN)];
    words.extend(
        block.as_ref().map_or([UNKNOWN; 2], |block| [address, block.extent.end].map(|at| at - block.extent.start)),
    );
    write_stack(&detector().calls(block.map(|block| block.origin).unwrap_or_default()), &mut words);
    sides.iter().zip(detector().threads(conflict)).for_each(|(side, thread)| side.write(thread, &mut words));
    if let Some(record) = append(&words).filter(|_| sides.iter().all(|side| (1..=8).contains(&side.site.size()))) {
        detector().doubt(address, record.as_ptr().expose_provenance());
    }
}

fn append(words: &[u64]) -> Option<&'static [AtomicU64]> {
    start::journal()?.keep(journal::Kind::DataRace, words.iter().copied())
}

/// Says, once, that a thread has no slot.
pub fn unwatched() {
    static SAID: AtomicBool = AtomicBool::new(false);
    if !SAID.swap(true, Relaxed) {
        append(&[Record::Unwatched as u64]);
    }
}
