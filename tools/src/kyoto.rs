//! Kyoto Cabinet's own tests, one for each of its in-memory databases. They take a record count for
//! each thread, so a fixed total is divided among the threads.

/// The tests lower a larger count to this without a word, and would then do less than the total.
pub const MOST_THREADS: u32 = 64;

#[derive(Clone, Copy)]
pub struct Test {
    pub command: &'static str,
    /// Empty, or with a space in front.
    options: &'static str,
    /// The total over all threads.
    records: u32,
}

pub const TESTS: &[Test] = &[
    Test { command: "kcprototest", options: "", records: 400_000 },
    Test { command: "kcprototest", options: " -tree", records: 1_000_000 },
    Test { command: "kccachetest", options: "", records: 400_000 },
    Test { command: "kcgrasstest", options: "", records: 100_000 },
    Test { command: "kcstashtest", options: "", records: 400_000 },
];

impl Test {
    pub fn name(&self, threads: u32) -> String {
        format!("{}{} -th {threads}", self.command, self.options)
    }

    pub fn arguments(&self, threads: u32) -> String {
        format!("order{} -th {threads} -rnd {}", self.options, self.records.div_ceil(threads))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_share_the_records() {
        assert_eq!(TESTS[0].arguments(1), "order -th 1 -rnd 400000");
        assert_eq!(TESTS[0].arguments(2), "order -th 2 -rnd 200000");
        assert_eq!(TESTS[1].arguments(4), "order -tree -th 4 -rnd 250000");
    }
}
