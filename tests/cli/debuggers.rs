//! `gdb` and `perf` beside a program that runs under `sle-run`.

use std::fs;
use std::io::PipeWriter;
use std::process::Command;
use std::time::Duration;

use crate::support::process::{Process, run};
use crate::support::stats::{MANY_SECTIONS, StatsFile};
use crate::support::{scratch_directory, sle_run};
use crate::{fixture, reserve_cores};

/// `until_told.c`, busy.
struct Busy(Process, PipeWriter);

impl Busy {
    fn under(launcher: &mut Command) -> Self {
        let (reader, input) = std::io::pipe().unwrap();
        let process = Process::start_with_input(launcher.arg(fixture("until_told")), reader);
        process.wait_for_output("ready\n");
        Self(process.with_limit(Duration::from_secs(60)), input)
    }

    fn id(&self) -> String {
        self.0.output().lines().next().unwrap().to_owned()
    }

    #[track_caller]
    fn finish(self) {
        drop(self.1);
        let outcome = self.0.finish();
        assert!(outcome.code() == Some(0) && outcome.stdout.ends_with("ok\n"), "{outcome}");
    }
}

#[test]
fn gdb_attaches_stops_at_a_breakpoint_and_leaves() {
    let (_cores, file) = (reserve_cores(), StatsFile::new());
    let busy = Busy::under(&mut file.sle_run(&["--elide=always"]));
    let mut gdb = Command::new("gdb");
    gdb.args(["-batch", "-nx", "-iex", "set debug-file-directory", "-p", &busy.id()]).env_remove("DEBUGINFOD_URLS");
    for step in ["backtrace", "break between_sections", "continue", "backtrace", "delete", "detach"] {
        gdb.args(["-ex", step]);
    }
    let outcome = run(&mut gdb);
    let frames = [" in main ", "#0  between_sections ", " in work "];
    assert!(outcome.code() == Some(0) && frames.iter().all(|frame| outcome.stdout.contains(frame)), "{outcome}");
    busy.finish();
    assert!(file.read().elided >= MANY_SECTIONS);
}

/// The perf map and the dump of one run.
fn map_and_dump(options: &[&str]) -> (String, String) {
    let directory = scratch_directory();
    let dump = directory.path().join("dump");
    let busy = Busy::under(sle_run(options).args(["--perf-map", "--dump"]).arg(&dump));
    let path = format!("/tmp/perf-{}.map", busy.id());
    busy.finish();
    let map = fs::read_to_string(&path).unwrap();
    fs::remove_file(path).unwrap();
    (map, fs::read_to_string(dump).unwrap())
}

fn name_at(map: &str, address: u64) -> Option<&str> {
    map.lines().find_map(|line| {
        let [start, length, name] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let [start, length] = [start, length].map(|number| u64::from_str_radix(number, 16).unwrap());
        (start..start + length).contains(&address).then_some(name)
    })
}

#[test]
fn a_perf_map_names_all_the_code_in_the_dump() {
    for (options, expected) in
        [(&["--elide=always"], "pthread_mutex_lock [gate]"), (&["translate"], "main [translated]")]
    {
        let (map, dump) = map_and_dump(options);
        assert!(map.contains(expected) && map.contains("sle_runtime::"), "{map}");
        let translated = dump.lines().filter_map(|line| line.split_once(" | ")?.1.split_whitespace().next());
        let addresses: Vec<u64> = translated.filter_map(|word| u64::from_str_radix(word, 16).ok()).collect();
        assert!(addresses.len() > 50);
        for &address in addresses.iter().step_by(addresses.len() / 50) {
            assert!(name_at(&map, address).is_some_and(|name| name.ends_with(" [translated]")), "{address:x}");
        }
    }
}
