//! `sle-run profile` on the programs in `corpus/profile/`, whose answers are known, and `sle-run report`.

mod commands;
mod figures;
mod names;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use sle_profiler::profile::{Profile, Section};
use sle_profiler::saved;
use tempfile::TempDir;

use crate::reserve_cores;
use crate::support::build::Build;
use crate::support::process::run;
use crate::support::{in_repository, scratch_directory, sle_run};

/// A place for a saved profile.
pub struct ProfileFile(TempDir);

impl ProfileFile {
    pub fn new() -> Self {
        Self(scratch_directory())
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("profile.json")
    }

    /// `sle-run profile`, saving here and otherwise quiet.
    pub fn profile(&self, options: &[&str]) -> Command {
        let mut command = sle_run(&["profile", "--quiet", "--json"]);
        command.arg(self.path()).args(options);
        command
    }

    #[track_caller]
    pub fn read(&self) -> Profile {
        saved::read(&fs::read(self.path()).unwrap()).unwrap()
    }
}

fn build(source: &str) -> Build {
    Build::new(format!("corpus/profile/{source}"))
}

/// The profile of a program that passes its checks, and the numbers that it wrote to standard error.
#[track_caller]
fn profile_of(options: &[&str], program: &Path, arguments: &[&str]) -> (Profile, Vec<f64>) {
    let (file, _cores) = (ProfileFile::new(), reserve_cores());
    let outcome = run(file.profile(options).arg(program).args(arguments));
    assert!(outcome.passed(), "{outcome}");
    (file.read(), outcome.stderr.split_whitespace().map(|number| number.parse().expect(&outcome.stderr)).collect())
}

/// The section in the function whose name, without parameters, ends so.
#[track_caller]
pub fn section<'a>(profile: &'a Profile, function: &str) -> &'a Section {
    let is_it = |name: &String| name.split('(').next().unwrap().ends_with(function);
    let found = profile.sections.iter().find(|section| section.site.function.as_ref().is_some_and(is_it));
    let sites = || profile.sections.iter().map(|section| section.site.to_string()).collect::<Vec<_>>();
    found.unwrap_or_else(|| panic!("no section is in {function}: {:?}", sites()))
}

/// The number of the line of a program that has `comment`.
fn line_of(source: &str, comment: &str) -> Option<u32> {
    let text = fs::read_to_string(in_repository("corpus/profile").join(source)).unwrap();
    Some(text.lines().position(|line| line.contains(comment)).unwrap() as u32 + 1)
}
