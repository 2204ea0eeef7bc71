//! The agent's state, and the steps that its loop takes.

use ndn_xdp_common::{
    hash::Secret,
    layout::{COUNTERS, Event, Time},
    wire::envelope::{Carrier, Endpoint, Mac},
};

use super::{
    Setup, adoption,
    alarms::Faults,
    aliases::Aliases,
    arrivals::Arrivals,
    coordination::Coordination,
    errands::{Errands, News},
    fill::Fills,
    flood_control::FloodControl,
    links::Links,
    nat::Nat,
    pushback::Pushback,
    reassembly::Reassembler,
    verification::Verifier,
};
use crate::{
    cache::Cache,
    defence::flooding::Books,
    forwarder::Address,
    kernel::{
        self, Changed, Events, Kernel, KernelBooks, KernelShelf, Mode, Pins, Programs, Result, Sizes, Tables, Trace,
    },
    name::Name,
    policy::Policy,
};

/// Events handled at a stretch, before signals and commands get their turn.
const BATCH: usize = 2048;

pub struct Engine {
    pub(crate) links: Links,
    pub(crate) programs: Programs,
    pub(crate) tables: Tables,
    pub(super) events: Events,
    trace: Option<Trace>,
    pub(super) handover_mask: u64,
    pub(super) sizes: Sizes,
    pub(super) books: KernelBooks,
    pub(super) flood_control: Option<FloodControl>,
    pub(super) pushback: Pushback,
    pub(crate) cache: Cache<KernelShelf>,
    pub(super) reassembler: Reassembler,
    pub(super) arrivals: Arrivals,
    pub(super) nat: Nat,
    pub(super) aliases: Aliases,
    pub(super) fills: Fills,
    pub(super) verifier: Verifier,
    pub(super) errands: Errands,
    pub(super) coordination: Option<Coordination>,
    pub(super) faults: Faults,
    /// The kinds that have been logged as raised.
    pub(super) standing_alarms: Vec<String>,
    /// What programs that have since been replaced had counted.
    earlier_counts: [u64; COUNTERS],
}

/// What one look at the ring buffer found.
#[derive(Default)]
pub struct Drained {
    pub has_frames: bool,
    pub has_more: bool,
}

impl Engine {
    /// With `pins`, it starts with what the last agent left there.
    pub fn new(policy: Policy, wants_trace: bool, mode: Mode, pins: Option<Pins>) -> anyhow::Result<Self> {
        let Setup { model, pushback_key, trust, forwarder, network } = Setup::read(&policy)?;
        let (sizes, sender, verifier) = (Sizes::of(&policy), Pushback::prepare(pushback_key)?, Verifier::new());
        let change = verifier.prepare(&policy, trust)?;
        // First, so that no pin is taken for damaged only because we may not open it.
        kernel::check_capabilities()?;
        let inheritance = pins.as_ref().map(adoption::inheritance).transpose()?.flatten();
        // The group bit stays as it is, and the bit after it always changes.
        let fresh = (Secret(rand::random()), rand::random::<u64>() & Mac::BITS & !1 | 2);
        let (secret, handover_mask) =
            inheritance.as_ref().map_or(fresh, |it| (it.manifest.secret, it.manifest.handover_mask));
        let Kernel { programs, tables, shelf, books, events, trace } = Kernel::load(sizes, wants_trace, pins.as_ref())?;
        let mut engine = Self {
            links: Links::new(mode, pins),
            programs,
            tables,
            events,
            trace,
            handover_mask,
            sizes,
            books,
            flood_control: None,
            pushback: Pushback::new(),
            cache: Cache::new(shelf, policy.limits(), policy, secret, kernel::now()),
            reassembler: Reassembler::default(),
            arrivals: Arrivals::default(),
            nat: Nat::default(),
            aliases: Aliases::default(),
            fills: Fills::default(),
            verifier,
            errands: Errands::new(forwarder.clone()),
            coordination: None,
            faults: Faults::default(),
            standing_alarms: Vec::new(),
            earlier_counts: [0; COUNTERS],
        };
        engine.links.read_devices()?;
        engine.cache.set_model(model);
        engine.pushback.set_sender(sender);
        change.into_iter().for_each(|change| engine.change_verifier(change));
        inheritance.inspect(|inheritance| engine.adopt(inheritance));
        engine.set_coordination(network)?;
        engine.publish_policy()?;
        engine.restart_flood_control(forwarder)?;
        Ok(engine)
    }

