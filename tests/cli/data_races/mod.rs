//! `sle-run races`.
