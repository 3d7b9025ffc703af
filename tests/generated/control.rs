//! Joins statements into blocks with branches, loops, switches and calls, and writes the functions
//! that those call.

use fastrand::Rng;

use crate::accesses;
use crate::places::{Places, Rights};

/// What matches `PARAMETERS` in `c/operations.h`.
pub const ARGUMENTS: &str = "h, k, r, outer, mine";
const DEEPEST: u8 = 2;

/// The code of one section.
pub struct Code {
    rng: Rng,
    places: Places,
    prefix: String,
    functions: usize,
    /// The functions so far, each before its callers.
    pub definitions: String,
}

impl Code {
    pub fn new(mut rng: Rng, prefix: String) -> Self {
        Self { places: Places::new(rng.fork()), rng, prefix, functions: 0, definitions: String::new() }
    }

    pub fn block(&mut self, rights: Rights) -> String {
        self.block_at(0, rights)
    }

    /// Defines a function of `PARAMETERS`, and returns its name.
    pub fn define(&mut self, body: &str) -> String {
        let name = format!("{}_{}", self.prefix, self.functions);
        self.functions += 1;
        self.definitions += &format!("static NOINLINE uint64_t {name}(PARAMETERS) {{\n{body}\n}}\n\n");
        name
    }

    /// A callee's body that does something with an array in its own frame.
    pub fn with_own_array(body: &str) -> String {
        format!(
            "uint8_t own[SMALL];\nfill(own, SMALL, h);\nmemcpy(own + 100, mine + 100, 40);\nmine = own;\n\
             {body}return digest(h, own, SMALL);"
        )
    }

    /// A call of a long loop. In a function of its own, its variables need no log even at `-O0`.
    pub fn sweep(&mut self, rights: Rights) -> String {
        let body = accesses::sweep(&mut self.rng, rights) + "\nreturn h;";
        format!("h = {}({ARGUMENTS});\n", self.define(&body))
    }

    fn block_at(&mut self, depth: u8, rights: Rights) -> String {
        let mut text = String::new();
        for _ in 0..self.rng.u8(1..=if depth == 0 { 8 } else { 3 }) {
            if depth < DEEPEST && self.rng.u8(..7) == 0 {
                text += &self.compound(depth + 1, rights);
            } else {
                text += &accesses::statement(&mut self.rng, &mut self.places, rights);
            }
            text.push('\n');
        }
        text
    }

    fn compound(&mut self, depth: u8, rights: Rights) -> String {
        match self.rng.u8(..6) {
            0 => format!(
                "if (h & 64) {{\n{}}} else {{\n{}}}",
                self.block_at(depth, rights),
                self.block_at(depth, rights)
            ),
            1 => format!("for (int turns = 1 + h % 3; turns > 0; turns--) {{\n{}}}", self.block_at(depth, rights)),
            2 => {
                // Compilers want about five cases before they make a table.
                let mut text = String::from("switch (h >> 20 & 7) {\n");
                for case in 0..6 {
                    let statement = accesses::statement(&mut self.rng, &mut self.places, rights);
                    let end = accesses::pick(&mut self.rng, &[" break;", " break;", ""]);
                    text += &format!("case {case}: {statement}{end}\n");
                }
                text + "}"
            }
            3 => format!("h = {};", self.indirect_call(depth, rights)),
            _ => format!("h = {}({ARGUMENTS});", self.callee(depth, rights)),
        }
    }

    fn indirect_call(&mut self, depth: u8, rights: Rights) -> String {
        let (first, second) = (self.callee(depth, rights), self.callee(depth, rights));
        let table = format!("{second}_table");
        self.definitions += &format!("static callee *const {table}[] = {{{first}, {second}}};\n\n");
        format!("OPAQUE(&{table}[0])[h >> 30 & 1]({ARGUMENTS})")
    }

    fn callee(&mut self, depth: u8, rights: Rights) -> String {
        let block = self.block_at(depth, rights);
        let body = match self.rng.u8(..5) {
            0 | 1 => Self::with_own_array(&block),
            2 if depth < DEEPEST => format!("{block}return {}({ARGUMENTS});", self.callee(depth + 1, rights)),
            3 if depth < DEEPEST => format!("{block}return {};", self.indirect_call(depth + 1, rights)),
            _ => block + "return h;",
        };
        self.define(&body)
    }
}
