//! A file's machine code, read from end to end to find where a patch can go.
//!
//! A patch replaces five bytes, so nothing may branch into the middle of them. Direct branches, tables of
//! jumps, and addresses that the code or its relocations take all count as ways in.

use anyhow::{Context, Result, bail};
use iced_x86::{
    Code as Opcode, Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess,
    Register,
};
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, SectionKind, SegmentFlags, SymbolKind};
use sle_abi::setup::JUMP_BYTES;
use std::collections::HashSet;
use std::ops::Range;

/// The most instructions that are looked at before a system call, for its number.
const LOOK_BACK: usize = 12;

pub struct Code<'a> {
    file: object::File<'a>,
    /// The address and the bytes of everything that is loaded.
    segments: Vec<(u64, &'a [u8])>,
    /// Every instruction's address, in order.
    starts: Vec<u64>,
    targets: HashSet<u64>,
    system_calls: Vec<u64>,
}

/// Which instructions a patch may take besides the one that it is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    After,
    Around,
    /// Only those before it. The instruction itself stays where it is.
    Before,
}

fn is_padding(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3)
}

fn falls_through(instruction: &Instruction) -> bool {
    matches!(instruction.flow_control(), FlowControl::Next | FlowControl::ConditionalBranch)
}

/// The parts of the file that hold instructions.
pub fn executable_parts<'a>(file: &object::File<'a>) -> Vec<(u64, &'a [u8])> {
    let sections = file.sections().filter(|section| section.kind() == SectionKind::Text);
    let mut parts: Vec<_> = sections.filter_map(|section| Some((section.address(), section.data().ok()?))).collect();
    if parts.is_empty() {
        let executable = |segment: &object::Segment| matches!(segment.flags(), SegmentFlags::Elf { p_flags } if p_flags & object::elf::PF_X != 0);
        parts.extend(
            file.segments().filter(executable).filter_map(|segment| Some((segment.address(), segment.data().ok()?))),
        );
    }
    parts.sort_by_key(|&(address, _)| address);
    parts
}

impl<'a> Code<'a> {
    pub fn of(bytes: &'a [u8]) -> Result<Self> {
        let file = object::File::parse(bytes)?;
        let segments = file.segments().filter_map(|segment| Some((segment.address(), segment.data().ok()?))).collect();
        let targets = file
            .dynamic_relocations()
            .into_iter()
            .flatten()
            .map(|(_, relocation)| relocation.addend() as u64)
            .collect();
        let (parts, mut tables) = (executable_parts(&file), Vec::new());
        let mut code = Self { file, segments, starts: Vec::new(), targets, system_calls: Vec::new() };
        for instruction in
            parts.into_iter().flat_map(|(address, bytes)| Decoder::with_ip(64, bytes, address, DecoderOptions::NONE))
        {
            code.starts.push(instruction.ip());
            match instruction.code() {
                Opcode::Syscall => code.system_calls.push(instruction.ip()),
                Opcode::Lea_r64_m if instruction.is_ip_rel_memory_operand() => {
                    tables.push((instruction.ip_rel_memory_address(), 4))
                }
                Opcode::Jmp_rm64 | Opcode::Mov_r64_rm64
                    if instruction.memory_index_scale() == 8 && instruction.memory_base() == Register::None =>
                {
                    tables.push((instruction.memory_displacement64(), 8));
                }
                _ => code.targets.extend(Some(instruction.near_branch_target()).filter(|&target| target != 0)),
            }
        }
        for (table, size) in tables {
            let entry = |bytes: &[u8]| match *bytes {
                [a, b, c, d] => table.wrapping_add_signed(i32::from_le_bytes([a, b, c, d]).into()),
                _ => bytes.try_into().map_or(0, u64::from_le_bytes),
            };
            let entries = code.bytes_at(table).chunks_exact(size).map(entry);
            let ways_in: Vec<u64> =
                entries.take_while(|target| code.starts.binary_search(target).is_ok()).chain([table]).collect();
            code.targets.extend(ways_in);
        }
        Ok(code)
    }