    fn restart_flood_control(&mut self, forwarder: Address) -> anyhow::Result<()> {
        // The old limits lapse at once, and the new controller lifts them before it renews the lease.
        self.flood_control = None;
        self.books.set_lease(Time(0));
        let (books, exits) = (self.books.clone(), self.links.watched_exits());
        self.flood_control = FloodControl::start(&self.cache.policy, books, (forwarder, self.cache.secret), exits)?;
        Ok(())
    }

    pub fn drain(&mut self) -> Drained {
        let (mut bytes, mut drained) = (Vec::new(), Drained { has_frames: false, has_more: true });
        for _ in 0..BATCH {
            match self.events.next(&mut bytes) {
                Some(event) if event.kind == Event::REQUEST => self.on_request(event, &bytes),
                Some(event) if event.kind == Event::ALERT => {
                    if self.pushback.accepts(&bytes) {
                        self.flood_control.iter().for_each(|control| control.mailbox().has_been_alerted = true);
                    }
                }
                Some(event) if event.kind == Event::ARRIVAL => {
                    self.arrivals.on_frame(event, &bytes, &mut self.nat, &self.cache.secret, kernel::now());
                    drained.has_frames = true;
                }
                Some(event) if event.kind == Event::UNCHECKED_FACE => self.check_answerer(event, kernel::now()),
                Some(event) => {
                    self.on_frame(event, &bytes, kernel::now());
                    drained.has_frames = true;
                }
                None => {
                    drained.has_more = false;
                    break;
                }
            }
        }
        self.collect_verdicts(!drained.has_more);
        self.publish_store();
        drained
    }

    /// Does whatever is due.
    pub fn tick(&mut self) -> Result<()> {
        let now = kernel::now();
        self.trace.iter_mut().for_each(Trace::flush);
        self.reassembler.expire(now);
        self.arrivals.expire(now);
        self.aliases.expire(now);
        let flooders = self.flood_control.as_ref().map(|control| std::mem::take(&mut control.mailbox().to_alert));
        if let Some(flooders) = flooders.filter(|_| !self.cache.policy.observes_floods_only()) {
            self.pushback.send(&flooders);
        }
        self.tick_coordination(now)?;
        let has_period_ended = self.cache.tick(now);
        self.tick_verifier(has_period_ended, now)?;
        if has_period_ended { self.publish_verdicts() } else { Ok(()) }
    }

    pub(super) fn on_news(&mut self, news: News) {
        match news {
            News::Content(found) => self.on_content_fetched(found.as_deref()),
            News::Interest(interest) => self.on_hinted_interest(&interest),
            News::Certificate(locator, found) => self.on_certificate_fetched(&locator, found.as_deref()),
        }
    }

    /// Indexed by outcome.
    pub(super) fn counts(&self) -> Result<[u64; COUNTERS]> {
        let counts = self.tables.counters()?;
        Ok(std::array::from_fn(|outcome| counts[outcome] + self.earlier_counts[outcome]))
    }

    pub(super) fn refresh_links(&mut self) -> Result<()> {
        if let Some(control) = &mut self.flood_control {
            control.watch(self.links.watched_exits());
        }
        // A `dev://` face of the policy has a new index when its interface returns.
        if self.links.refresh(&mut self.programs, &mut self.tables)? { self.publish_policy() } else { Ok(()) }
    }

    /// Nothing announces that a veth's peer has stopped polling, or that another TC program has come first.
    pub(super) fn check_links(&mut self) -> Result<()> {
        self.links.guard_handovers(&mut self.programs, &mut self.tables);
        self.refresh_links()
    }

