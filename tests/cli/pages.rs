//! Page tags: `--private-heap`, the marks of `include/sle-run.h`, and read-only pages.

use std::path::Path;
use std::process::Command;

use crate::support::build::Build;
use crate::support::process::run;
use crate::support::stats::{MANY_SECTIONS, Stats, StatsFile};
use crate::support::{in_repository, scratch_directory};
use crate::{fixture, reserve_cores};

/// `SECTIONS` in `dense.h`.
const SECTIONS: u64 = 300;
const OWN_PAGES: &str = "tests/cli/programs/own_pages.c";

#[track_caller]
fn stats_of(options: &[&str], program: &Path, arguments: &[&str]) -> Stats {
    let _cores = reserve_cores();
    let file = StatsFile::new();
    run(file.sle_run(&["--elide=always"]).args(options).arg(program).args(arguments)).assert_passed_quietly();
    file.read()
}

#[track_caller]
fn assert_mostly_elided(stats: &Stats) {
    assert!(stats.elided >= SECTIONS && stats.elided > stats.locked, "{stats:?}");
}

#[track_caller]
fn assert_too_big_for_the_logs(stats: &Stats) {
    assert!(stats.elided < stats.locked / 10 && stats.aborts_for("log_full") > 0, "{stats:?}");
}

/// Runs a self-checking program under `--private-heap`, undisturbed and with injected aborts.
#[track_caller]
fn check_exact(program: &str, arguments: &[&str]) {
    let program = fixture(program);
    let calm = stats_of(&["--private-heap"], &program, arguments);
    assert!(calm.elided >= MANY_SECTIONS, "{calm:?}");
    let disturbed = stats_of(&["--private-heap", "--inject-aborts=30"], &program, arguments);
    assert!(disturbed.elided >= MANY_SECTIONS && disturbed.aborts_for("injected") > 0, "{disturbed:?}");
}

#[test]
fn dense_writes_overflow_the_logs_by_default() {
    assert_too_big_for_the_logs(&stats_of(&[], &fixture("own_pages"), &["plain"]));
}

#[test]
fn private_heap_elides_dense_writes() {
    assert_mostly_elided(&stats_of(&["--private-heap"], &fixture("own_pages"), &["plain"]));
}

#[test]
fn marks_elide_dense_writes() {
    assert_mostly_elided(&stats_of(&[], &fixture("own_pages"), &["marked"]));
}

#[test]
fn marks_are_found_however_the_program_is_linked() {
    let stripped = ["-s", "-Wl,--export-dynamic-symbol=sle_run_private_ranges"];
    let pruned = ["-flto", "-fvisibility=hidden", "-fdata-sections", "-Wl,--gc-sections"];
    for flags in [&["-static"][..], &["-no-pie"], &stripped, &pruned] {
        assert_mostly_elided(&stats_of(&[], &Build::new(OWN_PAGES).flags(flags).compile(), &["marked"]));
    }
}

#[test]
fn a_removed_mark_does_not_count() {
    assert_too_big_for_the_logs(&stats_of(&[], &fixture("own_pages"), &["unmarked"]));
}

#[test]
fn a_partly_marked_page_does_not_count() {
    assert_too_big_for_the_logs(&stats_of(&[], &fixture("own_pages"), &["partly"]));
}

#[test]
fn marks_are_harmless_natively() {
    run(Command::new(fixture("own_pages")).arg("marked")).assert_passed_quietly();
}

#[test]
fn the_header_serves_several_files_and_threads() {
    let header = in_repository("include/sle-run.h");
    for (compiler, language) in [("gcc", "c"), ("g++", "c++"), ("clang", "c")] {
        let program = Build::new("tests/cli/programs/range_table.c")
            .compiler(compiler)
            .flags(["-Wall", "-Wextra", "-Werror", "-Wno-unused-function"])
            .flags(["-x", language, header.to_str().unwrap()])
            .compile();
        let _cores = reserve_cores();
        run(&mut Command::new(program)).assert_passed_quietly();
    }
}

