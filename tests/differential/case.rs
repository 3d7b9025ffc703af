//! One case: an instruction, the state that it starts from, and the section around it.

use std::fmt::{self, Write};

use fastrand::Rng;
use iced_x86::{
    Code, Decoder, DecoderOptions, Encoder, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpKind,
    Register, RflagsBits,
};

use crate::layout::*;
use crate::operands::Draft;

/// The situations for which the barriers have different code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// No shared store comes before the instruction.
    Clean,
    /// One to another address does.
    AfterStore,
    /// The section has overwritten the whole operand.
    Overwritten,
    /// It has overwritten some bytes in or near the operand.
    PartlyOverwritten,
    /// The operand is in the section's own frame.
    Frame,
    /// The section works on a copy of the operand's page.
    Dense,
    /// The operand runs into an inaccessible page, so it faults unless a mask spares it.
    Edge,
}

impl Path {
    pub const ALL: [Self; 7] = [
        Self::Clean,
        Self::AfterStore,
        Self::Overwritten,
        Self::PartlyOverwritten,
        Self::Frame,
        Self::Dense,
        Self::Edge,
    ];

    fn target(self, size: u64, rng: &mut Rng) -> u64 {
        let misalignment = if self != Self::Clean && rng.u8(..3) == 0 { rng.u64(1..64) } else { 0 };
        let aligned = misalignment + rng.u64(..64) / size.next_power_of_two() * size.next_power_of_two();
        match self {
            Self::Frame => STACK_POINTER + 64 * rng.u64(..2) + aligned,
            Self::Edge => DATA + DATA_BYTES - rng.u64(..size.min(64)),
            // Around a page boundary, which is also where the write filter's index wraps.
            _ if rng.u8(..4) == 0 => DATA + PAGE - 64 + aligned,
            _ => DATA + 64 * rng.u64(4..60) + aligned,
        }
    }
}

pub struct Case {
    pub instruction: Instruction,
    pub path: Path,
    target: u64,
    seed: u64,
    /// Assembly for the instruction, and for what surrounds it.
    body: Vec<String>,
    /// Words of the initial state: (address, assembly expression).
    patches: Vec<(u64, String)>,
}

impl Case {
    /// Fails if `code` has no memory operand, or no encoding that decodes as itself.
    pub fn draw(code: Code, path: Path, thread_pointer: u64, rng: &mut Rng) -> Option<Self> {
        const TRIES: usize = 200;
        let size = match code.op_code().memory_size().size() {
            _ if code.is_save_restore_instruction() => 64,
            size => size.max(1) as u64,
        };
        for _ in 0..TRIES {
            let target = path.target(size, rng);
            let Some(draft) = Draft::draw(code, target, thread_pointer, rng) else { continue };
            if !draft.names_memory() {
                return None;
            }
            let Some(assembly) = assemble(&draft.instruction) else { continue };
            let Draft { instruction, patches, .. } = draft;
            let patches = patches.into_iter().map(|(address, value)| (address, value.to_string())).collect();
            let mut case = Self { instruction, path, target, seed: rng.u64(..), body: Vec::new(), patches };
            case.choose_controls(rng);
            case.surround(assembly, size, rng);
            return Some(case);
        }
        None
    }

    fn choose_controls(&mut self, rng: &mut Rng) {
        // Rounding, precision, flush to zero and denormals are zero; now and then an unmasked exception.
        let unmasked = if self.path == Path::AfterStore && rng.u8(..4) == 0 { rng.u64(..) & 0x1f80 } else { 0 };
        let controls = [
            (MXCSR, (0x1f80 | rng.u64(..) & 0xe040) & !unmasked),
            (X87_CONTROL, 0x27f | rng.u64(..) & 0xd00),
            (FLAGS, 0x200 | rng.u64(..) & 0xd501),
            (GENERAL + 8 * Register::RSP.number() as u64, STACK_POINTER),
        ];
        self.patches.extend(controls.map(|(offset, value)| (BEFORE + offset, value.to_string())));
        if self.path == Path::Edge && self.instruction.has_op_mask() {
            // At most the first lane, so that the inaccessible ones are usually masked off.
            let mask = BEFORE + MASKS + 8 * self.instruction.op_mask().number() as u64;
            self.patches.push((mask, rng.u8(..2).to_string()));
        }
    }

    /// A word that the instruction cannot do without: (address, assembly expression).
    fn required_word(&self) -> Option<(u64, &'static str)> {
        match (self.instruction.mnemonic(), self.instruction.flow_control()) {
            (_, FlowControl::IndirectBranch | FlowControl::IndirectCall) => Some((self.target, "2f")),
            (_, FlowControl::Return) => Some((STACK_POINTER, "2f")),
            (Mnemonic::Ldmxcsr | Mnemonic::Vldmxcsr, _) => Some((self.target, "0x5fa1")),
            (Mnemonic::Popf | Mnemonic::Popfq, _) => Some((STACK_POINTER, "0xa93")),
            _ => None,
        }
    }

