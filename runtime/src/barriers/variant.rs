//! The variants in which a section's code is translated.

use sle_dbt::{AppAddr, Emitter, Origin};

/// Added to a variant's number for code that tests each access to the stack by itself. A trace goes on there when the
/// one test of all its accesses fails.
const CAREFUL: u8 = 8;

/// The numbers are stored in the cache folder.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Variant {
    /// Nothing is buffered yet, so a load is only logged.
    Clean,
    /// A load also tests the write filter.
    Dirty,
    /// Accesses go to page copies where there are any.
    Paged,
    /// The same in a loop, where neighbouring accesses share one test.
    Merged,
    /// As [`Self::Clean`] with no read log.
    UnloggedClean,
    /// As [`Self::Dirty`] with no read log.
    UnloggedDirty,
    /// A run that only warms the cache: see [`crate::run_ahead`].
    Ahead,
}

impl Variant {
    /// The variant that the translator knows by `number`, careful or not.
    #[inline(always)]
    pub fn from_number(number: u8) -> Self {
        match number % CAREFUL {
            0 => Self::Clean,
            1 => Self::Dirty,
            2 => Self::Paged,
            3 => Self::Merged,
            4 => Self::UnloggedClean,
            5 => Self::UnloggedDirty,
            _ => Self::Ahead,
        }
    }

    /// The variant being translated.
    pub fn of(e: &Emitter) -> Self {
        Self::from_number(e.variant())
    }

    /// Whether the code being translated is that of a careful variant.
    pub fn is_careful(e: &Emitter) -> bool {
        e.variant() >= CAREFUL
    }

    /// The number of this variant's careful form.
    pub fn careful(self) -> u8 {
        self as u8 + CAREFUL
    }

    /// The code at `pc` in this variant.
    #[inline(always)]
    pub fn at(self, pc: AppAddr) -> Origin {
        Origin { pc, variant: self as u8 }
    }

    pub fn is_clean(self) -> bool {
        matches!(self, Self::Clean | Self::UnloggedClean)
    }

    pub fn uses_copies(self) -> bool {
        matches!(self, Self::Paged | Self::Merged)
    }

    #[inline(always)]
    pub fn logs_loads(self) -> bool {
        !matches!(self, Self::UnloggedClean | Self::UnloggedDirty | Self::Ahead)
    }

    /// The variant that goes on from this one once a store may have been buffered outside it.
    #[inline(always)]
    pub fn after_store(self) -> Self {
        match self {
            Self::Clean => Self::Dirty,
            Self::UnloggedClean => Self::UnloggedDirty,
            Self::Merged => Self::Paged,
            other => other,
        }
    }
}
