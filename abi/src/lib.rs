//! What the frontend and the runtime image agree on. Both are built from one source tree and
//! shipped in one binary, so nothing here is a stable format.
#![no_std]

pub mod attach;
pub mod board;
pub mod catalogue;
pub mod deadlocks;
pub mod discover;
pub mod frames;
pub mod journal;
pub mod ordering;
pub mod privileges;
pub mod processor;
pub mod races;
pub mod recording;
pub mod setup;
pub mod sites;
pub mod stream;
pub mod whole;
