//! `--cache`: one file of lessons for each program, named after its build id.
//!
//! Lessons are addresses in files, never code, and change only speed. An entry is replaced whole
//! by a rename, and is used only if its checksum holds and nobody else could have written it.

use crate::board::SharedBoard;
use crate::names::Names;
use crate::say;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use sle_abi::journal::{Hint, Kind, Lesson, Place, identity};
use std::collections::BTreeMap;
use std::fs::{DirBuilder, File, Metadata};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;
/// An entry holds at most this many lessons,
const MOST_LESSONS: usize = 20_000;
/// and so a larger file is not one of ours.
const LARGEST_FILE: u64 = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Topic {
    Verdict,
    Paused,
    Dense,
    Allocation,
    Trace,
}

/// In the order of [`Lesson::ALL`].
const TOPICS: [Topic; 5] = [Topic::Trace, Topic::Verdict, Topic::Paused, Topic::Dense, Topic::Allocation];

/// (topic, module's identity in hexadecimal, address in its file, detail)
type Row = (Topic, String, u32, u8);

#[derive(Serialize, Deserialize)]
struct Entry {
    version: u32,
    program: String,
    checksum: String,
    lessons: Vec<Row>,
}

fn hex(number: u64) -> String {
    format!("{number:016x}")
}

fn checksum(lessons: &[Row]) -> Result<String> {
    Ok(hex(identity(&serde_json::to_vec(lessons)?)))
}

fn ensure_ours(metadata: &Metadata) -> Result<()> {
    ensure!(metadata.uid() == nix::unistd::geteuid().as_raw(), "it belongs to another user");
    ensure!(metadata.mode() & 0o022 == 0, "other users can write to it; run chmod go-w on it");
    Ok(())
}

/// A cache folder.
pub struct Store(PathBuf);

impl Store {
    /// Makes the folder if need be. One that cannot be trusted is not used.
    pub fn open(folder: &Path) -> Result<Option<Self>> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(folder).and_then(|()| folder.canonicalize());
        let folder = made
            .with_context(|| format!("cannot use {} as a cache; name a folder that you can write", folder.display()))?;
        let trusted = ensure_ours(&folder.metadata()?)
            .inspect_err(|why| say(format_args!("ignoring the cache {}: {why}", folder.display())));
        Ok(trusted.is_ok().then_some(Self(folder)))
    }

    fn path(&self, program: u64) -> PathBuf {
        self.0.join(format!("{}.json", hex(program)))
    }

    fn read(&self, program: u64) -> Result<Vec<Row>> {
        let file =
            match File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(self.path(program))
            {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
                file => file?,
            };
        ensure_ours(&file.metadata()?)?;
        let mut bytes = Vec::new();
        file.take(LARGEST_FILE).read_to_end(&mut bytes)?;
        let document: serde_json::Value = serde_json::from_slice(&bytes).context("it is damaged")?;
        ensure!(
            document["version"] == VERSION,
            "it has version {}, and this sle-run reads {VERSION}",
            document["version"]
        );
        let entry: Entry = serde_json::from_value(document).context("it is damaged")?;
        ensure!(entry.program == hex(program), "it is stale: it was made for another build");
        ensure!(entry.checksum == checksum(&entry.lessons)?, "it is damaged: its checksum is wrong");
        Ok(entry.lessons)
    }

    /// What earlier runs learnt about the program with this identity.
    pub fn load(&self, program: u64) -> Vec<Hint> {
        if program == 0 {
            say("not using the cache: the program has no build id; link it with --build-id");
            return Vec::new();
        }
        let rows = self.read(program).unwrap_or_else(|why| {
            say(format_args!("ignoring the cache entry {}: {why:#}", self.path(program).display()));
            Vec::new()
        });
        tracing::info!("{} lessons come from the cache", rows.len());
        let hint = |(topic, module, offset, detail): Row| {
            let lesson = Lesson::ALL[TOPICS.iter().position(|&known| known == topic)?];
            Some(Hint { module: u64::from_str_radix(&module, 16).ok()?, offset, lesson, detail, zero: 0 })
        };
        rows.into_iter().filter_map(hint).collect()
    }

    /// Adds this run's lessons to the entries of its programs.
    pub fn save(&self, board: &SharedBoard) {
        let names = Names::new(board);
        let mut learnt: BTreeMap<u64, Vec<Row>> = BTreeMap::new();
        for record in board.records(Kind::Lesson) {
            if let &[place, lesson, detail] = record.as_slice()
                && let Some(module) =
                    names.module(Place(place)).filter(|module| module.identity != 0 && module.program != 0)
                && let (Some(&topic), Ok(offset)) = (TOPICS.get(lesson as usize), u32::try_from(Place(place).offset()))
            {
                learnt.entry(module.program).or_default().push((topic, hex(module.identity), offset, detail as u8));
            }
        }
        for (program, rows) in learnt {
            if let Err(why) = self.write(program, merged(self.read(program).unwrap_or_default(), rows)) {
                say(format_args!("cannot update the cache entry {}: {why:#}", self.path(program).display()));
            }
        }
    }

    fn write(&self, program: u64, lessons: Vec<Row>) -> Result<()> {
        let entry = Entry { version: VERSION, program: hex(program), checksum: checksum(&lessons)?, lessons };
        let file = tempfile::NamedTempFile::new_in(&self.0)?;
        std::fs::write(file.path(), serde_json::to_vec(&entry)?)?;
        file.persist(self.path(program))?;
        Ok(())
    }
}

/// This run's verdict on a lock, by majority, replaces the last run's. Other lessons accumulate.
fn merged(old: Vec<Row>, new: Vec<Row>) -> Vec<Row> {
    let mut votes: BTreeMap<(String, u32), i64> = BTreeMap::new();
    for (_, module, offset, elide) in new.iter().filter(|row| row.0 == Topic::Verdict) {
        *votes.entry((module.clone(), *offset)).or_default() += if *elide != 0 { 1 } else { -1 };
    }
    let stands = |row: &Row| row.0 != Topic::Verdict || !votes.contains_key(&(row.1.clone(), row.2));
    let mut rows: Vec<Row> = old.into_iter().chain(new).filter(stands).collect();
    rows.extend(
        votes.into_iter().map(|((module, offset), balance)| (Topic::Verdict, module, offset, u8::from(balance > 0))),
    );
    rows.sort();
    rows.dedup();
    rows.truncate(MOST_LESSONS);
    rows
}
