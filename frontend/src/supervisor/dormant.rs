//! Patches that the runtime puts in and takes out by itself, so that a mutex costs nothing while there is nothing to
//! gain.
//!
//! Such a patch is a jump in the place of one instruction, within an aligned block of 16 bytes. One store changes it,
//! and no thread can be stopped half-way through it. Meanwhile contention is heard of in the function that wakes a
//! waiter. If any of this cannot be found in the C library, its mutex functions are patched for good.

use super::gates::{self, Displaced};
use super::install::{Hookable, Module};
use super::symbols::Found;
use super::tracee::{Address, Memory};
use iced_x86::{
    Code, Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, Register,
};
use sle_abi::catalogue::{FUNCTIONS, Family, Patience, Role, Service};
use sle_abi::setup::{JUMP_BYTES, SWITCHED_BLOCK};
use std::sync::OnceLock;

const LOCK: Role = Role::Acquire { family: Family::Mutex, shared: false, patience: Patience::Endless };
const UNLOCK: Role = Role::Release(Family::Mutex);
const WAKE: Role = Role::Serve(Service::WakeWaiter);
/// How much of a function is searched whose size is not known.
const SEARCHED_BYTES: usize = 256;

/// Makes the patches of the mutex functions among `functions` dormant, if all that they need can be found.
pub fn arrange(memory: &Memory, module: &Module, functions: &mut Vec<Hookable>) -> bool {
    let position_of = |role: Role| functions.iter().position(|(found, _)| found.role() == role);
    let (Some(lock), Some(unlock)) = (position_of(LOCK), position_of(UNLOCK)) else { return false };
    let patch_of = |position: usize| {
        let Found { address, size, .. } = functions[position].0;
        let entry = module.address(address);
        switchable_patch(entry, &memory.read(entry, size as usize).ok()?)
    };
    let waker = find_waker(memory, module, module.address(functions[unlock].0.address));
    let (Some(lock_patch), Some(unlock_patch), Some(waker)) = (patch_of(lock), patch_of(unlock), waker) else {
        return false;
    };
    if !may_change_code() {
        return false;
    }
    (functions[lock].1, functions[unlock].1) = (Some(lock_patch), Some(unlock_patch));
    functions.push(waker);
    true
}

fn decode(at: Address, code: &[u8]) -> Vec<Instruction> {
    Decoder::with_ip(64, code, at.0, DecoderOptions::NONE).into_iter().collect()
}

/// The patch for the first instruction that has room for a jump. The gate starts the function again, so whatever
/// comes before may only have changed registers that mean nothing at the entry of a function with one argument.
fn switchable_patch(entry: Address, body: &[u8]) -> Option<Displaced> {
    let (instructions, mut info) = (decode(entry, body), InstructionInfoFactory::new());
    for (number, instruction) in instructions.iter().enumerate() {
        let is_plain = instruction.flow_control() == FlowControl::Next;
        if !is_plain && !instruction.is_jmp_near() {
            return None;
        }
        let at = instruction.ip();
        if instruction.len() >= JUMP_BYTES && at % SWITCHED_BLOCK + JUMP_BYTES as u64 <= SWITCHED_BLOCK {
            let loops_back = instructions.iter().any(|other| (entry.0 + 1..=at).contains(&other.near_branch_target()));
            return (!loops_back).then(|| Displaced {
                extent: Address(at)..Address(instruction.next_ip()),
                replaced: body[(at - entry.0) as usize..][..JUMP_BYTES].to_vec(),
                instructions: instructions[..=number].to_vec(),
                is_dormant: true,
            });
        }
        let info = info.info(instruction);
        let only_reads = |access: OpAccess| matches!(access, OpAccess::Read | OpAccess::CondRead);
        let is_spare = |register: Register| {
            matches!(register.full_register(), Register::RAX | Register::RCX | Register::RDX | Register::RSI)
        };
        let can_repeat = info.used_memory().iter().all(|used| only_reads(used.access()))
            && info.used_registers().iter().all(|used| only_reads(used.access()) || is_spare(used.register()));
        if !is_plain || !can_repeat {
            return None;
        }
    }
    None
}

