//! The store's packets, where the programs read them. This is their only writer.

use std::{
    collections::HashMap as StdHashMap,
    sync::atomic::{Ordering, fence},
};

use aya::Ebpf;
use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    cs::{
        index::{IndexLayout, IndexSet},
        record::{DIGEST, Slot, record_size, running_sums},
    },
    hash::{NameHash, Secret},
    set_hash::{SetHash, SetHasher},
    time::Time,
    wire::Span,
};
use ndn_xdp_core::{
    cache::Cache,
    defence::poisoning::sha256,
    store::{
        EntryUse, Limits, SlotId, Storage,
        arena::{Arena, Cell, Move},
    },
};

use super::{
    HashMap, Plain, Result,
    memory::{Regions, Shared, Source, Volatile},
    sizes::{alias_limit, regions_for},
    take_map,
};

const MAX_ALIASES_OF_A_PACKET: usize = 8;

#[derive(Clone, Copy)]
pub struct StoredPacket<'a> {
    pub wire: &'a [u8],
    pub name: Span,
    pub fresh_until: Time,
    /// Whether it must not be served yet.
    pub is_unverified: bool,
}

pub type KernelCache = Cache<KernelStorage>;

pub struct KernelStorage {
    limits: Limits,
    index: Volatile<IndexSet>,
    index_layout: IndexLayout,
    set_hasher: Box<SetHasher>,
    slots: Shared<Slot>,
    regions: Regions,
    arena: Arena,
    /// Each slot's cell, and the hash that it is indexed by.
    cells: Vec<Option<(Cell, SetHash)>>,
    /// A copy of each slot's name. Reading them all from the arena would wait for memory at each one.
    names: Vec<Box<[u8]>>,
    /// None in a test that has no kernel.
    alias_index: Option<HashMap<NameHash, u32>>,
    /// Oldest first.
    aliases: LinkedHashMap<NameHash, SlotId>,
    aliases_of: StdHashMap<SlotId, Vec<NameHash>>,
    /// The slots that have changed, while a larger storage is being filled from this one.
    changed: Option<Vec<SlotId>>,
}

impl KernelStorage {
    pub(super) fn open(object: &mut Ebpf, limits: Limits, regions: usize, secret: Secret) -> Result<Self> {
        let alias_index = take_map(object, "ALIASES")?;
        Self::on(Source::Object(object), Some(alias_index), limits, regions, secret)
    }

    #[cfg(test)]
    pub fn in_memory(limits: Limits, secret: Secret) -> Self {
        Self::on(Source::Memory, None, limits, regions_for(limits.memory), secret).unwrap()
    }

    fn on(
        source: Source<'_>,
        alias_index: Option<HashMap<NameHash, u32>>,
        limits: Limits,
        regions: usize,
        secret: Secret,
    ) -> Result<Self> {
        Ok(Self {
            limits,
            index: Volatile::open(source, "INDEX", IndexSet::count_for(limits.capacity))?,
            index_layout: IndexLayout::new(limits.capacity, Arena::size_for(limits.memory)),
            set_hasher: SetHasher::new(secret).into(),
            slots: Shared::open(source, "SLOTS", limits.capacity)?,
            regions: Regions::open(source, regions, regions_for(limits.memory) - regions)?,
            arena: Arena::new(limits.memory),
            cells: vec![None; limits.capacity],
            names: vec![Box::default(); limits.capacity],
            alias_index,
            aliases: LinkedHashMap::new(),
            aliases_of: StdHashMap::new(),
            changed: None,
        })
    }

    fn slot(&self, slot: SlotId) -> &Slot {
        &self.slots[slot.0 as usize]
    }

