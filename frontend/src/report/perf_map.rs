//! `--perf-map`: the files in which `perf` looks up the names of code that has no file of its own.

use crate::board::SharedBoard;
use crate::names::Names;
use crate::supervisor::image::Image;
use anyhow::{Context, Result, ensure};
use sle_abi::catalogue::FUNCTIONS;
use sle_abi::journal::{Code, Kind, Place};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

/// A gate ends where the next piece of code starts, or after this many bytes.
const LONGEST_GATE: u64 = 1024;

/// Lengths and names by address. What a flushed cache held last replaces what it held before.
type Map = BTreeMap<u64, (Option<u64>, String)>;

fn gather(board: &SharedBoard, names: &Names) -> BTreeMap<u64, Map> {
    let mut maps: BTreeMap<u64, Map> = BTreeMap::new();
    for record in board.records(Kind::Code) {
        let &[process, code, address, length, detail] = record.as_slice() else { continue };
        let map = maps.entry(process).or_default();
        match Code::ALL.get(code as usize) {
            Some(Code::Fragment) => {
                map.insert(address, (Some(length), format!("{} [translated]", names.function(Place(detail)))));
            }
            Some(Code::Gate) => {
                let function = FUNCTIONS.get(detail as usize).and_then(|function| function.names.first());
                map.insert(address, (None, format!("{} [gate]", function.unwrap_or(&"described lock"))));
            }
            Some(Code::Setup) => {
                let base = address.wrapping_sub(Image::get().setup as u64);
                let placed = |(offset, length, name)| (base.wrapping_add(offset), (Some(length), name));
                map.extend(Image::functions().into_iter().map(placed));
            }
            None => {}
        }
    }
    maps
}

/// Adds to the file, since a program with a compiler of its own may have begun it.
fn append(path: &str, map: &Map) -> Result<()> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = File::options().append(true).create(true).mode(0o600).custom_flags(flags).open(path)?;
    let facts = file.metadata()?;
    ensure!(
        facts.is_file() && facts.nlink() == 1 && facts.uid() == nix::unistd::geteuid().as_raw(),
        "it is not a file of yours"
    );
    let (mut out, mut entries) = (BufWriter::new(file), map.iter().peekable());
    while let Some((address, (length, name))) = entries.next() {
        let room = entries.peek().map_or(LONGEST_GATE, |(next, _)| LONGEST_GATE.min(*next - address));
        writeln!(out, "{address:x} {:x} {}", length.unwrap_or(room), name.replace(char::is_control, "?"))?;
    }
    Ok(out.flush()?)
}

/// Writes a map for each process of the run.
pub fn write(board: &SharedBoard, names: &Names) -> Result<()> {
    let written = gather(board, names).into_iter().map(|(process, map)| {
        let path = format!("/tmp/perf-{process}.map");
        append(&path, &map).with_context(|| format!("cannot write {path}; remove it and run again"))
    });
    written.fold(Ok(()), Result::and)
}
