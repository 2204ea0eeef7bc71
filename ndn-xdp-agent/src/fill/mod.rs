//! Data's way into the store, from top to bottom: a frame from the ring buffer, reassembly, the sender, freshness,
//! verification, admission.
//!
//! It is given the time, and writes no map but the store's. What else must be done, it leaves as [`Decision`]s.

mod aliases;
mod arrivals;
mod nat;
pub mod reassembly;
#[cfg(test)]
mod tests;

use ndn_xdp_common::{
    cs::forgery::Sender,
    events::Event,
    face::FaceKey,
    hash::NameHash,
    time::Time,
    wire::{MAX_NAME, data::Data, envelope::FlowKey},
};
use ndn_xdp_core::{
    defence::{FaceId, Request, poisoning::verifier::VerifyState, pollution::detector::TrafficEvent},
    name,
    store::SlotId,
};
use serde::{Deserialize, Serialize};

use self::{
    aliases::Aliases,
    arrivals::Arrivals,
    nat::{Nat, NatVerdict},
    reassembly::{Reassembler, Whole},
};
use crate::{
    decision::Decision,
    kernel::{KernelCache, StoredPacket},
    pending_fill::PendingFill,
    verification::{BeforeInsert, Verification, job::name_in},
};

/// What became of the Data that the kernel offered. Scripts rely on these keys.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct FillCounts {
    pub stored: u64,
    pub renewed: u64,
    pub refused: u64,
    pub not_cacheable: u64,
    pub reassembly_failed: u64,
    /// An agent of an earlier release does not report it.
    #[serde(default)]
    pub not_forwarder: u64,
}

pub struct FillPipeline {
    reassembler: Reassembler,
    arrivals: Arrivals,
    aliases: Aliases,
    pub(crate) nat: Nat,
    pub(crate) verification: Verification,
    /// The operator can switch admitting off.
    pub(crate) is_admitting: bool,
    /// By slot, the face that the entry was on its way to when it was stored.
    stored_for: Vec<Option<FaceId>>,
    counts: FillCounts,
    decisions: Vec<Decision>,
}

impl FillPipeline {
    pub(crate) fn new(verification: Verification) -> Self {
        Self {
            reassembler: Reassembler::default(),
            arrivals: Arrivals::default(),
            aliases: Aliases::default(),
            nat: Nat::default(),
            verification,
            is_admitting: true,
            stored_for: Vec::new(),
            counts: FillCounts::default(),
            decisions: Vec::new(),
        }
    }

    /// Data passes us twice. On its way to the forwarder we only note when it came, and from whom.
    pub fn on_arriving_frame(&mut self, cache: &mut KernelCache, event: Event, frame: &[u8], now: Time) {
        if self.arrivals.on_frame(event, frame, &mut self.nat, &cache.secret, now) && cache.detector.is_some() {
            cache.count_for_detector(FaceId::of(event.face, &cache.secret), TrafficEvent::DataIn);
        }
    }

    /// It is stored when the forwarder sends it on, because that shows that the forwarder has accepted it.
    pub fn on_leaving_frame(&mut self, cache: &mut KernelCache, event: Event, frame: &[u8], now: Time) {
        let Some(Whole { event: first, flow, packet }) = self.reassembler.push(event, frame, now) else { return };
        if !self.is_from_forwarder(cache, &flow, &first, now) {
            self.counts.not_forwarder += 1;
            return;
        }
        let is_admitted = first.flags & Event::ADMITTED != 0;
        match Data::parse(&packet) {
            Ok(data) if is_admitted && data.is_shareable() => {
                let name = name::hash(&cache.secret, data.name());
                self.count_request_by_prefix(cache, &data, name, first.face, now);
                self.on_data(cache, &data, name, first.face, first.flags, now);
            }
            parsed => {
                // The kernel has counted what it refused.
                self.counts.not_cacheable += u64::from(first.flags & Event::REFUSED == 0);
                self.on_data_not_for_store(cache, parsed.as_ref().ok(), &packet, first.face, now);
            }
        }
    }

