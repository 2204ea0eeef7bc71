//! The wiring: it gives each event to the part that it is for, and carries out what the parts decide.

use std::time::SystemTime;

use ndn_xdp_common::{events::Event, face::Answerer, hash::Secret, time::Time};
use ndn_xdp_core::{
    cache::Cache,
    defence::flooding::FloodTables,
    policy::{Policy, RouterName},
    store::Limits,
};
use tracing::info;

use crate::{
    adoption,
    control::{dump_filter::DumpFilter, troubles::Troubles},
    coordination,
    coordination::Coordination,
    decision::Decision,
    demand::Demand,
    fill::FillPipeline,
    flood::{controller::FloodControl, pushback::Pushback},
    forwarder::client::{ForwarderClient, ForwarderEvent},
    interfaces,
    interfaces::Interfaces,
    kernel,
    kernel::{
        Blueprint, Changed, DumpRing, Events, Inheritance, Kernel, KernelCache, KernelFloodTables, Mode, Pins,
        Programs, Result, Sizes, Tables, Trace,
    },
    nats::Login,
    publish,
    setup::Setup,
    steering::Steering,
    verification::{Review, Verification},
    weights,
};

/// Events handled at a stretch, before signals and commands get their turn.
const BATCH: usize = 2048;

pub struct Engine {
    pub(crate) interfaces: Interfaces,
    pub programs: Programs,
    pub tables: Tables,
    pub flood_tables: KernelFloodTables,
    pub(crate) events: Events,
    trace: Option<Trace>,
    pub cache: KernelCache,
    pub(crate) fill: FillPipeline,
    pub(crate) flood_control: Option<FloodControl>,
    pub(crate) pushback: Pushback,
    pub(crate) forwarder_client: ForwarderClient,
    pub(crate) coordination: Option<Coordination>,
    pub(crate) demand: Demand,
    pub(crate) troubles: Troubles,
    pub(crate) steering: Steering,
    /// When a block or a weight next ends.
    next_deadline: Option<SystemTime>,
    /// That of the dump that is running.
    pub(crate) dump_filter: Option<DumpFilter>,
    /// None while a dump is reading it.
    pub(crate) dump_ring: Option<DumpRing>,
    pub(crate) blueprint: Blueprint,
    /// Those that the store has, or is on its way to.
    pub(crate) limits: Limits,
    handover_mask: u64,
}

/// What one look at the ring buffer found.
pub struct Drained {
    pub has_frames: bool,
    pub has_more: bool,
}

impl Engine {
    /// With `pins`, it starts with what the last agent left there.
    pub fn new(
        object: &'static [u8],
        policy: Policy,
        wants_trace: bool,
        mode: Mode,
        pins: Option<Pins>,
    ) -> anyhow::Result<Self> {
        let Setup { model, pushback_key, trust, forwarder, network } = Setup::read(&policy)?;
        let limits = policy.limits_within(kernel::stores_share());
        let sender = Pushback::prepare(pushback_key)?;
        // First, so that no pin is taken for damaged only because we may not open it.
        kernel::check_capabilities()?;
        let inheritance = pins.as_ref().map(adoption::inheritance).transpose()?.flatten();
        let manifest = inheritance.as_ref().map(|inheritance| inheritance.manifest);
        let secret = manifest.map_or_else(|| Secret(rand::random()), |manifest| manifest.secret);
        let handover_mask = manifest.map_or_else(interfaces::random_handover_mask, |manifest| manifest.handover_mask);
        let mut verification = Verification::new(secret);
        if let Some(change) = verification.prepare(&policy, trust)? {
            // The store is empty.
            _ = verification.apply(change, &policy);
        }
        let sizes = Sizes::of(&policy, limits);
        let sizes = manifest.map_or(sizes, |manifest| sizes.after(&manifest));
        let Kernel { blueprint, programs, tables, storage, flood_tables, events, trace, dump } =
            Kernel::load(object, sizes, secret, wants_trace)?;
        if let Some(pins) = &pins {
            blueprint.maps.pin(pins)?;
        }
        let mut engine = Self {
            interfaces: Interfaces::new(mode, pins),
            programs,
            tables,
            flood_tables,
            events,
            trace,
            cache: Cache::new(storage, limits, policy, secret, kernel::now()),
            fill: FillPipeline::new(verification),
            flood_control: None,
            pushback: Pushback::new(),
            forwarder_client: ForwarderClient::new(forwarder),
            coordination: None,
            demand: Demand::new(secret),
            troubles: Troubles::default(),
            steering: Steering::default(),
            next_deadline: None,
            dump_filter: None,
            dump_ring: Some(dump),
            blueprint,
            limits,
            handover_mask,
        };
        engine.interfaces.read_devices()?;
        engine.cache.set_model(model);
        engine.pushback.set_sender(sender);
        engine.demand.list(engine.cache.policy.measured_prefixes());
        if let Some(inheritance) = inheritance {
            engine.adopt(&inheritance, kernel::now());
        }
        engine.set_coordination(network)?;
        engine.restart_flood_control()?;
        Ok(engine)
    }

