//! What `sle-run races` tells the runtime, and what it is told.

/// The user's choices.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Options {
    /// Whether every access is logged.
    pub full: bool,
}
