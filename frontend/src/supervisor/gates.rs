//! The code between a patched function and the runtime.
//!
//! A function's first instructions are replaced by a jump to its *gate*. For a lock that is neither
//! contended nor being elided, the gate runs those instructions and jumps back, without entering
//! the runtime. A gate may use `rax`, `r10`, `r11` and the flags, which are dead at a function's entry.

use super::install::Moved;
use super::tracee::Address;
use anyhow::{Context, Error, Result, ensure};
use dynasmrt::x64::{Rq, X64Relocation};
use dynasmrt::{DynasmApi, DynasmLabelApi, VecAssembler, dynasm};
use iced_x86::{
    BlockEncoder, BlockEncoderOptions, Code, Decoder, DecoderOptions, Encoder, FlowControl, IcedError, Instruction,
    InstructionBlock, MemoryOperand, Mnemonic, Register,
};
use sle_abi::board::{Board, Counter, SHARDS};
use sle_abi::catalogue::{Allocation, Family, Patience, Peek, Role, Service};
use sle_abi::setup::{JUMP_BYTES, Patch, RETURNED, Setup, WATCH_BYTES};
use sle_stm::heap_tags::BLOCK_BYTES;
use sle_stm::policy::{COUNT, COUNTDOWN_BITS, DIVERT, Policy, STAMP, STRIPE_BITS, STRIPE_FACTOR, THREAD_SHIFT};
use std::mem::offset_of;
use std::ops::Range;

/// A bare REX prefix, which changes nothing about a jump.
const IGNORED_PREFIX: u8 = 0x40;

/// The word of a mutex that threads may be asleep on. Its holder is about to make a system call anyway.
const AWAITED: i32 = 2;

/// The parts of the runtime that gates use.
#[derive(Clone, Copy)]
pub struct Runtime {
    pub setup: Address,
    pub policy: Address,
    pub entry: Address,
    pub express: Address,
    /// Whether real unlocks are counted.
    pub count: bool,
    /// Whether the runtime hears of every release, condition wait and allocation.
    pub profile: bool,
    /// Whether the whole program runs from the cache, where its functions are met without patches.
    pub whole: bool,
    /// Whether it hears of every lock call that [`crate::deadlocks::gate`] does not deal with.
    pub deadlocks: bool,
    /// Whether it hears of the blocks that can be tagged.
    pub tags_heap: bool,
    /// Whether it can do without the mutex functions while no lock is on trial or winning.
    pub may_be_dormant: bool,
}

/// One function's gate.
pub struct Gate {
    pub code: Vec<u8>,
    /// Where in the gate the function's own behaviour starts.
    pub original: Address,
    pub patch: Patch,
    /// Where the displaced instructions were, and where they are now.
    pub moved: Moved,
}

/// The part of a function that moves to its gate.
pub struct Displaced {
    /// The jump goes at the start of this.
    pub extent: Range<Address>,
    pub replaced: Vec<u8>,
    pub instructions: Vec<Instruction>,
    /// Whether the runtime puts the jump in when it is wanted.
    pub is_dormant: bool,
}

impl Runtime {
    /// Whether a function with this role has to be patched.
    pub fn patches(&self, role: Role) -> bool {
        match role {
            _ if self.whole => false,
            Role::Serve(Service::Sleep) => false,
            Role::Acquire { .. } | Role::Serve(_) => true,
            Role::Release(_) | Role::Wait(_) if self.deadlocks => true,
            Role::Release(_) if self.profile => true,
            Role::Order(_) => false,
            Role::Release(family) | Role::Wait(family) => family.is_stamped() || self.count,
            Role::Allocate(Allocation::Free | Allocation::UsableSize) => false,
            Role::Allocate(_) => self.profile || self.tags_heap,
        }
    }

    /// How many bytes the patch of a function with this role takes. See [`Patch::landing`].
    pub fn patch_length(&self, role: Role) -> usize {
        JUMP_BYTES + usize::from(self.profile && matches!(role, Role::Wait(_)))
    }

