//! What takes the frames to the collector: a link that only sends, or an exporter that is answered.

#[cfg(feature = "otlp")]
use super::otlp;
use super::{link::Link, outage::Outage, sending::Sending};
use crate::error::Error;

#[derive(Debug)]
pub(super) enum Carrier {
    Link(Box<Link>),
    #[cfg(feature = "otlp")]
    Otlp(Box<otlp::Exporter>),
}

impl Carrier {
    pub fn send(&mut self, sending: &mut Sending<'_>) -> Result<(), Outage> {
        match self {
            Self::Link(link) => link.send(sending),
            #[cfg(feature = "otlp")]
            Self::Otlp(exporter) => exporter.send(sending),
        }
    }

    pub fn outage(&mut self) -> Option<&mut Outage> {
        match self {
            Self::Link(link) => link.outage.as_mut(),
            #[cfg(feature = "otlp")]
            Self::Otlp(exporter) => exporter.outage.as_mut(),
        }
    }

    /// Allows the next try now.
    pub fn end_backoff(&mut self) {
        if let Some(outage) = self.outage() {
            outage.next_try = std::time::Instant::now();
        }
    }

    pub fn check(&mut self) {
        match self {
            Self::Link(link) => link.check(),
            #[cfg(feature = "otlp")]
            Self::Otlp(_) => {}
        }
    }

    pub fn disconnect(&mut self) -> Result<(), Error> {
        match self {
            Self::Link(link) => link.disconnect(),
            #[cfg(feature = "otlp")]
            Self::Otlp(exporter) => {
                exporter.disconnect();
                Ok(())
            }
        }
    }
}
