//! The ways of running a case.

use clap::ValueEnum;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Column {
    /// The unchanged program on one thread
    OneThread,
    /// The unchanged program
    Native,
    /// Recompiled with a plain spin lock
    Spin,
    /// Recompiled with GCC's transactions
    Libitm,
    /// Under sle-run --elide=never
    Never,
    /// Under sle-run --no-poll, so that any gain is elision's
    NoPoll,
    /// Under sle-run
    SleRun,
    /// Under sle-run profile
    Profile,
}

impl Column {
    pub const ALL: &[Self] = &[
        Self::OneThread,
        Self::Native,
        Self::Spin,
        Self::Libitm,
        Self::Never,
        Self::NoPoll,
        Self::SleRun,
        Self::Profile,
    ];

    pub fn title(self) -> &'static str {
        match self {
            Self::OneThread => "native, 1 thread",
            Self::Native => "native",
            Self::Spin => "spin lock",
            Self::Libitm => "libitm",
            Self::Never => "--elide=never",
            Self::NoPoll => "--no-poll",
            Self::SleRun => "sle-run",
            Self::Profile => "profiled",
        }
    }
}