    /// A gate at `at` for hook number `index`.
    pub fn gate(&self, at: Address, index: usize, role: Role, function: &Displaced) -> Result<Gate> {
        let (patch_at, mut displaced) = (function.extent.start, function.instructions.clone());
        let mut resume = function.extent.end.0;
        if let Some(call) = displaced.pop_if(|last| last.is_call_near()) {
            let [mut first, second] = push_address(resume).map_err(Error::msg)?;
            first.set_ip(call.ip());
            displaced.extend([first, second]);
            resume = call.near_branch_target();
        }
        let (mut asm, mut counts_down) = (VecAssembler::<X64Relocation>::new(at.0 as usize), false);
        match role {
            _ if self.deadlocks => crate::deadlocks::gate(&mut asm, role, self.setup + offset_of!(Setup, seats)),
            Role::Wait(_) if self.profile => watch_return(&mut asm, index, patch_at + 1),
            Role::Acquire {
                family: Family::Mutex | Family::RwLock | Family::Spin,
                patience: Patience::Endless,
                ..
            } if self.profile => {
                dynasm!(asm; .arch x64; mov eax, index as i32; mov r11, QWORD self.express.0 as i64; jmp r11)
            }
            Role::Release(_) if self.profile => self.test_timed_holds(&mut asm),
            _ if self.profile => dynasm!(asm; .arch x64; jmp ->runtime),
            Role::Acquire { family, patience, .. } if family.peek().is_some() => {
                self.test_acquisition(&mut asm, family, patience);
                counts_down = true;
            }
            Role::Release(family) => {
                self.note_release(&mut asm, family, Rq::RDI);
                if family == Family::Mutex {
                    dynasm!(asm; .arch x64; cmp DWORD [rdi], AWAITED; je ->runtime);
                }
            }
            Role::Wait(family) => self.note_release(&mut asm, family, Rq::RSI),
            Role::Allocate(kind) => test_size(&mut asm, kind),
            _ => dynasm!(asm; .arch x64; jmp ->runtime),
        }
        let original = at + asm.offset().0;
        dynasm!(asm; .arch x64; ->original:);
        let (copy, moved) = relocated(&displaced, Some(Address(resume)), original)?;
        asm.extend(copy);
        dynasm!(asm; .arch x64
            ; ->runtime:
            ; mov eax, index as i32
            ; ->enter:
            ; mov r11, QWORD self.entry.0 as i64
            ; jmp r11
            ; ->stamp:
            ; shl eax, 6
            ; lock inc QWORD [r11 + rax + Policy::STAMPS as i32]
            ; jmp ->original
        );
        if counts_down {
            count_down(&mut asm);
        }
        dynasm!(asm; .arch x64; .align 64);
        Ok(Gate {
            code: asm.finalize()?,
            original,
            patch: Patch {
                is_dormant: function.is_dormant,
                ..jump_patch(function.extent.clone(), &function.replaced, at)?
            },
            moved,
        })
    }

    /// Leaves the policy's address in `r11` and the lock's stripe in `rax`.
    pub fn find_stripe(&self, asm: &mut VecAssembler<X64Relocation>, lock: Rq) {
        dynasm!(asm; .arch x64
            ; imul eax, Rd(lock), STRIPE_FACTOR as i32
            ; shr eax, (32 - STRIPE_BITS) as i8
            ; mov r11, QWORD self.policy.0 as i64
        );
    }

    /// Goes to the runtime if the policy wants this stripe, or if the caller would have to wait.
    fn test_acquisition(&self, asm: &mut VecAssembler<X64Relocation>, family: Family, patience: Patience) {
        self.find_stripe(asm, Rq::RDI);
        dynasm!(asm; .arch x64
            ; test BYTE [r11 + rax + Policy::GATES as i32], DIVERT as i8
            ; jnz ->diverted
            ; ->counted:
        );
        if let Some(Peek { mask, free }) = family.peek().filter(|_| patience != Patience::Try) {
            // The line is about to be written, and reading it first would fetch it twice.
            dynasm!(asm; .arch x64; prefetchw [rdi]);
            if free == 0 {
                dynasm!(asm; .arch x64; test DWORD [rdi], mask as i32);
            } else {
                dynasm!(asm; .arch x64; mov eax, [rdi]; xor eax, free as i32; test eax, mask as i32);
            }
            dynasm!(asm; .arch x64; jnz ->runtime);
        }
    }

