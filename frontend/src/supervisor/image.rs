//! The embedded runtime image, and its contents once placed at an address.

use super::tracee::Address;
use anyhow::{Context, Result, ensure};
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{LittleEndian, Object, ObjectSymbol, RelocationFlags, elf};
use sle_abi::attach::ERRAND_SYMBOL;
use sle_abi::setup::{ENTRY_SYMBOL, EXPRESS_SYMBOL, POLICY_SYMBOL, SETUP_SYMBOL};
use std::sync::OnceLock;

#[repr(C, align(8))]
struct Aligned<T: ?Sized>(T);

static FILE: &Aligned<[u8]> = &Aligned(*include_bytes!(env!("SLE_IMAGE")));

/// One loadable segment. What lies beyond its bytes is zero.
pub struct Segment {
    pub offset: usize,
    pub bytes: &'static [u8],
    pub writable: bool,
}

/// Positions are offsets from where the image is placed.
pub struct Image {
    pub segments: Vec<Segment>,
    /// The whole size, and that of the leading part that holds code and constants.
    pub size: usize,
    pub text_size: usize,
    pub start: usize,
    pub setup: usize,
    pub policy: usize,
    pub entry: usize,
    pub errand: usize,
    pub express: usize,
    /// Words that hold an address in the image: (where, of what).
    pointers: Vec<(usize, usize)>,
}

impl Image {
    pub fn get() -> &'static Self {
        static IMAGE: OnceLock<Image> = OnceLock::new();
        IMAGE.get_or_init(|| Self::parse().expect("the embedded image is well formed"))
    }

    fn parse() -> Result<Self> {
        let file = ElfFile64::<LittleEndian>::parse(&FILE.0)?;
        let symbol = |name: &str| {
            file.symbol_by_name(name).map(|symbol| symbol.address() as usize).with_context(|| format!("no {name}"))
        };
        let (mut segments, mut size) = (Vec::new(), 0);
        for header in file.elf_program_headers().iter().filter(|header| header.p_type(LittleEndian) == elf::PT_LOAD) {
            let offset = header.p_vaddr(LittleEndian) as usize;
            let bytes = header.data(LittleEndian, &FILE.0).ok().context("a segment is cut off")?;
            segments.push(Segment { offset, bytes, writable: header.p_flags(LittleEndian) & elf::PF_W != 0 });
            size = size.max(offset + header.p_memsz(LittleEndian) as usize);
        }
        let text_end = segments
            .iter()
            .filter(|segment| !segment.writable)
            .map(|segment| segment.offset + segment.bytes.len())
            .max();
        let text_size = text_end.context("no code")?.next_multiple_of(4096);
        ensure!(
            segments.iter().all(|segment| !segment.writable || segment.offset >= text_size),
            "code and data share a page"
        );
        let mut pointers = Vec::new();
        for (offset, relocation) in file.dynamic_relocations().into_iter().flatten() {
            ensure!(
                relocation.flags() == RelocationFlags::Elf { r_type: elf::R_X86_64_RELATIVE },
                "a relocation needs a loader"
            );
            pointers.push((offset as usize, relocation.addend() as usize));
        }
        let (setup, policy, entry) = (symbol(SETUP_SYMBOL)?, symbol(POLICY_SYMBOL)?, symbol(ENTRY_SYMBOL)?);
        Ok(Self {
            segments,
            size: size.next_multiple_of(4096),
            text_size,
            start: file.entry() as usize,
            setup,
            policy,
            entry,
            errand: symbol(ERRAND_SYMBOL)?,
            express: symbol(EXPRESS_SYMBOL)?,
            pointers,
        })
    }

    /// The offset, length and name of each function.
    pub fn functions() -> Vec<(u64, u64, String)> {
        let Ok(file) = ElfFile64::<LittleEndian>::parse(&FILE.0) else { return Vec::new() };
        let text_size = Self::get().text_size as u64;
        let mut code: Vec<_> = file.symbols().filter(|it| it.section_index().is_some()).collect();
        code.retain(|symbol| symbol.address() < text_size && symbol.name().is_ok_and(|name| !name.is_empty()));
        code.sort_by_key(ObjectSymbol::address);
        // Routines in assembly have no size of their own.
        let ends = code.iter().skip(1).map(ObjectSymbol::address).chain([text_size]);
        let named = code.iter().zip(ends).filter(|(symbol, end)| symbol.address() < *end).map(|(symbol, end)| {
            let name = addr2line::demangle_auto(symbol.name().unwrap_or_default().into(), None);
            (symbol.address(), end - symbol.address(), format!("{name} [sle-run]"))
        });
        named.collect()
    }

    /// The bytes of a writable segment for an image at `base`.
    pub fn relocated(&self, segment: &Segment, base: Address) -> Vec<u8> {
        let mut bytes = segment.bytes.to_vec();
        for &(place, target) in &self.pointers {
            if let Some(word) = place.checked_sub(segment.offset).and_then(|at| bytes.get_mut(at..at + 8)) {
                word.copy_from_slice(&(base + target).0.to_le_bytes());
            }
        }
        bytes
    }
}
