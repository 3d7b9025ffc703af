//! A command as the user wrote it: split like shell words, but never given to a shell.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::job::locate;

const SHELL_OPERATORS: &[&str] = &["|", "||", "&", "&&", ";"];
const REDIRECTIONS: &[&str] = &["<", ">", "1>", "2>", "&>"];

pub struct Line {
    pub program: PathBuf,
    pub arguments: Vec<OsString>,
}

impl Line {
    pub fn parse(text: &str) -> Result<Self> {
        let words =
            shlex::split(text).context("a quote is left open, or a backslash ends it; complete or remove that")?;
        let (first, arguments) = words.split_first().context("it is empty; give a program and its arguments")?;
        for word in arguments {
            // As an argument, it would have the program measured on other work than was meant.
            let is_syntax =
                SHELL_OPERATORS.contains(&word.as_str()) || REDIRECTIONS.iter().any(|it| word.starts_with(it));
            let is_unquoted = text.split_whitespace().any(|written| written == word);
            ensure!(
                !(is_syntax && is_unquoted),
                "{word} needs a shell, and none is used; remove it, or quote it if it is an argument"
            );
        }
        Ok(Self { program: program(first)?, arguments: arguments.iter().map(OsString::from).collect() })
    }
}

fn program(word: &str) -> Result<PathBuf> {
    let found = if word.contains('/') { Some(PathBuf::from(word)).filter(|path| path.is_file()) } else { locate(word) };
    found.with_context(|| {
        if word.contains('=') {
            format!("{word} is no program; set variables before starting sle-bench, which passes them on")
        } else if word.contains('/') {
            format!("there is no file {word}; paths start from the current folder, and ~ and $ are not expanded")
        } else if Path::new(word).is_file() {
            format!("{word} is not on the PATH; write ./{word} for the one in the current folder")
        } else {
            format!("{word} is not on the PATH; install it or give its path")
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_split_but_not_expanded() {
        let line = Line::parse(r#"/bin/sh 'a | b' "c d" e\ f $HOME * '>'"#).unwrap();
        assert_eq!(line.arguments, ["a | b", "c d", "e f", "$HOME", "*", ">"]);
    }

    #[test]
    fn what_cannot_run_as_meant_is_refused() {
        for text in [" ", "sh 'a", "sh <input", "sh | sh", "A=1 sh", "./nonesuch"] {
            assert!(Line::parse(text).is_err(), "{text}");
        }
    }
}
