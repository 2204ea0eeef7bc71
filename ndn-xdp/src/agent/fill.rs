//! What the agent does with each event from the kernel.

use ndn_xdp_common::{
    layout::{Event, Time},
    wire::data::Data,
};
use serde::{Deserialize, Serialize};

use super::Engine;
use crate::{
    kernel::{KernelShelf, Packet},
    name,
    store::{Shelf, SlotId},
};

/// What became of the Data that the kernel offered.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Fills {
    pub stored: u64,
    pub renewed: u64,
    pub refused: u64,
    pub not_cacheable: u64,
    pub reassembly_failed: u64,
}

impl Engine {
    pub(super) fn on_request(&mut self, event: Event) {
        self.admission.on_request(event.name);
        if event.flags & (Event::HIT | Event::CAN_BE_PREFIX) == Event::CAN_BE_PREFIX {
            self.aliases.on_prefix_miss(event.name, event.face, event.at);
        }
    }

    pub(super) fn on_frame(&mut self, event: Event, frame: &[u8], now: Time) {
        let Some((first, packet)) = self.reassembler.push(event, frame, now) else { return };
        let data = Data::parse(&packet).ok().filter(|data| first.flags & Event::ADMITTED != 0 && data.is_shareable());
        let Some(data) = data else { return self.fills.not_cacheable += 1 };
        match self.store_data(data, first, now) {
            Some(slot) => self.aliases.on_data(&mut self.store.shelf, slot, first.face, &self.secret, now),
            None => self.fills.refused += 1,
        }
    }

    fn store_data(&mut self, data: Data<'_>, event: Event, now: Time) -> Option<SlotId> {
        // The policy may have changed while the event waited.
        if self.policy.is_never(data.name()) {
            return None;
        }
        // Data that ingress did not see may be an old copy from the forwarder's own store.
        let arrived =
            Some(event.at).filter(|&at| at != Time(0)).or_else(|| self.policy.trusts_fresh(data.name()).then_some(now));
        let fresh_until = arrived.map_or(Time(0), |arrived| arrived.after(data.freshness));
        let packet = Packet { wire: data.wire, name: data.name, fresh_until };
        let name = name::hash(&self.secret, data.name());

        match self.store.slot(name) {
            Some(slot) if self.store.shelf.packet(slot).wire == data.wire => {
                self.store.shelf.renew(slot, fresh_until, now);
                self.fills.renewed += 1;
                return Some(slot);
            }
            None if event.flags & Event::IF_ROOM != 0 && self.store.room() < KernelShelf::cost(&packet) => {
                return None;
            }
            _ => {}
        }
        let slot = self.store.insert(name, &packet, now).or_else(|| {
            // A pinned name outranks the white-list.
            self.pins.contains(&name).then_some(())?;
            let kept = self.store.keep(self.pins.clone());
            let slot = self.store.insert(name, &packet, now);
            self.store.keep(kept);
            slot
        })?;
        self.fills.stored += 1;
        Some(slot)
    }
}
