//! Reads the records out of a dead process's spool, trusting nothing in it.

use std::ops::Range;

use super::journal::Stored;
use super::layout::{self, Header, PAGE_HEADER, PAGES_START, SEAL};
use crate::error::{Error, invalid};
use crate::record::Record;

/// What a spool holds.
#[derive(Debug)]
pub(crate) struct Salvage<'a> {
    /// Each intact record with the position after it, written to the log already or not.
    entries: Vec<(u64, Record<'a>)>,
    pub journal: Option<Stored>,
    pub damaged: bool,
}

/// Takes a spool apart. Fails only if a later version of rlog wrote it.
pub(crate) fn salvage(spool: &[u8]) -> Result<Salvage<'_>, Error> {
    let journal = Stored::read(spool);
    let mut found = Salvage { entries: Vec::new(), damaged: journal.is_none(), journal };
    match layout::read_header(spool) {
        Header::Later(version) => {
            return Err(invalid(format_args!("it has the unknown format version {version}")));
        }
        Header::Damaged => {
            found.damaged = true;
            found.scan(spool, PAGES_START..spool.len());
        }
        Header::Known(geometry) => {
            found.damaged |= spool.len() != geometry.file_size();
            for start in geometry.page_starts().take_while(|&start| start < spool.len()) {
                let state = spool[start..].first_chunk().map(|word| u64::from_le_bytes(*word));
                let room = geometry.page_size - PAGE_HEADER;
                let length =
                    state.and_then(layout::read_page_state).map(|(_, length)| length).filter(|&n| n <= room);
                found.damaged |= length.is_none();
                found.scan(spool, start + PAGE_HEADER..start + PAGE_HEADER + length.unwrap_or(room));
            }
        }
    }
    Ok(found)
}

impl<'a> Salvage<'a> {
    /// Collects the entries of a stretch, stepping over damage a byte at a time.
    fn scan(&mut self, spool: &'a [u8], stretch: Range<usize>) {
        let (mut offset, end) = (stretch.start, stretch.end.min(spool.len()));
        let mut starts = Vec::new();
        while offset < end {
            let intact = |owner| starts.binary_search(&owner).is_ok();
            if let Some((entry, number)) = layout::unseal(&spool[..end], offset, intact) {
                starts.push(offset + SEAL);
                offset = entry.end;
                self.entries.push((layout::position(number, offset), entry.record));
            } else {
                self.damaged = true;
                offset += 1;
            }
        }
    }

    /// The records after position `done`, or all if that is unknown, in order, each with its end.
    pub fn after(mut self, done: Option<u64>) -> Vec<(u64, Record<'a>)> {
        // Page numbers wrap around, so positions are compared by their distance.
        let base = done.or(self.entries.first().map(|(end, _)| *end)).unwrap_or(0);
        let distance = |end: u64| end.wrapping_sub(base) as i64;
        self.entries.retain(|(end, _)| done.is_none() || distance(*end) > 0);
        self.entries.sort_by_key(|(end, _)| distance(*end));
        self.entries
    }
}
