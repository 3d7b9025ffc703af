//! Finding critical sections by watching memory. It knows nothing of machine code or processes.
//!
//! [`locks`] recognises locks by what their atomic instructions do. [`regions`] infers what ought to be
//! atomic from accesses alone, after Stechschulte; it hears of locks only to judge its own results.
#![no_std]

extern crate alloc;

pub mod locks;
mod objects;
pub mod regions;
mod shadow;
mod sharing;
mod trail;

/// One plain access to memory.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// Its first byte.
    pub address: u64,
    /// How many it covers.
    pub size: u32,
    /// The application's instruction that makes it, or its call into the library that does.
    pub pc: u64,
    /// Whether it reads.
    pub reads: bool,
    /// Whether it writes.
    pub writes: bool,
    /// Whether the C library or its like makes it.
    pub by_library: bool,
}
