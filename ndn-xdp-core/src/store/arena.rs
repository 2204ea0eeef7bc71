//! Places for records of many sizes in one block of memory.
//!
//! Each page is cut into equal cells, in sizes about an eighth apart. When the mix of sizes shifts,
//! records are moved to free a page, so a record that fits the budget always finds a place, and
//! a new page is taken only when the records need it.

use std::{collections::BTreeSet, sync::LazyLock};

use ndn_xdp_common::{cs::record::record_size, wire::MAX_PACKET};

use super::SlotId;

pub const PAGE: usize = 64 << 10;
const SMALLEST_CELL: usize = 64;

/// How many cells a page has in each class, from small cells to large.
static CELLS_PER_PAGE: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let fewest = PAGE / record_size(MAX_PACKET);
    let mut counts: Vec<usize> = std::iter::successors(Some(fewest), |&count| Some(count + (count / 8).max(1)))
        .take_while(|count| PAGE / count >= SMALLEST_CELL)
        .collect();
    counts.reverse();
    counts
});

#[derive(Clone, Copy, Debug)]
pub struct Cell {
    class: u8,
    number: u32,
}

/// A record that its owner must copy to a new place, before using the cell that it asked for.
pub struct Move {
    pub slot: SlotId,
    pub to: Cell,
}

#[derive(Default)]
struct SizeClass {
    pages: Vec<usize>,
    owners: Vec<Option<SlotId>>,
    free: BTreeSet<u32>,
}

pub struct Arena {
    classes: Vec<SizeClass>,
    /// Pages are taken in order, and none is given back.
    pages_taken: usize,
    page_count: usize,
}

fn class_of(size: usize) -> usize {
    CELLS_PER_PAGE.partition_point(|count| PAGE / count < size)
}

impl Arena {
    /// The share of the budget that a record takes.
    pub fn cost(size: usize) -> usize {
        PAGE.div_ceil(CELLS_PER_PAGE[class_of(size)])
    }

    /// The largest record that costs no more than `budget`.
    pub fn largest_within(budget: usize) -> usize {
        CELLS_PER_PAGE.iter().rfind(|&&count| PAGE.div_ceil(count) <= budget).map_or(0, |count| PAGE / count)
    }

    /// The memory that a budget needs: each class may leave part of one page empty.
    pub fn size_for(budget: usize) -> usize {
        (budget.div_ceil(PAGE) + CELLS_PER_PAGE.len()) * PAGE
    }

    pub fn new(budget: usize) -> Self {
        let classes = CELLS_PER_PAGE.iter().map(|_| SizeClass::default()).collect();
        Self { classes, pages_taken: 0, page_count: Self::size_for(budget) / PAGE }
    }

    /// No record has ever been placed from this offset up.
    pub fn extent(&self) -> usize {
        self.pages_taken * PAGE
    }

    pub fn offset(&self, cell: Cell) -> usize {
        let count = CELLS_PER_PAGE[usize::from(cell.class)];
        let number = cell.number as usize;
        self.classes[usize::from(cell.class)].pages[number / count] * PAGE + number % count * (PAGE / count)
    }

    /// Fails only if the budget is exceeded.
    pub fn allocate(&mut self, size: usize, owner: SlotId) -> Option<(Cell, Vec<Move>)> {
        let index = class_of(size);
        let mut moves = Vec::new();
        if self.classes[index].free.is_empty() {
            let page = self.vacate_page(&mut moves).or_else(|| self.take_page())?;
            let class = &mut self.classes[index];
            class.pages.push(page);
            let cells = class.pages.len() * CELLS_PER_PAGE[index];
            class.free.extend(class.owners.len() as u32..cells as u32);
            class.owners.resize(cells, None);
        }
        Some((self.take_cell(index, owner)?, moves))
    }

    pub fn free(&mut self, cell: Cell) {
        let class = &mut self.classes[usize::from(cell.class)];
        class.owners[cell.number as usize] = None;
        class.free.insert(cell.number);
    }

    fn take_page(&mut self) -> Option<usize> {
        let page = (self.pages_taken < self.page_count).then_some(self.pages_taken)?;
        self.pages_taken += 1;
        Some(page)
    }

    fn take_cell(&mut self, index: usize, owner: SlotId) -> Option<Cell> {
        let number = self.classes[index].free.pop_first()?;
        self.classes[index].owners[number as usize] = Some(owner);
        Some(Cell { class: index as u8, number })
    }

    /// Empties the last page of the class that has most room to spare.
    fn vacate_page(&mut self, moves: &mut Vec<Move>) -> Option<usize> {
        let spare_pages = |&index: &usize| self.classes[index].free.len() / CELLS_PER_PAGE[index];
        let index = (0..self.classes.len()).max_by_key(spare_pages).filter(|index| spare_pages(index) > 0)?;
        let class = &mut self.classes[index];
        let first = class.owners.len() - CELLS_PER_PAGE[index];
        class.free.split_off(&(first as u32));
        for slot in class.owners.split_off(first).into_iter().flatten() {
            moves.push(Move { slot, to: self.take_cell(index, slot)? });
        }
        self.classes[index].pages.pop()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use ndn_xdp_common::cs::record::{REGION, REGION_WITH_SLACK, Slot};
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn an_entry_takes_at_most_a_quarter_more_than_its_packet_and_256_bytes() {
        // A preallocated hash element of the index, and two buckets.
        const INDEX: usize = 64 + 2 * 16;
        for packet in 16..=MAX_PACKET {
            let record = Arena::cost(record_size(packet)) * REGION_WITH_SLACK / REGION;
            assert!(record + size_of::<Slot>() + INDEX <= packet * 5 / 4 + 256, "{packet}");
        }
    }

    #[test]
    fn shifting_sizes_always_find_a_place_and_never_overlap() {
        const BUDGET: usize = 8 << 20;
        let mut arena = Arena::new(2 * BUDGET);
        let mut random = StdRng::seed_from_u64(2);
        let mut cells = HashMap::new();
        let mut live = Vec::new();
        let mut used = 0;
        let mut moved = 0;
        for (step, slot) in (0..120_000).map(SlotId).enumerate() {
            let size = [100, 9000, 1200, 300, 5000, 2000][step / 20_000] + random.random_range(0..100);
            while used + Arena::cost(size) > BUDGET {
                let (cell, size) = cells.remove(&live.swap_remove(random.random_range(0..live.len()))).unwrap();
                arena.free(cell);
                used -= Arena::cost(size);
            }
            let (cell, moves) = arena.allocate(size, slot).expect("within the budget");
            moved += moves.len();
            moves.into_iter().for_each(|Move { slot, to }| cells.get_mut(&slot).unwrap().0 = to);
            cells.insert(slot, (cell, size));
            live.push(slot);
            used += Arena::cost(size);
            if step % 5000 == 4999 {
                let mut spans: Vec<_> = cells.values().map(|&(cell, size)| (arena.offset(cell), size)).collect();
                spans.sort();
                assert!(spans.windows(2).all(|pair| pair[0].0 + pair[0].1 <= pair[1].0));
                assert!(spans.iter().all(|(at, size)| at / PAGE == (at + size - 1) / PAGE));
            }
        }
        assert!(moved > 0 && arena.extent() <= Arena::size_for(BUDGET));
    }
}
