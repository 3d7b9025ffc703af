//! The `// key: value` lines in a program's opening comment.

use std::collections::BTreeSet;

use crate::support::stats::{MANY_SECTIONS, Stats};

#[derive(Clone, Default)]
pub struct Directives {
    pub compiler: Option<String>,
    pub flags: Vec<String>,
    pub packages: Vec<String>,
    /// Linked into the program.
    pub libraries: Vec<Library>,
    /// Named on the program's command line.
    pub plugins: Vec<Library>,
    pub needs_strict_order: bool,
    /// `sle-run` says that it cannot help, and runs the program natively.
    pub expects_notice: bool,
    pub expectations: Vec<Expectation>,
    /// How the warnings start that `sle-run deadlocks` is right to give.
    warnings: Vec<String>,
}

/// A shared library built from `corpus/plugins/`.
#[derive(Clone)]
pub struct Library {
    pub name: String,
    pub flags: Vec<String>,
}

/// Something that the statistics must show under `--elide=always`.
#[derive(Clone, Debug)]
pub enum Expectation {
    Elided,
    NeverElided,
    AbortsForAnyOf(Vec<String>),
}

impl Expectation {
    pub fn is_met_by(&self, stats: &Stats) -> bool {
        match self {
            Self::Elided => stats.elided >= MANY_SECTIONS,
            Self::NeverElided => stats.elided < MANY_SECTIONS,
            Self::AbortsForAnyOf(reasons) => reasons.iter().any(|reason| stats.aborts_for(reason) > 0),
        }
    }
}

struct Line<'a> {
    variant: Option<&'a str>,
    key: &'a str,
    words: Vec<&'a str>,
}

impl<'a> Line<'a> {
    /// Returns `None` for prose. Any one lower-case word before a colon is taken for a key, so that
    /// a misspelt directive is an error and not a comment.
    fn parse(comment: &'a str) -> Option<Self> {
        let (variant, rest) = match comment.strip_prefix('[') {
            Some(rest) => rest.split_once("] ").map(|(name, rest)| (Some(name), rest))?,
            None => (None, comment),
        };
        let (key, value) = rest.split_once(": ")?;
        key.chars().all(|c| c.is_ascii_lowercase() || c == '-').then(|| Self {
            variant,
            key,
            words: value.split_whitespace().collect(),
        })
    }
}

/// Returns the directives of each variant, or of the one unnamed variant if the source names none.
pub fn parse(source: &str) -> Result<Vec<(Option<&str>, Directives)>, String> {
    let lines: Vec<_> = source
        .lines()
        .map_while(|line| line.strip_prefix("//"))
        .filter_map(|comment| Line::parse(comment.trim()))
        .collect();
    let mut variants: BTreeSet<_> = lines.iter().map(|line| line.variant).filter(Option::is_some).collect();
    if variants.is_empty() {
        variants.insert(None);
    }
    variants
        .into_iter()
        .map(|variant| {
            let mut directives = Directives::default();
            lines
                .iter()
                .filter(|line| line.variant.is_none() || line.variant == variant)
                .try_for_each(|line| directives.apply(line))?;
            Ok((variant, directives))
        })
        .collect()
}

impl Directives {
    /// Whether everything that `sle-run deadlocks` printed is a warning that the program deserves.
    pub fn allows_reports(&self, stderr: &str) -> bool {
        let mut headlines = stderr.lines().filter(|line| !line.starts_with(' '));
        headlines.all(|line| self.warnings.iter().any(|start| line.starts_with(start)))
    }

    fn apply(&mut self, line: &Line) -> Result<(), String> {
        let owned = |words: &[&str]| words.iter().map(|&word| word.into()).collect::<Vec<_>>();
        let library = |name: &str, flags| Library { name: name.into(), flags: owned(flags) };
        match (line.key, line.words.as_slice()) {
            ("compiler", &[name]) => self.compiler = Some(name.into()),
            ("build", flags) => self.flags.extend(owned(flags)),
            ("pkg-config", packages) => self.packages.extend(owned(packages)),
            ("library", [name, flags @ ..]) => self.libraries.push(library(name, flags)),
            ("plugin", [name, flags @ ..]) => self.plugins.push(library(name, flags)),
            ("order", ["strict"]) => self.needs_strict_order = true,
            ("warning", words) => self.warnings.push(format!("sle-run: warning: {}", words.join(" "))),
            ("expect", ["notice"]) => self.expects_notice = true,
            ("expect", ["elided"]) => self.expectations.push(Expectation::Elided),
            ("expect", ["never-elided"]) => self.expectations.push(Expectation::NeverElided),
            ("expect", ["aborts", reasons @ ..]) => self.expectations.push(Expectation::AbortsForAnyOf(owned(reasons))),
            (key, words) => return Err(format!("unknown directive `{key}: {}`", words.join(" "))),
        }
        Ok(())
    }
}
