//! Random loops over page copies, whose accesses share their tests, against the same loops run natively.

use std::fs;

use fastrand::Rng;

use crate::support::build::Build;
use crate::support::process::run;
use crate::support::scratch_directory;
use crate::support::stats::StatsFile;

const LOOPS: usize = 150;
/// With at most three steps a turn, an address stays within 12 pages of where it starts.
const TURNS: u32 = 150;
/// The translator's own are among them. A loop also counts in `r15`, and sums in `rax` and `xmm0`.
const REGISTERS: [&str; 6] = ["r8", "r9", "r10", "r11", "r12", "r13"];

struct Loop<'a> {
    rng: &'a mut Rng,
    bases: [&'static str; 2],
    index: &'static str,
    scale: u32,
}

impl Loop<'_> {
    fn base(&mut self) -> &'static str {
        self.bases[usize::from(self.rng.u8(..4) == 0)]
    }

    fn access(&mut self) -> String {
        let (base, displacement) = (self.base(), self.rng.i32(-300..300) >> self.rng.u8(..6));
        let at = match self.rng.u8(..8) {
            0..4 => format!("[{base} + {} * {} + {displacement}]", self.index, self.scale),
            4 => format!("[{base} + {} + {displacement}]", self.index),
            _ => format!("[{base} + {displacement}]"),
        };
        let forms = [
            "adc rax, @",
            "xor al, @",
            "add ax, @",
            "cmovc rax, @",
            "mov @, al",
            "mov @, ax",
            "mov @, eax",
            "mov @, rax",
            "adc @, eax",
            "inc word ptr @",
            "setc @",
            "movups xmm1, @; paddq xmm0, xmm1",
            "movups @, xmm0",
            "fld1; fstp tbyte ptr @",
            "lea rdi, @; stosb",
        ];
        // The last two go through the host, which ends merged code.
        let usual = forms.len() - if self.rng.u8(..4) == 0 { 0 } else { 2 };
        forms[self.rng.usize(..usual)].replace('@', &at)
    }

    /// Changes a register of the addresses: by a constant, or in a way that only resembles that.
    fn step(&mut self) -> String {
        let (base, index, far, near) = (self.base(), self.index, self.rng.i32(-64..=64), self.rng.i32(-8..=8));
        match self.rng.u8(..12) {
            0 | 1 => format!("lea {base}, [{base} + {far}]"),
            2 => format!("add {base}, {far}; clc"),
            3 => format!("sub {base}, {far}; stc"),
            4 => format!("inc {index}"),
            5 => format!("dec {index}"),
            6 => format!("add {index}, {near}"),
            7 => format!("lea {index}, [{index} + {near}]"),
            8 => format!("lea {base}, [{} + {far}]", self.base()),
            9 => format!("xchg {}, {}", self.bases[0], self.bases[1]),
            10 => format!("neg {index}"),
            _ => format!("add {index}b, {near}; movsx {index}, {index}b"),
        }
    }

    fn text(&mut self) -> String {
        let mut body: Vec<String> = (0..self.rng.u8(2..7)).map(|_| self.access()).collect();
        body.extend((0..self.rng.u8(1..4)).map(|_| self.step()));
        self.rng.shuffle(&mut body);
        if self.rng.u8(..4) == 0 {
            body[0] = format!("jc 2f; {}; 2:", body[0]);
        }
        let ([first, second], index, body) = (self.bases, self.index, body.join("\n"));
        format!(
            "push r12; push r13; push r15; mov r15d, {TURNS}; mov {first}, rdi; lea {second}, [rdi + 6000]
             xor {index}, {index}; mov eax, 0x12345; movq xmm0, rax
             1: {body}
             dec r15; jnz 1b
             movq rdx, xmm0; adc rax, rdx; pop r15; pop r13; pop r12; ret"
        )
    }
}

fn assembly(seed: u64) -> String {
    let mut rng = Rng::with_seed(seed);
    let mut text = String::from(".intel_syntax noprefix\n.section .note.GNU-stack, \"\", @progbits\n.text\n");
    for number in 0..LOOPS {
        let mut registers = REGISTERS;
        rng.shuffle(&mut registers);
        let ([first, second, index, ..], scale) = (registers, 1 << rng.u8(..4));
        text += &format!("loop{number}:\n{}\n", Loop { rng: &mut rng, bases: [first, second], index, scale }.text());
    }
    text += ".data\n.globl loops\nloops:\n";
    (0..LOOPS).fold(text, |text, number| text + &format!(".quad loop{number}\n")) + ".quad 0\n"
}

#[test]
fn loops_over_page_copies_match_native_ones() {
    let seed = std::env::var("SLE_TEST_SEED").map_or(1, |seed| seed.parse().expect("a number in SLE_TEST_SEED"));
    let folder = scratch_directory();
    let (source, dump) = (folder.path().join("loops.s"), folder.path().join("dump"));
    fs::write(&source, assembly(seed)).unwrap();
    let program = Build::new("tests/cli/programs/dense_loops.c").flags([source.to_str().unwrap()]).compile();

    let file = StatsFile::new();
    run(file.sle_run(&["--elide=always", "--private-heap"]).arg("--dump").arg(&dump).arg(&program))
        .assert_passed_quietly();
    let (stats, merged) = (file.read(), fs::read_to_string(dump).unwrap().matches("variant 3").count());
    assert!(stats.elided >= 3 * LOOPS as u64 - 10 && merged > LOOPS / 2, "{merged} merged traces, {stats:?}");
    run(file.sle_run(&["--elide=always", "--private-heap", "--inject-aborts=50"]).arg(&program))
        .assert_passed_quietly();
}
