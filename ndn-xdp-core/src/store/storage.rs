//! Where the store's packets lie: in the kernel's maps, or in the simulator's memory.

use ndn_xdp_common::{hash::NameHash, time::Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SlotId(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EntryUse {
    pub last_used: Time,
    pub hits: u64,
}

pub trait Storage {
    type Packet<'a>;

    /// The memory that `packet` would take.
    fn cost(packet: &Self::Packet<'_>) -> usize;
    /// Fills an empty slot. False if that failed and the slot is still empty.
    fn put(&mut self, slot: SlotId, name: NameHash, packet: &Self::Packet<'_>, now: Time) -> bool;
    fn remove(&mut self, slot: SlotId, name: NameHash);
    fn name(&self, slot: SlotId) -> &[u8];
    fn usage(&self, slot: SlotId) -> EntryUse;
    /// An unverified entry is not served.
    fn set_unverified(&mut self, _slot: SlotId, _is_unverified: bool) {}
}
