//! The options of `races`.

use clap::Args;

/// Find data races, watching a sample of the program's accesses or all of them
#[derive(Args)]
pub struct Races {
    #[command(flatten)]
    pub target: super::Target,
}
