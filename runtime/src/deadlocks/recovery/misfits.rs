//! Sites whose sections keep outgrowing the buffer, or faulting. Such a section runs twice, the first time
//! slowly, and cannot be a victim after all. So once a site has done that many times in a row, most of its
//! sections run natively at once.

use sle_dbt::AppAddr;
use sle_stm::scatter;

/// Skipping starts after this many, and doubles with each further one up to this power of two.
const STREAK: u32 = 8;
const MOST_DOUBLINGS: u32 = 10;
const SITE_BITS: u32 = 6;

struct Misfit {
    site: u64,
    streak: u32,
    /// How many more sections run natively.
    skips: u32,
}

/// Those that one thread has met. All zeroes is none.
pub struct Misfits([Misfit; 1 << SITE_BITS]);

impl Misfits {
    /// Whether the section that is starting at `site` is to run natively.
    #[inline(always)]
    pub fn skips(&mut self, site: AppAddr) -> bool {
        let misfit = &mut self.0[scatter(site.0, SITE_BITS)];
        let skips = misfit.site == site.0 && misfit.skips != 0;
        misfit.skips -= u32::from(skips);
        skips
    }

    /// Notes how a section that started at `site` fared.
    #[inline(always)]
    pub fn note(&mut self, site: AppAddr, fitted: bool) {
        let misfit = &mut self.0[scatter(site.0, SITE_BITS)];
        if !fitted {
            let streak = if misfit.site == site.0 { misfit.streak.saturating_add(1) } else { 1 };
            let skips = streak.checked_sub(STREAK).map_or(0, |doublings| 1 << doublings.min(MOST_DOUBLINGS));
            *misfit = Misfit { site: site.0, streak, skips };
        } else if misfit.site == site.0 {
            misfit.site = 0;
        }
    }
}
