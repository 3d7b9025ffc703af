//! Addresses of original and of translated code, kept apart by their types.

/// An address in the application's own code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct AppAddr(pub u64);

/// An address in the executable view of the code cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct CacheAddr(pub u64);

/// What a translation is a translation of. A tool may keep several variants of the same code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The first instruction.
    pub pc: AppAddr,
    /// The tool's number for the variant, below 8.
    pub variant: u8,
}
