//! One router's cache, with plain memory in place of the kernel's maps.

use std::sync::LazyLock;

use bytemuck::Zeroable;
use ndn_xdp_common::{
    cs::{
        admission::{Chance, Lists, ShieldCount, ShieldCurve, ShieldUpdate},
        record::record_size,
    },
    hash::{NameHash, Secret},
    sampling::Budget,
    time::Time,
    wire::{
        MAX_NAME, MAX_PACKET,
        envelope::{Endpoint, Mac},
    },
};
use ndn_xdp_core::{
    cache::Cache,
    defence::{
        FaceId, Request,
        pollution::{
            cacheshield,
            detector::{Model, TrafficEvent},
        },
    },
    policy::Policy,
    store::{EntryUse, Limits, SlotId, Storage, arena::Arena},
};

use crate::shield::ShieldRecords;

/// The size of Data whose size is not given.
pub const USUAL_SIZE: u32 = 1024;

#[derive(Clone, Copy)]
pub struct Object<'a> {
    pub name: NameHash,
    pub components: &'a [u8],
    pub size: u32,
}

/// Holds no contents, and names only if the policy looks at prefixes.
#[derive(Default)]
pub struct MemoryStorage {
    keeps_names: bool,
    names: Vec<Vec<u8>>,
    usages: Vec<EntryUse>,
}

impl Storage for MemoryStorage {
    type Packet<'a> = Object<'a>;

    /// An object too large for one packet stands for all its segments.
    fn cost(object: &Object<'_>) -> usize {
        static COSTS: LazyLock<Vec<usize>> =
            LazyLock::new(|| (0..=MAX_PACKET).map(record_size).map(Arena::cost).collect());
        COSTS.get(object.size as usize).copied().unwrap_or(object.size as usize)
    }

    fn put(&mut self, SlotId(slot): SlotId, _: NameHash, object: &Object<'_>, now: Time) -> bool {
        let slot = slot as usize;
        if slot >= self.usages.len() {
            self.names.resize_with(slot + 1, Vec::new);
            self.usages.resize_with(slot + 1, EntryUse::default);
        }
        if self.keeps_names {
            object.components.clone_into(&mut self.names[slot]);
        }
        self.usages[slot] = EntryUse { last_used: now, hits: 0 };
        true
    }

    fn remove(&mut self, _: SlotId, _: NameHash) {}

    fn name(&self, slot: SlotId) -> &[u8] {
        &self.names[slot.0 as usize]
    }

    fn usage(&self, slot: SlotId) -> EntryUse {
        self.usages[slot.0 as usize]
    }
}

pub struct Router {
    pub cache: Cache<MemoryStorage>,
    curve: ShieldCurve,
    budget: Box<Budget>,
    shield: ShieldRecords,
    now: Time,
    /// A filter chooses its own victims.
    has_filter: bool,
    observes_requests: bool,
}

impl Router {
    /// Memory is a limit only if the policy sets it, as published results count objects.
    pub fn new(policy: Policy, secret: Secret) -> Self {
        Self::with_model(policy, None, secret)
    }

    pub fn with_model(policy: Policy, model: Option<Model>, secret: Secret) -> Self {
        let memory = policy.store.memory.map_or(usize::MAX, |size| size.0 as usize);
        let limits = Limits { memory, ..policy.limits() };
        let curve = cacheshield::curve(policy.admission.cacheshield.p.0, policy.admission.cacheshield.q.0);
        let mut cache = Cache::new(MemoryStorage::default(), limits, policy, secret, Time(0));
        cache.store.storage.keeps_names = cache.admission.lists_prefixes() || !cache.policy.admission.quotas.is_empty();
        cache.set_model(model);
        Self {
            has_filter: cache.admission.filter().is_some(),
            observes_requests: cache.observes_requests(),
            cache,
            curve,
            budget: Box::new(Budget::zeroed()),
            shield: ShieldRecords::default(),
            now: Time(0),
        }
    }

