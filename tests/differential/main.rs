//! Runs every encoding with a memory operand natively and translated, and compares registers,
//! flags, memory and faults. It also measures how many of them run speculatively.
//!
//! `SLE_TEST_SEED=N` draws other cases. Run with `--nocapture` to see the measurement.

mod case;
mod layout;
mod operands;
#[path = "../support/mod.rs"]
mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::{Path as FilePath, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

use fastrand::Rng;
use iced_x86::{
    Code, CpuidFeature, EncodingKind, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind,
    Register,
};

use case::{Case, Path};
use support::process::run;
use support::stats::StatsFile;
use support::{in_repository, scratch_directory};

const REQUIRED_SHARE: f64 = 95.0;
/// The cases that one process runs, few enough for its code cache.
const BATCH: usize = 2000;
/// The integer instructions are few, and have the most ways of meeting the translator's registers.
const INTEGER_ROUNDS: usize = 3;
const SHOWN_DIFFERENCES: usize = 20;

/// What the driver printed for one case.
#[derive(Debug)]
struct Observation {
    speculated: bool,
    signal: i32,
    flags: u16,
    registers: String,
    memory: String,
}

impl Observation {
    fn parse(line: &str) -> Option<Self> {
        let mut parts = line.split('|');
        let mut numbers = parts.next()?.split(' ');
        Some(Self {
            speculated: numbers.next()? == "1",
            signal: numbers.next()?.parse().ok()?,
            flags: numbers.next()?.parse().ok()?,
            registers: parts.next()?.into(),
            memory: parts.next()?.into(),
        })
    }

    /// Everything about it that must be the same in every run.
    fn facts(&self, case: &Case) -> BTreeSet<String> {
        let memory = if case.stores_unpredictably() { "" } else { &self.memory };
        let words = self.registers.split_whitespace().chain(memory.split_whitespace()).map(str::to_owned);
        words
            .chain([format!("signal={}", self.signal), format!("flags={:x}", self.flags & case.defined_flags())])
            .collect()
    }

    fn difference(&self, native: &Self, case: &Case) -> Option<String> {
        if (self.signal, self.flags, &self.registers, &self.memory)
            == (native.signal, native.flags, &native.registers, &native.memory)
        {
            return None;
        }
        let (expected, found) = (native.facts(case), self.facts(case));
        (expected != found).then(|| format!("  native {:?}\n  found  {:?}", &expected - &found, &found - &expected))
    }
}

struct Driver(PathBuf);

impl Driver {
    fn build(cases: &[Case], directory: &FilePath) -> Self {
        let mut assembly =
            String::from(".section .note.GNU-stack, \"\", @progbits\n.data\n.balign 8\n.globl cases\ncases:\n");
        cases.iter().try_for_each(|case| case.emit(&mut assembly)).expect("text");
        let (source, program) = (directory.join("cases.s"), directory.join("driver"));
        fs::write(&source, assembly).expect("a source file");
        run(Command::new("gcc")
            .args(["-O2", "-march=native", "-pthread", "-no-pie", "-fno-strict-aliasing"])
            .arg("-Wl,-z,now,--defsym=origin=0")
            .args(layout::definitions())
            .args(["driver.c", "section.S"].map(|file| in_repository("tests/differential").join(file)))
            .arg(&source)
            .arg("-o")
            .arg(&program))
        .assert_success();
        Self(program)
    }

    fn thread_pointer(&self) -> u64 {
        run(&mut Command::new(&self.0)).stdout.trim().parse().expect("an address")
    }

    /// Runs every case under `sle-run` with these options, or natively if there are none.
    fn observe(&self, cases: &[Case], options: &[&str]) -> Vec<Observation> {
        let batches = (0..cases.len()).step_by(BATCH).map(|first| first..cases.len().min(first + BATCH));
        batches.flat_map(|batch| self.observe_batch(cases, batch, options)).collect()
    }

    fn observe_batch(&self, cases: &[Case], batch: Range<usize>, options: &[&str]) -> Vec<Observation> {
        let stats = StatsFile::new();
        let mut command = if options.is_empty() { Command::new("env") } else { stats.sle_run(options) };
        let outcome = run(command.arg(&self.0).args([batch.start, batch.end].map(|index| index.to_string())));
        let seen: Vec<Observation> = outcome.stdout.lines().map_while(Observation::parse).collect();
        let next = &cases[(batch.start + seen.len()).min(batch.end - 1)];
        assert!(outcome.code() == Some(0) && seen.len() == batch.len(), "{outcome}stopped at or after {next}");

        // The driver's own evidence of speculation must agree with the runtime's counts.
        let speculated = seen.iter().filter(|observation| observation.speculated).count() as u64;
        if options.contains(&"--elide=always") {
            let stats = stats.read();
            assert!(stats.elided >= speculated, "{speculated} cases speculated, but {stats:?}");
            assert_eq!(stats.aborts_for("runtime_failure"), 0, "{stats:?}");
            assert_eq!(stats.aborts_for("injected") > 0, options.contains(&"--inject-aborts=50"), "{stats:?}");
        } else {
            assert_eq!(speculated, 0, "{options:?}");
            assert!(options.is_empty() || stats.read().blocks_translated >= batch.len() as u64, "{options:?}");
        }
        seen
    }
}

fn is_unprivileged_and_unlocked(code: Code) -> bool {
    let encoding = code.op_code();
    encoding.is_instruction()
        && encoding.mode64()
        && encoding.cpl3()
        && !(encoding.is_privileged() || encoding.may_require_cpl0() || encoding.is_input_output())
        // These are two instructions, and those belong to processors of the past.
        && !encoding.fwait()
        && encoding.decoder_option() == 0
        && code.mnemonic() != Mnemonic::Xchg
}

/// Whether the driver could go on afterwards. It cannot after a far or 16-bit transfer of control,
/// or with another segment loaded.
fn can_be_run(case: &Case) -> bool {
    let instruction = &case.instruction;
    let near = matches!(
        instruction.code(),
        Code::Call_rel32_64 | Code::Call_rm64 | Code::Jmp_rm64 | Code::Retnq | Code::Retnq_imm16
    );
    let loads_segment = InstructionInfoFactory::new().info(instruction).used_registers().iter().any(|used| {
        used.register().is_segment_register() && !matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
    });
    (near || matches!(instruction.flow_control(), FlowControl::Next | FlowControl::Exception)) && !loads_segment
}

fn every_processor_has(code: Code) -> bool {
    use CpuidFeature as F;
    code.cpuid_features().iter().all(|feature| matches!(feature, F::INTEL8086 | F::INTEL386 | F::X64))
}

/// The cases, and the encodings that count towards the share although they cannot be run.
fn generate(seed: u64, thread_pointer: u64) -> (Vec<Case>, Vec<Code>) {
    let (mut cases, mut not_run) = (Vec::new(), Vec::new());
    for code in Code::values().filter(|&code| is_unprivileged_and_unlocked(code)) {
        let mut rng = Rng::with_seed(seed << 16 | code as u64);
        let Some(first) = Case::draw(code, Path::Clean, thread_pointer, &mut rng) else { continue };
        if !can_be_run(&first) {
            not_run.extend(every_processor_has(code).then_some(code));
            continue;
        }
        let is_integer = code.encoding() == EncodingKind::Legacy && !format!("{code:?}").contains("mm");
        let count = Path::ALL.len() * if is_integer { INTEGER_ROUNDS } else { 1 };
        cases.push(first);
        for &path in Path::ALL.iter().cycle().take(count).skip(1) {
            cases.push(Case::draw(code, path, thread_pointer, &mut rng).expect("another case of the same encoding"));
        }
    }
    (cases, not_run)
}

/// Prints and returns the percentage of this processor's encodings that run speculatively, going by
/// the cases that ran to their end on accessible memory.
fn speculative_share(cases: &[Case], native: &[Observation], elided: &[Observation], not_run: &[Code]) -> f64 {
    let mut outcomes: BTreeMap<Code, Vec<bool>> = not_run.iter().map(|&code| (code, Vec::new())).collect();
    for ((case, native), elided) in cases.iter().zip(native).zip(elided) {
        if native.signal != libc::SIGILL {
            let counts = native.signal == 0 && case.path != Path::Edge;
            outcomes.entry(case.instruction.code()).or_default().extend(counts.then_some(elided.speculated));
        }
    }
    for ((case, native), elided) in cases.iter().zip(native).zip(elided) {
        let could_speculate = native.signal == 0 && case.path != Path::Edge && !is_refused_form(&case.instruction);
        if could_speculate && !elided.speculated {
            assert!(!outcomes[&case.instruction.code()].contains(&true), "this alone took the real lock: {case}");
        }
    }
    let mut groups: BTreeMap<&str, Vec<Code>> = BTreeMap::new();
    for (&code, speculated) in &outcomes {
        let group = match (speculated.contains(&true), speculated.contains(&false)) {
            (true, false) => "always",
            (true, true) => "in some forms",
            (false, true) => "never",
            (false, false) => "not run, or always faulted",
        };
        groups.entry(group).or_default().push(code);
    }
    let always = groups.remove("always").unwrap_or_default().len();
    let speculative = always + groups.get("in some forms").map_or(0, Vec::len);
    let percent = |count: usize| 100.0 * count as f64 / outcomes.len() as f64;
    println!("{speculative} of {} encodings run speculatively: {:.1}%", outcomes.len(), percent(speculative));
    println!("{always} did so with every prefix and operand: {:.1}%", percent(always));
    for (group, codes) in groups {
        let names: BTreeSet<String> =
            codes.iter().map(|code| format!("{:?}", code.mnemonic()).to_lowercase()).collect();
        println!("{group} ({}): {}", codes.len(), Vec::from_iter(names).join(" "));
    }
    percent(speculative)
}

/// The only operands for which an encoding that otherwise speculates may take the real lock.
fn is_refused_form(instruction: &Instruction) -> bool {
    let narrow = instruction.op_kinds().any(|kind| matches!(kind, OpKind::MemorySegESI | OpKind::MemoryESEDI));
    let is_bit_string = matches!(instruction.mnemonic(), Mnemonic::Bt | Mnemonic::Btc | Mnemonic::Btr | Mnemonic::Bts)
        && instruction.op1_kind() == OpKind::Register;
    let short_address =
        [instruction.memory_base().size(), instruction.memory_index().size(), instruction.memory_displ_size() as usize]
            .contains(&4);
    (is_bit_string && short_address)
        || (instruction.is_string_instruction() && (narrow || instruction.segment_prefix() == Register::FS))
        || (instruction.mnemonic() == Mnemonic::Pop && instruction.memory_base().full_register() == Register::RSP)
        || instruction.op1_register() == Register::GS
}

#[test]
fn translated_instructions_match_native_ones() {
    let seed = env::var("SLE_TEST_SEED").map_or(1, |seed| seed.parse().expect("a number in SLE_TEST_SEED"));
    let directory = scratch_directory();
    let (cases, not_run) = generate(seed, Driver::build(&[], directory.path()).thread_pointer());
    let driver = Driver::build(&cases, directory.path());

    let modes: [&[&str]; 5] = [
        &[],
        &["--elide=always"],
        &["--elide=never"],
        &["--elide=always", "--inject-aborts=50"],
        &["--elide=always", "--private-heap"],
    ];
    let runs = thread::scope(|scope| {
        let threads = modes.map(|options| scope.spawn(|| driver.observe(&cases, options)));
        threads.map(|thread| thread.join().expect("a finished run"))
    });
    let [native, elided, ..] = &runs;
    let faults = native.iter().filter(|seen| ![0, libc::SIGILL].contains(&seen.signal)).count();
    let valid = native.iter().filter(|seen| seen.signal != libc::SIGILL).count();
    println!("seed {seed}: {valid} cases that this processor knows, of which {faults} fault");
    let share = speculative_share(&cases, native, elided, &not_run);

    let mut differing = BTreeSet::new();
    for (options, observations) in modes.iter().zip(&runs).skip(1) {
        let mut shown = BTreeSet::new();
        for ((case, native), found) in cases.iter().zip(native).zip(observations) {
            let Some(difference) = found.difference(native, case) else { continue };
            let mnemonic = case.instruction.mnemonic();
            differing.insert(mnemonic);
            if shown.len() < SHOWN_DIFFERENCES && shown.insert(mnemonic) {
                println!("{}: {case}\n{difference:.600}", options.join(" "));
            }
        }
    }
    if !differing.is_empty() {
        panic!("these differ: {differing:?}\nthe driver is kept in {}", directory.keep().display());
    }
    assert!(share > REQUIRED_SHARE, "only {share:.1}% of the encodings ran speculatively");
}
