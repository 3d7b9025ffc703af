//! The little that the runtime reads of an ELF file, as it lies in memory.

use linux_raw_sys::elf::{Elf_Ehdr, Elf_Phdr};
use sle_abi::journal::identity;
use sle_stm::memory::PAGE;

pub const PT_NOTE: u32 = 4;

/// The program headers of the ELF file whose start is mapped at `address`.
///
/// # Safety
/// The first page there is readable.
pub unsafe fn headers_at(address: usize) -> &'static [Elf_Phdr] {
    // SAFETY: the caller's promise, and the headers are checked to lie in that page.
    unsafe {
        let file = &*core::ptr::with_exposed_provenance::<Elf_Ehdr>(address);
        let usable = file.e_ident.starts_with(b"\x7fELF")
            && file.e_phoff + usize::from(file.e_phnum) * size_of::<Elf_Phdr>() <= PAGE;
        if !usable {
            return &[];
        }
        core::slice::from_raw_parts(core::ptr::with_exposed_provenance(address + file.e_phoff), file.e_phnum.into())
    }
}

/// The identity in the build-id note among `notes`.
pub fn identity_in(mut notes: &[u8]) -> Option<u64> {
    const BUILD_ID: u32 = 3;
    loop {
        let (header, rest) = notes.split_first_chunk::<12>()?;
        let [name, size, kind] = [0, 1, 2].map(|field| u32::from_le_bytes(header.as_chunks().0[field]));
        let (name, rest) = rest.split_at_checked((name as usize).next_multiple_of(4))?;
        if kind == BUILD_ID && name == b"GNU\0" {
            return rest.get(..size as usize).map(identity);
        }
        notes = rest.get((size as usize).next_multiple_of(4)..)?;
    }
}