    fn adopt(&mut self, inheritance: &Inheritance, now: Time) {
        adoption::adopt_faces(inheritance, &mut self.tables, &self.cache.policy);
        self.fill.nat.recall(&inheritance.faces, now);
        inheritance.pass_on_flood_tables(&mut self.flood_tables, now);
        adoption::adopt_store(inheritance, &mut self.cache, now);
        let slots = 0..self.cache.store.slot_count();
        self.fill.verification.review(&mut self.cache.store, slots, Review { do_checks_stand: false });
        info!("adopted {} entries from the last agent", self.cache.store.len());
    }

    /// Handles what the programs have sent, and the checks that have ended.
    pub fn drain(&mut self) -> Drained {
        let mut bytes = Vec::new();
        let mut drained = Drained { has_frames: false, has_more: true };
        for _ in 0..BATCH {
            let Some(event) = self.events.next(&mut bytes) else {
                drained.has_more = false;
                break;
            };
            drained.has_frames |= matches!(event.kind, Event::FRAME | Event::ARRIVAL);
            self.on_kernel_event(event, &bytes);
        }
        self.fill.on_checks_done(&mut self.cache, kernel::now());
        if !drained.has_more {
            self.fill.verification.start_idle_checks(&mut self.cache.store);
        }
        self.carry_out_decisions();
        publish::store(&self.tables, &self.cache);
        drained
    }

    fn on_kernel_event(&mut self, event: Event, bytes: &[u8]) {
        let fill = &mut self.fill;
        let cache = &mut self.cache;
        match event.kind {
            Event::FRAME => fill.on_leaving_frame(cache, event, bytes, kernel::now()),
            Event::ARRIVAL => fill.on_arriving_frame(cache, event, bytes, kernel::now()),
            Event::REQUEST => {
                let request = fill.on_request(cache, event, bytes);
                self.demand.on_request(&request, event.flags);
                if let Some(coordination) = &mut self.coordination {
                    coordination.on_request(request, event.flags, cache);
                }
            }
            Event::ALERT => {
                if self.pushback.accepts(bytes)
                    && let Some(control) = &self.flood_control
                {
                    control.mailbox().has_been_alerted = true;
                }
            }
            Event::UNCHECKED_FACE => {
                let Some((place, face)) = self.tables.udp_face(&event.face, &cache.secret) else { return };
                if fill.is_translated_from_forwarder(cache, &face.flow_out(), event.ifindex as u32, kernel::now()) {
                    // The faces of a forwarder that this one displaces go first.
                    self.carry_out_decisions();
                    self.tables.set_answerer(place, Answerer::FORWARDER_BEHIND_NAT);
                }
            }
            _ => {}
        }
    }

    pub(crate) fn on_forwarder_event(&mut self, event: ForwarderEvent) {
        match event {
            ForwarderEvent::Certificate(locator, found) => {
                self.fill.verification.on_certificate_fetched(&locator, found.as_deref())
            }
            ForwarderEvent::Content(found) => {
                // The event of its arrival may still be in the ring buffer.
                self.drain();
                let Some(coordination) = &mut self.coordination else { return };
                let monitor = &mut coordination.monitor;
                monitor.on_fetched(found.as_deref(), &mut self.fill, &mut self.cache, &self.tables, kernel::now());
                monitor.fetch_missing(&mut self.fill, &mut self.cache, &mut self.forwarder_client, kernel::now());
            }
            ForwarderEvent::Interest(interest) => {
                if let Some(coordination) = &mut self.coordination {
                    self.forwarder_client.reply(coordination.monitor.answer(&interest, &self.cache, kernel::now()));
                }
            }
        }
    }

    fn carry_out_decisions(&mut self) {
        for decision in self.fill.take_decisions() {
            match decision {
                Decision::ListPoison { key, until } => self.tables.list_poison(key, until),
                Decision::EraseFromForwarder(name) => self.forwarder_client.erase(name),
                Decision::FetchCertificate { locator, erase_first } => {
                    self.forwarder_client.fetch_certificate(locator, erase_first)
                }
                Decision::ForgetFacesBehindNat => {
                    self.tables.forget_faces(|face| face.answerer == Answerer::FORWARDER_BEHIND_NAT)
                }
            }
        }
    }

    /// Does whatever is due.
    pub fn tick(&mut self) -> Result<()> {
        let now = kernel::now();
        if let Some(trace) = &mut self.trace {
            trace.flush();
        }
        self.fill.expire(now);
        self.fill.verification.tick(&mut self.cache.store, now, SystemTime::now());
        self.carry_out_decisions();
        let flooders = self.flood_control.as_ref().map(|control| std::mem::take(&mut control.mailbox().to_alert));
        if let Some(flooders) = flooders.filter(|_| !self.cache.policy.observes_floods_only()) {
            self.pushback.send(&flooders, &self.interfaces);
        }
        if let Some(coordination) = &mut self.coordination {
            coordination.monitor.fetch_missing(&mut self.fill, &mut self.cache, &mut self.forwarder_client, now);
            coordination.report_if_due(&self.cache, now);
            if coordination.drop_expired_plan(now) {
                self.follow_plan()?;
            }
        }
        if self.next_deadline.is_some_and(|deadline| deadline <= SystemTime::now()) {
            self.publish_policy()?;
        }
        if self.cache.tick(now) { self.end_period() } else { Ok(()) }
    }

