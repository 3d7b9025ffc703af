//! What a program's locks cost and whether elision would help, worked out from recorded events.
//!
//! Nothing here knows of processes or machine code. A [`profile::Profile`] is the saved file, and
//! every report is made from one alone.

pub mod analysis;
pub mod profile;
pub mod report;
pub mod saved;
