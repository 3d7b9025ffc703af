//! An x86-64 to x86-64 translator that runs inside the process that it translates.
//!
//! Code is copied a *trace* at a time into a [`Cache`], and a [`Tool`] decides what each memory
//! access turns into. Three registers belong to the translator while a thread is in the cache
//! ([`ADDRESS`], [`VALUE`] and [`CURSOR`]); the application's values for them live in the thread's
//! [`Context`], which `%gs` points at. The application's stack only ever holds its own return
//! addresses.
//!
//! That suits critical sections, whose accesses are redirected. The [`whole`] module keeps entire
//! programs in a cache, with the same tools, emitter and decoder, and leaves every access and every
//! register where it was.
#![no_std]

extern crate alloc;

mod access;
mod address;
pub mod asm;
mod cache;
mod classify;
mod context;
mod emitter;
mod liveness;
mod lower;
mod neighbours;
mod rename;
mod stack;
mod switch;
mod tool;
mod trace;
mod translate;
pub mod whole;

pub use access::{Access, Extent, Place, Use};
pub use address::{AppAddr, CacheAddr, Origin};
pub use cache::{Cache, CacheFull, Listing};
pub use classify::{Hazard, StringKind, StringOp};
pub use context::{ADDRESS, CURSOR, Context, Exit, VALUE};
pub use emitter::Emitter;
pub use neighbours::Company;
pub use stack::StackAccess;
pub use switch::{interrupted_leave, leave};
pub use tool::{Events, InPlace, Prediction, Program, Tool, Transfer};
