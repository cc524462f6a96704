//! Moves old files along and removes those past the limits. The caller holds the live file's lock.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::family::{Family, Member, compressed};
use super::live::open_to_lock;
use super::options::{Naming, Options};
use crate::os::{self, Locking};
use crate::{error::Error, error::invalid, runtime::errors};

/// Makes the live file generation 1. A count that nobody set removes the oldest file and no other, since
/// the rest may be kept by a setting that this start lacks.
pub(super) fn rotate(family: &Family, options: &Options) -> io::Result<()> {
    let count = options.count();
    if options.generations.is_some() || count == u32::MAX {
        return shift(family, count);
    }
    let members = family.members(count)?;
    let generations: Vec<_> = members.chunk_by(|a, b| a.mark == b.mark).collect();
    let oldest = generations.last().copied().unwrap_or_default();
    let last = oldest.first().map_or(0, |file| u32::try_from(file.mark).unwrap_or(u32::MAX));
    shift(family, count.max(last.saturating_add(1)))?;
    // The shift has ended at a gap, before it reached the oldest.
    let found = generations.len() as u32;
    if found < last && found + 1 >= count {
        for file in oldest {
            remove(&file.path);
        }
    }
    Ok(())
}

/// Removes the oldest timestamped file under a count that nobody set, when the new one `live` has been made.
pub(super) fn make_room(family: &Family, options: &Options, live: &Path) {
    if options.generations.is_some() {
        return;
    }
    let members = family.members(options.count()).unwrap_or_default();
    let generations: Vec<_> = members.chunk_by(|a, b| a.mark == b.mark).collect();
    let mut surplus = generations.into_iter().skip(options.count() as usize).rev();
    let is_free = |file: &Member| file.path != live && is_finished(&file.path);
    for file in surplus.find(|files| files.iter().all(is_free)).unwrap_or_default() {
        remove(&file.path);
    }
}

/// Makes the live file generation 1, moving the others up as far as the first gap.
///
/// Nothing is overwritten, the oldest is removed only when all else has worked, and a failure moves
/// everything back, so a failed try costs no generation.
fn shift(family: &Family, generations: u32) -> io::Result<()> {
    os::check_rename(&family.live)?;
    let expired = family.hidden("expired");
    let place = |number: u32| match number {
        0 => family.live.clone(),
        _ if number >= generations => expired.clone(),
        _ => family.member(number.into()),
    };
    let mut moves: Vec<(PathBuf, PathBuf)> = vec![(place(0), place(1))];
    for number in 1..generations {
        let before = moves.len();
        let (from, to) = (place(number), place(number + 1));
        for (from, to) in [(compressed(&from), compressed(&to)), (from, to)] {
            match fs::symlink_metadata(&from) {
                Ok(found) if found.is_file() => moves.push((from, to)),
                Ok(_) => return Err(io::Error::other(format!("{} is in the way", from.display()))),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        if moves.len() == before {
            break;
        }
    }
    for (index, (from, to)) in moves.iter().enumerate().rev() {
        if let Err(error) = fs::rename(from, to) {
            let _ = moves[index + 1..].iter().try_for_each(|(from, to)| fs::rename(to, from));
            return Err(error);
        }
    }
    for path in [compressed(&expired), expired] {
        let _ = os::remove_file(&path);
    }
    Ok(())
}

/// Removes old files past the count, the age or the budget. Returns the size of those that are left.
pub(super) fn prune(family: &Family, options: &Options, live: &Path, live_size: u64) -> u64 {
    let members = family.members(options.count()).unwrap_or_default();
    let (mut kept, mut kept_size, mut over_budget) = (0, 0, false);
    let generations = members.chunk_by(|a, b| a.mark == b.mark).filter(|files| files[0].path != live);
    for (rank, files) in (1..).zip(generations) {
        let size: u64 = files.iter().map(|file| file.metadata.len()).sum();
        let rank = if family.naming == Naming::Numbered { files[0].mark } else { rank };
        let age = files[0].metadata.modified().ok().and_then(|time| time.elapsed().ok());
        over_budget |= live_size + kept_size + size > options.max_total_bytes;
        let too_old = options.max_age.zip(age).is_some_and(|(max_age, age)| age > max_age);
        if !(over_budget || too_old || options.generations.is_some_and(|count| rank >= count.into())) {
            (kept, kept_size) = (kept + 1, kept_size + size);
            continue;
        }
        for file in files.iter().filter(|file| family.naming == Naming::Numbered || is_finished(&file.path)) {
            remove(&file.path);
        }
    }
    // A run that has no timestamped file yet counts the last run's as its own.
    let present = kept + u32::from(family.naming == Naming::Numbered || live != family.live);
    if options.generations.is_none() && present > options.count() {
        errors::report_once(invalid(format_args!(
            "{} has more files than the {} that are kept by default, so each rotation removes only the oldest; \
            set RLOG_GENERATIONS, or `generations` in code, to say how many to keep",
            options.path.display(),
            options.count(),
        )));
    }
    kept_size
}

fn remove(path: &Path) {
    match os::remove_file(path) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
            errors::report(Error::io(format_args!("cannot remove {}", path.display()), &cause));
        }
        _ => {}
    }
}

/// A timestamped file stays locked for as long as some process writes to it.
fn is_finished(path: &Path) -> bool {
    let locking = open_to_lock(path).map(|file| file.try_lock());
    if let Ok(Locking::Unknown) = locking {
        let folder = path.parent().unwrap_or(path).display();
        let text = format!("old files in {folder} cannot be locked, so they may be in use and are kept");
        errors::report(Error::new(io::ErrorKind::Unsupported, text));
    }
    matches!(locking, Ok(Locking::Locked))
}
