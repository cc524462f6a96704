//! Hands records to the user's own thread.

use std::io;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};

use crate::record::{OwnedRecord, Record};
use crate::{queue::Overflow, runtime::Lock, sink::LogSink};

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
}

impl ChannelSink {
    /// A sink and the receiver of its records. The channel holds `capacity` of them.
    pub fn new(capacity: usize, overflow: Overflow) -> (Self, Receiver<OwnedRecord>) {
        let (sender, receiver) = sync_channel(capacity);
        (Self { sender: Lock::new(Some(sender)), overflow }, receiver)
    }
}

impl LogSink for ChannelSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        let closed = || io::Error::new(io::ErrorKind::BrokenPipe, "the channel of records is closed");
        let sender = self.sender.lock().clone().ok_or_else(closed)?;
        match sender.try_send(record.into()) {
            Ok(()) => Ok(()),
            Err(TrySendError::Full(record)) if self.overflow == Overflow::Block => {
                sender.send(record).map_err(|_| closed())
            }
            Err(TrySendError::Full(_)) => {
                Err(io::Error::new(io::ErrorKind::WouldBlock, "the channel of records is full"))
            }
            Err(TrySendError::Disconnected(_)) => Err(closed()),
        }
    }

    fn close(&self) -> io::Result<()> {
        *self.sender.lock() = None;
        Ok(())
    }

    fn has_fixed_levels(&self) -> bool {
        true
    }
}