    fn surround(&mut self, assembly: String, size: u64, rng: &mut Rng) {
        let (target, required) = (self.target, self.required_word());
        let stores = match self.path {
            Path::Frame | Path::Dense => Path::ALL[rng.usize(..4)],
            Path::Edge => Path::ALL[rng.usize(..2)],
            path => path,
        };
        if matches!(stores, Path::AfterStore) || (self.path == Path::Frame && rng.bool()) {
            self.body.push(format!("movl $1, {:#x}", DATA - 8));
        }
        match (stores, required) {
            (Path::Overwritten, Some((address, word))) => self.body.push(format!("movq ${word}, {address:#x}")),
            (Path::PartlyOverwritten, Some((address, _))) => self.body.push(format!("movw $0, {:#x}", address + 4)),
            (Path::Overwritten, None) => self.body.extend(
                (0..size.min(64)).step_by(4).map(|offset| format!("movl ${}, {:#x}", rng.u32(..), target + offset)),
            ),
            (Path::PartlyOverwritten, None) => self.body.extend((0..rng.u8(1..4)).map(|_| {
                let (suffix, width) = [('b', 1), ('w', 2), ('l', 4), ('q', 8)][rng.usize(..4)];
                let address = target + rng.u64(..size.min(64) + width - 1) + 1 - width;
                format!("mov{suffix} ${}, {address:#x}", rng.i8(..))
            })),
            _ => {}
        }
        self.patches.extend(required.map(|(address, word)| (address, word.to_owned())));
        self.body.push(assembly);
        if required.is_some() && self.instruction.flow_control() != FlowControl::Next {
            self.body.push("ud2".into());
        }
        self.body.push("2:".into());

        // What is overwritten next is dead at the instruction, so the translator may use it.
        if rng.bool() {
            self.body.push("cmp %r8, %r9".into());
        }
        if rng.bool() {
            let register = ["esi", "edi", "ebx", "ecx", "r10d", "r11d", "r13d"][rng.usize(..7)];
            self.body.push(format!("mov $7, %{register}"));
        }
    }

    /// The bits of the driver's flags that the architecture defines after this instruction. The
    /// translator trusts the calling convention, by which none passes into or out of a function.
    pub fn defined_flags(&self) -> u16 {
        use RflagsBits as F;
        if matches!(self.instruction.mnemonic(), Mnemonic::Call | Mnemonic::Ret) {
            return 0;
        }
        let undefined = self.instruction.rflags_undefined();
        let bits = [(F::OF, 0), (F::CF, 8), (F::PF, 10), (F::AF, 12), (F::ZF, 14), (F::SF, 15)];
        bits.iter().filter(|(flag, _)| undefined & flag == 0).map(|(_, bit)| 1 << bit).sum()
    }

    /// Whether it stores the address of the last x87 instruction, which may be one in the code
    /// cache, or the processor's own notion of which registers are in use.
    pub fn stores_unpredictably(&self) -> bool {
        use Mnemonic as M;
        self.instruction.is_save_restore_instruction()
            || matches!(self.instruction.mnemonic(), M::Fnstenv | M::Fnsave | M::Fxsave | M::Fxsave64)
    }

    /// Appends its code, and its `struct test_case`.
    pub fn emit(&self, out: &mut String) -> fmt::Result {
        let mut factory = InstructionInfoFactory::new();
        let uses_mmx = factory.info(&self.instruction).used_registers().iter().any(|used| used.register().is_mm());
        let window = (self.target - 16).min(DATA + DATA_BYTES - WINDOW_BYTES);
        let dense_page = if self.path == Path::Dense { self.target / PAGE * PAGE } else { 0 };
        writeln!(out, ".section .rodata.patches\n3:")?;
        for (address, value) in &self.patches {
            writeln!(out, ".quad {address:#x}, {value}")?;
        }
        writeln!(out, "4:\n.text\n0: call pthread_mutex_lock\njmp *prologue_pointer(%rip)")?;
        writeln!(out, "1: {}\njmp *epilogue_pointer(%rip)", self.body.join("\n"))?;
        writeln!(out, ".data\n.quad 0b, 1b, {}, {window}, {dense_page}, {}, 3b, 4b", self.seed, u8::from(uses_mmx))
    }
}

impl fmt::Display for Case {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { instruction, path, target, body, .. } = self;
        write!(formatter, "{:?} `{instruction}` at {target:#x}, {path:?}: {}", instruction.code(), body.join("; "))
    }
}

/// The instruction as data directives, if it has an encoding that decodes as the same thing.
fn assemble(instruction: &Instruction) -> Option<String> {
    let mut encoder = Encoder::new(64);
    encoder.encode(instruction, 0).ok()?;
    let (offsets, bytes) = (encoder.get_constant_offsets(), encoder.take_buffer());
    let decodes = |options| Decoder::new(64, &bytes, options).decode().code() == instruction.code();
    if !decodes(DecoderOptions::NONE) && !decodes(DecoderOptions::AMD) {
        return None;
    }
    let directive = |bytes: &[u8]| {
        let numbers: Vec<String> = bytes.iter().map(|byte| format!("{byte:#x}")).collect();
        format!(".byte {}", numbers.join(","))
    };
    if !(instruction.op_kinds().any(|kind| kind == OpKind::Memory) && instruction.is_ip_rel_memory_operand()) {
        return Some(directive(&bytes));
    }
    // Only the linker knows where the instruction will be. It defines `origin` as zero.
    let (head, tail) = (&bytes[..offsets.displacement_offset()], &bytes[offsets.displacement_offset() + 4..]);
    let distance = instruction.ip_rel_memory_address() - 4 - tail.len() as u64;
    Some(format!("{}; .long origin + {distance:#x} - .; {}", directive(head), directive(tail)))
}
