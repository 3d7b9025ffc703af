//! How much of a thread is analysed. One that has long shown nothing new is only looked at now and then.

/// Accesses are analysed in stretches of this many.
const STRETCH: u64 = 1 << 18;
/// A thread is followed in full until this many stretches in a row have brought no news.
const PATIENCE: u64 = 4;
/// At most this many are then skipped for each one that is not.
const MOST_SKIPPED: u64 = 31;

#[derive(Default)]
pub struct Pace {
    /// The accesses that are left of this stretch, or of this rest.
    left: u64,
    is_resting: bool,
    dull_stretches: u64,
    had_news: bool,
    /// How much code had been translated when it last looked.
    translations: u64,
}

impl Pace {
    /// Whether the next accesses are analysed. Code that is new to the process always is.
    #[inline]
    pub fn is_watching(&mut self, translations: u64) -> bool {
        if core::mem::replace(&mut self.translations, translations) != translations && self.is_resting {
            (self.is_resting, self.left) = (false, STRETCH / 16);
        }
        !self.is_resting
    }

    #[inline]
    pub fn pass(&mut self, accesses: u64, had_news: bool) {
        (self.left, self.had_news) = (self.left.saturating_sub(accesses), self.had_news | had_news);
        if self.left == 0 {
            let had_news = core::mem::take(&mut self.had_news);
            if !self.is_resting {
                self.dull_stretches = if had_news { self.dull_stretches / 2 } else { self.dull_stretches + 1 };
            }
            let skipped =
                if self.is_resting { 0 } else { self.dull_stretches.saturating_sub(PATIENCE).min(MOST_SKIPPED) };
            (self.is_resting, self.left) = (skipped != 0, STRETCH * skipped.max(1));
        }
    }
}
