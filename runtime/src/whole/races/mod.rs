//! `sle-run races` in the target.

pub use sle_dbt::InPlace as Races;
