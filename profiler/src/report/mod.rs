//! The reports, one module a format.
//!
//! Each takes a profile whose indices are in range, as [`saved::check`](crate::saved::check) makes
//! sure, and buffers and flushes its own output. Names come from the profiled program and may hold
//! anything, so each format keeps them from being taken for its own syntax.

pub mod folded;
pub mod html;
pub(crate) mod names;
pub mod perfetto;
pub mod pprof;
mod table;
pub mod terminal;
pub(crate) mod units;
