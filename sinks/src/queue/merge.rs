//! Puts the records of all lanes back in one order.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::ControlFlow;

use super::page::{Page, Reader};
use crate::record::Record;
use crate::runtime::clock::Stamp;
use crate::spool::layout::Mark;

/// The writer's halves of the pages that are out.
#[derive(Debug)]
pub(super) struct Merge {
    /// For each lane, in the order in which they were opened.
    lanes: Vec<VecDeque<Reader>>,
    /// This round is of the records stamped before this.
    horizon: Stamp,
    /// No record that it has seen can be stamped later, unless the clock is a fake that went back.
    ceiling: Stamp,
    /// The next stamp of each lane that has a record in this round, the smallest last.
    heads: Vec<(Stamp, usize)>,
}

impl Merge {
    pub fn new(lanes: usize) -> Self {
        Self {
            lanes: (0..lanes).map(|_| VecDeque::new()).collect(),
            horizon: 0,
            ceiling: 0,
            heads: Vec::new(),
        }
    }

    /// Begins a round. `horizon` must have been taken before `opened` yields or any page is looked at.
    pub fn begin(
        &mut self,
        horizon: Stamp,
        opened: impl Iterator<Item = Reader>,
        now: impl FnOnce() -> Stamp,
    ) {
        for page in opened {
            self.lanes[page.lane()].push_back(page);
        }
        for page in self.lanes.iter_mut().flatten() {
            page.look();
        }
        (self.horizon, self.ceiling) = (horizon, now());
    }

    /// Passes over every record, in the pages that it has and in those newly `opened`. All must be finished.
    pub fn discard_all(&mut self, opened: impl Iterator<Item = Reader>) {
        self.begin(self.horizon, opened, || Stamp::MAX);
        self.lanes.iter().flatten().for_each(Reader::skip_rest);
    }

    /// Takes out a page that has been read to its end.
    pub fn spent_page(&mut self) -> Option<Page> {
        let lane = self.lanes.iter_mut().find(|lane| lane.front().is_some_and(Reader::is_spent))?;
        lane.pop_front()?.into_page()
    }

    /// Shows `take` the round's next records in order, each with its end, until it refuses one or a
    /// page ends. Once [`spent_page`](Self::spent_page) has no more, showing none ends the round.
    ///
    /// A lane's records stay in its own order, whatever their stamps. That is safe: all before one
    /// in its lane were stamped before its call returned.
    #[inline(always)]
    pub fn read<'a>(&'a mut self, mut take: impl FnMut(Record<'a>, Mark) -> ControlFlow<()>) {
        let (horizon, ceiling, lanes, heads) = (self.horizon, self.ceiling, &self.lanes, &mut self.heads);
        let next = |page: &Reader| page.stamp().map(|stamp| if stamp > ceiling { 0 } else { stamp });
        heads.clear();
        heads
            .extend(lanes.iter().enumerate().filter_map(|(lane, pages)| Some((next(pages.front()?)?, lane))));
        heads.retain(|(stamp, _)| *stamp < horizon);
        heads.sort_unstable_by_key(|head| Reverse(*head));

        while let Some((_, lane)) = heads.pop() {
            let (page, rival) = (&lanes[lane][0], heads.last().map_or(horizon, |(stamp, _)| *stamp));
            let stamp = loop {
                let Some((record, end)) = page.peek() else { return page.skip_rest() };
                if take(record, page.mark(end)).is_break() {
                    return;
                }
                page.skip_to(end);
                match next(page) {
                    Some(stamp) if stamp < rival => {}
                    None if page.is_finished() => return,
                    stamp => break stamp,
                }
            };
            if let Some(stamp) = stamp.filter(|stamp| *stamp < horizon) {
                let place = heads.iter().rposition(|(other, _)| *other > stamp).map_or(0, |later| later + 1);
                heads.insert(place, (stamp, lane));
            }
        }
    }
}
