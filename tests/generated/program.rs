//! Puts locks round generated code, and sections into a program.
//!
//! Locks are taken in one order, and a section takes none after it has released one. So nothing
//! deadlocks, and the versions that sections record always fit a serial order.

use fastrand::Rng;

use crate::control::{ARGUMENTS, Code};
use crate::places::Rights;

/// As in `c/world.h`, and in the order in which they nest.
pub const LOCKS: [&str; 4] = ["generated_first", "generated_second", "generated_recursive", "generated_rwlock"];
const RECURSIVE: usize = 2;
const RWLOCK: usize = 3;
const SECTIONS: usize = 20;

/// A section's use of one lock and one of its regions.
struct Visit {
    lock: usize,
    rights: Rights,
    /// Which of the record's visits this is.
    slot: usize,
}

impl Visit {
    fn take(&self) -> String {
        self.call(match (self.lock, self.rights) {
            (RWLOCK, Rights::All) => "rwlock_wrlock",
            (RWLOCK, _) => "rwlock_rdlock",
            _ => "mutex_lock",
        })
    }

    fn release(&self) -> String {
        self.call(if self.lock == RWLOCK { "rwlock_unlock" } else { "mutex_unlock" })
    }

    fn call(&self, function: &str) -> String {
        format!("IF_LIVE(pthread_{function}(&{}));\n", LOCKS[self.lock])
    }

    fn declare(&self, rng: &mut Rng) -> String {
        // A constant lets the compiler use fixed addresses.
        let (slot, half) = (self.slot, ["0", "1", "(k >> 4 & 1)", "(k >> 5 & 1)"][rng.usize(..4)]);
        format!("struct region *const r{slot} = &regions[{} + {half}];\nregister uint64_t v{slot};\n", 2 * self.lock)
    }

    fn enter(&self) -> String {
        format!("r = r{};\n", self.slot)
    }

    /// Comes after the section's other accesses. Read first, the version would expose every conflict
    /// by itself, and hide a commit that fails to check the other reads.
    fn note_version(&self) -> String {
        let (slot, advance) = (self.slot, if self.rights == Rights::All { "++" } else { "" });
        format!("escape(r{slot});\nv{slot} = r{slot}->version{advance};\n")
    }

    /// Comes after the unlock, so that a read-only section stores nothing.
    fn record(&self) -> String {
        let (slot, wrote) = (self.slot, self.rights == Rights::All);
        format!("record->visits[{slot}] = (struct visit){{r{slot}, v{slot}, {wrote}}};\n")
    }
}

fn rights(rng: &mut Rng, lock: usize) -> Rights {
    match rng.u8(..if lock == RWLOCK { 5 } else { 9 }) {
        0 | 1 => Rights::None,
        2 => Rights::Private,
        _ => Rights::All,
    }
}

fn opening(rng: &mut Rng, code: &mut Code, visit: &Visit) -> String {
    let mut text = visit.take() + &code.block(visit.rights);
    if rng.u8(..4) == 0 {
        // The section goes on above the frame that took the lock.
        text = format!("h = {}({ARGUMENTS});\n", code.define(&Code::with_own_array(&text)));
    }
    if visit.lock == RECURSIVE && rng.bool() {
        text += &(visit.take() + &code.block(visit.rights) + &visit.release());
    }
    if rng.u8(..6) == 0 {
        text += &code.sweep(visit.rights);
    }
    visit.enter() + &text
}

fn closing(rng: &mut Rng, code: &mut Code, visit: &Visit) -> String {
    let text = visit.enter() + &code.block(visit.rights) + &visit.note_version();
    if rng.u8(..4) > 0 {
        return text + &visit.release();
    }
    // The callee's array is written inside the section and read after it.
    let body = Code::with_own_array(&visit.release());
    format!("{text}h = {}({ARGUMENTS});\n", code.define(&body))
}

fn section(rng: &mut Rng, number: usize) -> String {
    let name = format!("section_{number}");
    let mut code = Code::new(rng.fork(), name.clone());
    let lock = number % LOCKS.len();
    let mut visits = vec![Visit { lock, rights: rights(rng, lock), slot: 0 }];
    if lock + 1 < LOCKS.len() && rng.u8(..4) == 0 {
        let inner = rng.usize(lock + 1..LOCKS.len());
        visits.push(Visit { lock: inner, rights: rights(rng, inner), slot: 1 });
    }

    let mut body = String::from("uint8_t mine[SMALL];\nfill(mine, SMALL, k);\n");
    body += "register uint64_t h = k;\nregister struct region *r;\n";
    for visit in &visits {
        body += &visit.declare(rng);
    }
    for visit in &visits {
        body += &opening(rng, &mut code, visit);
    }
    // Either lock may be released first.
    rng.shuffle(&mut visits);
    for visit in &visits {
        body += &closing(rng, &mut code, visit);
    }
    for visit in &visits {
        body += &visit.record();
    }
    format!(
        "{}static uint64_t {name}(uint64_t k, uint8_t *outer, struct record *record) {{\n\
         {body}return digest(h, mine, SMALL);\n}}\n\n",
        code.definitions
    )
}

pub fn source(seed: u64) -> String {
    let mut rng = Rng::with_seed(seed);
    // The paths are relative to `corpus/`, where builds look for headers.
    let mut text = format!("#define SEED {seed}u\n#include \"../tests/generated/c/operations.h\"\n\n");
    let mut table = String::new();
    for number in 0..SECTIONS {
        text += &section(&mut rng, number);
        table += &format!("section_{number},\n");
    }
    text + &format!("static section *const sections[] = {{\n{table}}};\n\n#include \"../tests/generated/c/replay.h\"\n")
}
