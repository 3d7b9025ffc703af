//! The lock description file, which is TOML. `docs/discover.md` has its fields.

use serde::{Deserialize, Serialize};
use std::fmt;
use toml::Spanned;

const VERSION: u32 = 1;

/// How a lock is taken and released.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// An atomic instruction changes a word, and a store changes it back. Nobody sleeps.
    Spin,
    /// Likewise, but waiters mark the word and sleep on it, and an exchange that finds a mark wakes one.
    Futex,
    /// A fetch-and-add draws a ticket, and another word says whose turn it is.
    Ticket,
    /// An atomic instruction changes a word, and something changes it back.
    Other,
    /// Two functions whose only argument is the lock.
    Functions,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// One kind of lock. Addresses are those in its file.
#[derive(Clone, Debug)]
pub struct Description {
    pub protocol: Protocol,
    pub verified: bool,
    pub size: u8,
    pub free: u64,
    /// For a ticket lock, what is added to the word.
    pub held: u64,
    pub acquire: Vec<u64>,
    /// Those that leave another value than `held`, as a waiter does.
    pub slow_acquire: Vec<u64>,
    pub release: Vec<u64>,
    pub turn: i32,
    pub turn_size: u8,
    /// What both functions return, if anything.
    pub returns: Option<u64>,
}

/// An address, or a symbol.
#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "give an address such as 0x1234, or a name in quotes")]
pub enum Word {
    Number(i64),
    Name(String),
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "give an address such as 0x1234, a name in quotes, or a list of those in brackets")]
pub enum Words {
    One(Word),
    Many(Vec<Word>),
}

impl Words {
    pub fn all(&self) -> &[Word] {
        match self {
            Self::One(word) => std::slice::from_ref(word),
            Self::Many(words) => words,
        }
    }
}

/// One `[[lock]]` table as it was written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Entry {
    pub protocol: Spanned<Protocol>,
    #[serde(default)]
    pub verified: bool,
    pub library: Option<Spanned<String>>,
    pub build_id: Option<Spanned<String>>,
    pub size: Option<Spanned<u8>>,
    #[serde(default)]
    pub free: i64,
    pub held: Option<i64>,
    pub acquire: Spanned<Words>,
    pub slow_acquire: Option<Spanned<Words>>,
    pub release: Spanned<Words>,
    #[serde(default)]
    pub turn: i32,
    pub turn_size: Option<Spanned<u8>>,
    pub returns: Option<Spanned<Word>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct File {
    version: Spanned<u32>,
    /// Only for the reader.
    #[serde(rename = "program")]
    _program: Option<String>,
    pub build_id: Spanned<String>,
    #[serde(default)]
    pub lock: Vec<Entry>,
}

/// What is wrong with a file, and at which of its bytes.
pub struct Fault(pub usize, pub String);

impl Fault {
    pub fn at<T>(place: &Spanned<T>, cause: impl fmt::Display) -> Self {
        Self(place.span().start, cause.to_string())
    }
}

pub fn parse(text: &str) -> Result<File, Fault> {
    #[derive(Deserialize)]
    struct Head {
        version: Option<Spanned<i64>>,
    }
    let fault =
        |error: toml::de::Error| Fault(error.span().unwrap_or_default().start, error.message().replace('\n', "; "));
    // A later version's fields would only get complaints about themselves.
    if let Some(version) =
        toml::from_str::<Head>(text).map_err(fault)?.version.filter(|version| *version.get_ref() != i64::from(VERSION))
    {
        return Err(Fault::at(
            &version,
            format_args!("this sle-run reads version {VERSION}, not {}; upgrade it", version.get_ref()),
        ));
    }
    let file: File = toml::from_str(text).map_err(fault)?;
    if file.lock.is_empty() {
        return Err(Fault::at(&file.version, "it describes no lock; add a [[lock]] table"));
    }
    Ok(file)
}

/// JSON's strings are TOML's too.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text.replace('\x7f', "\u{fffd}")).to_string()
}

/// The start of a file for the program with this path and build id.
pub fn write_head((path, build_id): &(String, String)) -> String {
    format!(
        "# Locks for sle-run --locks.\nversion = {VERSION}\nprogram = {}\nbuild-id = {}\n",
        quoted(path),
        quoted(build_id)
    )
}

/// One lock's table. `remark` says what is at an address.
pub fn write_lock(
    lock: &Description,
    library: Option<&(String, String)>,
    obstacle: Option<&str>,
    remark: impl Fn(u64) -> String,
) -> String {
    let mut lines = vec!["\n[[lock]]".to_owned(), format!("protocol = \"{}\"", lock.protocol)];
    lines.push(format!("verified = {}{}", lock.verified, obstacle.map(|why| format!("  # {why}")).unwrap_or_default()));
    lines
        .extend(library.map(|(path, build_id)| format!("library = {}\nbuild-id = {}", quoted(path), quoted(build_id))));
    lines.push(format!("size = {}\nfree = {}\nheld = {}", lock.size, lock.free as i64, lock.held as i64));
    lines.extend(
        (lock.protocol == Protocol::Ticket).then(|| format!("turn = {}\nturn-size = {}", lock.turn, lock.turn_size)),
    );
    for (name, sites) in [("acquire", &lock.acquire), ("slow-acquire", &lock.slow_acquire), ("release", &lock.release)]
    {
        let site = |&at: &u64| format!("    {at:#x},  # {}\n", remark(at).replace(char::is_control, "\u{fffd}"));
        lines.extend(
            (!sites.is_empty()).then(|| format!("{name} = [\n{}]", sites.iter().map(site).collect::<String>())),
        );
    }
    lines.join("\n") + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_from_the_first_release_is_read_whole() {
        let file = parse(include_str!("../../../tests/released/ticket.locks")).map_err(|fault| fault.1).unwrap();
        let [lock] = &file.lock[..] else { panic!("it has one lock") };
        assert_eq!(file.build_id.get_ref(), "d8b42cfb4a1ddfa94efec19fe656ae550f43f551");
        assert_eq!((*lock.protocol.get_ref(), lock.verified), (Protocol::Ticket, false));
        assert_eq!((lock.free, lock.held, lock.turn), (0, Some(1), 4));
        assert_eq!([&lock.size, &lock.turn_size].map(|size| size.clone().map(Spanned::into_inner)), [Some(4); 2]);
        assert_eq!([&lock.acquire, &lock.release].map(|sites| sites.get_ref().all().len()), [3; 2]);
    }
}
