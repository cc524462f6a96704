//! The machine's time zone, which is remembered for when it can no longer be looked up.

use jiff::tz::TimeZone;

use super::{Lock, environment, errors};
use crate::error::{Error, invalid};
use crate::{os::Root, spelling};

/// The zone that was last found, and under which root. The lock also keeps a `fork` out of the look-up's own.
static KNOWN: Lock<Option<(TimeZone, Root)>> = Lock::new();

/// The zone now. After a `chroot`, or if it cannot be read, it is the one before.
pub(crate) fn system_zone() -> TimeZone {
    let mut known = KNOWN.lock();
    match (look_up(), &*known) {
        (Some(found), Some((zone, root))) if found == *zone || root.has_changed() => zone.clone(),
        (Some(found), _) => known.insert((found, Root::current())).0.clone(),
        (None, Some((zone, _))) => zone.clone(),
        (None, None) => {
            if let Some(name) = environment::variable("TZ") {
                errors::report_once(unknown_zone(&name.to_string_lossy()));
            }
            known.insert((TimeZone::UTC, Root::current())).0.clone()
        }
    }
}

fn unknown_zone(name: &str) -> Error {
    let names = jiff::tz::db().available().map(|name| name.to_string());
    let advice = match spelling::nearest(name, names) {
        Some(nearest) => format!("the nearest name is {nearest}"),
        None => "this system has no database of zones, so install tzdata".into(),
    };
    invalid(format_args!("TZ={name:?} in the environment names no time zone, so times are in UTC; {advice}"))
}

fn look_up() -> Option<TimeZone> {
    if environment::is_trusted() {
        TimeZone::try_system().ok()
    } else {
        // `TZ` and `TZDIR` can name any file.
        TimeZone::tzif("Local", &std::fs::read("/etc/localtime").ok()?).ok()
    }
}
