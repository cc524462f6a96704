//! Writes what killed crash-safe loggers left in their spools.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::path::Path;

use super::FileSink;
use super::path_kind::resolve;
use crate::error::Error;
use crate::record::{Fields, OwnedRecord, Record};
use crate::runtime::{PrivateFile, errors};
use crate::spool::{self, Fate, Intent, Journal, Stored};
use crate::{level::Level, os};

const BATCH: usize = 2048;

/// Recovers every abandoned spool of the log, and returns how many records were in them.
/// A spool that cannot be written out now is left for the next start.
pub(super) fn recover(sink: &FileSink) -> u64 {
    let recovered = spool::abandoned(&sink.options.path).map(|(path, file)| {
        let outcome = recover_one(sink, &path, file);
        outcome.unwrap_or_else(|cause| {
            errors::report_always(Error::io(format_args!("cannot recover {}", path.display()), &cause));
            0
        })
    });
    recovered.sum()
}

fn recover_one(sink: &FileSink, path: &Path, file: PrivateFile) -> io::Result<u64> {
    let mut bytes = Vec::new();
    (&*file).read_to_end(&mut bytes)?;
    let found = spool::salvage(&bytes)?;
    let done = found.journal.as_ref().map(|stored| settle_intent(sink, stored)).transpose()?;
    let (damaged, (before, entries)) = (found.damaged, found.after(done.as_deref()));

    // The spool's own journal goes on, so a kill during recovery repeats nothing either.
    let mut journal = Journal::new(file, before);
    for batch in entries.chunks(BATCH) {
        journal.begin_batch().extend(batch.iter().map(|(end, _)| end));
        // Version 1 did not mark a field whose key came again, and copying a record does.
        let copies: Vec<_> = batch.iter().map(|(_, record)| OwnedRecord::from(record)).collect();
        sink.write(&copies.iter().map(OwnedRecord::as_record).collect::<Vec<_>>(), Some(&mut journal))?;
    }

    let count = entries.len() as u64;
    let mut fields = Fields::new().with("recovered", count);
    if damaged {
        let aside = spool::set_aside(path)?;
        let text = format!("the spool {} is damaged; {count} intact records were recovered", aside.display());
        errors::report_always(Error::new(io::ErrorKind::InvalidData, text));
        fields.push("damaged", &*aside.to_string_lossy());
    } else {
        os::remove_file(path)?;
    }
    if count > 0 || damaged {
        let text = format!("rlog recovered {count} records from a process that was killed");
        sink.write(&[Record::notice(Level::Warn, &text).with_fields(&fields)], None)?;
    }
    Ok(count)
}

/// Finds out whether the write that was under way happened, takes back a torn one, and returns
/// the positions up to which records are in the log.
fn settle_intent(sink: &FileSink, stored: &Stored) -> io::Result<Vec<u64>> {
    let Some(intent) = stored.intent else { return Ok(stored.done.clone()) };
    let Some(log) = find_log(&sink.options.path, intent) else { return Ok(stored.done.clone()) };
    // With the lock, nobody appends between the comparison and the cut.
    let examine = || {
        let fate = stored.fate(intent, &log)?;
        if fate == Fate::Torn {
            log.set_len(intent.offset)?;
        }
        io::Result::Ok(fate)
    };
    let fate = sink.with_state(|state| state.appender.while_locked(examine))??;
    Ok(if fate == Fate::Whole { &stored.reaches } else { &stored.done }.clone())
}

/// The file that the write went to, under whatever name it has now.
fn find_log(path: &Path, intent: Intent) -> Option<File> {
    let mut entries = fs::read_dir(resolve(path)?.parent()?).ok()?.flatten();
    let entry = entries.find(|entry| {
        entry.file_type().is_ok_and(|kind| kind.is_file()) && os::id_at(entry.path()) == Some(intent.log)
    })?;
    OpenOptions::new().read(true).write(true).open(entry.path()).ok()
}
