//! Finding a program's atomic loads and stores in its debug information, since they are plain moves in its code.
//!
//! C++ and Rust inline them from their libraries' sources. C has none, but gives its static variables a type.

use addr2line::gimli::{
    self, AttributeValue, DebuggingInformationEntry as Entry, EndianSlice, LittleEndian, UnitOffset,
};
use object::{Object, ObjectSection};
use sle_abi::journal::{Hint, Lesson};
use std::borrow::Cow;
use std::fs::File;
use std::ops::Range;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;
type Unit<'a> = gimli::UnitRef<'a, Bytes<'a>>;

/// How the paths of those sources end.
const SOURCES: [&str; 7] = [
    "/bits/atomic_base.h",
    "/bits/shared_ptr_atomic.h",
    "/atomic",
    "/__atomic/cxx_atomic_impl.h",
    "/__atomic/support/c11.h",
    "/core/src/sync/atomic.rs",
    "/boost/atomic/detail/core_arch_ops_gcc_x86.hpp",
];
/// Types nest no more deeply than this, unless the file is corrupt.
const DEEPEST: u32 = 16;
/// The most elements of an array, and the most pieces of a variable, that are looked at.
const MOST_PIECES: usize = 4096;

fn atomic_code(unit: Unit) -> Option<Vec<Range<u64>>> {
    let program = unit.line_program.clone()?;
    let header = program.header();
    let is_source = |index: &u64| {
        let text = |value| unit.attr_string(value).map(|text| text.to_string_lossy()).unwrap_or_default();
        header.file(*index).is_some_and(|file| {
            let path = format!("{}/{}", file.directory(header).map(text).unwrap_or_default(), text(file.path_name()));
            SOURCES.iter().any(|end| path.ends_with(end))
        })
    };
    let sources: Vec<u64> = (0..=header.file_names().len() as u64).filter(is_source).collect();
    let (mut rows, mut ranges, mut start) = ((!sources.is_empty()).then(|| program.rows())?, Vec::new(), None);
    let mut sequence = None;
    while let Ok(Some((_, row))) = rows.next_row() {
        // The linker leaves the code that it dropped at address zero, from where it may reach over other code.
        let is_dropped = *sequence.get_or_insert(row.address()) == 0;
        ranges.extend(start.take().filter(|_| !is_dropped).map(|start| start..row.address()));
        start = (!row.end_sequence() && sources.contains(&row.file_index())).then(|| row.address());
        sequence.take_if(|_| row.end_sequence());
    }
    Some(ranges)
}

fn type_of(entry: &Entry<Bytes>) -> Option<UnitOffset> {
    if let AttributeValue::UnitRef(offset) = entry.attr_value(gimli::DW_AT_type).ok()?? { Some(offset) } else { None }
}

fn number(entry: &Entry<Bytes>, name: gimli::DwAt) -> Option<u64> {
    entry.attr_value(name).ok()??.udata_value()
}

/// The size of a type, and where in it the atomic parts are.
fn layout(unit: Unit, offset: UnitOffset, depth: u32) -> Option<(u64, Vec<Range<u64>>)> {
    let mut tree = unit.entries_tree(Some(offset)).ok().filter(|_| depth < DEEPEST)?;
    let root = tree.root().ok()?;
    let (tag, size, inner) = (root.entry().tag(), number(root.entry(), gimli::DW_AT_byte_size), type_of(root.entry()));
    let (mut children, mut parts, mut length) = (root.children(), Vec::new(), 1u64);
    let moved = |parts: &[Range<u64>], by: u64| -> Vec<_> {
        parts.iter().map(|part| part.start.wrapping_add(by)..part.end.wrapping_add(by)).collect()
    };
    while let Ok(Some(child)) = children.next() {
        let child = child.entry();
        if let Some(at) = number(child, gimli::DW_AT_data_member_location).filter(|_| parts.len() < MOST_PIECES) {
            parts.extend(moved(&layout(unit, type_of(child)?, depth + 1).unwrap_or_default().1, at));
        } else if child.tag() == gimli::DW_TAG_subrange_type {
            let count = number(child, gimli::DW_AT_count)
                .or(number(child, gimli::DW_AT_upper_bound).map(|last| last.wrapping_add(1)));
            length = length.saturating_mul(count?);
        }
    }
    match tag {
        gimli::DW_TAG_structure_type | gimli::DW_TAG_union_type => Some((size?, parts)),
        gimli::DW_TAG_pointer_type => Some((size_of::<u64>() as u64, parts)),
        gimli::DW_TAG_base_type | gimli::DW_TAG_enumeration_type => Some((size?, parts)),
        gimli::DW_TAG_atomic_type => {
            layout(unit, inner?, depth + 1).map(|(size, _)| (size, std::iter::once(0..size).collect()))
        }
        gimli::DW_TAG_array_type => {
            let (size, parts) = layout(unit, inner?, depth + 1)?;
            let elements = (0..length).take(MOST_PIECES).flat_map(|index| moved(&parts, index.wrapping_mul(size)));
            Some((size.saturating_mul(length), elements.take(MOST_PIECES).collect()))
        }
        _ => layout(unit, inner?, depth + 1),
    }
}

