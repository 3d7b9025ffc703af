//! Walking a copy of a stack by the modules' unwinding tables, so that no frame pointers are needed.

use addr2line::gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, LittleEndian, Register, RegisterRule, UnwindContext, UnwindSection,
    X86_64,
};
use object::{Object, ObjectSection};
use sle_profiler::analysis::Sample;

const PRESERVED: [Register; 6] = [X86_64::RBX, X86_64::RBP, X86_64::R12, X86_64::R13, X86_64::R14, X86_64::R15];

/// Where a caller's register is.
#[derive(Clone, Copy)]
enum Saved {
    Unchanged,
    /// At this distance from the caller's stack pointer.
    At(i64),
    Lost,
}

/// How to get from the frame of one call to its caller's.
#[derive(Clone, Copy)]
pub struct Rule {
    /// The caller's stack pointer is this far from this register.
    base: (Register, i64),
    return_address: Saved,
    preserved: [Saved; 6],
}

impl Rule {
    /// That of code without tables, which may keep a frame pointer.
    pub const FRAME_POINTER: Self = {
        let mut preserved = [Saved::Lost; 6];
        preserved[1] = Saved::At(-16);
        Self { base: (X86_64::RBP, 16), return_address: Saved::At(-8), preserved }
    };
    /// That of a frame that cannot be left, such as a signal's.
    const LAST: Self = Self { return_address: Saved::Lost, ..Self::FRAME_POINTER };

    /// The rule for the call that returns to `address` in the ELF file `bytes`, if it has one.
    pub fn at(bytes: &[u8], address: u64) -> Option<Self> {
        let file = object::File::parse(bytes).ok()?;
        let (frames, index) = (file.section_by_name(".eh_frame")?, file.section_by_name(".eh_frame_hdr"));
        let bases = BaseAddresses::default().set_eh_frame(frames.address());
        let bases = bases.set_eh_frame_hdr(index.as_ref().map_or(0, ObjectSection::address));
        let (frames, call) = (EhFrame::new(frames.data().ok()?, LittleEndian), address.checked_sub(1)?);
        let index = index.and_then(|index| EhFrameHdr::new(index.data().ok()?, LittleEndian).parse(&bases, 8).ok());
        let entry = match index.as_ref().and_then(|index| index.table()) {
            Some(table) => table.fde_for_address(&frames, &bases, call, EhFrame::cie_from_offset),
            None => frames.fde_for_address(&bases, call, EhFrame::cie_from_offset),
        };
        let mut context = UnwindContext::new();
        let row = entry.ok()?.unwind_info_for_address(&frames, &bases, &mut context, call).ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return Some(Self::LAST) };
        let saved = |register: Register, undefined: Saved| match row.register(register) {
            RegisterRule::Offset(offset) => Saved::At(offset),
            RegisterRule::SameValue => Saved::Unchanged,
            RegisterRule::Undefined => undefined,
            _ => Saved::Lost,
        };
        let preserved = PRESERVED.map(|register| saved(register, Saved::Unchanged));
        Some(Self { base: (register, offset), return_address: saved(X86_64::RA, Saved::Lost), preserved })
    }
}

/// The return addresses in `sample`, innermost first, given the rule for each.
pub fn walk(sample: &Sample, mut rule_at: impl FnMut(u64) -> Rule) -> Vec<u64> {
    let (start, words) = sample.stack;
    let (mut pointer, mut preserved) = (start, sample.preserved.map_or([None; 6], |known| known.map(Some)));
    let caller = |&pc: &u64| {
        let Rule { base: (register, offset), return_address, preserved: saved } = rule_at(pc);
        let base = if register == X86_64::RSP {
            pointer
        } else {
            preserved[PRESERVED.iter().position(|&one| one == register)?]?
        };
        pointer = Some(base.wrapping_add_signed(offset)).filter(|&above| above > pointer)?;
        let find = |saved: Saved, now: Option<u64>| match saved {
            Saved::Unchanged => now,
            Saved::At(offset) => {
                words.get(pointer.wrapping_add_signed(offset).wrapping_sub(start) as usize / 8).copied()
            }
            Saved::Lost => None,
        };
        preserved = std::array::from_fn(|i| find(saved[i], preserved[i]));
        find(return_address, None).filter(|&pc| pc != 0)
    };
    std::iter::successors(Some(sample.pc), caller).collect()
}
