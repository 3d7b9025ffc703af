//! Recognising a load by which a thread waits for another's store.
//!
//! It is tested, and lies on a loop that stores nothing outside its frame. Either the loop has a `pause`, or it
//! is *idle*: it computes nothing and reads nothing else, so that only a change of that word can end it.

use super::{Reader, has_memory_operand, is_atomic, is_local, is_tested};
use alloc::vec::Vec;
use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};

/// The most instructions that are looked at for a loop with a `pause`.
const PAUSING_REACH: usize = 300;
/// The most instructions in an idle loop, and the most that are looked at for one.
const IDLE_LENGTH: usize = 20;
const IDLE_REACH: usize = 100;

/// Whether `load` is such a load, or is the first test of a loop that the compiler has moved ahead of it.
pub fn is_polling(reader: &mut Reader, load: &Instruction) -> bool {
    is_tested(reader, load) && (pauses(reader, load) || idles(reader, &mut alloc::vec![*load], &mut { IDLE_REACH }))
}

/// Where control goes next. A call is taken to return.
fn successors(instruction: &Instruction) -> impl Iterator<Item = u64> + use<> {
    let (next, target) = (Some(instruction.next_ip()), Some(instruction.near_branch_target()));
    let both = match instruction.flow_control() {
        FlowControl::Next | FlowControl::Call | FlowControl::IndirectCall => [next, None],
        FlowControl::ConditionalBranch => [next, target],
        FlowControl::UnconditionalBranch => [target, None],
        _ => [None, None],
    };
    both.into_iter().flatten()
}

fn calls(instruction: &Instruction) -> bool {
    matches!(instruction.flow_control(), FlowControl::Call | FlowControl::IndirectCall)
}

fn only_compares(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Cmp | Mnemonic::Test | Mnemonic::Bt)
}

fn stores(instruction: &Instruction) -> bool {
    instruction.op0_kind() == OpKind::Memory
        && has_memory_operand(instruction)
        && !only_compares(instruction)
        && !calls(instruction)
}

fn same_operand(a: &Instruction, b: &Instruction) -> bool {
    let operand = |one: &Instruction| (one.memory_base(), one.memory_index(), one.memory_displacement64());
    has_memory_operand(b) && operand(a) == operand(b)
}

fn pauses(reader: &mut Reader, load: &Instruction) -> bool {
    let mut reached = alloc::vec![(load.next_ip(), false)];
    for turn in 0..PAUSING_REACH {
        let Some(&(pc, has_paused)) = reached.get(turn) else { break };
        let Some(instruction) = reader.at(pc) else { continue };
        let writes_elsewhere = stores(&instruction) && !is_local(&instruction) && !is_atomic(&instruction);
        if writes_elsewhere || calls(&instruction) {
            continue;
        }
        if has_paused && same_operand(load, &instruction) {
            return true;
        }
        for next in successors(&instruction).map(|pc| (pc, has_paused || instruction.mnemonic() == Mnemonic::Pause)) {
            if !reached.contains(&next) {
                reached.push(next);
            }
        }
    }
    false
}

/// Whether `path`, which starts with the load, can go on to close an idle loop.
fn idles(reader: &mut Reader, path: &mut Vec<Instruction>, reach: &mut usize) -> bool {
    let (load, last) = (path[0], path[path.len() - 1]);
    successors(&last).any(|pc| {
        if let Some(start) = path.iter().position(|earlier| earlier.ip() == pc) {
            return is_idle(&load, &path[start..]);
        }
        *reach = reach.saturating_sub(1);
        let is_allowed = |next: &Instruction| same_operand(&load, next) && !stores(next) || computes_nothing(next);
        let Some(next) = (*reach != 0 && path.len() < IDLE_LENGTH).then(|| reader.at(pc)).flatten().filter(is_allowed)
        else {
            return false;
        };
        path.push(next);
        let found = idles(reader, path, reach);
        path.pop();
        found
    })
}

fn computes_nothing(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let is_harmless = match instruction.mnemonic() {
        Mov | Movzx | Movsx | Movsxd | Cdqe | Cmp | Test | Bt | Nop | Pause | Lfence | Mfence => true,
        And | Xor | Sete | Setne => !stores(instruction),
        Lea => instruction.is_ip_rel_memory_operand() || is_local(instruction),
        _ => instruction.flow_control() != FlowControl::Next,
    };
    is_harmless && (!has_memory_operand(instruction) || is_local(instruction) || calls(instruction))
}

/// Whether a loop of harmless instructions reads what `load` does, at the same address each time.
fn is_idle(load: &Instruction, cycle: &[Instruction]) -> bool {
    let Some(position) = cycle.iter().position(|one| same_operand(load, one)) else { return false };
    let is_stored = |slot: &Instruction| cycle.iter().any(|one| stores(one) && same_operand(slot, one));
    let is_steady = |register: Register| {
        let sets = |one: &&Instruction| one.op0_register().full_register() == register && !only_compares(one);
        let before = cycle[position..].iter().chain(&cycle[..position]);
        before.filter(|_| register != Register::None).rfind(sets).is_none_or(|setter| match setter.mnemonic() {
            Mnemonic::Lea => true,
            Mnemonic::Mov => has_memory_operand(setter) && is_local(setter) && !is_stored(setter),
            _ => false,
        })
    };
    // Unoptimised code tests its own variables in such loops all the time.
    let is_own_variable = is_local(load) && (load.memory_base() == Register::RBP || is_stored(load));
    !is_own_variable && is_steady(load.memory_base()) && is_steady(load.memory_index())
}