/// Where a variable is, if it is static.
fn address_of(unit: Unit, variable: &Entry<Bytes>) -> Option<u64> {
    let expression = variable.attr_value(gimli::DW_AT_location).ok()??.exprloc_value()?;
    let mut operations = expression.operations(unit.encoding());
    let address = match operations.next().ok()?? {
        gimli::Operation::Address { address } => address,
        gimli::Operation::AddressIndex { index } => unit.address(index).ok()?,
        _ => return None,
    };
    (address != 0 && operations.next().ok()?.is_none()).then_some(address)
}

fn atomic_variables(unit: Unit) -> Option<Vec<Range<u64>>> {
    let (mut entries, mut ranges) = (unit.entries(), Vec::new());
    let language = entries.next_dfs().ok()??.1.attr_value(gimli::DW_AT_language).ok()??;
    if matches!(language, AttributeValue::Language(gimli::DW_LANG_Rust | gimli::DW_LANG_C_plus_plus_14)) {
        return None;
    }
    let parts_of = |variable: &Entry<Bytes>| {
        let address = address_of(unit, variable)?;
        let declared = || match variable.attr_value(gimli::DW_AT_specification).ok()?? {
            AttributeValue::UnitRef(declaration) => type_of(&unit.entry(declaration).ok()?),
            _ => None,
        };
        let (_, parts) = layout(unit, type_of(variable).or_else(declared)?, 0)?;
        Some(parts.into_iter().map(move |part| address.wrapping_add(part.start)..address.wrapping_add(part.end)))
    };
    while let Ok(Some((_, entry))) = entries.next_dfs() {
        ranges.extend((entry.tag() == gimli::DW_TAG_variable).then(|| parts_of(entry)).flatten().into_iter().flatten());
    }
    Some(ranges)
}

/// The atomic code and variables of the program in `file`, by address.
pub fn find(file: &File, identity: u64) -> Option<Vec<Hint>> {
    let bytes = crate::supervisor::symbols::map(file).ok()?;
    let elf = object::File::parse(&*bytes).ok()?;
    let section = |id: gimli::SectionId| -> Result<Cow<[u8]>, ()> {
        Ok(elf.section_by_name(id.name()).and_then(|section| section.uncompressed_data().ok()).unwrap_or_default())
    };
    let sections = gimli::DwarfSections::load(section).ok()?;
    let dwarf = sections.borrow(|section| EndianSlice::new(section, LittleEndian));
    let (mut headers, mut hints) = (dwarf.units(), Vec::new());
    while let Ok(Some(header)) = headers.next() {
        let Ok(unit) = dwarf.unit(header) else { continue };
        let unit = unit.unit_ref(&dwarf);
        for (lesson, ranges) in
            [(Lesson::AtomicCode, atomic_code(unit)), (Lesson::AtomicVariable, atomic_variables(unit))]
        {
            hints.extend(ranges.into_iter().flatten().filter(|range| !range.is_empty()).filter_map(|range| {
                let (offset, detail) =
                    (range.start.try_into().ok()?, (range.end - range.start).try_into().unwrap_or(u8::MAX));
                Some(Hint { module: identity, offset, lesson, detail, zero: 0 })
            }));
        }
    }
    hints.sort_by_key(|hint| hint.offset);
    Some(hints)
}