    pub fn packet(&self, slot: SlotId) -> StoredPacket<'_> {
        let slot = self.slot(slot);
        let (size, name) = Slot::unpack_shape(slot.shape.load(Ordering::Relaxed));
        let wire = self.regions.read(slot.place.load(Ordering::Relaxed) as usize + DIGEST, size);
        let fresh_until = slot.fresh_until.load(Ordering::Relaxed);
        let is_unverified = slot.is_unverified.load(Ordering::Relaxed);
        StoredPacket { wire, name, fresh_until: Time(fresh_until), is_unverified: is_unverified != 0 }
    }

    /// The SHA-256 of the packet.
    pub fn digest(&self, slot: SlotId) -> [u8; DIGEST] {
        let record = self.regions.read(self.slot(slot).place.load(Ordering::Relaxed) as usize, DIGEST);
        std::array::from_fn(|index| record[index])
    }

    pub fn set_hits(&mut self, slot: SlotId, hits: u64) {
        self.slot(slot).hits.store(hits, Ordering::Relaxed);
    }

    /// Counts a request that found the entry unverified, as the programs count a hit.
    pub fn count_use(&mut self, slot: SlotId, now: Time) {
        self.slot(slot).hits.fetch_add(1, Ordering::Relaxed);
        self.slot(slot).last_used.fetch_max(now.0, Ordering::Relaxed);
    }

    /// Notes that the same packet has passed again.
    pub fn renew(&mut self, slot: SlotId, fresh_until: Time, now: Time) {
        self.slot(slot).fresh_until.fetch_max(fresh_until.0, Ordering::Relaxed);
        self.slot(slot).last_used.fetch_max(now.0, Ordering::Relaxed);
    }

    pub fn alias(&self, prefix: NameHash) -> Option<SlotId> {
        self.aliases.get(&prefix).copied()
    }

    pub fn alias_count(&self) -> usize {
        self.aliases.len()
    }

    /// Makes `slot` the answer to CanBePrefix Interests for `prefix`, in place of the oldest alias
    /// if there is no room. If the kernel refuses, those Interests go on missing.
    pub fn set_alias(&mut self, prefix: NameHash, slot: SlotId) {
        self.forget_alias(prefix);
        self.note_change(slot);
        let siblings = self.aliases_of.get(&slot).filter(|siblings| siblings.len() >= MAX_ALIASES_OF_A_PACKET);
        let is_full = self.aliases.len() >= alias_limit(self.limits.capacity);
        if let Some(oldest) =
            siblings.map(|all| all[0]).or_else(|| self.aliases.keys().next().copied().filter(|_| is_full))
        {
            self.remove_alias(oldest);
        }
        if self.alias_index.as_mut().is_none_or(|index| index.insert(Plain(prefix), Plain(slot.0), 0).is_ok()) {
            self.aliases.insert(prefix, slot);
            self.aliases_of.entry(slot).or_default().push(prefix);
        }
    }

    fn remove_alias(&mut self, prefix: NameHash) {
        self.forget_alias(prefix);
        // Only an absent key fails.
        _ = self.alias_index.as_mut().map(|index| index.remove(&Plain(prefix)));
    }

    fn forget_alias(&mut self, prefix: NameHash) {
        let Some(slot) = self.aliases.remove(&prefix) else { return };
        if let Some(siblings) = self.aliases_of.get_mut(&slot) {
            siblings.retain(|&sibling| sibling != prefix);
        }
    }

    /// How far into the arena the records have reached.
    pub fn extent(&self) -> usize {
        self.arena.extent()
    }

    fn note_change(&mut self, slot: SlotId) {
        if let Some(changed) = &mut self.changed {
            changed.push(slot);
        }
    }

    /// The slots that have been filled, emptied, verified or given an alias since the last call.
    pub fn take_changed(&mut self) -> Vec<SlotId> {
        self.changed.replace(Vec::new()).unwrap_or_default()
    }

    pub fn stop_noting_changes(&mut self) {
        self.changed = None;
    }

    /// Makes these slots hold what they hold in a smaller storage. False if one could not be filled.
    pub fn copy_slots(&mut self, old: &Self, slots: &[SlotId]) -> bool {
        // The storage finds an entry by its slot alone.
        const UNUSED: NameHash = NameHash(0);
        slots.iter().for_each(|&slot| self.remove(slot, UNUSED));
        for &slot in slots.iter().filter(|slot| old.cells[slot.0 as usize].is_some()) {
            if !self.put(slot, UNUSED, &old.packet(slot), Time(0)) {
                return false;
            }
            old.aliases_of.get(&slot).into_iter().flatten().for_each(|&prefix| self.set_alias(prefix, slot));
        }
        true
    }

    /// Copies what hits and renewals change without a note.
    pub fn copy_usage(&mut self, old: &Self, slot_count: u32) {
        for (to, from) in self.slots.iter().zip(&old.slots[..slot_count as usize]) {
            for (to, from) in
                [(&to.hits, &from.hits), (&to.last_used, &from.last_used), (&to.fresh_until, &from.fresh_until)]
            {
                to.store(from.load(Ordering::Relaxed), Ordering::Relaxed);
            }
        }
    }

    pub fn index_layout(&self) -> IndexLayout {
        self.index_layout
    }

    pub fn set_hasher(&self) -> &SetHasher {
        &self.set_hasher
    }

    fn index_word(&self, slot: SlotId, name: SetHash) -> u64 {
        self.index_layout.word(name, slot.0, self.slot(slot).place.load(Ordering::Relaxed) as usize)
    }

    /// False if the name's set has no such word.
    fn replace_in_index(&mut self, name: SetHash, old: u64, new: u64) -> bool {
        let set = self.index_layout.set_of(name) as usize;
        let way = self.index.read(set).0.iter().position(|&word| word == old);
        way.inspect(|way| self.index.write_field(set, way * size_of::<u64>(), new)).is_some()
    }

    /// Readers that began before a change will notice it.
    fn set_readable(&self, slot: SlotId, is_readable: bool) {
        let version = &self.slot(slot).version;
        if version.load(Ordering::Relaxed) & 1 != u64::from(is_readable) {
            version.fetch_add(1, Ordering::SeqCst);
            fence(Ordering::SeqCst);
        }
    }

    fn relocate(&mut self, Move { slot, to }: Move) {
        let from = self.slot(slot).place.load(Ordering::Relaxed);
        let size = record_size(self.packet(slot).wire.len());
        let record = self.regions.read(from as usize, size).to_vec();
        let place = self.arena.offset(to);
        self.regions.write(place, size).copy_from_slice(&record);
        let Some((cell, name)) = &mut self.cells[slot.0 as usize] else { return };
        *cell = to;
        let name = *name;
        let old_word = self.index_word(slot, name);
        self.set_readable(slot, false);
        self.slot(slot).place.store(place as u64, Ordering::Relaxed);
        self.set_readable(slot, !self.packet(slot).is_unverified);
        self.replace_in_index(name, old_word, self.index_word(slot, name));
    }
}

