//! Hands records to the user's own thread.

use std::io;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use crate::record::{OwnedRecord, Record};
use crate::{os, queue::Overflow, runtime::Lock, sink::LogSink};

/// Sends an owned copy of each record into a bounded channel. Closing the sink ends the channel.
///
/// ```
/// # use rlog_sinks::{ChannelSink, Level, LogSink, Overflow, Record};
/// let (sink, records) = ChannelSink::new(100, Overflow::Block);
/// sink.log(&Record::now(Level::Info, "sent"))?;
/// sink.close()?;
/// assert!(records.iter().map(|record| record.as_record().level()).eq([Level::Info]));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct ChannelSink {
    sender: Lock<Option<SyncSender<OwnedRecord>>>,
    overflow: Overflow,
    epoch: u32,
}

impl ChannelSink {
    /// A sink and the receiver of its records. The channel holds `capacity` of them.
    pub fn new(capacity: usize, overflow: Overflow) -> (Self, Receiver<OwnedRecord>) {
        let (sender, receiver) = sync_channel(capacity);
        (Self { sender: Lock::with(Some(sender)), overflow, epoch: os::fork_epoch() }, receiver)
    }
}

impl LogSink for ChannelSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        let closed = || io::Error::new(io::ErrorKind::BrokenPipe, "the channel of records is closed");
        let sender = self.sender.lock().clone().ok_or_else(closed)?;
        // In a forked child, the thread that would receive it is gone.
        if self.overflow == Overflow::Block && self.epoch == os::fork_epoch() {
            return sender.send(record.into()).map_err(|_| closed());
        }
        let (mut record, start) = (record.into(), Instant::now());
        let may_wait = || matches!(self.overflow, Overflow::BlockFor(timeout) if start.elapsed() < timeout);
        loop {
            match sender.try_send(record) {
                Ok(()) => return Ok(()),
                Err(TrySendError::Disconnected(_)) => return Err(closed()),
                Err(TrySendError::Full(refused)) if may_wait() => record = refused,
                Err(TrySendError::Full(_)) => {
                    return Err(io::Error::new(io::ErrorKind::WouldBlock, "the channel of records is full"));
                }
            }
            // `SyncSender` has no send with a timeout.
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn close(&self) -> io::Result<()> {
        *self.sender.lock() = None;
        Ok(())
    }

    plain_destination!();
}
