//! A batch on its way to a collector.

use std::io;

use super::stream::Stream;
use crate::error::{Error, Loss};
use crate::format::{Lines, write_fully};
use crate::record::Record;
use crate::runtime::{batch, progress};

/// A record in the middle of which this many connections have broken or stalled is given up.
pub(super) const MOST_TEARS: u32 = 3;

/// A batch, and how far it has been sent.
pub(super) struct Sending<'a> {
    pub records: &'a [Record<'a>],
    pub frames: &'a Lines,
    pub next: usize,
    /// How many streams have taken only a part of that frame.
    pub tears: u32,
    pub outcome: Result<(), Loss>,
}

impl<'a> Sending<'a> {
    pub fn new(records: &'a [Record<'a>], frames: &'a Lines) -> Self {
        Self { records, frames, next: 0, tears: 0, outcome: Ok(()) }
    }

    pub fn advance_to(&mut self, next: usize) {
        if next > self.next {
            (self.next, self.tears) = (next, 0);
        }
    }

    /// Writes the next frames, whose bytes these are, and moves past those that went whole.
    pub fn write(&mut self, bytes: &[u8], end: usize, stream: &mut Stream) -> io::Result<()> {
        let Err((reached, cause)) = write_fully(bytes, |bytes| stream.write(bytes)) else {
            self.advance_to(end);
            return Ok(());
        };
        self.tears += u32::from(reached > 0);
        // A line break may have been added to the last frame.
        self.advance_to(self.frames.fitting(self.next, reached as u64).min(end - 1));
        Err(cause)
    }

    pub fn lose(&mut self, count: usize, error: Error) {
        self.advance_to(self.next + count);
        self.outcome =
            Loss::combine(std::mem::replace(&mut self.outcome, Ok(())), Err(Loss::new(count, error)));
        progress::set_destination_down(false);
    }

    pub fn is_done(&self) -> bool {
        self.next >= self.frames.len()
    }

    /// Shows the queue that the collector works, and how many records it has taken.
    pub fn show_progress(&self) {
        progress::set_destination_down(false);
        batch::taken(self.records, self.next - self.outcome.as_ref().err().map_or(0, |loss| loss.records));
    }

    pub fn lose_rest(&mut self, error: Error) {
        self.lose(self.frames.len() - self.next, error);
    }
}