impl Storage for KernelStorage {
    type Packet<'a> = StoredPacket<'a>;

    fn cost(packet: &StoredPacket<'_>) -> usize {
        Arena::cost(record_size(packet.wire.len()))
    }

    fn put(&mut self, id: SlotId, name: NameHash, packet: &StoredPacket<'_>, now: Time) -> bool {
        let size = record_size(packet.wire.len());
        let Some((cell, moves)) = self.arena.allocate(size, id) else { return false };
        moves.into_iter().for_each(|moved| self.relocate(moved));
        let set_hash = self.set_hasher.components(packet.name.of(packet.wire));
        self.cells[id.0 as usize] = Some((cell, set_hash));
        self.names[id.0 as usize] = packet.name.of(packet.wire).into();
        let place = self.arena.offset(cell);
        let (digest, rest) = self.regions.write(place, size).split_at_mut(DIGEST);
        let (wire, sums) = rest.split_at_mut(packet.wire.len());
        digest.copy_from_slice(&sha256(packet.wire));
        wire.copy_from_slice(packet.wire);
        for (to, sum) in sums.as_chunks_mut().0.iter_mut().zip(running_sums(packet.wire)) {
            *to = sum.to_le_bytes();
        }

        let slot = self.slot(id);
        slot.place.store(place as u64, Ordering::Relaxed);
        slot.shape.store(Slot::shape(packet.wire.len(), packet.name), Ordering::Relaxed);
        slot.fresh_until.store(packet.fresh_until.0, Ordering::Relaxed);
        slot.last_used.store(now.0, Ordering::Relaxed);
        slot.hits.store(0, Ordering::Relaxed);
        self.set_unverified(id, packet.is_unverified);
        let is_indexed = self.replace_in_index(set_hash, IndexSet::EMPTY, self.index_word(id, set_hash));
        if !is_indexed {
            self.remove(id, name);
        }
        is_indexed
    }

    fn remove(&mut self, slot: SlotId, _: NameHash) {
        self.note_change(slot);
        for prefix in self.aliases_of.remove(&slot).unwrap_or_default() {
            self.remove_alias(prefix);
        }
        self.set_readable(slot, false);
        self.slot(slot).is_unverified.store(0, Ordering::Relaxed);
        if let Some((cell, name)) = self.cells[slot.0 as usize].take() {
            self.replace_in_index(name, self.index_word(slot, name), IndexSet::EMPTY);
            self.arena.free(cell);
            self.names[slot.0 as usize] = Box::default();
        }
    }

    fn set_unverified(&mut self, slot: SlotId, is_unverified: bool) {
        self.note_change(slot);
        self.slot(slot).is_unverified.store(is_unverified.into(), Ordering::Relaxed);
        self.set_readable(slot, !is_unverified);
    }

    fn name(&self, slot: SlotId) -> &[u8] {
        &self.names[slot.0 as usize]
    }

    fn usage(&self, slot: SlotId) -> EntryUse {
        let slot = self.slot(slot);
        EntryUse { last_used: Time(slot.last_used.load(Ordering::Relaxed)), hits: slot.hits.load(Ordering::Relaxed) }
    }
}