/// The function that the unlock at `entry` calls, with the mutex, if its exchange finds that somebody waits.
fn find_waker(memory: &Memory, module: &Module, entry: Address) -> Option<Hookable> {
    let code_at = |at: Address| Some(decode(at, &memory.read(at, SEARCHED_BYTES).ok()?));
    let mut unlock = code_at(entry)?;
    let first_branch = unlock.iter().find(|instruction| instruction.flow_control() != FlowControl::Next)?;
    if first_branch.is_jmp_short_or_near() {
        unlock = code_at(Address(first_branch.near_branch_target()))?;
    }
    let [_, _, branch] = unlock.array_windows().find(|[exchange, compare, _]| {
        exchange.code() == Code::Xchg_rm32_r32
            && exchange.memory_base() == Register::RDI
            && exchange.memory_displacement64() == 0
            && compare.mnemonic() == Mnemonic::Cmp
            && compare.try_immediate(1).is_ok_and(|word| word == 1)
    })?;
    let awaited = match branch.mnemonic() {
        Mnemonic::Jg => branch.near_branch_target(),
        Mnemonic::Jle => branch.next_ip(),
        _ => return None,
    };
    // Older libraries call a routine that follows no convention, after moving the stack pointer.
    let waker = Address(code_at(Address(awaited))?.first().filter(|call| call.is_call_near())?.near_branch_target());
    let body = memory.read(waker, SEARCHED_BYTES).ok()?;
    let instructions = decode(waker, &body);
    let end = instructions.iter().position(|instruction| instruction.code() == Code::Retnq)?;
    instructions[..end].iter().find(|instruction| instruction.code() == Code::Syscall)?;
    let size = instructions[end].next_ip() - waker.0;
    let found = Found {
        function: FUNCTIONS.iter().position(|function| function.role == WAKE)?,
        address: waker.0 - module.start.0 + module.contents.first_page,
        size,
    };
    Some((found, Some(gates::displace(waker, &body, size as usize, JUMP_BYTES).ok()?)))
}

/// Whether a process may make its C library's code writable for a moment. The program inherits this one's limits.
fn may_change_code() -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    *ANSWER.get_or_init(|| {
        let page = (libc::pthread_mutex_lock as *mut u8).map_addr(|address| address & !(sle_stm::memory::PAGE - 1));
        // SAFETY: the page stays executable, and the byte that is written is the one that it has. A policy may object
        // only to running a page that has been written.
        unsafe {
            let protect = |extra: i32| libc::mprotect(page.cast(), 1, libc::PROT_READ | libc::PROT_EXEC | extra) == 0;
            if !protect(libc::PROT_WRITE) {
                return false;
            }
            page.write_volatile(page.read_volatile());
            protect(0)
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOAD_KIND: [u8; 3] = [0x8b, 0x47, 0x10];
    const MASK: [u8; 6] = [0x81, 0xe2, 0x7f, 0x01, 0, 0];

    fn place_in(parts: &[&[u8]]) -> Option<u64> {
        switchable_patch(Address(0x1000), &parts.concat()).map(|patch| patch.extent.start.0 - 0x1000)
    }

    #[test]
    fn the_jump_replaces_one_instruction_within_a_block() {
        assert_eq!(place_in(&[&LOAD_KIND, &MASK]), Some(3));
        assert_eq!(place_in(&[&LOAD_KIND.repeat(4), &MASK, &MASK]), Some(18));
    }

    #[test]
    fn what_comes_before_must_bear_repeating() {
        let (push, store, step_argument, loop_back) = ([0x53], [0x89, 0x07], [0x48, 0xff, 0xc7], [0xeb, 0xf8]);
        for before in [&push[..], &store, &step_argument] {
            assert_eq!(place_in(&[before, &MASK]), None);
        }
        assert_eq!(place_in(&[&LOAD_KIND, &MASK, &loop_back]), None);
    }
}