    /// A monitor's own fetches join here.
    pub fn on_data(
        &mut self,
        cache: &mut KernelCache,
        data: &Data<'_>,
        name: NameHash,
        face: FaceKey,
        flags: u32,
        now: Time,
    ) {
        self.verification.learn_certificate(data);
        // Without an arrival it may be an old copy from the forwarder's own store, and so it is stale.
        let arrival = self.arrivals.of(name, data.wire);
        let arrived = arrival.map(|it| it.at).or_else(|| cache.policy.trusts_fresh(data.name()).then_some(now));
        let fresh_until = arrived.map_or(Time(0), |arrived| arrived.after(data.freshness));
        let pending_fill = PendingFill { name, face, flags, fresh_until };
        let upstream = arrival.map(|it| it.sender);

        self.verification.waiting.on_sent_again(name, data.wire, now);
        if let Some(slot) = cache.store.slot(name).filter(|&slot| cache.store.storage.packet(slot).wire == data.wire) {
            return self.renew(cache, slot, pending_fill, now);
        }
        match self.verification.before_insert(&mut cache.store, data, pending_fill, upstream, now) {
            BeforeInsert::Insert(state) => self.admit(cache, data, pending_fill, state, upstream, now),
            BeforeInsert::Refuse => self.counts.refused += 1,
            BeforeInsert::NotNow => return,
        }
        self.verification.on_sent_unchecked(&mut cache.store, data, (name, FaceId::of(face, &cache.secret)), upstream);
    }

    /// Data that had to be checked first goes on from here, if it has verified.
    pub fn on_checks_done(&mut self, cache: &mut KernelCache, now: Time) {
        for (job, pending_fill, state) in self.verification.collect_results(&mut cache.store, now) {
            let data = job.data();
            let store = &cache.store;
            match store.slot(job.name).filter(|&slot| self.verification.is_twin_of_entry(store, &data, slot)) {
                // Keep the stored bytes: others would have another implicit digest, and consumers may ask by that.
                Some(slot) => self.renew(cache, slot, pending_fill, now),
                None => self.admit(cache, &data, pending_fill, state, job.upstream, now),
            }
        }
    }

    /// The last step. The admission policy may still prefer the entries that this one would evict.
    fn admit(
        &mut self,
        cache: &mut KernelCache,
        data: &Data<'_>,
        pending_fill: PendingFill,
        state: VerifyState,
        upstream: Option<Sender>,
        now: Time,
    ) {
        let PendingFill { name, face, flags, fresh_until } = pending_fill;
        // The lists may have changed while the Data waited.
        let is_listed = cache.policy.is_never(data.name()) || cache.is_black_listed(name, data.name());
        let packet =
            StoredPacket { wire: data.wire, name: data.name, fresh_until, is_unverified: state.is_unverified() };
        let request = request_for(cache, data, name, face, now);
        let slot = if is_listed || !self.is_admitting { None } else { cache.offer(&request, &packet, flags) };
        cache.count_for_detector(request.face, slot.map_or(TrafficEvent::DataDeclined, |_| TrafficEvent::DataStored));
        let Some(slot) = slot else {
            self.counts.refused += 1;
            return;
        };
        self.counts.stored += 1;
        self.stored_for.resize(self.stored_for.len().max(slot.0 as usize + 1), None);
        self.stored_for[slot.0 as usize] = Some(request.face);
        self.aliases.on_data(&mut cache.store.storage, slot, face, &cache.secret, now);
        self.verification.verifier.on_stored(&mut cache.store, slot, state, upstream);
    }

    /// The forwarder has again sent what `slot` holds.
    fn renew(&mut self, cache: &mut KernelCache, slot: SlotId, pending_fill: PendingFill, now: Time) {
        cache.store.storage.renew(slot, pending_fill.fresh_until, now);
        self.counts.renewed += 1;
        self.aliases.on_data(&mut cache.store.storage, slot, pending_fill.face, &cache.secret, now);
        let face = FaceId::of(pending_fill.face, &cache.secret);
        cache.count_for_detector(face, TrafficEvent::DataStored);
        self.verification.on_hit(&mut cache.store, slot, face, now);
    }

    /// The forwarder may have stored it all the same, so under a rule it must still be checked.
    fn on_data_not_for_store(
        &mut self,
        cache: &mut KernelCache,
        data: Option<&Data<'_>>,
        wire: &[u8],
        face: FaceKey,
        now: Time,
    ) {
        let Some(components) = name_in(wire).filter(|name| name.len() <= MAX_NAME) else { return };
        if let Some(data) = data {
            self.verification.learn_certificate(data);
        }
        if !self.verification.has_rule_for(components) {
            return;
        }
        let name = name::hash(&cache.secret, components);
        let face = FaceId::of(face, &cache.secret);
        let upstream = self.arrivals.of(name, wire).map(|arrival| arrival.sender);
        self.verification.waiting.on_sent_again(name, wire, now);
        match data {
            Some(data) => self.verification.on_sent_unchecked(&mut cache.store, data, (name, face), upstream),
            None => self.verification.on_unreadable(&mut cache.store, wire, name, upstream, now),
        }
    }

