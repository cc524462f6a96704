//! Counts what each sink loses, and remembers its failures until someone has heard of them.

mod counter;
mod probe;
mod totals;

pub use counter::LossCounter;
pub(crate) use counter::{Audience, Hold, QueueControl};
pub(crate) use probe::CountsLosses;
pub(crate) use totals::{Asker, LossTotals};
