//! What threads ask of a writer. Each request has its place among the records.

use std::collections::VecDeque;
use std::fmt;

use crate::runtime::clock::{self, Stamp};
use crate::runtime::progress::GaveUp;
use crate::runtime::reentry::{self, Activity};
use crate::wrapper::CountingSink;

/// Work for the writer's thread, which is shown the sink.
pub(crate) type Marker = Box<dyn FnOnce(&CountingSink) + Send>;

pub(super) enum Action {
    Drain,
    Flush,
    Close,
    Run(Marker),
}

/// Requests are served in the order of their numbers.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ticket {
    number: u64,
    flushes: bool,
}

pub(super) struct Request {
    pub number: u64,
    /// The records stamped before this come first.
    pub stamp: Stamp,
    pub action: Action,
    /// It was made on behalf of a nested record.
    pub nested: bool,
    /// It was made for a change that replaces the queue.
    pub is_replacing: bool,
    /// How many threads want it to be a flush.
    flushers: usize,
}

#[derive(Default)]
pub(super) struct Requests {
    waiting: VecDeque<Request>,
    issued: u64,
    served: u64,
    /// The latest request in which the writer itself gave up waiting, for a queue behind this one.
    failed: Option<(u64, GaveUp)>,
    /// The sink is closed, which answers every request.
    over: bool,
}

impl Requests {
    pub fn add(&mut self, action: Action) -> Ticket {
        let (stamp, nested, flushes) =
            (clock::stamp(), reentry::position().nested, matches!(action, Action::Flush));
        let is_plain = |action: &Action| matches!(action, Action::Drain | Action::Flush);
        match self.waiting.back_mut() {
            // Flushes that wait side by side share one, and so one sync.
            Some(last) if is_plain(&action) && is_plain(&last.action) => {
                (last.stamp, last.nested) = (stamp, last.nested && nested);
                if flushes {
                    (last.action, last.flushers) = (Action::Flush, last.flushers + 1);
                }
            }
            _ if self.over => {}
            _ => {
                self.issued += 1;
                self.waiting.push_back(Request {
                    number: self.issued,
                    stamp,
                    action,
                    nested,
                    is_replacing: reentry::position().is_in(Activity::Replacing),
                    flushers: flushes.into(),
                });
            }
        }
        Ticket { number: self.issued, flushes }
    }

    /// Has `marker` run before any more records are delivered.
    pub fn add_first(&mut self, marker: Marker) {
        if !self.over {
            self.waiting.push_front(Request {
                number: 0,
                stamp: 0,
                action: Action::Run(marker),
                nested: false,
                is_replacing: false,
                flushers: 0,
            });
        }
    }

    /// Takes back a flush that nobody waits for any more. Two sinks that flush each other would never be done.
    pub fn withdraw(&mut self, ticket: Ticket) {
        if let Some(request) =
            self.waiting.iter_mut().find(|request| ticket.flushes && request.number == ticket.number)
        {
            request.flushers -= 1;
            if request.flushers == 0 {
                request.action = Action::Drain;
            }
        }
    }

    pub fn next(&mut self) -> Option<Request> {
        self.waiting.pop_front()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn mark_served(&mut self, number: u64, outcome: Result<(), GaveUp>) {
        self.served = self.served.max(number);
        if let Err(gave_up) = outcome {
            self.failed = Some((number, gave_up));
        }
    }

    /// Notes that the sink is closed, and returns the requests that were left.
    pub fn end(&mut self) -> VecDeque<Request> {
        self.over = true;
        std::mem::take(&mut self.waiting)
    }

    pub fn answer(&self, ticket: Ticket) -> Option<Result<(), GaveUp>> {
        match self.failed {
            Some((number, gave_up)) if ticket.flushes && number >= ticket.number => Some(Err(gave_up)),
            _ => (self.over || self.served >= ticket.number).then_some(Ok(())),
        }
    }
}

impl fmt::Debug for Requests {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Requests").field("waiting", &self.waiting.len()).field("over", &self.over).finish()
    }
}