    /// Behind this host's NAT, any container could have sent it.
    fn is_from_forwarder(&mut self, cache: &mut KernelCache, flow: &FlowKey, event: &Event, now: Time) -> bool {
        if event.flags & Event::TRANSLATED != 0 {
            return self.is_translated_from_forwarder(cache, flow, event.ifindex as u32, now);
        }
        let verdict = self.nat.on_local_data();
        self.act_on(cache, verdict)
    }

    pub(crate) fn is_translated_from_forwarder(
        &mut self,
        cache: &mut KernelCache,
        flow: &FlowKey,
        ifindex: u32,
        now: Time,
    ) -> bool {
        let verdict = self.nat.on_translated_data(flow, ifindex, now);
        self.act_on(cache, verdict)
    }

    fn act_on(&mut self, cache: &mut KernelCache, verdict: NatVerdict) -> bool {
        if verdict == NatVerdict::Displaces {
            cache.store.erase_if(|_, _| true);
            self.arrivals = Arrivals::default();
            self.decisions.push(Decision::ForgetFacesBehindNat);
        }
        verdict != NatVerdict::Refused
    }

    /// An Interest for a prefix counts for the Data that answers it, which is known only now.
    fn count_request_by_prefix(
        &self,
        cache: &mut KernelCache,
        data: &Data<'_>,
        name: NameHash,
        face: FaceKey,
        now: Time,
    ) {
        if self.aliases.is_fetched_by_prefix(data.name(), face, &cache.secret) {
            let request = request_for(cache, data, name, face, now);
            cache.admission.on_request(&request);
        }
    }

    /// A sampled Interest, which tells the admission policy what is popular, and may start a check. Gives it as a
    /// request for the Data that it names, which it may do by a prefix or with a digest.
    pub fn on_request<'a>(&mut self, cache: &mut KernelCache, event: Event, components: &'a [u8]) -> Request<'a> {
        let is_hit = event.flags & Event::HIT != 0;
        let can_be_prefix = event.flags & Event::CAN_BE_PREFIX != 0;
        let asked = name::hash(&cache.secret, components);
        let store = &cache.store;
        if !is_hit && can_be_prefix {
            self.aliases.on_prefix_miss(asked, event.face, event.at);
        }
        let exact = name::without_digest(components);
        let name = if exact.len() < components.len() { name::hash(&cache.secret, exact) } else { asked };
        let was_found = |slot: &SlotId| is_hit || can_be_prefix && store.storage.packet(*slot).is_unverified;
        let slot = store.slot(name).or_else(|| store.storage.alias(name).filter(was_found));
        let name = slot.and_then(|slot| store.name_in(slot)).unwrap_or(name);
        let request = Request {
            name,
            components: exact,
            face: FaceId::of(event.face, &cache.secret),
            interface: event.face.ifindex,
            at: event.at,
            slot,
        };
        cache.on_request(&request, is_hit);
        cache.on_unsampled(request.face, is_hit, (event.flags >> Event::UNSAMPLED_SHIFT).into());
        // A stored entry that the kernel did not serve may be waiting for its first hit to start its check.
        if let Some(slot) = slot.filter(|_| !is_hit) {
            self.verification.on_hit(&mut cache.store, slot, request.face, event.at);
        }
        request
    }

    pub fn expire(&mut self, now: Time) {
        self.reassembler.expire(now);
        self.arrivals.expire(now);
        self.aliases.expire(now);
    }

    /// Gives nothing for an entry that was adopted.
    pub(crate) fn stored_for(&self, slot: SlotId) -> Option<FaceId> {
        self.stored_for.get(slot.0 as usize).copied().flatten()
    }

    pub fn counts(&self) -> FillCounts {
        FillCounts { reassembly_failed: self.reassembler.abandoned(), ..self.counts }
    }

    pub(crate) fn take_decisions(&mut self) -> impl Iterator<Item = Decision> {
        self.decisions.drain(..).chain(self.verification.decisions.drain(..))
    }
}

/// The request that `data` answers, as if it had named it exactly.
fn request_for<'a>(cache: &KernelCache, data: &Data<'a>, name: NameHash, face: FaceKey, at: Time) -> Request<'a> {
    let interface = face.ifindex;
    let slot = cache.store.slot(name);
    Request { name, components: data.name(), face: FaceId::of(face, &cache.secret), interface, at, slot }
}
