//! A profile as a JSON file.
//!
//! A file may have been cut short, edited, or saved again in another encoding. Whatever [`read`]
//! returns has passed [`check`], so every report can be made from it. Unknown fields are ignored.

mod ranges;

use std::borrow::Cow;
use std::io::{self, BufWriter, Write};

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::profile::{Profile, VERSION};
use crate::report::names;

pub use ranges::check;

/// The largest file that [`read`] accepts.
pub const MAX_BYTES: usize = 256 << 20;

/// A value can take thirty times its text once parsed, so the size alone does not bound memory.
const MAX_VALUES: usize = 8_000_000;

const REMEDY: &str = "`sle-run profile --json FILE PROGRAM` writes one";

/// Why some bytes are not a usable profile. The messages read well after a file's name and a colon.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Nothing but white space.
    #[error("the file is empty, so it holds no profile; {REMEDY}")]
    Empty,
    /// JSON that stops in the middle.
    #[error(
        "the file is truncated: it stops in the middle, at line {line}; copy it again, or profile the program again"
    )]
    Truncated {
        /// The last line.
        line: usize,
    },
    /// Another format, or JSON with a mistake in it.
    #[error("the file is not JSON ({0}), so it cannot be read as a profile; {REMEDY}")]
    NotJson(String),
    /// JSON of something else.
    #[error("the file is JSON but not a profile ({0}); {REMEDY}")]
    NotProfile(String),
    /// A format that this release does not know.
    #[error("the profile has version {0}, and this sle-run reads up to version {VERSION}; use a newer sle-run")]
    Newer(u64),
    /// A profile with a field missing or of the wrong type.
    #[error("the profile is damaged: {0}; undo any edits, or profile the program again")]
    Damaged(String),
    /// A profile with an impossible index or number.
    #[error("the profile's {field} is out of range: {problem}; undo any edits, or profile the program again")]
    OutOfRange {
        /// The path to the value, such as `stacks[3].section`.
        field: String,
        /// The value and its limit.
        problem: String,
    },
    /// More than any run records.
    #[error(
        "the file is too large for a profile, which has at most {} MiB and {MAX_VALUES} values; {REMEDY}",
        MAX_BYTES >> 20
    )]
    TooLarge,
}

/// Saves a profile.
pub fn write(profile: &Profile, out: &mut dyn Write) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    serde_json::to_writer_pretty(&mut out, profile)?;
    writeln!(out)?;
    out.flush()
}

/// Loads a profile from UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read(bytes: &[u8]) -> Result<Profile, Error> {
    if bytes.len() > MAX_BYTES {
        return Err(Error::TooLarge);
    }
    let text = decode(bytes)?;
    let text = text.trim_start_matches('\u{feff}');
    if text.trim().is_empty() {
        return Err(Error::Empty);
    }
    identify(text)?;
    if text.bytes().filter(|&byte| byte == b',').count() > MAX_VALUES {
        return Err(Error::TooLarge);
    }
    let profile = serde_json::from_str(text).map_err(|error| Error::Damaged(describe(&error)))?;
    check(&profile)?;
    Ok(profile)
}

/// The parser quotes the value that it refuses, which may be long or hold control characters.
fn describe(error: &serde_json::Error) -> String {
    let (message, position) = (error.to_string(), format!(" at line {} column {}", error.line(), error.column()));
    names::keep_start(message.strip_suffix(&position).unwrap_or(&message), 160) + &position
}

/// JSON starts with an ASCII character, so a zero beside it shows UTF-16 even without a mark.
/// Half a character at the very end is dropped, so that the parser reports the truncation.
fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    let unit = match bytes {
        [0x1f, 0x8b, ..] => return Err(Error::NotJson("it is compressed with gzip, as pprof files are".into())),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return decode_utf8(bytes).map(Cow::Borrowed),
    };
    let mut units: Vec<u16> = bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
    units.pop_if(|last| (0xd800..0xdc00).contains(last));
    String::from_utf16(&units).map(Cow::Owned).map_err(|_| Error::NotJson("it is not valid UTF-16 text".into()))
}

fn decode_utf8(bytes: &[u8]) -> Result<&str, Error> {
    str::from_utf8(bytes).or_else(|error| {
        let valid = &bytes[..error.valid_up_to()];
        if error.error_len().is_none() && !valid.is_empty() {
            return decode_utf8(valid);
        }
        let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
        Err(Error::NotJson(format!("line {line} is not UTF-8 text; if an editor saved it, save it again as UTF-8")))
    })
}

/// The fields that tell our kinds of JSON file apart.
#[derive(Deserialize)]
struct Outline {
    version: Option<u64>,
    overall: Option<IgnoredAny>,
    timeline: Option<IgnoredAny>,
    blocks_translated: Option<IgnoredAny>,
}

/// Makes sure that the text is whole, and means to be a profile that this release can read.
fn identify(text: &str) -> Result<(), Error> {
    let start = text.trim_start();
    if let Err(error) = serde_json::from_str::<IgnoredAny>(text) {
        // The parser takes a number that stops after its point or exponent sign for a wrong one.
        let completed = || serde_json::from_str::<IgnoredAny>(&format!("{text}0"));
        let cut_short = start.starts_with('{') && (error.is_eof() || completed().is_err_and(|error| error.is_eof()));
        return Err(match start.starts_with('<') {
            _ if cut_short => Error::Truncated { line: error.line() },
            true => Error::NotJson("it looks like HTML, which a browser opens".into()),
            false => Error::NotJson(error.to_string()),
        });
    }
    let foreign = |why: &str| Err(Error::NotProfile(why.to_owned()));
    if !start.starts_with('{') {
        return foreign("it is not an object");
    }
    let outline: Outline = serde_json::from_str(text).map_err(|error| Error::NotProfile(describe(&error)))?;
    match outline {
        Outline { overall: None, blocks_translated: Some(_), .. } => foreign("it holds the counts from --stats-json"),
        Outline { overall: None, timeline: None, .. } => foreign("it has no \"overall\" figures"),
        Outline { version: None | Some(0), .. } => foreign("it has no \"version\" of 1 or more"),
        Outline { version: Some(version), .. } if version > u64::from(VERSION) => Err(Error::Newer(version)),
        _ => Ok(()),
    }
}