    pub(super) fn on_network_change(&mut self, changed: &Changed) -> Result<()> {
        if changed.has_routes() {
            self.tables.forget_faces(|face| {
                let asked = Endpoint { ip: face.approach.address, ..face.local };
                let ends =
                    [face.peer, face.local, asked].map(|end| end.socket_address(Carrier(face.key.carrier.into())));
                ends.into_iter().flatten().any(|end| changed.bears_on(end.ip()))
            });
        }
        if changed.neighbours {
            // Any other face is learned again by itself, when its Interests come from the new MAC.
            self.tables.forget_faces(|face| !face.peer.mac.is_group() && face.peer.mac != face.approach.from);
        }
        let addresses = if changed.addresses { Links::refresh_addresses(&mut self.tables) } else { Ok(()) };
        if changed.devices {
            self.links.read_devices()?;
            self.refresh_links()?;
        }
        addresses
    }

    pub fn erase(&mut self, prefix: &Name) -> usize {
        let erased = self.cache.store.erase_if(|_, name| prefix.is_prefix_of(name));
        self.publish_store();
        erased
    }

    /// Swaps the policy. On failure the old one stands.
    pub fn apply(&mut self, policy: Policy) -> anyhow::Result<()> {
        let Setup { model, pushback_key, trust, forwarder, network } = Setup::read(&policy)?;
        let (wanted, sender) = (policy.limits(), Pushback::prepare(pushback_key)?);
        let (sizes, change) = (self.sizes.max(Sizes::of(&policy)), self.verifier.prepare(&policy, trust)?);
        if sizes != self.sizes {
            let (old_sizes, grown) = (self.sizes, self.grow(sizes));
            if self.sizes != old_sizes {
                self.restart_flood_control(forwarder.clone())?;
            }
            grown?;
        }
        let before = self.cache.policy.clone();
        self.cache.adopt(policy, wanted, kernel::now());
        let model_before = self.cache.detector.as_ref().map(|detector| detector.model.clone());
        self.cache.set_model(model);
        if let Err(error) = self.publish_policy() {
            self.cache.adopt(before.clone(), before.limits(), kernel::now());
            self.cache.set_model(model_before);
            return Ok(self.publish_policy().and(Err(error))?);
        }
        if before.faces.ethernet != self.cache.policy.faces.ethernet {
            self.tables.forget_faces(|face| face.is_answered == 0);
        }
        self.pushback.set_sender(sender);
        self.errands.set_address(forwarder.clone());
        change.into_iter().for_each(|change| self.change_verifier(change));
        let has_changed =
            before.flooding != self.cache.policy.flooding || before.forwarder != self.cache.policy.forwarder;
        if has_changed && let Err(error) = self.restart_flood_control(forwarder) {
            tracing::warn!("floods are not limited: {error}");
        }
        self.cache.conform(wanted, kernel::now());
        // The new policy stands by now. If this fails, the next plan or period tries again.
        if let Err(error) = self.set_coordination(network).and_then(|()| self.publish_policy()) {
            tracing::warn!("{error}");
        }
        Ok(())
    }

    /// Maps cannot grow, so this loads a larger copy of everything, fills it and switches over.
    fn grow(&mut self, sizes: Sizes) -> Result<()> {
        let Kernel { programs, mut tables, mut shelf, mut books, events, trace } =
            Kernel::load(sizes, self.trace.is_some(), self.links.pins.as_ref())?;
        self.drain();
        shelf.inherit(&self.cache.store.shelf, self.cache.store.iter())?;
        tables.inherit(&self.tables)?;
        self.cache.store.shelf = shelf;
        books.inherit(&self.books, kernel::now());
        (self.programs, self.trace, self.books, self.sizes) = (programs, trace, books, sizes);
        let old_tables = std::mem::replace(&mut self.tables, tables);
        // There is no way back from here, so the switch goes on whatever fails.
        let published = self.publish_policy();
        self.links.switch_to(&mut self.programs);
        self.drain();
        self.events = events;
        self.earlier_counts.iter_mut().zip(old_tables.counters()?).for_each(|(total, count)| *total += count);
        published
    }
}
