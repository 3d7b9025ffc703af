//! The code that lives in the target process.
//!
//! It shares nothing with the program around it: it has its own heap and stacks, makes its own
//! system calls, and finds its per-thread state through `%gs`. Whatever goes wrong in here, the
//! way out is the same: the program's own lock function, called as the program called it.
#![no_std]

extern crate alloc;

mod aliases;
mod allocation;
mod attempt;
mod barriers;
mod blocks;
mod checkpoint;
mod commit;
mod deadlocks;
mod dormancy;
mod engine;
mod entry;
mod errands;
mod frames;
mod gathers;
mod guarded;
mod habits;
pub mod heap;
mod heap_tags;
mod hooks;
mod host_calls;
mod in_place;
mod injection;
mod layouts;
mod lessons;
mod lock_kinds;
mod lock_set;
mod locks;
mod mappings;
mod modules;
mod mutex;
mod notice;
mod passthrough;
mod perf_map;
mod polling;
mod profile;
mod races;
mod repeats;
mod replay;
mod report;
mod reservations;
mod run_ahead;
pub mod section;
mod services;
mod signals;
mod sites;
mod start;
mod strings;
mod supervisor;
mod sys;
mod thread;
mod translation;
pub mod whole;
mod world;
mod wrappers;