    /// Events of one instant must still have an order.
    fn advance(&mut self, to: Time) -> Time {
        self.now = to.max(Time(self.now.0 + 1));
        self.now
    }

    /// Whether the programs, on one CPU, would tell the agent of this request.
    pub fn is_sampled(&mut self, face: FaceId, at: Time) -> bool {
        self.budget.take(&Endpoint { mac: Mac(face.0), ..Endpoint::zeroed() }, at, &self.cache.secret).is_some()
    }

    /// True on a hit. The defences hear of it only if `is_observed`.
    #[inline]
    pub fn on_interest(&mut self, object: Object<'_>, face: FaceId, at: Time, is_observed: bool) -> bool {
        let at = self.advance(at);
        self.cache.tick(at);
        let slot = self.cache.store.slot(object.name);
        if let Some(SlotId(slot)) = slot {
            let usage = &mut self.cache.store.storage.usages[slot as usize];
            *usage = EntryUse { last_used: at, hits: usage.hits + 1 };
            if !self.has_filter {
                self.cache.store.on_hit(SlotId(slot));
            }
        }
        if is_observed && self.observes_requests {
            let request = Request { name: object.name, components: object.components, face, interface: 0, at, slot };
            self.cache.on_request(&request, slot.is_some());
        } else {
            self.cache.on_unsampled(face, slot.is_some(), 1);
        }
        slot.is_some()
    }

    /// The forwarder sends Data to `face`. Gives what the agent makes of it, if the kernel lets it hear.
    pub fn on_data(&mut self, object: Object<'_>, face: FaceId, at: Time) -> Option<TrafficEvent> {
        let now = self.advance(at);
        let Object { name, components, .. } = object;
        let cache = &self.cache;
        if components.len() > MAX_NAME || cache.policy.is_never(components) || cache.is_black_listed(name, components) {
            return None;
        }
        let (flags, update) = cache.gate().decide(&name, now, &self.curve, &Lookups(self, object));
        match update {
            ShieldUpdate::Keep => {}
            ShieldUpdate::Remove => self.shield.remove(&name),
            ShieldUpdate::Set(count) => self.shield.set(name, count, self.cache.policy.shield_records()),
        }
        let flags = flags.ok()?;
        let request = Request { name, components, face, interface: 0, at: now, slot: None };
        let slot = self.cache.store.slot(name).or_else(|| self.cache.offer(&request, &object, flags));
        let event = slot.map_or(TrafficEvent::DataDeclined, |_| TrafficEvent::DataStored);
        self.cache.count_for_detector(face, event);
        Some(event)
    }

    /// An Interest, and on a miss its Data at once. True on a hit.
    #[inline]
    pub fn request(&mut self, object: Object<'_>, face: FaceId, at: Time) -> bool {
        let is_hit = self.on_interest(object, face, at, true);
        if !is_hit {
            self.on_data(object, face, at);
        }
        is_hit
    }

    /// Whether a defence has singled the name out.
    pub fn suspects(&self, object: Object<'_>) -> bool {
        self.cache.verdicts.suspects.contains_key(&object.name)
            || self.cache.is_black_listed(object.name, object.components)
    }
}

struct Lookups<'a>(&'a Router, Object<'a>);

impl Lists for Lookups<'_> {
    fn is_welcome(&self, name: &NameHash) -> bool {
        self.0.cache.store.is_kept(*name) || self.0.cache.store.slot(*name).is_some()
    }

    fn suspicion(&self, name: &NameHash) -> Option<Chance> {
        self.0.cache.verdicts.suspects.get(name).copied()
    }

    fn has_room(&self) -> bool {
        MemoryStorage::cost(&self.1) <= self.0.cache.store.room()
    }

    fn shield_count(&self, name: &NameHash) -> (ShieldCount, Time) {
        (self.0.shield.get(name), self.0.cache.store.horizon())
    }
}
