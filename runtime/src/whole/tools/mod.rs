//! Two small analyses, to be used and to be copied.

mod counter;
mod tracer;

pub use counter::Counter;
pub use tracer::Tracer;
