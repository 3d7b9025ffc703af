//! How well `sle-run discover` infers the real sections of the workloads and of the corpus at `-O2`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use libtest_mimic::Failed;
use serde_json::Value;

use crate::program::Program;
use crate::support::build::Build;
use crate::support::process::run;
use crate::support::{scratch_directory, sle_run};

const WORKLOADS: [&str; 7] = ["tree.c", "reserve.c", "strmap.cpp", "scratch.c", "counter.c", "finegrain.c", "queue.c"];

/// Prints the totals, and fails unless 90% of the sections are covered and 75% of the suggestions touch one.
pub fn check(programs: &[Program]) -> Result<(), Failed> {
    let corpus = programs.iter().filter(|program| program.name.ends_with("/O2")).map(Program::build);
    let workloads = WORKLOADS.map(|name| Ok(vec![Build::new(format!("corpus/workloads/{name}")).compile()]));
    let (folder, mut totals) = (scratch_directory(), BTreeMap::<String, BTreeMap<String, u64>>::new());
    let file = folder.path().join("found.json");
    for command_line in corpus.chain(workloads) {
        let command_line: Vec<PathBuf> = command_line?;
        run(sle_run(&["discover", "--json"]).arg(&file).args(&command_line)).assert_success();
        let found: Value = serde_json::from_slice(&std::fs::read(&file)?)?;
        for (group, counts) in found["score"].as_object().into_iter().flatten() {
            for (name, count) in counts.as_object().into_iter().flatten() {
                *totals.entry(group.clone()).or_default().entry(name.clone()).or_default() += count.as_u64().unwrap();
            }
        }
    }
    let share =
        |group: &str, name: &str| 100.0 * totals[group][name] as f64 / totals[group].values().sum::<u64>() as f64;
    let (covered, outside) = (100.0 - share("sections", "uncovered"), share("suggestions", "outside"));
    totals.iter().for_each(|(group, counts)| println!("{group}: {counts:?}"));
    println!("static sections covered: {covered:.1}%; suggestions wholly outside: {outside:.1}%");
    (covered >= 90.0 && outside <= 25.0).then_some(()).ok_or("the inference misses its targets".into())
}
