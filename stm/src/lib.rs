//! The transactional half of lock elision, free of machine code and of any operating system.
//!
//! # Memory semantics
//!
//! A section runs in a sandbox. Its stores go to a [`writes::WriteLog`] and its loads, with their
//! values, to a [`reads::ReadLog`]. It may compute on inconsistent values for a while, but nothing
//! escapes before [`order::CommitOrder::commit`] has replayed the loads at a moment when the
//! section could have held its real locks. Stores then appear in program order, at their own
//! width, while those locks are really held.
#![no_std]

pub mod abort;
pub mod blacklist;
pub mod heap_tags;
pub mod memory;
pub mod mirror;
pub mod order;
pub mod pages;
pub mod policy;
pub mod polling;
pub mod private;
pub mod reads;
mod summaries;
mod sync;
pub mod transaction;
mod write_index;
pub mod writes;

pub use sync::{SCATTER_FACTOR, scatter};
