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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// The first instruction.
    pub pc: AppAddr,
    /// The tool's number for the variant: below 16 in a section, and below 8 in a whole program.
    pub variant: u8,
}

impl Origin {
    /// The address with the variant plus one in its top byte, which must be free. It is never zero.
    pub(crate) fn key(self) -> u64 {
        self.pc.0 | u64::from(self.variant + 1) << 56
    }
}
