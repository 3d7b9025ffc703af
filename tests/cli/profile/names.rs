//! Functions, lines and call stacks, however the program was built.

use std::fs;
use std::process::Command;

use sle_profiler::profile::Profile;

use super::{build, line_of, profile_of, section};
use crate::support::process::run;
use crate::support::scratch_directory;

const DEPOSIT: &str = "bank::Ledger<std::pair<int, long> >::deposit";

#[track_caller]
fn assert_named(profile: &Profile) {
    let deposit = section(profile, DEPOSIT);
    assert_eq!(deposit.site.line, line_of("names.cpp", "The first guard."));
    assert_eq!(section(profile, "audit").site.line, line_of("names.cpp", "The second guard."));
    assert_eq!(profile.locks[deposit.locks[0]].name, "bank::vault");
    let allocation = deposit.figures.conflicts[0].allocated_at.as_ref().unwrap();
    assert_eq!(allocation.line, line_of("names.cpp", "The allocation."), "{allocation}");
    assert_stack(profile, &["team_member", "branch", "teller", DEPOSIT]);
}

#[track_caller]
fn assert_stack(profile: &Profile, expected: &[&str]) {
    let names = profile.stacks[0].frames.iter().filter_map(|&frame| profile.frames[frame].function.as_deref());
    let names: Vec<&str> = names.map(|name| name.split('(').next().unwrap()).collect();
    assert!(names.windows(expected.len()).any(|part| part == expected), "{names:?}");
}

#[test]
fn guards_are_put_down_to_the_lines_that_use_them() {
    for flags in [&["-O2", "-fomit-frame-pointer"][..], &["-O0"], &["-O2", "-static"]] {
        assert_named(&profile_of(&[], &build("names.cpp").flags(flags).compile(), &[]).0);
    }
}

#[test]
fn a_separate_debug_file_is_read_and_a_stripped_program_has_offsets() {
    for identity in ["-Wl,--build-id", "-Wl,--build-id=none"] {
        let folder = scratch_directory();
        let program = folder.path().join("bank");
        fs::copy(build("names.cpp").flags([identity]).compile(), &program).unwrap();
        for arguments in
            [&["--only-keep-debug", "bank", "bank.debug"], &["--strip-all", "--add-gnu-debuglink=bank.debug", "bank"]]
        {
            run(Command::new("objcopy").args(arguments).current_dir(&folder)).assert_success();
        }
        let named = profile_of(&[], &program, &[]).0;
        assert_named(&named);

        // Another build's debug file must not be believed.
        fs::copy(build("names.cpp").flags(["-O0"]).compile(), folder.path().join("bank.debug")).unwrap();
        let stripped = profile_of(&[], &program, &[]).0;
        let site = &stripped.sections[0].site;
        assert_eq!((&site.function, site.line, site.offset), (&None, None, section(&named, DEPOSIT).site.offset));
        assert!(site.module.as_ref().unwrap().ends_with("/bank"), "{site:?}");
        assert_eq!(stripped.stacks[0].frames.len(), named.stacks[0].frames.len());
    }
}

#[test]
fn a_program_that_was_installed_again_keeps_its_names() {
    let folder = scratch_directory();
    let program = folder.path().join("bank");
    run(Command::new("install").arg(build("names.cpp").compile()).arg(&program)).assert_success();
    let script = r#"exec 3< "$0"; cp "$0" "$0.new"; mv "$0.new" "$0"; exec /proc/self/fd/3"#;
    assert_named(&profile_of(&[], "sh".as_ref(), &["-c", script, program.to_str().unwrap()]).0);
}
