//! Remembers how much of a spool has reached the log, so that recovery neither skips nor repeats.
//!
//! Before each write to the log the journal stores an intent: which file, where, and checksums of
//! the bytes. Recovery compares them with the log to learn whether that write happened.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use super::layout::{JOURNAL_START, PAGES_START, checksum};
use crate::error::{Error, Loss};
use crate::os::{self, FileId};
use crate::record::Record;
use crate::runtime::{PrivateFile, trouble};

/// A kill cuts a write short only at a multiple of this, so that is where the checksums are divided.
const BLOCK: u64 = 4096;
/// The checksum, the length, `done` and the five numbers of an intent.
const FIXED: usize = 8 * 8;
const MOST_SUMS: usize = (PAGES_START - JOURNAL_START - FIXED) / 4;

/// A sink whose writes can be journalled.
pub trait Journaled {
    /// The path beside which the spool belongs; `None` if it is not an ordinary file.
    fn anchor(&self) -> Option<&Path>;

    /// Writes a batch, telling `journal` before and after each write.
    fn append(&self, records: &[Record<'_>], journal: &mut Journal) -> Result<(), Loss>;
}

/// The journal of one spool.
#[derive(Debug)]
pub struct Journal {
    file: PrivateFile,
    /// Entries that end at or before this position are settled.
    done: u64,
    /// The position after each record of the current batch.
    pub(crate) ends: Vec<u64>,
    image: Vec<u8>,
    sums: Vec<u32>,
}

/// A write that was about to be made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Intent {
    /// What `done` becomes if the write was completed.
    pub reaches: u64,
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
    pub(crate) fn new(file: PrivateFile, done: u64) -> Self {
        Self { file, done, ends: Vec::new(), image: Vec::new(), sums: Vec::new() }
    }

    /// Notes that `bytes`, which take the batch up to record `count`, go to `offset` of `log` next.
    pub(crate) fn intend(&mut self, count: usize, log: FileId, offset: u64, bytes: &[u8]) {
        self.sums.clear();
        self.sums.extend(blocks(offset, bytes).take(MOST_SUMS).map(|block| checksum(block) as u32));
        let intent = Intent { reaches: self.after(count), log, offset, length: bytes.len() as u64 };
        self.store_or_report(Some(intent));
    }

    /// Notes that the first `count` records of the batch are settled.
    pub(crate) fn settle(&mut self, count: usize) {
        self.done = self.after(count);
        self.store_or_report(None);
    }

    fn after(&self, count: usize) -> u64 {
        self.ends.get(count.wrapping_sub(1)).copied().unwrap_or(self.done)
    }

    fn store_or_report(&mut self, intent: Option<Intent>) {
        if let Err(cause) = self.store(intent) {
            trouble::report(Error::io("cannot update the crash-safe spool", &cause));
        }
    }

    pub(super) fn store(&mut self, intent: Option<Intent>) -> io::Result<()> {
        let sums = if intent.is_some() { &self.sums[..] } else { &[] };
        let intent =
            intent.map_or([0; 5], |it| [it.reaches, it.log.device, it.log.inode, it.offset, it.length]);
        self.image.clear();
        self.image
            .extend([0, sums.len() as u64, self.done].into_iter().chain(intent).flat_map(u64::to_le_bytes));
        self.image.extend(sums.iter().flat_map(|sum| sum.to_le_bytes()));
        let sum = checksum(&self.image[8..]);
        self.image[..8].copy_from_slice(&sum.to_le_bytes());
        os::write_at(&self.file, &self.image, JOURNAL_START as u64)
    }
}

/// A journal as it was found.
#[derive(Debug)]
pub(crate) struct Stored {
    pub done: u64,
    pub intent: Option<Intent>,
    sums: Vec<u32>,
}

impl Stored {
    /// Reads the journal of a spool; `None` if it is damaged.
    pub(super) fn read(spool: &[u8]) -> Option<Self> {
        let image = spool.get(JOURNAL_START..)?;
        let words = image.get(..FIXED)?.as_chunks::<8>().0;
        let [sum, count, done, reaches, device, inode, offset, length] =
            std::array::from_fn(|index| u64::from_le_bytes(words[index]));
        let image =
            image.get(..FIXED + 4 * usize::try_from(count).ok().filter(|&count| count <= MOST_SUMS)?)?;
        let sums = image[FIXED..].as_chunks::<4>().0.iter().map(|sum| u32::from_le_bytes(*sum)).collect();
        let intent =
            (length > 0).then_some(Intent { reaches, log: FileId { device, inode }, offset, length });
        (sum == checksum(&image[8..])).then_some(Self { done, intent, sums })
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
