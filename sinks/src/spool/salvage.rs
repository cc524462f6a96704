//! Reads the records out of a dead process's spool, trusting nothing in it.

use std::collections::VecDeque;
use std::ops::Range;

use super::journal::Stored;
use super::layout::{self, Header, MOST_LANES, Mark, PAGE_HEADER, PAGES_START, Version};
use crate::error::{Error, invalid};
use crate::record::Record;
use crate::runtime::clock::Stamp;

/// What a spool holds.
#[derive(Debug)]
pub(crate) struct Salvage<'a> {
    /// Each lane's intact records, written to the log already or not.
    lanes: Vec<Vec<Found<'a>>>,
    pub journal: Option<Stored>,
    pub damaged: bool,
}

#[derive(Debug)]
struct Found<'a> {
    end: Mark,
    stamp: Stamp,
    record: Record<'a>,
}

/// Takes a spool apart. Fails only if a later version of rlog wrote it.
pub(crate) fn salvage(spool: &[u8]) -> Result<Salvage<'_>, Error> {
    let empty = |lanes, journal: Option<Stored>| Salvage {
        lanes: (0..lanes).map(|_| Vec::new()).collect(),
        damaged: journal.is_none(),
        journal,
    };
    match layout::read_header(spool) {
        Header::Later(version) => Err(invalid(format_args!("it has the unknown format version {version}"))),
        Header::Damaged => {
            // The checksums tell which number of lanes, and which version, is the right one.
            let journal = (1..=MOST_LANES).find_map(|lanes| Stored::read(spool, lanes));
            let mut found = empty(journal.as_ref().map_or(MOST_LANES, |journal| journal.done.len()), journal);
            found.damaged = true;
            found.scan(spool, PAGES_START..spool.len(), &[Version::Two, Version::One]);
            Ok(found)
        }
        Header::Known(version, geometry) => {
            let mut found = empty(geometry.lanes, Stored::read(spool, geometry.lanes));
            found.damaged |= spool.len() != geometry.file_size();
            for start in geometry.page_starts().take_while(|&start| start < spool.len()) {
                let state = spool[start..].first_chunk().map(|word| u64::from_le_bytes(*word));
                let room = geometry.page_size - PAGE_HEADER;
                let length =
                    state.and_then(layout::read_page_state).map(|(_, length)| length).filter(|&n| n <= room);
                found.damaged |= length.is_none();
                found.scan(
                    spool,
                    start + PAGE_HEADER..start + PAGE_HEADER + length.unwrap_or(room),
                    &[version],
                );
            }
            Ok(found)
        }
    }
}

impl<'a> Salvage<'a> {
    /// Collects the entries of a stretch, stepping over damage a byte at a time.
    fn scan(&mut self, spool: &'a [u8], stretch: Range<usize>, versions: &[Version]) {
        let (mut offset, end) = (stretch.start, stretch.end.min(spool.len()));
        let mut headers = Vec::new();
        while offset < end {
            let intact = |owner| headers.binary_search(&owner).is_ok();
            if let Some(found) =
                versions.iter().find_map(|version| layout::unseal(&spool[..end], offset, *version, intact))
                && let Some(lane) = self.lanes.get_mut(usize::from(found.entry.lane))
            {
                headers.push(found.header);
                offset = found.entry.end;
                let end = Mark::new(found.entry.lane, found.page, offset);
                lane.push(Found { end, stamp: found.stamp, record: found.entry.record });
            } else {
                self.damaged = true;
                offset += 1;
            }
        }
    }

    /// The records after the positions `done`, or all if those are unknown, in order and each with
    /// its end. Also the positions just before them.
    pub fn after(self, done: Option<&[u64]>) -> (Vec<u64>, Vec<(Mark, Record<'a>)>) {
        let (mut before, mut lanes) = (Vec::new(), Vec::new());
        for (index, mut lane) in self.lanes.into_iter().enumerate() {
            let done = done.and_then(|done| done.get(index).copied());
            let base = done.or(lane.first().map(|found| found.end.position)).unwrap_or(0);
            let distance = |found: &Found<'_>| found.end.position.wrapping_sub(base) as i64;
            lane.retain(|found| done.is_none() || distance(found) > 0);
            lane.sort_unstable_by_key(distance);
            before.push(done.or(lane.first().map(|found| found.end.position.wrapping_sub(1))).unwrap_or(0));
            lanes.push(VecDeque::from(lane));
        }
        // As the writer would have merged them.
        let next =
            || lanes.iter_mut().filter(|lane| !lane.is_empty()).min_by_key(|lane| lane[0].stamp)?.pop_front();
        (before, std::iter::from_fn(next).map(|found| (found.end, found.record)).collect())
    }
}
