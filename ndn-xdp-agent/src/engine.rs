//! The wiring: it gives each event to the part that it is for, and carries out what the parts decide.

use std::time::SystemTime;

use ndn_xdp_common::{
    Reason, events::Event, face::Answerer, hash::Secret, per_cpu::COUNTERS, time::Time, wire::envelope::Mac,
};
use ndn_xdp_core::{
    cache::Cache,
    defence::flooding::FloodTables,
    name::Name,
    policy::{Policy, RouterName},
};
use tracing::{info, warn};

use crate::{
    adoption, coordination,
    coordination::Coordination,
    decision::Decision,
    fill::FillPipeline,
    flood::{controller::FloodControl, pushback::Pushback},
    forwarder::{
        Address,
        client::{ForwarderClient, ForwarderEvent},
    },
    interfaces,
    interfaces::Interfaces,
    kernel,
    kernel::{
        Changed, Events, Inheritance, Kernel, KernelCache, KernelFloodTables, Mode, Pins, Programs, Result, Sizes,
        Tables, Trace,
    },
    nats::Login,
    publish,
    setup::Setup,
    verification::Verification,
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
    /// The BPF object, which is loaded again when the maps must grow.
    object: &'static [u8],
    sizes: Sizes,
    handover_mask: u64,
    /// What programs that have since been replaced had counted.
    earlier_counts: [u64; COUNTERS],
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
        let (sizes, sender) = (Sizes::of(&policy), Pushback::prepare(pushback_key)?);
        // First, so that no pin is taken for damaged only because we may not open it.
        kernel::check_capabilities()?;
        let inheritance = pins.as_ref().map(adoption::inheritance).transpose()?.flatten();
        let manifest = inheritance.as_ref().map(|inheritance| inheritance.manifest);
        let secret = manifest.map_or_else(|| Secret(rand::random()), |manifest| manifest.secret);
        // The group bit of a MAC stays as it is, and the bit after it always changes.
        let handover_mask = manifest.map_or_else(|| rand::random::<u64>() & Mac::BITS & !1 | 2, |it| it.handover_mask);
        let verification = Verification::new(secret);
        let change = verification.prepare(&policy, trust)?;
        let Kernel { programs, tables, storage, flood_tables, events, trace } =
            Kernel::load(object, sizes, secret, wants_trace, pins.as_ref())?;
        let mut engine = Self {
            interfaces: Interfaces::new(mode, pins),
            programs,
            tables,
            flood_tables,
            events,
            trace,
            cache: Cache::new(storage, policy.limits(), policy, secret, kernel::now()),
            fill: FillPipeline::new(verification),
            flood_control: None,
            pushback: Pushback::new(),
            forwarder_client: ForwarderClient::new(forwarder.clone()),
            coordination: None,
            object,
            sizes,
            handover_mask,
            earlier_counts: [0; COUNTERS],
        };
        engine.interfaces.read_devices()?;
        engine.cache.set_model(model);
        engine.pushback.set_sender(sender);
        if let Some(change) = change {
            engine.fill.verification.apply(change, &mut engine.cache);
        }
        if let Some(inheritance) = inheritance {
            engine.adopt(&inheritance, kernel::now());
        }
        engine.set_coordination(network)?;
        engine.restart_flood_control(forwarder)?;
        Ok(engine)
    }

    fn adopt(&mut self, inheritance: &Inheritance, now: Time) {
        adoption::adopt_faces(inheritance, &mut self.tables, &self.cache.policy);
        self.fill.nat.recall(&inheritance.faces, now);
        inheritance.pass_on_flood_tables(&mut self.flood_tables, now);
        adoption::adopt_store(inheritance, &mut self.cache, now);
        self.fill.verification.judge_store(&mut self.cache.store, false);
        info!("adopted {} entries from the last agent", self.cache.store.len());
    }

    /// Handles what the programs have sent, and the checks that have ended.
    pub fn drain(&mut self) -> Drained {
        let (mut bytes, mut drained) = (Vec::new(), Drained { has_frames: false, has_more: true });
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
        let (fill, cache) = (&mut self.fill, &mut self.cache);
        match event.kind {
            Event::FRAME => fill.on_leaving_frame(cache, event, bytes, kernel::now()),
            Event::ARRIVAL => fill.on_arriving_frame(cache, event, bytes, kernel::now()),
            Event::REQUEST => {
                let request = fill.on_request(cache, event, bytes);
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
            self.pushback.send(&flooders);
        }
        if let Some(coordination) = &mut self.coordination {
            coordination.monitor.fetch_missing(&mut self.fill, &mut self.cache, &mut self.forwarder_client, now);
            coordination.report_if_due(&self.cache, now);
            if coordination.drop_expired_plan(now) {
                self.follow_plan()?;
            }
        }
        if self.cache.tick(now) { self.end_period() } else { Ok(()) }
    }

    fn end_period(&mut self) -> Result<()> {
        if self.fill.verification.checker.is_some() {
            let blocked_before = self.fill.verification.blocked_faces();
            let counts = self.counts()?;
            let hits =
                [Reason::ServedByXdp, Reason::ServedByTc, Reason::Unverified].map(|reason| counts[reason as usize]);
            self.fill.verification.end_period(hits.iter().sum(), kernel::now());
            if self.fill.verification.blocked_faces() != blocked_before {
                return self.publish_policy();
            }
        }
        weights::refresh(&mut self.cache, &self.tables, &self.interfaces);
        publish::verdicts(&mut self.tables, &self.cache)
    }

    pub(crate) fn on_plan(&mut self, plan: Vec<u8>) -> Result<()> {
        let is_accepted = self.coordination.as_mut().is_some_and(|it| it.on_plan(plan, kernel::now()));
        if is_accepted { self.follow_plan() } else { Ok(()) }
    }

    /// Joins or leaves a network, as the policy now says.
    fn set_coordination(&mut self, wanted: Option<(RouterName, Login)>) -> Result<()> {
        if self.coordination.as_ref().map(Coordination::identity) != wanted.as_ref().map(|it| (&it.0, &it.1)) {
            let period = self.cache.policy.admission.period.0;
            self.forwarder_client.serve(None);
            self.coordination = wanted.map(|(router, login)| Coordination::join(router, login, period));
        }
        self.follow_plan()
    }

    fn follow_plan(&mut self) -> Result<()> {
        let (hints, client) = (&mut self.tables.hints, &mut self.forwarder_client);
        let followed =
            coordination::follow_plan(self.coordination.as_mut(), &mut self.cache, hints, client, kernel::now());
        followed.and_then(|()| self.publish_policy())
    }

    fn publish_policy(&mut self) -> Result<()> {
        weights::refresh(&mut self.cache, &self.tables, &self.interfaces);
        let context = publish::Context {
            interfaces: &self.interfaces,
            sizes: self.sizes,
            handover_mask: self.handover_mask,
            is_coordinated: self.coordination.is_some(),
            blocked: self.fill.verification.blocked_faces(),
        };
        publish::policy(&mut self.tables, &self.cache, &context)
    }

    /// Indexed by [`Reason`].
    pub(crate) fn counts(&self) -> Result<[u64; COUNTERS]> {
        let counts = self.tables.counters()?;
        Ok(std::array::from_fn(|reason| counts[reason] + self.earlier_counts[reason]))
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

    pub(crate) fn erase(&mut self, prefix: &Name) -> usize {
        let erased = self.cache.store.erase_if(|_, name| prefix.is_prefix_of(name));
        publish::store(&self.tables, &self.cache);
        erased
    }

    /// Swaps the policy. On failure the old one stands.
    pub(crate) fn apply(&mut self, policy: Policy) -> anyhow::Result<()> {
        let Setup { model, pushback_key, trust, forwarder, network } = Setup::read(&policy)?;
        let (limits, sender) = (policy.limits(), Pushback::prepare(pushback_key)?);
        let change = self.fill.verification.prepare(&policy, trust)?;
        let (old_sizes, sizes) = (self.sizes, self.sizes.max(Sizes::of(&policy)));
        if sizes != old_sizes {
            let grown = self.grow(sizes);
            if self.sizes != old_sizes {
                self.restart_flood_control(forwarder.clone())?;
            }
            grown?;
        }
        let (before, model_before) =
            (self.cache.policy.clone(), self.cache.detector.as_ref().map(|it| it.model.clone()));
        self.cache.set_policy(policy, limits, kernel::now());
        self.cache.set_model(model);
        if let Err(error) = self.publish_policy() {
            self.cache.set_policy(before.clone(), before.limits(), kernel::now());
            self.cache.set_model(model_before);
            self.cache.conform(before.limits(), kernel::now());
            return Ok(self.publish_policy().and(Err(error))?);
        }

        // The new policy stands from here on.
        if before.faces.ethernet != self.cache.policy.faces.ethernet {
            self.tables.forget_faces(|face| face.is_answered == 0);
        }
        self.pushback.set_sender(sender);
        self.forwarder_client.set_address(forwarder.clone());
        if let Some(change) = change {
            self.fill.verification.apply(change, &mut self.cache);
            self.carry_out_decisions();
        }
        let has_changed =
            before.flooding != self.cache.policy.flooding || before.forwarder != self.cache.policy.forwarder;
        if has_changed && let Err(error) = self.restart_flood_control(forwarder) {
            warn!("floods are not limited: {error}");
        }
        self.cache.conform(limits, kernel::now());
        // If this fails, the next plan or period tries again.
        if let Err(error) = self.set_coordination(network) {
            warn!("{error}");
        }
        Ok(())
    }

    /// Reads the files of `[verification]` again. On failure the old anchors and rules stand.
    pub(crate) fn reread_trust(&mut self) -> anyhow::Result<()> {
        let trust = ndn_xdp_files::trust::read(&self.cache.policy.verification)?;
        if let Some(change) = self.fill.verification.prepare(&self.cache.policy, trust)? {
            self.fill.verification.apply(change, &mut self.cache);
            self.carry_out_decisions();
            self.publish_policy()?;
        }
        Ok(())
    }

    fn restart_flood_control(&mut self, forwarder: Address) -> anyhow::Result<()> {
        // The old limits expire at once, and the new controller lifts them before it renews the lease.
        self.flood_control = None;
        self.flood_tables.set_lease(Time(0));
        let (tables, exits) = (self.flood_tables.clone(), self.interfaces.watched_exits());
        self.flood_control = FloodControl::start(&self.cache.policy, tables, (forwarder, self.cache.secret), exits)?;
        Ok(())
    }

    /// Maps cannot grow, so this loads a larger copy of everything, fills it and switches over.
    fn grow(&mut self, sizes: Sizes) -> Result<()> {
        let Kernel { programs, mut tables, mut storage, mut flood_tables, events, trace } =
            Kernel::load(self.object, sizes, self.cache.secret, self.trace.is_some(), self.interfaces.pins.as_ref())?;
        self.drain();
        storage.inherit(&self.cache.store.storage, self.cache.store.iter())?;
        tables.inherit(&self.tables)?;
        flood_tables.inherit(&self.flood_tables, kernel::now());
        for (key, until) in self.fill.verification.poison_list.current(kernel::now()) {
            tables.list_poison(key, until);
        }

        // There is no way back from here, so the switch goes on whatever fails.
        self.cache.store.storage = storage;
        self.programs = programs;
        self.trace = trace;
        self.flood_tables = flood_tables;
        self.sizes = sizes;
        let old_tables = std::mem::replace(&mut self.tables, tables);
        let published = self.publish_policy();
        self.interfaces.switch_to(&mut self.programs);
        self.drain();
        self.events = events;
        for (total, count) in self.earlier_counts.iter_mut().zip(old_tables.counters()?) {
            *total += count;
        }
        published
    }
}
