//! Restartable sequences, which the kernel aborts by looking at where a thread is.
//!
//! A sequence is recognised where the program publishes it: the address of a descriptor is stored just
//! as the code that it describes begins. The translation publishes a descriptor of its own instead,
//! for its own code, and holds nothing of a tool's.

use super::Process;
use super::stretch::Stretch;
use crate::address::{AppAddr, CacheAddr, Origin};
use crate::asm::{Assembled, Label, field};
use crate::context::Context;
use crate::emitter::Emitter;
use core::ops::Range;
use iced_x86::{Code, Instruction, OpKind, Register};

/// The size and the alignment of the kernel's `struct rseq_cs`.
const DESCRIPTOR: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Sequence {
    /// The instruction that loads the descriptor's address. The next one stores it.
    pub first: usize,
    pub end: u64,
    abort: AppAddr,
    /// The descriptor's version and flags.
    head: u64,
    /// What the kernel checks before the abort handler.
    signature: [u8; 4],
}

impl Sequence {
    /// The address that `instruction` loads, if that could be a descriptor's.
    fn descriptor_in(instruction: &Instruction) -> Option<u64> {
        let address = match instruction.code() {
            Code::Lea_r64_m if instruction.memory_base() == Register::RIP => instruction.memory_displacement64(),
            Code::Mov_r32_imm32 | Code::Mov_r64_imm64 => instruction.immediate(1),
            _ => return None,
        };
        (address != 0 && address.is_multiple_of(DESCRIPTOR as u64)).then_some(address)
    }

    pub fn may_start_after(instruction: &Instruction) -> bool {
        Self::descriptor_in(instruction).is_some()
    }

    /// The sequence that the last two of `instructions` publish, if they do.
    pub fn published_by(process: &dyn Process, instructions: &[Instruction]) -> Option<Self> {
        let [load, store] = instructions.last_chunk()?;
        let stores_it = store.code() == Code::Mov_rm64_r64
            && store.op0_kind() == OpKind::Memory
            && store.op1_register() == load.op0_register().full_register();
        let (address, mut bytes) = (stores_it.then(|| Self::descriptor_in(load))??, [0; DESCRIPTOR]);
        process.read_data(address, &mut bytes).then_some(())?;
        let [head, start, length, abort] = core::array::from_fn(|word| u64::from_le_bytes(bytes.as_chunks().0[word]));
        let (end, mut signature) = (start.checked_add(length)?, [0; 4]);
        let plausible = head as u32 == 0
            && (start..end).contains(&store.next_ip())
            && length <= super::stretch::WINDOW as u64 / 2
            && process.read_data(abort.wrapping_sub(4), &mut signature);
        plausible.then_some(Self { first: instructions.len() - 2, end, abort: AppAddr(abort), head, signature })
    }

    /// The steps from the load on.
    pub fn steps(&self, stretch: &Stretch) -> Range<usize> {
        self.first..stretch.instructions.partition_point(|instruction| instruction.ip() < self.end)
    }

    /// Stands in for the load. `spare` is a register that the sequence does not use. It is put away here, so
    /// that an abort can restore it whether or not it is borrowed just then.
    pub fn open(&self, e: &mut Emitter, load: &Instruction, spare: Register) -> Published {
        let slot = field(Context::slot(spare));
        e.store(slot, spare);
        e.put(Instruction::with2(Code::Mov_r64_imm64, load.op0_register().full_register(), 0u64));
        let (address_end, abort) = (e.mark(), e.label());
        let room = e.out_of_line(|e| {
            e.bytes(&[0; 2 * DESCRIPTOR]);
            e.bytes(&self.signature);
            e.bind(abort);
            e.load(spare, slot, 8);
            e.go_to(None, Origin { pc: self.abort, variant: e.variant() });
        });
        Published { head: self.head, address_end, room, abort }
    }
}

/// The places in a fragment that its own descriptor is made from.
pub(super) struct Published {
    head: u64,
    address_end: Label,
    room: Label,
    abort: Label,
}

impl Published {
    /// Writes the descriptor of the code at offsets `protected`, in a fragment that will be at `base`.
    pub fn complete(&self, assembled: &mut Assembled, base: CacheAddr, protected: Range<usize>) {
        let address = |offset: usize| base.0 + offset as u64;
        let descriptor = address(assembled.offset(self.room)).next_multiple_of(DESCRIPTOR as u64);
        let words =
            [self.head, address(protected.start), protected.len() as u64, address(assembled.offset(self.abort))];
        let (at, address_end) = ((descriptor - base.0) as usize, assembled.offset(self.address_end));
        assembled.code[at..at + DESCRIPTOR].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        assembled.code[address_end - 8..address_end].copy_from_slice(&descriptor.to_le_bytes());
    }
}