    fn end_period(&mut self) -> Result<()> {
        if self.fill.verification.checker.is_some() {
            let counters = self.tables.counters()?;
            if self.fill.verification.end_period(|reason| counters[reason as usize], kernel::now()) {
                return self.publish_policy();
            }
        }
        weights::refresh(&mut self.cache, &self.steering, &self.tables, &self.interfaces);
        publish::verdicts(&mut self.tables, &self.cache)
    }

    pub(crate) fn on_plan(&mut self, plan: Vec<u8>) -> Result<()> {
        let is_accepted = self.coordination.as_mut().is_some_and(|it| it.on_plan(plan, kernel::now()));
        if is_accepted { self.follow_plan() } else { Ok(()) }
    }

    /// Joins or leaves a network, as the policy now says.
    pub(crate) fn set_coordination(&mut self, wanted: Option<(RouterName, Login)>) -> Result<()> {
        if self.coordination.as_ref().map(Coordination::identity) != wanted.as_ref().map(|it| (&it.0, &it.1)) {
            let period = self.cache.policy.admission.period.0;
            self.forwarder_client.serve(None);
            self.coordination = wanted.map(|(router, login)| Coordination::join(router, login, period));
        }
        self.follow_plan()
    }

    fn follow_plan(&mut self) -> Result<()> {
        let hints = &mut self.tables.hints;
        let client = &mut self.forwarder_client;
        let followed =
            coordination::follow_plan(self.coordination.as_mut(), &mut self.cache, hints, client, kernel::now());
        followed.and_then(|()| self.publish_policy())
    }

    pub(crate) fn publish_policy(&mut self) -> Result<()> {
        self.next_deadline = self.steering.next_deadline(&self.cache.policy, SystemTime::now());
        weights::refresh(&mut self.cache, &self.steering, &self.tables, &self.interfaces);
        let context = publish::Context {
            interfaces: &self.interfaces,
            sizes: self.blueprint.sizes,
            handover_mask: self.handover_mask,
            steering: &self.steering,
            dump: self.dump_filter.as_ref(),
            accused: self.fill.verification.blocked_faces(),
        };
        publish::policy(&mut self.tables, &self.cache, &context)
    }

    pub(crate) fn refresh_interfaces(&mut self) -> Result<()> {
        if let Some(control) = &mut self.flood_control {
            control.watch(self.interfaces.watched_exits());
        }
        // A `dev://` face of the policy has a new index when its interface returns.
        let has_one_returned = self.interfaces.refresh(&mut self.programs, &mut self.tables)?;
        if has_one_returned { self.publish_policy() } else { Ok(()) }
    }

    /// Nothing announces that a veth's peer has stopped polling, or that another TC program has come first.
    pub(crate) fn check_interfaces(&mut self) -> Result<()> {
        self.interfaces.guard_handovers(&mut self.programs, &mut self.tables);
        self.refresh_interfaces()
    }

    pub(crate) fn on_network_change(&mut self, changed: &Changed) -> Result<()> {
        interfaces::forget_outdated_faces(&mut self.tables, changed);
        let addresses = if changed.addresses { Interfaces::refresh_addresses(&mut self.tables) } else { Ok(()) };
        if changed.devices {
            self.interfaces.read_devices()?;
            self.refresh_interfaces()?;
        }
        addresses
    }

    /// On failure the old steering stands.
    pub(crate) fn steer(&mut self, steering: Steering) -> Result<()> {
        let before = std::mem::replace(&mut self.steering, steering);
        if let Err(error) = self.publish_policy() {
            self.steering = before;
            return self.publish_policy().and(Err(error));
        }
        self.fill.is_admitting = self.steering.admit;
        Ok(())
    }

    /// The sizes that the maps should grow to, if the store needs and may have more memory.
    pub(crate) fn next_sizes(&self) -> Option<Sizes> {
        self.blueprint.sizes.outgrown(self.cache.store.storage.extent(), self.limits)
    }

    /// The old controller's limits stand until the new one's first scan replaces them.
    pub(crate) fn restart_flood_control(&mut self) -> anyhow::Result<()> {
        self.flood_control = None;
        let tables = self.flood_tables.clone();
        let exits = self.interfaces.watched_exits();
        let forwarder = (self.forwarder_client.address.clone(), self.cache.secret);
        self.flood_control = FloodControl::start(&self.cache.policy, tables, forwarder, exits)?;
        if self.flood_control.is_none() {
            self.flood_tables.set_lease(Time(0));
        }
        Ok(())
    }
}
