//! The sums of one tally's traces: what they touched, what they ran into, and what they shared.

use super::{Sample, Symbols};
use sle_abi::journal::Place;
use sle_abi::recording::{Recording, Word};
use std::collections::HashMap;

/// The most data, and the most writers of one, that are told apart.
const MOST_DATA: usize = 64;
const MOST_WRITERS: usize = 16;

/// What an address is part of.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Datum {
    Variable(String),
    /// A heap block: the return addresses of its allocation, innermost first, and its size.
    Block(Vec<Place>, u64),
    /// Static data in a module without symbols.
    Static(Place),
    Unknown,
}

impl Datum {
    pub fn at(recording: &Recording, symbols: &mut impl Symbols, space: u64, address: u64) -> Self {
        let place = symbols.place(space, address);
        if place.module() != 0 {
            return symbols.variable(place).map_or(Self::Static(place), |(name, _)| Self::Variable(name));
        }
        recording.blocks.find(address).map_or(Self::Unknown, |block| {
            let [pc, stack @ ..] = block.stack;
            let mut frames = symbols.unwind(space, &Sample { pc, stack: (0, &stack), preserved: None });
            frames.truncate(3);
            Self::Block(frames, block.size)
        })
    }
}

/// Sums over some traces.
#[derive(Clone, Copy, Default)]
pub struct Sizes {
    pub traces: u64,
    /// Loads, words read, stores and words written.
    pub sums: [f64; 4],
}

/// How often a datum was behind a dependence, and the instructions that wrote it.
#[derive(Default)]
pub struct Blame {
    pub pairs: f64,
    pub writers: HashMap<Place, f64>,
}

/// See the module's documentation.
#[derive(Default)]
pub struct Footprints {
    /// The traces that were cut short for no fault of the section's, and the others.
    pub sizes: [Sizes; 2],
    /// By abort reason: how many met it first, and where the latest did.
    pub obstacles: HashMap<usize, (f64, Place)>,
    /// How many had a window, and the sums of their densities.
    pub scores: f64,
    pub densities: [f64; 2],
    /// Dependent pairs.
    pub pairs: f64,
    pub data: HashMap<Datum, Blame>,
}

impl Footprints {
    pub fn add(
        &mut self,
        conclusive: bool,
        [loads, stores]: [u64; 2],
        words: impl Iterator<Item = Word> + Clone,
        obstacle: Option<(usize, Place)>,
    ) {
        let (read, written) =
            (words.clone().filter(|word| word.read).count(), words.filter(|word| word.written != 0).count());
        let sizes = &mut self.sizes[usize::from(conclusive || obstacle.is_some())];
        sizes.traces += 1;
        sizes
            .sums
            .iter_mut()
            .zip([loads, read as u64, stores, written as u64])
            .for_each(|(sum, more)| *sum += more as f64);
        if let Some((reason, place)) = obstacle.filter(|&(reason, _)| reason < sle_stm::abort::Abort::ALL.len()) {
            let met = self.obstacles.entry(reason).or_insert((0.0, place));
            *met = (met.0 + 1.0, place);
        }
    }

    /// Adds a task's densities, and for each task that it depends on the data and their writers.
    pub fn add_score(&mut self, densities: [f64; 2], pairs: impl Iterator<Item = Vec<(Datum, Place)>>) {
        self.scores += 1.0;
        self.densities.iter_mut().zip(densities).for_each(|(sum, density)| *sum += density);
        for pair in pairs {
            self.pairs += 1.0;
            for (at, (datum, writer)) in pair.iter().enumerate() {
                if self.data.len() < MOST_DATA || self.data.contains_key(datum) {
                    let blame = self.data.entry(datum.clone()).or_default();
                    blame.pairs += f64::from(u8::from(pair[..at].iter().all(|(earlier, _)| earlier != datum)));
                    if blame.writers.len() < MOST_WRITERS || blame.writers.contains_key(writer) {
                        *blame.writers.entry(*writer).or_default() += 1.0;
                    }
                }
            }
        }
    }
}
