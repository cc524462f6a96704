//! Where things lie in a spool, and the checks that show them intact.

use xxhash::XxHash3_64;

use crate::record::Origin;
use crate::record::wire::{self, Trust};
use crate::runtime::clock::Stamp;

const MAGIC: &[u8; 8] = b"rlogspl\n";
const HEADER: usize = 32;

/// The journal has a page of the kernel's to itself, so a kill cannot tear a write to it.
pub(crate) const JOURNAL_START: usize = 4096;
pub(crate) const PAGES_START: usize = 8192;
/// A page begins with its state word, padded so that the entries start on another cache line.
pub(crate) const PAGE_HEADER: usize = 64;
/// An entry begins with its checksum and the number of its page.
pub(crate) const SEAL: usize = 8;
/// From version 2 on, its stamp follows.
pub(crate) const STAMP: usize = 8;
pub(crate) const MOST_LANES: usize = 65;

/// The versions that can be read. The last is the one that is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    /// One lane, and no stamps.
    One = 1,
    Two = 2,
}

pub(super) fn checksum(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub page_size: usize,
    pub pages: usize,
    pub lanes: usize,
}

/// What the first bytes of a file say.
pub(super) enum Header {
    Known(Version, Geometry),
    Later(u32),
    Damaged,
}

impl Geometry {
    pub fn file_size(self) -> usize {
        PAGES_START + self.page_size * self.pages
    }

    pub fn page_starts(self) -> impl Iterator<Item = usize> {
        (0..self.pages).map(move |index| PAGES_START + index * self.page_size)
    }

    pub(super) fn header(self) -> [u8; HEADER] {
        let mut header = [0; HEADER];
        header[..8].copy_from_slice(MAGIC);
        for (at, number) in
            [(8, Version::Two as usize), (12, self.page_size), (16, self.pages), (20, self.lanes)]
        {
            header[at..at + 4].copy_from_slice(&(number as u32).to_le_bytes());
        }
        let sum = checksum(&header[..24]);
        header[24..].copy_from_slice(&sum.to_le_bytes());
        header
    }
}

pub(super) fn read_header(file: &[u8]) -> Header {
    let Some(header) = file.first_chunk::<HEADER>() else { return Header::Damaged };
    let word = |at: usize| u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
    let geometry =
        Geometry { page_size: word(12) as usize, pages: word(16) as usize, lanes: word(20).max(1) as usize };
    let fits = geometry.page_size.checked_mul(geometry.pages).is_some_and(|size| size < 1 << 31);
    match word(8) {
        _ if !header.starts_with(MAGIC) || header[24..] != checksum(&header[..24]).to_le_bytes() => {
            Header::Damaged
        }
        1 | 2 if !fits || geometry.page_size <= PAGE_HEADER || geometry.lanes > MOST_LANES => Header::Damaged,
        1 => Header::Known(Version::One, geometry),
        2 => Header::Known(Version::Two, geometry),
        later => Header::Later(later),
    }
}

/// A page's number and the length of its whole entries, with a check. One word, so one store commits.
#[inline]
pub(crate) fn page_state(number: u32, length: usize) -> u64 {
    let facts = u64::from(number) << 20 | length as u64;
    let check = (facts ^ facts >> 12 ^ facts >> 24 ^ facts >> 36 ^ facts >> 48 ^ 0xa5c) & 0xfff;
    facts << 12 | check
}

/// The number and length in a state word, if its check holds.
#[inline]
pub(crate) fn read_page_state(state: u64) -> Option<(u32, usize)> {
    let (number, length) = ((state >> 32) as u32, (state >> 12 & 0xf_ffff) as usize);
    (page_state(number, length) == state).then_some((number, length))
}

/// A place in the stream of one lane's entries.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mark {
    pub lane: u8,
    /// The page's number, then the offset in the file. Positions wrap, and compare by their difference.
    pub position: u64,
}

impl Mark {
    #[inline(always)]
    pub fn new(lane: u8, number: u32, offset: usize) -> Self {
        Self { lane, position: u64::from(number) << 32 | offset as u64 }
    }
}

/// Fills in the seal of the entry that lies at `offset` in the file.
#[inline]
pub(crate) fn seal(entry: &mut [u8], number: u32, offset: usize) {
    let sum = checksum(&entry[SEAL..]) as u32 ^ number ^ offset as u32;
    entry[..SEAL].copy_from_slice(&(u64::from(number) << 32 | u64::from(sum)).to_le_bytes());
}

/// Bytes that another process left. The function says where whole entries have their headers.
struct FoundBytes<F>(F);

impl<F: Fn(usize) -> bool> Trust for FoundBytes<F> {
    fn text<'a>(&self, bytes: &'a [u8]) -> Option<&'a str> {
        str::from_utf8(bytes).ok()
    }

    fn is_intact(&self, offset: usize) -> bool {
        self.0(offset)
    }

    fn origin(&self, _: usize) -> Option<&'static Origin> {
        None
    }
}

/// An entry whose seal holds.
pub(super) struct Unsealed<'a> {
    pub entry: wire::Decoded<'a>,
    /// Where its header begins.
    pub header: usize,
    pub page: u32,
    pub stamp: Stamp,
}

/// The intact entry at `offset` of `spool`. `intact` is asked about an earlier header that it shares names with.
pub(super) fn unseal(
    spool: &[u8],
    offset: usize,
    version: Version,
    intact: impl Fn(usize) -> bool,
) -> Option<Unsealed<'_>> {
    let word = |at: usize| Some(u64::from_le_bytes(*spool.get(at..)?.first_chunk()?));
    let seal = word(offset).filter(|&seal| seal != 0)?;
    let (stamp, header) = match version {
        Version::One => (0, offset + SEAL),
        Version::Two => (word(offset + SEAL)?, offset + SEAL + STAMP),
    };
    let (entry, page) = (wire::decode(spool, header, &FoundBytes(intact))?, (seal >> 32) as u32);
    let sum = checksum(&spool[offset + SEAL..entry.end]) as u32 ^ page ^ offset as u32;
    (sum == seal as u32).then_some(Unsealed { entry, header, page, stamp })
}
