//! The room that the policy reserves for prefixes, or caps them at. Room is counted in slots.

use ndn_xdp_common::hash::scramble;

use crate::{name::Name, policy::QuotaSection, store::SlotId};

/// Entries of a prefix that are compared to find a victim among them.
const SAMPLE: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub struct QuotaId(usize);

pub struct Quota {
    pub prefix: Name,
    pub reserve: f64,
    pub cap: f64,
    pub held: f64,
    slots: Vec<SlotId>,
}

#[derive(Clone, Copy)]
struct Member {
    quota: QuotaId,
    /// Its place among the quota's slots.
    place: usize,
    room: f32,
}

#[derive(Default)]
pub struct Quotas {
    /// The longest prefix first, as a name belongs to that one alone.
    quotas: Vec<Quota>,
    /// By slot.
    members: Vec<Option<Member>>,
    draws: u64,
}

impl Quotas {
    pub fn new(sections: &[QuotaSection], capacity: usize) -> Self {
        let slots = |percent: f64| percent * capacity as f64 / 100.0;
        let quota = |section: &QuotaSection| Quota {
            prefix: section.prefix.clone().unwrap_or_default(),
            reserve: slots(section.reserve_percent.0),
            // The whole store is no cap, even where large entries add up to more room than it has slots.
            cap: if section.cap_percent.0 < 100.0 { slots(section.cap_percent.0) } else { f64::MAX },
            held: 0.0,
            slots: Vec::new(),
        };
        let mut quotas: Vec<Quota> = sections.iter().map(quota).collect();
        quotas.sort_by_key(|quota| std::cmp::Reverse(quota.prefix.as_bytes().len()));
        Self { quotas, ..Self::default() }
    }

    pub fn ids(&self) -> impl Iterator<Item = QuotaId> + use<> {
        (0..self.quotas.len()).map(QuotaId)
    }

    pub fn get(&self, QuotaId(index): QuotaId) -> &Quota {
        &self.quotas[index]
    }

    pub fn find(&self, components: &[u8]) -> Option<QuotaId> {
        self.quotas.iter().position(|quota| quota.prefix.is_prefix_of(components)).map(QuotaId)
    }

    pub fn would_exceed_cap(&self, quota: Option<QuotaId>, room: f32) -> bool {
        quota.map(|id| self.get(id)).is_some_and(|quota| quota.held + f64::from(room) > quota.cap)
    }

    pub fn has_reserved(&self, quota: Option<QuotaId>, room: f32) -> bool {
        quota.map(|id| self.get(id)).is_some_and(|quota| quota.held + f64::from(room) <= quota.reserve)
    }

    /// Whether a candidate under `quota` must leave this entry alone, because it is in another prefix's reserve.
    pub fn protects(&self, slot: SlotId, quota: Option<QuotaId>) -> bool {
        let member = self.members.get(slot.0 as usize).copied().flatten();
        member.is_some_and(|member| Some(member.quota) != quota && self.has_reserved(Some(member.quota), 0.0))
    }

    pub fn sample(&mut self, QuotaId(index): QuotaId) -> impl Iterator<Item = SlotId> {
        self.draws += 1;
        let slots = &self.quotas[index].slots;
        let start = scramble(self.draws) as usize % slots.len().max(1);
        let count = slots.len().min(SAMPLE);
        (0..count).map(move |step| slots[(start + step * slots.len() / count) % slots.len()])
    }

    pub fn on_stored(&mut self, quota: QuotaId, slot: SlotId, room: f32) {
        let Quota { held, slots, .. } = &mut self.quotas[quota.0];
        self.members.resize(self.members.len().max(slot.0 as usize + 1), None);
        self.members[slot.0 as usize] = Some(Member { quota, place: slots.len(), room });
        slots.push(slot);
        *held += f64::from(room);
    }

    pub fn on_removed(&mut self, slot: SlotId) {
        let Some(member) = self.members.get_mut(slot.0 as usize).and_then(Option::take) else { return };
        let Quota { held, slots, .. } = &mut self.quotas[member.quota.0];
        slots.swap_remove(member.place);
        *held = if slots.is_empty() { 0.0 } else { *held - f64::from(member.room) };
        if let Some(moved) = slots.get(member.place).and_then(|moved| self.members[moved.0 as usize].as_mut()) {
            moved.place = member.place;
        }
    }
}
