//! Rotation by time: which records belong in a file.

use std::fs::{File, Metadata};
use std::ops::Range;

use jiff::ZonedDateTime;

use crate::format::time::local;
use crate::{os, record::Record, runtime::zone::system_zone};

const SECOND: i64 = 1_000_000_000;
/// A record this little before a file's period is late, and no sign that the clock was set back.
const LATENESS: i64 = 60 * SECOND;

/// A stretch of local time after which a file rotates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Period {
    /// On the hour.
    Hourly,
    /// At midnight.
    Daily,
}

/// The hour or the day of one file, in nanoseconds since the Unix epoch.
#[derive(Clone, Debug)]
pub(super) struct FilePeriod(Range<i64>);

impl FilePeriod {
    /// That of a file, going by its time of modification or, if it is empty, by its `first` record.
    pub fn of(period: Period, file: &Metadata, first: &Record<'_>) -> Self {
        let modified = file.modified().ok().filter(|_| file.len() > 0);
        let nanos = modified.map_or(first.head.nanos, os::nanos_since_epoch);
        let time = local(nanos, &system_zone());
        let [start, end] = match period {
            Period::Hourly => {
                let start =
                    nanos.div_euclid(SECOND) - i64::from(time.minute()) * 60 - i64::from(time.second());
                [start, start + 3600]
            }
            Period::Daily => [
                midnight(&time).unwrap_or(i64::MIN),
                time.tomorrow().ok().as_ref().and_then(midnight).unwrap_or(i64::MAX),
            ],
        };
        Self(start.saturating_mul(SECOND)..end.saturating_mul(SECOND))
    }

    /// Whether `record` belongs in the file. While the clock agrees with the file, old records do:
    /// they were recovered, held back or passed on.
    pub fn admits(&self, record: &Record<'_>) -> bool {
        let nanos = record.head.nanos;
        nanos < self.0.end && (nanos >= self.0.start.saturating_sub(LATENESS) || self.0.contains(&os::now()))
    }

    /// Keeps the file's time of modification inside the period, for whoever opens it next, even if
    /// its `last` record was written after that had ended.
    pub fn mark(&self, file: &File, last: &Record<'_>) {
        let modified = file.metadata().and_then(|metadata| metadata.modified());
        if modified.is_ok_and(|modified| !self.0.contains(&os::nanos_since_epoch(modified))) {
            let mut inside = *last;
            inside.head.nanos = last.head.nanos.min(self.0.end.saturating_sub(1)).max(self.0.start);
            let _ = file.set_modified(inside.time());
        }
    }
}

/// The second at which the day of `time` begins.
fn midnight(time: &ZonedDateTime) -> Option<i64> {
    Some(time.start_of_day().ok()?.timestamp().as_second())
}