    /// What is loaded from `address` on.
    pub fn bytes_at(&self, address: u64) -> &'a [u8] {
        self.segments
            .iter()
            .find_map(|&(start, bytes)| {
                bytes.get(address.checked_sub(start)? as usize..).filter(|rest| !rest.is_empty())
            })
            .unwrap_or_default()
    }

    fn functions(&self) -> impl Iterator<Item = object::Symbol<'a, '_>> {
        let symbols = self.file.symbols().chain(self.file.dynamic_symbols());
        symbols.filter(|symbol| symbol.is_definition() && symbol.kind() == SymbolKind::Text)
    }

    /// The address of the function with this symbol.
    pub fn function(&self, name: &str) -> Option<u64> {
        self.functions().find(|symbol| symbol.name() == Ok(name)).map(|symbol| symbol.address())
    }

    /// The rest of the function that `address` is in, if all of that can be moved.
    pub fn rest_of_function(&self, address: u64) -> Option<Range<u64>> {
        const LONGEST: u64 = 1024;
        let mut functions =
            self.functions().map(|symbol| symbol.address()..symbol.address().saturating_add(symbol.size()));
        let rest = address..functions.find(|function| function.contains(&address))?.end;
        let mut instructions = self.from(address).ok()?.take_while(|instruction| instruction.ip() < rest.end);
        let is_movable = instructions.all(|instruction| instruction.flow_control() != FlowControl::IndirectBranch);
        (is_movable && (JUMP_BYTES as u64..=LONGEST).contains(&(rest.end - address))).then_some(rest)
    }

    fn index_of(&self, address: u64) -> Result<usize> {
        self.starts.binary_search(&address).ok().with_context(|| format!("no instruction starts at {address:#x}"))
    }

    fn instruction(&self, index: usize) -> Option<Instruction> {
        let address = *self.starts.get(index)?;
        Some(Decoder::with_ip(64, self.bytes_at(address), address, DecoderOptions::NONE).decode())
    }

    /// The instruction at `address`, and those that follow it.
    pub fn from(&self, address: u64) -> Result<impl Iterator<Item = Instruction>> {
        Ok((self.index_of(address)?..).map_while(|index| self.instruction(index)))
    }

    /// The instructions from `first` that a patch there displaces, if they reach `least_end` and can all be moved.
    fn displaced(&self, first: usize, least_end: u64, own: u64) -> Option<Range<u64>> {
        let (start, mut ended) = (*self.starts.get(first)?, false);
        for instruction in (first..).map_while(|index| self.instruction(index)) {
            let is_movable = match instruction.flow_control() {
                _ if ended => is_padding(&instruction),
                FlowControl::Call | FlowControl::IndirectCall => {
                    instruction.ip() == own && instruction.code() == Opcode::Syscall
                }
                FlowControl::Exception | FlowControl::Interrupt | FlowControl::XbeginXabortXend => false,
                _ => instruction.code() != Opcode::Endbr64,
            };
            (is_movable && (instruction.ip() == start || !self.targets.contains(&instruction.ip()))).then_some(())?;
            ended |= !falls_through(&instruction) && instruction.code() != Opcode::Syscall;
            (!ended || instruction.ip() >= own).then_some(())?;
            if instruction.next_ip() >= least_end.max(start + JUMP_BYTES as u64) {
                return Some(start..instruction.next_ip());
            }
        }
        None
    }

    /// The instructions to move for a patch at `address`. `is_free` says which are not spoken for.
    pub fn window(&self, address: u64, reach: Reach, is_free: impl Fn(&Range<u64>) -> bool) -> Result<Range<u64>> {
        let index = self.index_of(address)?;
        let firsts = index.saturating_sub(if reach == Reach::After { 0 } else { JUMP_BYTES })..=index;
        let mut windows = firsts
            .rev()
            .filter_map(|first| self.displaced(first, address + u64::from(reach != Reach::Before), address));
        let fits =
            |window: &Range<u64>| reach != Reach::Before || (window.end == address && !self.targets.contains(&address));
        match windows.find(|window| fits(window) && is_free(window)) {
            Some(window) => Ok(window),
            None => bail!("there is no room for a patch at {address:#x}"),
        }
    }

    /// Each `syscall` instruction, with its number if that is plain to see.
    pub fn system_calls(&self) -> impl Iterator<Item = (u64, Option<u32>)> {
        let mut info = InstructionInfoFactory::new();
        let mut number_at = move |address: u64| {
            let mut wanted = Register::RAX;
            for index in (0..self.index_of(address).ok()?).rev().take(LOOK_BACK) {
                let instruction = self
                    .instruction(index)
                    .filter(|before| falls_through(before) && !self.targets.contains(&before.next_ip()))?;
                let changes = |used: &iced_x86::UsedRegister| {
                    used.register().full_register() == wanted
                        && !matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
                };
                match (instruction.code(), instruction.op1_register()) {
                    _ if !info.info(&instruction).used_registers().iter().any(changes) => {}
                    (Opcode::Mov_r32_imm32 | Opcode::Mov_rm64_imm32, _) => return Some(instruction.immediate32()),
                    (Opcode::Xor_r32_rm32 | Opcode::Xor_rm32_r32, other) if other == instruction.op0_register() => {
                        return Some(0);
                    }
                    (_, source) if instruction.mnemonic() == Mnemonic::Mov && source.size() >= 4 => {
                        wanted = source.full_register()
                    }
                    _ => return None,
                }
            }
            None
        };
        self.system_calls.iter().map(move |&address| (address, number_at(address)))
    }
}
