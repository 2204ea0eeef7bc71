//! LRU order without an event for each hit.
//!
//! Each entry is queued under the time that we last saw in its slot. Hits only raise that time, so
//! an entry at the front whose slot has not changed is truly the least recently used.

use std::{cmp::Reverse, collections::BinaryHeap};

use ndn_xdp_common::layout::Time;

use super::{Shelf, SlotId};

#[derive(Default)]
pub struct Order {
    queue: BinaryHeap<Reverse<(Time, SlotId, u32)>>,
    /// Each slot's ticket. Removing an entry voids the one in the queue.
    tickets: Vec<u32>,
}

impl Order {
    pub fn insert(&mut self, slot: SlotId, shelf: &impl Shelf) {
        let index = slot.0 as usize;
        self.tickets.resize(self.tickets.len().max(index + 1), 0);
        if self.queue.len() > 2 * self.tickets.len() {
            self.queue.retain(|&Reverse((_, slot, ticket))| self.tickets[slot.0 as usize] == ticket);
        }
        self.queue.push(Reverse((shelf.usage(slot).last_used, slot, self.tickets[index])));
    }

    pub fn remove(&mut self, slot: SlotId) {
        if let Some(ticket) = self.tickets.get_mut(slot.0 as usize) {
            *ticket = ticket.wrapping_add(1);
        }
    }

    pub fn victim(&mut self, shelf: &impl Shelf) -> Option<SlotId> {
        // Hits go on while we look, and could keep every entry ahead of us for ever.
        let mut patience = self.queue.len();
        loop {
            let mut front = self.queue.peek_mut()?;
            let Reverse((seen, slot, ticket)) = *front;
            if self.tickets[slot.0 as usize] != ticket {
                std::collections::binary_heap::PeekMut::pop(front);
                continue;
            }
            let last_used = shelf.usage(slot).last_used;
            if last_used == seen || patience == 0 {
                return Some(slot);
            }
            front.0.0 = last_used;
            patience -= 1;
        }
    }
}
