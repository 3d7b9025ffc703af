//! Running every instruction of a program from the cache.
//!
//! Most instructions are copied as they are. No register is taken from the application: between any
//! two of its instructions, every register holds the application's own value, so a branch may enter
//! a fragment almost anywhere and a signal finds an exact state within a few instructions. Only
//! branches, operands that depend on where the code is, and a [`crate::Tool`]'s own code borrow any.
//!
//! This module knows nothing of the kernel. Its host gives it memory, tells it when code changes,
//! makes the system calls, and decides when a full cache can be used again.

mod branches;
mod cache;
mod context;
mod directory;
mod events;
mod fragment;
mod gathers;
mod guard;
mod guess;
mod links;
mod operands;
mod sequence;
mod stretch;
mod switch;

pub(crate) use branches::Exits;
pub use cache::{Cache, Door, Full, Spot};
pub use context::{Context, Exit, LinkId};
pub use directory::Directory;
pub use links::Zone;
pub use switch::{Whereabouts, resume};

use crate::address::AppAddr;
use crate::tool::Program;

/// What the translator must know of a whole program besides its code. Here
/// [`Program::read_code`] gives any bytes that may be executed, and stops where they end or where
/// [`Self::is_volatile`] changes.
pub trait Process: Program {
    /// Whether the code at `pc` can change without a call to [`Cache::invalidate`].
    fn is_volatile(&self, pc: AppAddr) -> bool;

    /// Copies the bytes at `address`, if they can all be read.
    fn read_data(&self, address: u64, bytes: &mut [u8]) -> bool;
}
