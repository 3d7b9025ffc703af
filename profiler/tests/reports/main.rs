//! The saved file and every report, tested on profiles that are built in code.

mod browser;
mod exports;
mod page;
mod sample;
mod saved;
mod support;
mod terminal;
mod wire;
