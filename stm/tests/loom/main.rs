//! Model checks of the real commit protocol and blacklist.
//!
//! ```sh
//! RUSTFLAGS="--cfg loom" cargo test -p sle-stm --release --test loom --target-dir target/loom
//! ```
#![cfg(loom)]

mod blacklist;
mod machine;
mod order;
#[path = "../support/mod.rs"]
mod support;

/// Runs `model` under every schedule with at most this many pre-emptions.
fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    support::in_time(move || {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(preemptions);
        builder.check(model);
    });
}
