//! Which locks the code of one ELF file takes, from a linear pass over its instructions.

use crate::supervisor::symbols::Found;
use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind};
use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection, ObjectSymbol, ObjectSymbolTable, RelocationTarget, SectionKind};
use sle_abi::catalogue::{FUNCTIONS, Family, Role};
use std::collections::{BTreeMap, HashMap};

pub type Elf<'a> = ElfFile64<'a, LittleEndian>;

/// Functions that take one of the catalogue's locks for their caller.
const WRAPPERS: [(&str, Family); 8] = [
    ("mtx_lock", Family::Mutex),
    ("mtx_trylock", Family::Mutex),
    ("mtx_timedlock", Family::Mutex),
    ("_ZNSt3__15mutex4lockEv", Family::Mutex),
    ("_ZNSt3__115recursive_mutex4lockEv", Family::Mutex),
    ("g_rec_mutex_lock", Family::Mutex),
    ("g_rw_lock_reader_lock", Family::RwLock),
    ("g_rw_lock_writer_lock", Family::RwLock),
];

#[derive(Default)]
pub struct Uses {
    /// The calls that take a lock, by the name of its kind.
    pub calls: BTreeMap<&'static str, usize>,
    /// The atomic exchanges, of which inlined locks are made.
    pub exchanges: usize,
}

/// The kind of lock that a function with this role takes.
pub fn kind_taken(role: Role) -> Option<&'static str> {
    matches!(role, Role::Acquire { .. }).then(|| role.family().map(Family::name))?
}

fn kind_taken_by(name: &str) -> Option<&'static str> {
    let wrapper = WRAPPERS.iter().find(|(wrapper, _)| *wrapper == name).map(|(_, family)| family.name());
    wrapper.or_else(|| kind_taken(FUNCTIONS.iter().find(|function| function.names.contains(&name))?.role))
}

/// The slots that the loader fills with the addresses of lock functions.
fn slots(file: &Elf) -> HashMap<u64, &'static str> {
    let slot = |(address, relocation): (u64, object::Relocation)| {
        let RelocationTarget::Symbol(index) = relocation.target() else { return None };
        let symbol = file.dynamic_symbol_table()?.symbol_by_index(index).ok()?;
        Some((address, kind_taken_by(symbol.name().ok()?)?))
    };
    file.dynamic_relocations().into_iter().flatten().filter_map(slot).collect()
}

fn instructions<'a>(file: &'a Elf, in_stubs: bool) -> impl Iterator<Item = Instruction> + 'a {
    let code = file.sections().filter(move |section| {
        section.kind() == SectionKind::Text && section.name().is_ok_and(|name| name.starts_with(".plt")) == in_stubs
    });
    code.flat_map(|code| Decoder::with_ip(64, code.data().unwrap_or_default(), code.address(), DecoderOptions::NONE))
}

fn is_exchange(instruction: &Instruction) -> bool {
    match instruction.mnemonic() {
        Mnemonic::Cmpxchg | Mnemonic::Bts => instruction.has_lock_prefix(),
        Mnemonic::Xchg => instruction.op0_kind() == OpKind::Memory,
        _ => false,
    }
}

impl Uses {
    /// `own` are the lock functions that the file itself defines.
    pub fn of(file: &Elf, own: &[Found]) -> Self {
        let slots = slots(file);
        let through_slot =
            |it: &Instruction| it.is_ip_rel_memory_operand().then(|| slots.get(&it.ip_rel_memory_address()))?.copied();
        let mut entries: HashMap<u64, &'static str> =
            own.iter().filter_map(|found| Some((found.address, kind_taken(found.role())?))).collect();
        let mut start = None;
        for instruction in instructions(file, true) {
            entries.extend(through_slot(&instruction).map(|kind| (start.unwrap_or(instruction.ip()), kind)));
            start = (instruction.mnemonic() == Mnemonic::Endbr64).then(|| instruction.ip());
        }
        let mut uses = Self::default();
        for instruction in instructions(file, false) {
            uses.exchanges += usize::from(is_exchange(&instruction));
            let direct = || entries.get(&instruction.near_branch_target()).copied();
            let is_branch = matches!(instruction.mnemonic(), Mnemonic::Call | Mnemonic::Jmp);
            // Code that loads a lock function's address is about to call it.
            if let Some(kind) = through_slot(&instruction).or_else(|| is_branch.then(direct)?) {
                *uses.calls.entry(kind).or_default() += 1;
            }
        }
        uses
    }

    /// Whether the file refers to any other file's lock function, which is quick to tell.
    pub fn are_imported_by(file: &Elf) -> bool {
        !slots(file).is_empty()
    }
}
