//! Gives the places that log through a bridge what rlog's own macros have: a [`Site`], which
//! remembers its verdict and stands in a page for its names.

use once_cell::race::OnceBox;
use rlog_sinks::internal::keeping_errno;
use rlog_sinks::{Fields, Level, Record};

use crate::ambient::Around;
use crate::call::{self, Message};
use crate::filter::Known;
use crate::logger::{self, default_root};
use crate::site::Site;

/// Targets can be made at run time, so only this many places get a site.
const SLOTS: usize = 4096;
const PROBES: usize = 4;
const LONGEST_NAMES: usize = 512;

static SITES: [OnceBox<Site>; SLOTS] = [const { OnceBox::new() }; SLOTS];

/// Where a record of another front end comes from.
#[derive(Clone, Copy)]
pub struct CallSite<'a> {
    pub target: &'a str,
    pub file: &'a str,
    pub line: u32,
}

impl CallSite<'_> {
    /// If the rules show `level` here, logs the message and fields that `fill` appends.
    #[inline(always)]
    pub fn log(self, level: Level, around: Around<'_>, fill: impl FnOnce(&mut Message, &mut Fields)) {
        let site = self.site();
        let is_wanted = match site {
            Some(site) => call::is_wanted_at(site, level),
            None => default_root().wants(Known::Is(self.file), Known::Is(self.target), level, 1),
        };
        if is_wanted {
            let begin = || match site {
                Some(site) => site.origin.record(level),
                None => Record::now(level, "").with_target(self.target).with_location(self.file, self.line),
            };
            logger::submit(None, around, begin, fill);
        }
    }

    #[inline(always)]
    fn site(self) -> Option<&'static Site> {
        let hash = (self.line as usize) << 16 ^ self.file.len() << 8 ^ self.target.len();
        let first = hash.wrapping_mul(0x9e37_79b9) >> 16;
        for slot in (first..first + PROBES).map(|index| &SITES[index % SLOTS]) {
            let site = slot.get().or_else(|| self.settle_in(slot))?;
            let origin = &site.origin;
            if origin.line == self.line && origin.file == self.file && origin.target == self.target {
                return Some(site);
            }
        }
        None
    }

    /// The names are copied, since they may belong to a library that is unloaded later.
    #[cold]
    fn settle_in(self, slot: &'static OnceBox<Site>) -> Option<&'static Site> {
        if self.file.len() + self.target.len() > LONGEST_NAMES {
            return None;
        }
        let keep = |name: &str| &*Box::<str>::leak(name.into());
        let make = || Box::new(Site::new(keep(self.file), self.line, keep(self.target), || ""));
        Some(keeping_errno(|| slot.get_or_init(make)))
    }
}
