//! A batch of encoded records, for sinks that write many at once.

use std::io;
use std::ops::Range;

use super::Encoder;
use crate::error::Loss;
use crate::guard::is_panic;
use crate::os::PIPE_ATOMIC;
use crate::record::Record;
use crate::runtime::{batch, progress};

/// A buffer that grew past this for a huge record gives the rest back.
const KEPT_CAPACITY: usize = 1 << 20;

/// The bytes of a batch, and where each record ends in them.
#[derive(Debug, Default)]
pub(crate) struct Lines {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Lines {
    /// Replaces the contents with the lines of `records`.
    pub fn encode(&mut self, encoder: &mut Encoder, records: &[Record<'_>]) {
        self.fill(records, |record, out| encoder.encode(record, out));
    }

    /// Replaces the contents with what `encode` appends for each record.
    #[inline]
    pub fn fill(&mut self, records: &[Record<'_>], mut encode: impl FnMut(&Record<'_>, &mut Vec<u8>)) {
        self.release();
        for record in records {
            encode(record, &mut self.bytes);
            self.ends.push(self.bytes.len());
        }
    }

    pub fn release(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_CAPACITY);
        self.ends.clear();
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    fn start(&self, line: usize) -> usize {
        line.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    pub fn bytes(&self, lines: Range<usize>) -> &[u8] {
        &self.bytes[self.start(lines.start)..self.start(lines.end)]
    }

    /// The end of the longest run of lines from `first` that fits in `room` bytes.
    pub fn fitting(&self, first: usize, room: u64) -> usize {
        let start = self.start(first);
        first + self.ends[first..].partition_point(|&end| (end - start) as u64 <= room)
    }

    /// Writes the lines of `records` to something that may be a shared pipe, in runs that it will not tear.
    pub fn write_untorn(
        &self,
        records: &[Record<'_>],
        mut write: impl FnMut(&[u8]) -> io::Result<usize>,
    ) -> Result<(), Loss> {
        let (mut next, mut run, mut outcome) = (0, PIPE_ATOMIC as u64, Ok(()));
        while next < self.len() {
            let end = self.fitting(next, run).max(next + 1);
            match write_fully(self.bytes(next..end), &mut write) {
                Ok(()) => next = end,
                // From here on line by line, so that a panic costs only the record that causes it.
                Err((0, cause)) if is_panic(&cause) && end > next + 1 => run = 0,
                Err((0, cause)) if is_panic(&cause) => {
                    (next, outcome) = (end, Loss::combine(outcome, Err(Loss::new(1, cause))))
                }
                Err((written, cause)) => {
                    return Loss::combine(
                        outcome,
                        Err(Loss::new(self.len() - self.fitting(next, written as u64), cause)),
                    );
                }
            }
            batch::taken(records, next - outcome.as_ref().err().map_or(0, |loss: &Loss| loss.records));
        }
        outcome
    }
}

/// Like `write_all`, but an error comes with the number of bytes that were written.
pub(crate) fn write_fully(
    bytes: &[u8],
    mut write: impl FnMut(&[u8]) -> io::Result<usize>,
) -> Result<(), (usize, io::Error)> {
    let mut written = 0;
    while written < bytes.len() {
        match write(&bytes[written..]) {
            Ok(0) => return Err((written, io::ErrorKind::WriteZero.into())),
            Ok(more) => written += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err((written, error)),
        }
        progress::step();
    }
    Ok(())
}
