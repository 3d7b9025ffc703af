//! A hand-written list of programs: TOML, with a table for each.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use toml::Spanned;

use super::{Commands, Entry};

const FORM: &str = "\
Each program needs a table like this, and may add spin, name, time-after and expect:
  [vacation]
  one-thread = './vacation -c1'
  many-threads = './vacation -c2'
Values need straight quotes, and so does a table's name if it has dots, spaces or accents.";

/// The programs, in the order of the file.
pub fn read(path: &Path) -> Result<Vec<Commands>> {
    let text = crate::text::read(path)?;
    let shown = path.display();
    let tables: BTreeMap<Spanned<String>, Entry> =
        toml::from_str(&text).map_err(|error| anyhow!("cannot use {shown}: {error}\n{}", remedy(&text, &error)))?;
    ensure!(!tables.is_empty(), "{shown} names no programs.\n{FORM}");
    let mut tables = Vec::from_iter(tables);
    tables.sort_by_key(|(title, _)| title.span().start);

    let mut programs: Vec<Commands> = Vec::new();
    for (title, mut entry) in tables {
        let line = text[..title.span().start].matches('\n').count() + 1;
        let place = format!("cannot use [{title}] at line {line} of {shown}");
        entry.name.get_or_insert(title.into_inner());
        let commands = Commands::new(entry).context(place.clone())?;
        let is_new = programs.iter().all(|earlier| earlier.name != commands.name);
        ensure!(is_new, "{place}: an earlier program is also called {:?}; rename one", commands.name);
        programs.push(commands);
    }
    Ok(programs)
}

fn remedy(text: &str, error: &toml::de::Error) -> &'static str {
    // Text pasted from a web page has these, and the quoted line then looks right.
    let rest = error.span().and_then(|span| text.get(span.start..)).unwrap_or("");
    if rest.lines().next().is_some_and(|line| line.contains('\u{a0}')) {
        return "That line has a no-break space; type its spaces again.";
    }
    FORM
}