    /// In a profile, goes to the runtime if this thread may be timing a hold.
    fn test_timed_holds(&self, asm: &mut VecAssembler<X64Relocation>) {
        dynasm!(asm; .arch x64; fs mov rax, [0]);
        self.find_stripe(asm, Rq::RAX);
        dynasm!(asm; .arch x64
            ; cmp BYTE [r11 + rax + Policy::GATES as i32], 0
            ; jne ->runtime
        );
    }

    /// Advances the lock's stamp if it is being elided, and counts the section.
    fn note_release(&self, asm: &mut VecAssembler<X64Relocation>, family: Family, lock: Rq) {
        if self.count {
            // Threads' stacks are far apart, so the stack pointer picks a shard.
            dynasm!(asm; .arch x64
                ; mov r11, QWORD (self.setup + offset_of!(Setup, board)).0 as i64
                ; mov r11, [r11]
                ; test r11, r11
                ; jz >counted
                ; mov rax, rsp
                ; shr rax, 20
                ; imul eax, eax, STRIPE_FACTOR as i32
                ; shr eax, (32 - SHARDS.ilog2()) as i8
                ; imul eax, eax, size_of::<Counter>() as i32
                ; lock inc QWORD [r11 + rax + offset_of!(Board, locked) as i32]
                ; counted:
            );
        }
        if family.is_stamped() {
            self.find_stripe(asm, lock);
            dynasm!(asm; .arch x64
                ; test BYTE [r11 + rax + Policy::GATES as i32], STAMP as i8
                ; jnz ->stamp
            );
        }
    }
}

/// Where a lock's gate goes if the policy wants its stripe. If that is only to count, it mostly comes straight back.
fn count_down(asm: &mut VecAssembler<X64Relocation>) {
    dynasm!(asm; .arch x64
        ; ->diverted:
        ; test BYTE [r11 + rax + Policy::GATES as i32], COUNT as i8
        ; jz ->runtime
        ; fs mov r10, [0]
        ; shr r10, THREAD_SHIFT as i8
        ; add eax, r10d
        ; imul eax, eax, STRIPE_FACTOR as i32
        ; shr eax, (32 - COUNTDOWN_BITS) as i8
        ; shl eax, 6
        ; dec DWORD [r11 + rax + Policy::COUNTDOWNS as i32]
        ; js ->runtime
        ; jmp ->counted
    );
}

/// Goes to the runtime if the block that is asked for could be tagged.
fn test_size(asm: &mut VecAssembler<X64Relocation>, kind: Allocation) {
    match kind {
        Allocation::Calloc => dynasm!(asm; .arch x64; mov rax, rdi; imul rax, rsi),
        Allocation::Aligned | Allocation::Realloc => dynasm!(asm; .arch x64; mov rax, rsi),
        Allocation::PosixAligned => dynasm!(asm; .arch x64; mov rax, rdx),
        _ => dynasm!(asm; .arch x64; mov rax, rdi),
    }
    let (least, most) = (*BLOCK_BYTES.start() as i32, *BLOCK_BYTES.end() as i32);
    dynasm!(asm; .arch x64; sub rax, least; cmp rax, most - least; jbe ->runtime);
}

/// The start of the gate of a function whose return the runtime hears of. The runtime goes on at the
/// pushes, which make the function return to `landing` and so to here. Two keep the stack aligned,
/// and the second tells a return from a call.
fn watch_return(asm: &mut VecAssembler<X64Relocation>, index: usize, landing: Address) {
    dynasm!(asm; .arch x64
        ; mov r11, QWORD landing.0 as i64
        ; cmp [rsp], r11
        ; jne ->runtime
        ; add rsp, 8
        ; mov rdi, rax
        ; mov eax, (index as u32 | RETURNED) as i32
        ; jmp ->enter
    );
    let start = asm.offset().0;
    dynasm!(asm; .arch x64; mov r11, QWORD landing.0 as i64; push r11; push r11);
    assert_eq!(asm.offset().0 - start, WATCH_BYTES as usize);
}

