//! An ELF file as another process has it loaded, read from that process's memory alone.
//!
//! The file itself may have been replaced or deleted since, or lie in another mount namespace.

use crate::supervisor::symbols::{self, Contents, Definition};
use crate::supervisor::tracee::{Address, Memory};
use anyhow::{Context, Result, ensure};
use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym};
use object::elf;
use std::ops::Range;

const PAGE: u64 = 4096;
/// No table that we read is larger, unless it is damaged.
const LARGEST_TABLE: u64 = 16 << 20;

pub struct Loaded {
    /// What is added to an address in the file.
    pub bias: u64,
    first_page: u64,
    headers: Vec<Elf64_Phdr>,
}

impl Loaded {
    /// The file whose first byte is mapped at `start`.
    pub fn at(memory: &Memory, start: Address) -> Result<Self> {
        let file: Elf64_Ehdr = memory.read_value(start)?;
        ensure!(file.e_ident.starts_with(b"\x7fELF\x02"), "there is no ELF file at {:#x}", start.0);
        let headers: Vec<Elf64_Phdr> = memory.read_values(start + file.e_phoff as usize, file.e_phnum.into())?;
        let first = headers.iter().find(|header| header.p_type == elf::PT_LOAD).context("a module has no segments")?;
        let first_page = first.p_vaddr / PAGE * PAGE;
        Ok(Self { bias: start.0.wrapping_sub(first_page), first_page, headers })
    }

    fn parts(&self, wanted: impl Fn(&Elf64_Phdr) -> bool) -> impl Iterator<Item = Range<u64>> {
        self.headers.iter().filter(move |header| wanted(header)).map(|header| {
            let start = self.bias.wrapping_add(header.p_vaddr);
            start..start.saturating_add(header.p_memsz)
        })
    }

    pub fn contains(&self, address: u64) -> bool {
        self.parts(|header| header.p_type == elf::PT_LOAD).any(|part| part.contains(&address))
    }

    /// The parts that the loader leaves read-only.
    pub fn constants(&self) -> impl Iterator<Item = Range<u64>> {
        let relocated =
            self.parts(|header| header.p_type == elf::PT_GNU_RELRO).map(|part| part.start..part.end / PAGE * PAGE);
        self.parts(|header| header.p_type == elf::PT_LOAD && header.p_flags & elf::PF_W == 0).chain(relocated)
    }

    /// What each executable segment leaves unused of its last page.
    pub fn ends_of_code(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        let code = self.parts(|header| header.p_type == elf::PT_LOAD && header.p_flags & elf::PF_X != 0);
        let ends = code.filter_map(|code| Some(code.end..code.end.checked_next_multiple_of(PAGE)?));
        ends.filter(|room| !self.contains(room.end.wrapping_sub(1))).collect::<Vec<_>>().into_iter()
    }

    /// What its dynamic symbols say about it.
    pub fn examine(&self, memory: &Memory) -> Result<Contents> {
        let dynamic =
            self.parts(|header| header.p_type == elf::PT_DYNAMIC).next().context("a library has no symbols")?;
        let entries: Vec<[u64; 2]> = memory
            .read_values(Address(dynamic.start), (dynamic.end - dynamic.start).min(LARGEST_TABLE) as usize / 16)?;
        let value = |tag: u32| {
            entries
                .iter()
                .take_while(|entry| entry[0] != 0)
                .find(|entry| entry[0] == u64::from(tag))
                .map(|entry| entry[1])
        };
        // The loader relocates these entries in place, if it can write to them.
        let table =
            |tag: u32| value(tag).map(|at| Address(if self.contains(at) { at } else { at.wrapping_add(self.bias) }));
        let count = match table(elf::DT_HASH) {
            Some(hash) => memory.read_value::<[u32; 2]>(hash)?[1] as usize,
            None => symbols_in_gnu_hash(memory, table(elf::DT_GNU_HASH).context("a library has no hash table")?)?,
        };
        ensure!((count * size_of::<Elf64_Sym>()) as u64 <= LARGEST_TABLE, "a library's symbols are damaged");
        let (symbols, strings) =
            table(elf::DT_SYMTAB).zip(table(elf::DT_STRTAB)).context("a library has no symbols")?;
        let strings = memory.read(strings, value(elf::DT_STRSZ).unwrap_or(0).min(LARGEST_TABLE) as usize)?;
        let versions: Vec<u16> =
            table(elf::DT_VERSYM).map_or(Ok(vec![0; count]), |at| memory.read_values(at, count))?;
        let mut found = symbols::wanted();
        for (symbol, version) in memory.read_values::<Elf64_Sym>(symbols, count)?.iter().zip(versions) {
            let name = strings.get(symbol.st_name as usize..).and_then(|rest| rest.split(|&byte| byte == 0).next());
            let defined = symbol.st_shndx != elf::SHN_UNDEF && symbol.st_info & 0xf != elf::STT_GNU_IFUNC;
            if let Some(known) = name.filter(|_| defined).and_then(|name| found.get_mut(name)) {
                known.push(Definition {
                    address: symbol.st_value,
                    size: symbol.st_size,
                    superseded: version & elf::VERSYM_HIDDEN != 0,
                });
            }
        }
        Ok(Contents { first_page: self.first_page, ..symbols::recognise(&found) })
    }
}

/// The last symbol ends the chain that starts last, and the end of a chain has its lowest bit set.
fn symbols_in_gnu_hash(memory: &Memory, table: Address) -> Result<usize> {
    let [buckets, first, filter_words, _] = memory.read_value::<[u32; 4]>(table)?.map(|field| field as usize);
    ensure!(4 * buckets as u64 <= LARGEST_TABLE, "a library's hash table is damaged");
    let starts = table + 16 + 8 * filter_words;
    let mut last = memory.read_values::<u32>(starts, buckets)?.into_iter().max().unwrap_or(0) as usize;
    while last >= first && memory.read_value::<u32>(starts + 4 * (buckets + last - first))? & 1 == 0 {
        last += 1;
    }
    Ok(last + 1)
}
