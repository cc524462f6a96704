//! Writes what killed crash-safe loggers left in their spools.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::path::Path;

use super::live::resolve;
use super::state::State;
use crate::error::Error;
use crate::queue::spool::{self, Fate, Intent, Journal, Stored};
use crate::record::{Fields, Record};
use crate::runtime::{PrivateFile, trouble};
use crate::{level::Level, os};

const BATCH: usize = 2048;

/// Recovers every abandoned spool of the log, and returns how many records were in them.
/// A spool that cannot be written out now is left for the next start.
pub(super) fn recover(state: &mut State) -> u64 {
    let log = state.options.path.clone();
    let recovered = spool::abandoned(&log).map(|(path, file)| {
        let outcome = recover_one(state, &path, file);
        outcome.unwrap_or_else(|cause| {
            trouble::tell(Error::io(format_args!("cannot recover {}", path.display()), &cause));
            0
        })
    });
    recovered.sum()
}

fn recover_one(state: &mut State, path: &Path, file: PrivateFile) -> io::Result<u64> {
    let mut bytes = Vec::new();
    (&*file).read_to_end(&mut bytes)?;
    let found = spool::salvage(&bytes)?;
    let done = found.journal.as_ref().map(|stored| settle_intent(state, stored)).transpose()?;
    let (damaged, entries) = (found.damaged, found.after(done));

    // The spool's own journal goes on, so a kill during recovery repeats nothing either.
    let before_all = entries.first().map_or(0, |(end, _)| end.wrapping_sub(1));
    let mut journal = Journal::new(file, done.unwrap_or(before_all));
    for batch in entries.chunks(BATCH) {
        let records: Vec<Record<'_>>;
        (journal.ends, records) = batch.iter().copied().unzip();
        state.append(&records, Some(&mut journal))?;
    }

    let count = entries.len() as u64;
    let mut fields = Fields::new().with("recovered", count);
    if damaged {
        let aside = spool::set_aside(path)?;
        let text = format!("the spool {} is damaged; {count} intact records were recovered", aside.display());
        trouble::tell(Error::new(io::ErrorKind::InvalidData, text));
        fields.push("damaged", &*aside.to_string_lossy());
    } else {
        fs::remove_file(path)?;
    }
    if count > 0 || damaged {
        let text = format!("rlog recovered {count} records from a process that was killed");
        state.append(&[Record::now(Level::Warn, &text).with_target("rlog").with_fields(&fields)], None)?;
    }
    Ok(count)
}

/// Finds out whether the write that was under way happened, takes back a torn one, and returns
/// the position up to which records are in the log.
fn settle_intent(state: &mut State, stored: &Stored) -> io::Result<u64> {
    let Some(intent) = stored.intent else { return Ok(stored.done) };
    let Some(log) = find_log(&state.options.path, intent) else { return Ok(stored.done) };
    // With the lock, nobody appends between the comparison and the cut.
    let fate = state.appender.while_locked(|| {
        let fate = stored.fate(intent, &log)?;
        if fate == Fate::Torn {
            log.set_len(intent.offset)?;
        }
        io::Result::Ok(fate)
    })??;
    Ok(if fate == Fate::Whole { intent.reaches } else { stored.done })
}

/// The file that the write went to, under whatever name it has now.
fn find_log(path: &Path, intent: Intent) -> Option<File> {
    let mut entries = fs::read_dir(resolve(path)?.parent()?).ok()?.flatten();
    let entry = entries.find(|entry| {
        entry.metadata().is_ok_and(|found| found.is_file() && os::file_id(&found) == intent.log)
    })?;
    OpenOptions::new().read(true).write(true).open(entry.path()).ok()
}