/// Pushes a return address, so that a displaced call returns to the function and not to the gate.
fn push_address(address: u64) -> Result<[Instruction; 2], IcedError> {
    let high_half = MemoryOperand::with_base_displ(Register::RSP, 4);
    Ok([
        Instruction::with1(Code::Pushq_imm32, address as i32)?,
        Instruction::with2(Code::Mov_rm32_imm32, high_half, (address >> 32) as u32)?,
    ])
}

/// `instructions` and then any jump to `target`, encoded for the address `at`, and where each has gone.
pub fn relocated(instructions: &[Instruction], target: Option<Address>, at: Address) -> Result<(Vec<u8>, Moved)> {
    let jump =
        target.map(|target| Instruction::with_branch(Code::Jmp_rel32_64, target.0)).transpose().map_err(Error::msg)?;
    let all: Vec<Instruction> = instructions.iter().copied().chain(jump).collect();
    let copy = BlockEncoder::encode(
        64,
        InstructionBlock::new(&all, at.0),
        BlockEncoderOptions::RETURN_NEW_INSTRUCTION_OFFSETS,
    );
    let copy = copy.map_err(Error::msg)?;
    // A branch that had to be rewritten has no offset, and an instruction of our own no address.
    let kept = instructions
        .iter()
        .zip(copy.new_instruction_offsets)
        .filter(|&(source, offset)| offset != u32::MAX && source.ip() != 0);
    Ok((copy.code_buffer, kept.map(|(source, offset)| (Address(source.ip()), at + offset as usize)).collect()))
}

/// The patch that replaces these bytes, at the start of `extent`, with a jump to `gate`.
pub fn jump_patch(extent: Range<Address>, replaced: &[u8], gate: Address) -> Result<Patch> {
    let length = replaced.len();
    let bytes = [[IGNORED_PREFIX; _]; 2];
    let mut patch = Patch { at: extent.start.0, end: extent.end.0, length, bytes, is_dormant: false };
    let mut encoder = Encoder::new(64);
    let jump = Instruction::with_branch(Code::Jmp_rel32_64, gate.0);
    jump.and_then(|jump| encoder.encode(&jump, (extent.start + (length - JUMP_BYTES)).0)).map_err(Error::msg)?;
    patch.bytes[0][length - JUMP_BYTES..length].copy_from_slice(&encoder.take_buffer());
    patch.bytes[1][..length].copy_from_slice(replaced);
    Ok(patch)
}

/// Where the jump goes, and the instructions that move to the gate: those that the jump overwrites,
/// or the whole function if it branches back among them. `body` is its bytes and any padding.
pub fn displace(entry: Address, body: &[u8], size: usize, patch_length: usize) -> Result<Displaced> {
    let instructions: Vec<Instruction> =
        Decoder::with_ip(64, body, entry.0, DecoderOptions::NONE).into_iter().collect();
    let start =
        instructions.first().filter(|first| first.code() == Code::Endbr64).map_or(entry.0, Instruction::next_ip);
    let (end, function_end) = (start + patch_length as u64, entry.0 + size as u64);
    let displaced: Vec<Instruction> =
        instructions.iter().filter(|instruction| (start..end).contains(&instruction.ip())).copied().collect();
    ensure!(displaced.last().is_some_and(|last| last.next_ip() >= end), "it is too short to patch");
    for instruction in &displaced {
        let is_padding = matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3);
        ensure!(
            !instruction.is_invalid() && (instruction.ip() < function_end || is_padding),
            "it is too short to patch"
        );
    }
    let own = || instructions.iter().filter(|instruction| (start..function_end).contains(&instruction.ip()));
    let loops_back = own().any(|instruction| (start + 1..end).contains(&instruction.near_branch_target()));
    let displaced = if loops_back { own().copied().collect() } else { displaced };
    let indirect = |instruction: &Instruction| {
        matches!(instruction.flow_control(), FlowControl::IndirectCall | FlowControl::IndirectBranch)
    };
    ensure!(!displaced.iter().any(indirect), "it has an indirect branch where it would have to be moved");
    Ok(Displaced {
        extent: Address(start)..Address(displaced.last().context("it is empty")?.next_ip()),
        replaced: body[(start - entry.0) as usize..][..patch_length].to_vec(),
        instructions: displaced,
        is_dormant: false,
    })
}
