//! What every replacement policy is told.

use ndn_xdp_common::hash::NameHash;

use crate::store::SlotId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replacement {
    Lru,
    /// Least frequently used, with dynamic aging.
    LfuDa,
    /// Greedy dual size frequency: like `LfuDa`, with requests counted per byte.
    Gdsf,
    /// Entries that have had a hit are protected, up to this percentage of all.
    Slru(usize),
    S3Fifo,
    Sieve,
    WTinyLfu,
}

/// An entry that joins the order.
#[derive(Clone, Copy)]
pub struct Newcomer {
    pub slot: SlotId,
    pub name: NameHash,
    pub cost: u32,
}
