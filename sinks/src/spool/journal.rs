//! Remembers how much of a spool has reached the log, so that recovery neither skips nor repeats.
//!
//! Before each write to the log the journal stores an intent: which file, where, and checksums of
//! the bytes. Recovery compares them with the log to learn whether that write happened.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::PathBuf;

use super::CrashSafety;
use super::layout::{JOURNAL_START, Mark, PAGES_START, checksum};
use crate::error::{Error, Loss};
use crate::os::{self, FileId};
use crate::record::Record;
use crate::runtime::{PrivateFile, errors};

/// A kill cuts a write short only at a multiple of this, so that is where the checksums are divided.
const BLOCK: u64 = 4096;

/// The size of the numbers before the sums: the checksum, the count, two for each lane, and four for the write.
fn fixed_size(lanes: usize) -> usize {
    8 * (6 + 2 * lanes)
}

fn most_sums(lanes: usize) -> usize {
    (PAGES_START - JOURNAL_START - fixed_size(lanes)) / 4
}

/// A sink whose writes can be journalled.
pub trait Journaled {
    /// The path beside which the spool belongs, or why there can be none.
    fn anchor(&self, safety: CrashSafety) -> Result<PathBuf, Error>;

    /// Writes what dead processes have left in their spools, and removes those.
    fn recover(&self);

    /// Writes a batch, telling `journal` before and after each write.
    fn append(&self, records: &[Record<'_>], journal: &mut Journal) -> Result<(), Loss>;
}

/// The journal of one spool.
#[derive(Debug)]
pub struct Journal {
    file: PrivateFile,
    /// For each lane: entries that end at or before this position are settled.
    done: Vec<u64>,
    /// What `done` becomes once the first `counted` records of the batch are settled.
    reaches: Vec<u64>,
    counted: usize,
    /// The end of each record of the batch.
    ends: Vec<Mark>,
    image: Vec<u8>,
    sums: Vec<u32>,
}

/// A write that was about to be made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Intent {
    pub log: FileId,
    pub offset: u64,
    length: u64,
}

/// What became of an intended write.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Whole,
    /// The log ends in the middle of it.
    Torn,
    /// It is not there, or others have written after a part of it.
    Absent,
}

impl Journal {
    pub(crate) fn new(file: PrivateFile, done: Vec<u64>) -> Self {
        Self {
            file,
            reaches: done.clone(),
            done,
            counted: 0,
            ends: Vec::new(),
            image: Vec::new(),
            sums: Vec::new(),
        }
    }

    /// The list to fill with the end of each record of the next batch.
    pub(crate) fn begin_batch(&mut self) -> &mut Vec<Mark> {
        self.reach(0);
        self.ends.clear();
        &mut self.ends
    }

    /// Notes that `bytes`, which take the batch up to record `count`, go to `offset` of `log` next.
    pub(crate) fn intend(&mut self, count: usize, log: FileId, offset: u64, bytes: &[u8]) {
        self.sums.clear();
        self.sums.extend(
            blocks(offset, bytes).take(most_sums(self.done.len())).map(|block| checksum(block) as u32),
        );
        self.reach(count);
        self.store_or_report(Some(Intent { log, offset, length: bytes.len() as u64 }));
    }

    /// Notes that the first `count` records of the batch are settled.
    pub(crate) fn settle(&mut self, count: usize) {
        self.reach(count);
        self.done.clone_from(&self.reaches);
        self.store_or_report(None);
    }

    fn reach(&mut self, count: usize) {
        if count < self.counted {
            self.reaches.clone_from(&self.done);
            self.counted = 0;
        }
        for end in self.ends.get(self.counted..count).unwrap_or_default() {
            if let Some(position) = self.reaches.get_mut(usize::from(end.lane)) {
                *position = end.position;
            }
        }
        self.counted = count;
    }

    fn store_or_report(&mut self, intent: Option<Intent>) {
        if let Err(cause) = self.store(intent) {
            errors::report(Error::io("cannot update the crash-safe spool", &cause));
        }
    }

    pub(super) fn store(&mut self, intent: Option<Intent>) -> io::Result<()> {
        let sums = if intent.is_some() { &self.sums[..] } else { &[] };
        let intent = intent.map_or([0; 4], |it| [it.log.device, it.log.inode, it.offset, it.length]);
        self.image.clear();
        for numbers in [&[0, sums.len() as u64], &self.done[..], &self.reaches, &intent] {
            self.image.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
        }
        self.image.extend(sums.iter().flat_map(|sum| sum.to_le_bytes()));
        let sum = checksum(&self.image[8..]);
        self.image[..8].copy_from_slice(&sum.to_le_bytes());
        os::write_at(&self.file, &self.image, JOURNAL_START as u64)
    }
}

/// A journal as it was found.
#[derive(Debug)]
pub(crate) struct Stored {
    pub done: Vec<u64>,
    /// What `done` becomes if the intended write was completed.
    pub reaches: Vec<u64>,
    pub intent: Option<Intent>,
    sums: Vec<u32>,
}

impl Stored {
    /// Reads the journal of a spool; `None` if it is damaged.
    pub(super) fn read(spool: &[u8], lanes: usize) -> Option<Self> {
        let (image, fixed) = (spool.get(JOURNAL_START..)?, fixed_size(lanes));
        let words: Vec<_> =
            image.get(..fixed)?.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        let &[sum, count, ref positions @ .., device, inode, offset, length] = &words[..] else {
            return None;
        };
        let image = image
            .get(..fixed + 4 * usize::try_from(count).ok().filter(|&count| count <= most_sums(lanes))?)?;
        let sums = image[fixed..].as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
        let intent = (length > 0).then_some(Intent { log: FileId { device, inode }, offset, length });
        let (done, reaches) = (positions[..lanes].to_vec(), positions[lanes..].to_vec());
        (sum == checksum(&image[8..])).then_some(Self { done, reaches, intent, sums })
    }

    /// Compares the intended write with what `log` holds.
    pub fn fate(&self, intent: Intent, mut log: &File) -> io::Result<Fate> {
        let mut found = Vec::new();
        log.seek(SeekFrom::Start(intent.offset))?;
        log.take(intent.length).read_to_end(&mut found)?;
        let ours =
            blocks(intent.offset, &found).zip(&self.sums).all(|(block, sum)| checksum(block) as u32 == *sum);
        Ok(match found.len() as u64 {
            length if !ours || length == 0 => Fate::Absent,
            length if length == intent.length => Fate::Whole,
            _ => Fate::Torn,
        })
    }
}

/// `bytes`, which lie at `offset`, divided at each multiple of [`BLOCK`].
fn blocks(offset: u64, bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (first, rest) = bytes.split_at(bytes.len().min((BLOCK - offset % BLOCK) as usize));
    std::iter::once(first).chain(rest.chunks(BLOCK as usize))
}