#[test]
fn dense_reads_are_elided_by_default() {
    assert_mostly_elided(&stats_of(&[], &fixture("read_only_pages"), &[]));
}

/// The strict order copies no pages, so only the inline tests can keep these loads out of the log.
#[test]
fn loads_of_private_and_constant_memory_are_not_logged() {
    let program = Build::new("tests/cli/programs/unlogged_loads.c").flags(["-fstack-protector-all"]).compile();
    for memory in ["frames", "block", "constants", "canary"] {
        assert_mostly_elided(&stats_of(&["--order=strict"], &program, &[memory]));
    }
    assert_too_big_for_the_logs(&stats_of(&["--order=strict"], &program, &["shared"]));
}

#[test]
fn private_heap_covers_all_of_a_threads_own_memory() {
    let program = Build::new("tests/cli/programs/thread_pages.c").flags(["-fopenmp"]).compile();
    for memory in ["frame", "local", "threadprivate", "fresh"] {
        assert_mostly_elided(&stats_of(&["--private-heap"], &program, &[memory]));
    }
}

#[test]
fn a_block_that_is_written_at_random_is_tagged_by_any_allocator_call() {
    let program = fixture("tagged_blocks");
    for source in ["malloc", "calloc", "realloc", "aligned_alloc", "posix_memalign", "section"] {
        assert_mostly_elided(&stats_of(&["--private-heap"], &program, &[source, "one"]));
    }
    assert_too_big_for_the_logs(&stats_of(&["--private-heap"], &program, &["mmap", "one"]));
}

#[test]
fn a_tag_holds_for_other_blocks_from_the_same_call() {
    let program = fixture("tagged_blocks");
    assert_too_big_for_the_logs(&stats_of(&["--private-heap"], &program, &["malloc", "pair"]));
    assert_mostly_elided(&stats_of(&["--private-heap"], &program, &["malloc", "one-then-pair"]));
}

#[test]
fn a_tag_is_kept_in_the_cache() {
    let (program, folder) = (fixture("tagged_blocks"), scratch_directory());
    let cache = folder.path().join("cache");
    for pattern in ["one", "pair"] {
        let options = ["--private-heap", "--cache", cache.to_str().unwrap()];
        assert_mostly_elided(&stats_of(&options, &program, &["malloc", pattern]));
    }
}

#[test]
fn exact_when_a_tagged_block_is_shared() {
    check_exact("tagged_blocks", &["malloc", "shared"]);
}

#[test]
fn exact_on_pages_of_its_own() {
    check_exact("own_pages", &["plain"]);
}

#[test]
fn exact_beside_an_elided_user_of_the_same_lock() {
    check_exact("shared_pages", &["same-lock-elided"]);
}

#[test]
fn exact_beside_a_real_holder_of_the_same_lock() {
    check_exact("shared_pages", &["same-lock-held"]);
}

#[test]
fn exact_when_neighbouring_bytes_are_written_under_another_lock() {
    check_exact("shared_pages", &["neighbour-locked"]);
}

#[test]
fn exact_when_neighbouring_bytes_are_written_under_no_lock() {
    check_exact("shared_pages", &["neighbour-unlocked"]);
}

#[test]
fn exact_when_neighbouring_bytes_are_written_by_the_kernel() {
    check_exact("shared_pages", &["neighbour-kernel"]);
}

#[test]
fn exact_when_the_kernel_refills_the_pages_between_sections() {
    check_exact("shared_pages", &["refill"]);
}

#[test]
fn exact_when_ownership_moves_between_threads() {
    check_exact("shared_pages", &["hand-over"]);
}

#[test]
fn exact_when_accesses_cross_pages() {
    check_exact("straddled_pages", &[]);
}

#[test]
fn exact_when_accesses_cross_pages_before_they_are_copied() {
    check_exact("straddled_pages", &["early"]);
}
