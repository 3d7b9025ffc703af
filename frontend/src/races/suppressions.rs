//! Races that the user does not want to hear of. The file has ThreadSanitizer's format, so one can serve both.

use super::race::{Access, Home, Race};
use anyhow::{Result, bail};
use sle_profiler::profile::Site;
use std::path::PathBuf;

/// ThreadSanitizer's kinds for findings other than races.
const OTHER_KINDS: [&str; 5] = ["thread", "mutex", "signal", "deadlock", "called_from_lib"];

struct Rule {
    pattern: String,
    /// Whether only the two sites count, and not their callers.
    is_top_only: bool,
}

#[derive(Default)]
pub struct Suppressions(Vec<Rule>);

/// Whether `pattern` occurs in `text`. `*` stands for any text, and `^` and `$` for its ends.
fn occurs(pattern: &str, text: &str) -> bool {
    let (from_start, pattern) = pattern.strip_prefix('^').map_or((false, pattern), |rest| (true, rest));
    let (to_end, pattern) = pattern.strip_suffix('$').map_or((false, pattern), |rest| (true, rest));
    let (mut parts, mut rest) = (pattern.split('*'), Some(text));
    if from_start && to_end && !pattern.contains('*') {
        return pattern == text;
    }
    if from_start {
        rest = parts.next().and_then(|first| text.strip_prefix(first));
    }
    if to_end {
        rest = parts.next_back().zip(rest).and_then(|(last, rest)| rest.strip_suffix(last));
    }
    parts.fold(rest, |rest, part| Some(rest?.split_once(part)?.1)).is_some()
}

/// The rule on a line, if it has one.
fn parse(line: &str) -> Result<Option<Rule>, &'static str> {
    const FORM: &str = "write race:PATTERN, or start a comment with #";
    // The names of Rust's closures have a `#` in them, but not after a space.
    let comment =
        line.match_indices('#').find(|&(at, _)| line[..at].chars().next_back().is_none_or(char::is_whitespace));
    let line = line[..comment.map_or(line.len(), |(at, _)| at)].trim();
    if line.is_empty() {
        return Ok(None);
    }
    let (kind, pattern) = line.split_once(':').ok_or(FORM)?;
    let (kind, pattern) = (kind.trim().to_ascii_lowercase(), pattern.trim());
    let pattern = pattern.strip_prefix('"').and_then(|quoted| quoted.strip_suffix('"')).unwrap_or(pattern);
    match kind.as_str() {
        "race" | "race_top" if pattern.is_empty() => Err("name a function, file, module or variable after the colon"),
        "race" | "race_top" => Ok(Some(Rule { pattern: pattern.to_owned(), is_top_only: kind == "race_top" })),
        kind if OTHER_KINDS.contains(&kind) => Ok(None),
        _ => Err(FORM),
    }
}

impl Suppressions {
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let mut rules = Vec::new();
        for path in paths {
            for (line, number) in crate::text::read(path)?.lines().zip(1..) {
                match parse(line) {
                    Ok(rule) => rules.extend(rule),
                    Err(remedy) => bail!("{}:{number}: {line:.80?} is not a suppression; {remedy}", path.display()),
                }
            }
        }
        Ok(Self(rules))
    }

    pub fn matches(&self, race: &Race) -> bool {
        self.0.iter().any(|Rule { pattern, is_top_only }| {
            let names = |site: &Site| {
                [&site.function, &site.file, &site.module].into_iter().flatten().any(|name| occurs(pattern, name))
            };
            let is_in =
                |access: &Access| if *is_top_only { names(&access.site) } else { access.stack.iter().any(names) };
            race.accesses().into_iter().any(is_in)
                || matches!(&race.memory.home, Home::Global { variable: Some(name), .. } if occurs(pattern, name))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_parts_unless_they_are_anchored() {
        for pattern in ["count", "^bump_counter$", "bump*er", "^bump", "ter$", "^b*_*r$", "*"] {
            assert!(occurs(pattern, "bump_counter"), "{pattern}");
        }
        for pattern in ["^count", "count$", "^bump$", "er*bump", "^bump_c*_counter$", "Bump"] {
            assert!(!occurs(pattern, "bump_counter"), "{pattern}");
        }
    }

    #[test]
    fn lines_are_read_as_people_write_them() {
        let pattern = |line: &str| parse(line).map(|rule| rule.map(|rule| rule.pattern));
        assert_eq!(pattern("\tRace : ns::f  # known"), Ok(Some("ns::f".to_owned())));
        assert_eq!(pattern("race:\"main::{closure#0}\""), Ok(Some("main::{closure#0}".to_owned())));
        assert_eq!([pattern(" "), pattern("# race:f"), pattern("deadlock:f")], [Ok(None), Ok(None), Ok(None)]);
        assert!(["f", "race:", "ns::f", "race: # f"].iter().all(|line| pattern(line).is_err()));
    }
}
