//! Which calls of a function one thread logs.
//!
//! Calls are logged in bursts. The first burst is the first calls, and the pause after each makes the rate 10%,
//! then 1%, and 0.1% from there on.

/// The calls in a burst.
pub const BURST: u16 = 10;

/// For each burst: how many back-edges a logged call may take, and how many calls then go unlogged.
const STAGES: [(u32, i32); 4] = [(4000, 90), (500, 990), (100, 9990), (20, 9990)];

/// One thread's count for one function. All zeroes is that of a function that it has never called.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Sampler {
    /// Translated code takes one from this at each call, and asks for [`Self::sample`] if it is then negative.
    pub skips: i32,
    logged: u16,
    stage: u16,
}

impl Sampler {
    /// Counts a logged call, and returns its budget of back-edges.
    pub fn sample(&mut self) -> u32 {
        let (budget, pause) = STAGES[usize::from(self.stage)];
        (self.logged, self.skips) = (self.logged + 1, 0);
        if self.logged == BURST {
            *self = Self { skips: pause, logged: 0, stage: (self.stage + 1).min(STAGES.len() as u16 - 1) };
        }
        budget
    }

    /// Counts any call, and returns its budget if it is to be logged.
    #[inline]
    pub fn call(&mut self) -> Option<u32> {
        self.skips -= 1;
        (self.skips < 0).then(|| self.sample())
    }
}
