//! `--cache`: warm starts, and entries and folders that must not be trusted.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::unistd::geteuid;
use serde_json::Value;
use sle_abi::journal::identity;
use tempfile::TempDir;

use crate::support::build::Build;
use crate::support::process::{Outcome, Process, run};
use crate::support::stats::{MANY_SECTIONS, StatsFile};
use crate::support::{scratch_directory, sle_run};

/// `STOPS` in `two_paths.c`: a run has translated the detour if it has this many blocks.
const DETOUR_BLOCKS: u64 = 200;
const BUILD_ID: [u8; 20] = [0x5a; 20];
const OTHER_BUILD_ID: [u8; 20] = [0xc3; 20];
const NOBODY: u32 = 65534;

fn program_linked_with(build_id: &str) -> PathBuf {
    let flag = format!("-Wl,--build-id={build_id}");
    Build::new("tests/cli/programs/two_paths.c").flags(["-fPIE", "-pie", &flag]).compile()
}

fn program(build_id: [u8; 20]) -> PathBuf {
    program_linked_with(&format!("0x{}", build_id.map(|byte| format!("{byte:02x}")).concat()))
}

/// A run that passed with its sections elided.
struct Run {
    outcome: Outcome,
    has_detour: bool,
}

impl Run {
    #[track_caller]
    fn checked(outcome: Outcome, file: &StatsFile) -> Self {
        assert!(outcome.code() == Some(0) && outcome.stdout.ends_with("\nok\n"), "{outcome}");
        let stats = file.read();
        assert!(stats.elided >= MANY_SECTIONS, "{stats:?}");
        Self { outcome, has_detour: stats.blocks_translated >= DETOUR_BLOCKS }
    }

    #[track_caller]
    fn assert_quietly_warm(&self) {
        assert!(self.has_detour && self.outcome.stderr.is_empty(), "{}", self.outcome);
    }

    #[track_caller]
    fn assert_cold_because(&self, reason: &str) {
        let outcome = &self.outcome;
        assert!(outcome.has_one_notice() && outcome.stderr.contains(reason), "no {reason:?} in {outcome}");
        assert!(!self.has_detour, "the lessons were used: {outcome}");
    }
}

struct Cache(TempDir);

impl Cache {
    fn empty() -> Self {
        Self(scratch_directory())
    }

    /// A cache that has seen the program take its detour.
    fn taught() -> Self {
        let cache = Self::empty();
        cache.run(|command| command.arg(program(BUILD_ID)).arg("detour")).assert_quietly_warm();
        cache
    }

    fn folder(&self) -> PathBuf {
        self.0.path().join("made/on/demand")
    }

    fn entry(&self, build_id: [u8; 20]) -> PathBuf {
        self.folder().join(format!("{:016x}.json", identity(&build_id)))
    }

    fn files(&self) -> Vec<PathBuf> {
        fs::read_dir(self.folder()).unwrap().map(|file| file.unwrap().path()).collect()
    }

    fn sle_run(&self, file: &StatsFile) -> Command {
        let mut command = file.sle_run(&["--elide=always"]);
        command.arg("--cache").arg(self.folder());
        command
    }

    #[track_caller]
    fn run(&self, configure: impl FnOnce(&mut Command) -> &mut Command) -> Run {
        let file = StatsFile::new();
        Run::checked(run(configure(&mut self.sle_run(&file))), &file)
    }

    /// Runs the program without its detour, so that only the cache can tell of that.
    #[track_caller]
    fn run_direct(&self) -> Run {
        self.run(|command| command.arg(program(BUILD_ID)))
    }
}

/// A spoilt entry is ignored for `reason`, and then replaced by a good one.
#[track_caller]
fn check_entry_ignored(reason: &str, spoil: impl FnOnce(&Path)) {
    let cache = Cache::taught();
    spoil(&cache.entry(BUILD_ID));
    cache.run_direct().assert_cold_because(reason);
    let next = cache.run_direct();
    assert!(next.outcome.stderr.is_empty() && !next.has_detour, "{}", next.outcome);
}

/// A spoilt folder is neither read nor written.
#[track_caller]
fn check_folder_ignored(reason: &str, spoil: impl FnOnce(&Path)) {
    let cache = Cache::taught();
    spoil(&cache.folder());
    cache.run_direct().assert_cold_because(reason);
    cache.run(|command| command.arg(program(OTHER_BUILD_ID))).assert_cold_because(reason);
    assert_eq!(cache.files(), [cache.entry(BUILD_ID)]);
}

