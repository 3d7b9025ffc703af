//! Names made fit to print: free of control characters, and shortened from their least telling parts.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::profile::{Profile, Site, Stack};

/// What demanglers spell out and programmers do not.
const ABBREVIATIONS: [(&str, &str); 5] = [
    ("std::__cxx11::", "std::"),
    ("std::__1::", "std::"),
    ("std::basic_string<char, std::char_traits<char>, std::allocator<char> >", "std::string"),
    ("(anonymous namespace)::", ""),
    ("[abi:cxx11]", ""),
];

/// The operators whose names hold brackets that open or close nothing, longest first.
const OPERATORS: [&str; 12] = ["<=>", "<<=", ">>=", "->*", "<<", ">>", "<=", ">=", "->", "()", "<", ">"];

/// Replaces whatever could move a terminal's cursor, break a line or reorder the text.
pub fn printable(text: &str) -> String {
    let reorders = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if c.is_control() || reorders(c) { char::REPLACEMENT_CHARACTER } else { c }).collect()
}

/// The file and line of a site, or else its module and offset.
pub fn place(site: &Site) -> String {
    Site { function: None, file: site.file.clone(), module: site.module.clone(), ..*site }.to_string()
}

/// What a frame of a stack is called.
pub fn frame(site: &Site) -> String {
    site.function.clone().filter(|function| !function.is_empty()).unwrap_or_else(|| place(site))
}

/// The calls of a stack, outermost first. One that could not be unwound still has its section's.
pub fn calls<'a>(profile: &'a Profile, stack: &'a Stack) -> impl DoubleEndedIterator<Item = &'a Site> {
    let alone = stack.frames.is_empty().then(|| &profile.sections[stack.section].site);
    stack.frames.iter().map(|&frame| &profile.frames[frame]).chain(alone)
}

/// A site in at most `width` columns. The function gives way first, since the place is exact.
pub fn site(site: &Site, width: usize) -> String {
    const LEAST_FUNCTION: usize = 10;
    let place = printable(&place(site));
    match (&site.function, width.checked_sub(place.width() + " ()".len())) {
        (Some(function), Some(room)) if room >= LEAST_FUNCTION.min(function.width()) => {
            format!("{} ({place})", shorten(function, room))
        }
        _ => keep_end(&place, width),
    }
}

/// A function's name in at most `width` columns. It loses its nested arguments from the inside out,
/// then its parameters and its template brackets, then its outer scopes.
pub fn shorten(name: &str, width: usize) -> String {
    let name = printable(name);
    if name.width() <= width {
        return name;
    }
    let name = ABBREVIATIONS.iter().fold(name, |name, (long, short)| name.replace(long, short));
    let mut folded = [usize::MAX, 2, 1, 0].into_iter().map(|depth| fold(&name, depth));
    if let Some(fitting) = folded.find(|name| name.width() <= width) {
        return fitting;
    }
    let bare = fold(&name, 0).replace("(…) const", "").replace("(…)", "");
    if bare.width() <= width {
        return bare;
    }
    let bare = bare.replace("<…>", "");
    // Parts of words are noise, so start at a whole scope if one fits.
    let tail = keep_end(&bare, width.saturating_add("::".len()));
    match tail.split_once("::") {
        Some((_, scopes)) if bare.width() > width && (1..width).contains(&scopes.width()) => format!("…{scopes}"),
        _ => keep_end(&bare, width),
    }
}

/// Replaces what lies inside more than `depth` pairs of brackets with an ellipsis.
fn fold(name: &str, depth: usize) -> String {
    let mut folded = String::new();
    let mut level = 0usize;
    // Rust's `<Type as Trait>::method` has its subject in brackets, so those stay.
    let depth = depth.saturating_add(usize::from(name.starts_with('<')));
    let mut rest = name;
    while let Some(first) = rest.chars().next() {
        let operator = rest.strip_prefix("operator").and_then(|after| {
            OPERATORS.iter().find(|symbol| after.starts_with(**symbol)).map(|symbol| "operator".len() + symbol.len())
        });
        let arrow = rest.starts_with("->").then_some(2);
        let (token, after) = rest.split_at(operator.or(arrow).unwrap_or(first.len_utf8()));
        rest = after;
        if matches!(token, ">" | ")") {
            level = level.saturating_sub(1);
        }
        if level <= depth {
            folded.push_str(token);
        } else if !folded.ends_with('…') {
            folded.push('…');
        }
        if matches!(token, "<" | "(") {
            level += 1;
        }
    }
    folded
}

/// The characters that fit beside an ellipsis.
fn fitting(characters: impl Iterator<Item = char>, width: usize) -> impl Iterator<Item = char> {
    characters.scan(1, move |used, c| {
        *used += c.width().unwrap_or(0);
        (*used <= width).then_some(c)
    })
}

fn keep_end(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let kept: usize = fitting(text.chars().rev(), width).map(char::len_utf8).sum();
    format!("…{}", &text[text.len() - kept..])
}

/// The start of a text, in at most `width` columns.
pub fn keep_start(text: &str, width: usize) -> String {
    let text = printable(text);
    if text.width() <= width { text } else { fitting(text.chars(), width).chain(['…']).collect() }
}

/// The name of a lock or variable in at most `width` columns. It may be a symbol or a phrase.
pub fn data(name: &str, width: usize) -> String {
    let is_symbol = name.split(' ').next().is_some_and(|word| word.contains("::") || word.contains('<'));
    if is_symbol { shorten(name, width) } else { keep_start(name, width) }
}
