//! What the settings let through at one place, in 32 bits.

use rlog_sinks::Level;

/// Bits 0 to 6 are the hidden levels, so that zero, which stands for "not known", hides nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict(pub u32);

const LEVELS: u32 = 0x7f;
/// What is not hidden is logged: neither the sink nor the target needs to be asked.
const FINAL: u32 = 1 << 7;
const KNOWN: u32 = 1 << 8;
/// The bits from here up count the hidden trace depths, from the deepest.
const DEPTH_SHIFT: u32 = 9;
/// How many depths are told apart. All from the last one on count as one.
const DEPTHS: u32 = u32::MAX >> DEPTH_SHIFT;

impl Default for Verdict {
    fn default() -> Self {
        Self::NOTHING
    }
}

impl Verdict {
    pub const NOTHING: Self = Self(LEVELS | FINAL | KNOWN);

    /// Shows the levels for which `is_shown` holds and, if TRACE is one, the depths up to `deepest`.
    pub fn new(is_shown: impl Fn(Level) -> bool, deepest: u32) -> Self {
        let hidden: u32 = Level::ALL.into_iter().filter(|&level| !is_shown(level)).map(Self::bit).sum();
        let hidden_depths = DEPTHS - 1 - deepest.min(DEPTHS - 1);
        Self(hidden_depths << DEPTH_SHIFT | KNOWN | FINAL | hidden)
    }

    /// Shows the levels for which `is_shown` holds, at every depth.
    pub fn of(is_shown: impl Fn(Level) -> bool) -> Self {
        Self::new(is_shown, u32::MAX)
    }

    /// Shows `lowest` and all above it.
    #[cfg(feature = "tracing")]
    pub fn from_level(lowest: Option<Level>) -> Self {
        Self::of(|level| lowest.is_some_and(|lowest| level >= lowest))
    }

    /// Also hides the levels that `other` hides, and is final only if that is too.
    pub fn within(self, other: Self) -> Self {
        let narrowed = Self(self.0 | (other.0 & LEVELS));
        if other.is_final() { narrowed } else { narrowed.provisional() }
    }

    /// Shows what either of two final verdicts shows.
    pub fn or(self, other: Self) -> Self {
        let hidden_depths =
            |it: Self| if it.hides(Level::Trace, 0) { DEPTHS - 1 } else { it.0 >> DEPTH_SHIFT };
        Self(
            hidden_depths(self).min(hidden_depths(other)) << DEPTH_SHIFT
                | KNOWN
                | FINAL
                | (self.0 & other.0 & LEVELS),
        )
    }

    /// A verdict that hides as much, but leaves the rest to be asked of the sinks.
    pub fn provisional(self) -> Self {
        Self(self.0 & !FINAL)
    }

    /// The bit that is set when `level` is hidden.
    #[inline(always)]
    pub fn bit(level: Level) -> u32 {
        1 << level as u8
    }

    #[inline(always)]
    pub fn hides(self, level: Level, depth: u32) -> bool {
        self.0 & Self::bit(level) != 0
            || (level == Level::Trace && depth.min(DEPTHS - 1) + (self.0 >> DEPTH_SHIFT) >= DEPTHS)
    }

    #[inline(always)]
    pub fn is_final(self) -> bool {
        self.0 & FINAL != 0
    }

    pub fn is_known(self) -> bool {
        self.0 & KNOWN != 0
    }

    /// The lowest level that it shows.
    #[cfg(feature = "log")]
    pub fn lowest(self) -> Option<Level> {
        Level::ALL.into_iter().find(|&level| !self.hides(level, 0))
    }
}