fn edit(entry: &Path, change: impl FnOnce(&mut Value)) {
    let mut json = serde_json::from_slice(&fs::read(entry).unwrap()).unwrap();
    change(&mut json);
    fs::write(entry, json.to_string()).unwrap();
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn an_entry_is_named_by_build_id() {
    let cache = Cache::taught();
    assert_eq!(cache.files(), [cache.entry(BUILD_ID)]);

    let renamed = cache.0.path().join("renamed");
    fs::hard_link(program(BUILD_ID), &renamed).unwrap();
    cache.run(|command| command.arg(&renamed)).assert_quietly_warm();

    assert!(!cache.run(|command| command.arg(program(OTHER_BUILD_ID))).has_detour);
    assert!(cache.entry(OTHER_BUILD_ID).exists() && cache.files().len() == 2, "{:?}", cache.files());
}

#[test]
fn a_second_run_starts_warm_at_other_addresses() {
    let logged = |cache: &Cache, arguments: &[&str]| {
        cache.run(|command| command.env("SLE_RUN_LOG", "info").arg(program(BUILD_ID)).args(arguments))
    };
    let lessons = |run: &Run| -> Option<u64> {
        run.outcome.stderr.split_once(" lessons come from the cache")?.0.rsplit(' ').next()?.parse().ok()
    };
    assert!(!Cache::empty().run_direct().has_detour);

    let cache = Cache::empty();
    let (first, second) = (logged(&cache, &["detour"]), logged(&cache, &[]));
    assert_eq!(lessons(&first), Some(0), "{}", first.outcome);
    assert!(lessons(&second) >= Some(DETOUR_BLOCKS) && second.has_detour, "{}", second.outcome);
    if fs::read_to_string("/proc/sys/kernel/randomize_va_space").is_ok_and(|level| level.trim() != "0") {
        assert_ne!(first.outcome.stdout, second.outcome.stdout, "the load address did not change");
    }
    // A run that used none of the lessons keeps them.
    cache.run_direct().assert_quietly_warm();
}

#[test]
fn an_entry_from_the_first_release_is_read_whole() {
    let cache = Cache::taught();
    fs::write(cache.entry(BUILD_ID), include_bytes!("../released/cache-entry.json")).unwrap();
    let outcome = cache.run(|command| command.env("SLE_RUN_LOG", "info").arg(program(BUILD_ID))).outcome;
    assert!(outcome.stderr.contains(" 414 lessons come from the cache"), "{outcome}");
}

#[test]
fn a_stale_entry_is_ignored() {
    let other = Cache::empty();
    other.run(|command| command.arg(program(OTHER_BUILD_ID)).arg("detour"));
    check_entry_ignored("stale", |entry| fs::rename(other.entry(OTHER_BUILD_ID), entry).unwrap());
}

#[test]
fn a_truncated_entry_is_ignored() {
    for kept in [0, 100] {
        check_entry_ignored("damaged", |entry| fs::write(entry, &fs::read(entry).unwrap()[..kept]).unwrap());
    }
}

#[test]
fn an_altered_entry_is_ignored() {
    check_entry_ignored("checksum", |entry| edit(entry, |json| json["lessons"][0][2] = 1.into()));
}

#[test]
fn an_entry_of_another_version_is_ignored() {
    check_entry_ignored("version 999", |entry| edit(entry, |json| json["version"] = 999.into()));
}

#[test]
fn a_symbolic_link_is_not_followed() {
    check_entry_ignored("symbolic link", |entry| {
        let moved = entry.with_extension("moved");
        fs::rename(entry, &moved).and_then(|()| symlink(&moved, entry)).unwrap();
    });
}

#[test]
fn what_others_can_write_is_ignored() {
    for others in [0o020, 0o002] {
        check_entry_ignored("other users can write", |entry| set_mode(entry, 0o600 | others));
        check_folder_ignored("other users can write", |folder| set_mode(folder, 0o700 | others));
    }
}

#[test]
fn what_another_user_owns_is_ignored() {
    if !geteuid().is_root() {
        return eprintln!("skipped: only root can give a file away");
    }
    let give_away = |path: &Path| chown(path, Some(NOBODY), None).unwrap();
    check_entry_ignored("another user", give_away);
    check_folder_ignored("another user", give_away);
}

#[test]
fn concurrent_runs_leave_a_valid_entry() {
    let (cache, program) = (Cache::empty(), program(BUILD_ID));
    let files: [StatsFile; 8] = std::array::from_fn(|_| StatsFile::new());
    let processes = files.each_ref().map(|file| Process::start(cache.sle_run(file).arg(&program).arg("detour")));
    for (process, file) in processes.into_iter().zip(&files) {
        Run::checked(process.finish(), file).assert_quietly_warm();
    }
    assert_eq!(cache.files(), [cache.entry(BUILD_ID)]);
    cache.run_direct().assert_quietly_warm();
}

#[test]
fn a_program_without_a_build_id_runs_uncached() {
    let cache = Cache::empty();
    cache.run(|command| command.arg(program_linked_with("none"))).assert_cold_because("no build id");
    assert!(cache.files().is_empty(), "{:?}", cache.files());
}

#[test]
fn an_unusable_folder_is_an_error() {
    let directory = scratch_directory();
    let file = directory.path().join("file");
    fs::write(&file, "").unwrap();
    for folder in [file.join("below"), file] {
        let outcome = run(sle_run(&["--cache"]).arg(&folder).arg(program(BUILD_ID)));
        assert!(outcome.code() == Some(125) && outcome.stdout.is_empty() && outcome.has_one_notice(), "{outcome}");
        assert!(outcome.stderr.contains(folder.to_str().unwrap()), "{outcome}");
    }
}
