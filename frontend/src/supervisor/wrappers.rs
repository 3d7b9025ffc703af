//! Finding the C++ library's lock wrappers in a program that was built without optimisation.
//!
//! There every `std::lock_guard` calls the lock from the same instruction, so a profile has to look
//! up the stack to tell sections apart.

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection, ObjectSymbol};
use sle_abi::journal::{Hint, Lesson};
use std::fs::File;

/// How the mangled names of wrappers start, after `_Z`, `_ZL` or `_ZN`, and any length.
const NAMESPACES: [&str; 2] = ["St", "__g"];
/// What they all contain one of.
const WORDS: [&str; 2] = ["lock", "mutex"];
/// `push rbp; mov rbp, rsp`, with or without `endbr64`.
const FRAME_POINTER: [&[u8]; 2] = [b"\x55\x48\x89\xe5", b"\xf3\x0f\x1e\xfa\x55\x48\x89\xe5"];

fn is_wrapper(symbol: &str) -> bool {
    let Some(name) = symbol.strip_prefix("_Z") else { return false };
    let name = name.trim_start_matches(['L', 'N']).trim_start_matches(|c: char| c.is_ascii_digit());
    // Later parts name template arguments and parameters, which could be anything.
    let head = name.split(['I', 'E']).next().unwrap_or_default();
    NAMESPACES.iter().any(|start| name.starts_with(start)) && WORDS.iter().any(|word| head.contains(word))
}

/// The wrappers that keep a frame pointer, by address.
pub fn find(file: &File, identity: u64) -> Option<Vec<Hint>> {
    let bytes = super::symbols::map(file).ok()?;
    let elf = ElfFile64::<LittleEndian>::parse(&*bytes).ok()?;
    let mut hints = Vec::new();
    for symbol in elf.symbols().filter(|symbol| symbol.name().is_ok_and(is_wrapper)) {
        let section = symbol.section_index().and_then(|index| elf.section_by_index(index).ok());
        let code = section.and_then(|section| section.data_range(symbol.address(), symbol.size()).ok()?);
        if code.is_some_and(|code| FRAME_POINTER.iter().any(|start| code.starts_with(start)))
            && let Ok(offset) = symbol.address().try_into()
        {
            let detail = symbol.size().try_into().unwrap_or(u8::MAX);
            hints.push(Hint { module: identity, offset, lesson: Lesson::Wrapper, detail, zero: 0 });
        }
    }
    hints.sort_by_key(|hint| hint.offset);
    Some(hints)
}
