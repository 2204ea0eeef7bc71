//! The agent's state, and the steps that its loop takes.

use std::{collections::HashMap, sync::atomic::Ordering::Relaxed, time::Duration};

use ndn_xdp_common::{
    decide::{
        admission::Tagging,
        face::{Allowance, Marking},
    },
    hash::Secret,
    layout::{COUNTERS, Config, Event, FaceRoles, ListedFace, Listing, Time},
    wire::envelope::{Carrier, Mac},
};

use super::{
    Setup, adoption,
    aliases::Aliases,
    coordination::Coordination,
    errands::{Errands, News},
    fill::Fills,
    links::Links,
    pushback::Pushback,
    reassembly::Reassembler,
    verification::Verifier,
};
use crate::{
    cache::Cache,
    defence::{
        flooding::{self, Books, Guard},
        pollution::{Verdicts, cacheshield},
    },
    kernel::{self, Events, Kernel, KernelBooks, KernelShelf, Mode, Pins, Programs, Result, Sizes, Tables, Trace},
    name::Name,
    policy::{FaceUri, Forged, Policy, TagScope},
    store::arena::Arena,
};

/// Events handled at a stretch, before signals and commands get their turn.
const BATCH: usize = 2048;
/// Verdicts lapse in the kernel this long after they should have been renewed.
const GRACE: Duration = Duration::from_secs(2);

pub struct Engine {
    pub(crate) links: Links,
    pub(crate) programs: Programs,
    pub(crate) tables: Tables,
    pub(super) events: Events,
    trace: Option<Trace>,
    handover_mask: u64,
    sizes: Sizes,
    pub(super) books: KernelBooks,
    pub(super) guard: Option<Guard>,
    pub(super) pushback: Pushback,
    pub(crate) cache: Cache<KernelShelf>,
    pub(super) reassembler: Reassembler,
    pub(super) aliases: Aliases,
    pub(super) fills: Fills,
    pub(super) verifier: Verifier,
    pub(super) errands: Errands,
    pub(super) coordination: Option<Coordination>,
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
        let legacy = pins.as_ref().map(adoption::legacy).transpose()?.flatten();
        // The group bit stays as it is, and the bit after it always changes.
        let fresh = (Secret(rand::random()), rand::random::<u64>() & Mac::BITS & !1 | 2);
        let (secret, handover_mask) =
            legacy.as_ref().map_or(fresh, |it| (it.manifest.secret, it.manifest.handover_mask));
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
            guard: Guard::new(&policy.flooding),
            pushback: Pushback::new(),
            cache: Cache::new(shelf, policy.limits(), policy, secret, kernel::now()),
            reassembler: Reassembler::default(),
            aliases: Aliases::default(),
            fills: Fills::default(),
            verifier,
            errands: Errands::new(forwarder),
            coordination: None,
            standing_alarms: Vec::new(),
            earlier_counts: [0; COUNTERS],
        };
        engine.cache.set_model(model);
        engine.pushback.set_sender(sender);
        change.into_iter().for_each(|change| engine.change_verifier(change));
        legacy.inspect(|legacy| engine.adopt(legacy));
        engine.set_coordination(network)?;
        engine.publish_policy()?;
        Ok(engine)
    }

    pub fn drain(&mut self) -> Drained {
        let (mut bytes, mut drained) = (Vec::new(), Drained { has_frames: false, has_more: true });
        for _ in 0..BATCH {
            match self.events.next(&mut bytes) {
                Some(event) if event.kind == Event::REQUEST => self.on_request(event, &bytes),
                Some(event) if event.kind == Event::ALERT => {
                    if self.pushback.accepts(&bytes) {
                        self.guard.iter_mut().for_each(|guard| guard.on_alert(kernel::now()));
                    }
                }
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
        self.aliases.expire(now);
        let flooders = self.guard.as_mut().map(|guard| guard.tick(&mut self.books, now)).unwrap_or_default();
        if !self.cache.policy.observes_floods_only() {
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
        // A `dev://` face of the policy has a new index when its interface returns.
        if self.links.refresh(&mut self.programs, &mut self.tables)? { self.publish_policy() } else { Ok(()) }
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
            self.grow(sizes)?;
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
        self.pushback.set_sender(sender);
        self.errands.set_address(forwarder);
        change.into_iter().for_each(|change| self.change_verifier(change));
        if before.flooding != self.cache.policy.flooding {
            // The old limits lapse at once, and the new guard lifts them before it renews the lease.
            self.books.set_lease(Time(0));
            self.guard = Guard::new(&self.cache.policy.flooding);
            self.guard.iter_mut().for_each(|guard| _ = guard.tick(&mut self.books, kernel::now()));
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
        books.inherit(&self.books);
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

    pub(super) fn publish_policy(&mut self) -> Result<()> {
        self.publish_verdicts()?;
        let Policy { admission, faces, flooding, network, .. } = &self.cache.policy;
        let (mut roles, mut listed_roles) = (HashMap::<ListedFace, FaceRoles>::new(), FaceRoles::default());
        for (faces, role) in [(&flooding.exempt_faces, FaceRoles::EXEMPT), (&network.router_faces, FaceRoles::ROUTER)] {
            for face in faces.iter().filter_map(listed_face) {
                roles.entry(face).or_default().0 |= role.0;
                listed_roles.0 |= role.0;
            }
        }
        self.tables.set_face_roles(roles.into_iter())?;
        self.tables.set_exempt_prefixes(&flooding.exempt_prefixes)?;
        let ps_per_byte = 8_000_000 / faces.udp_mark_mbps.0 as u64;
        let config = Config {
            secret: self.cache.secret,
            handover_mask: self.handover_mask,
            group: faces.group.0,
            keep_alive_ns: faces.keep_alive.0.as_nanos() as u64,
            allowance: Allowance {
                bytes: faces.udp_allowance.0,
                period_ns: faces.udp_allowance_period.0.as_nanos() as u64,
            },
            marking: Marking { ps_per_byte, burst_ns: faces.udp_mark_burst.0 * ps_per_byte / 1000 },
            udp_mtu: faces.udp_mtu.0,
            udp_fragments: faces.udp_fragments.into(),
            forwarder_uid: faces.forwarder_uid.map_or(u64::MAX, |uid| uid.0 as u64),
            gate: self.cache.gate(),
            tagging: match admission.tag_no_cache {
                TagScope::Suspect => Tagging::SUSPECT,
                TagScope::Refused => Tagging::REFUSED,
                TagScope::None => Tagging::NONE,
            },
            has_prefixes: (!admission.never.is_empty() || self.cache.admission.lists_prefixes()).into(),
            drops_forged: (self.cache.policy.verification.forged == Forged::Drop).into(),
            observes_requests: (self.cache.observes_requests() || self.coordination.is_some()).into(),
            reroutes: self.cache.orders().is_some().into(),
            listed_roles,
            needs_fences: (!cfg!(target_arch = "x86_64")).into(),
            index_mask: self.cache.store.shelf.index_mask(),
            flood: flooding::settings(&self.cache.policy, self.sizes.pending_sets),
            vlans: faces.vlans.iter().map(|vlan| vlan.0 as u16).collect(),
            ports: faces.udp_ports.iter().map(|port| port.0 as u16).collect(),
            shield: cacheshield::curve(admission.cacheshield.p.0, admission.cacheshield.q.0),
        };
        self.tables.set_manifest(self.sizes.manifest(self.cache.secret, self.handover_mask));
        self.tables.set_config(&config)
    }

    fn publish_verdicts(&mut self) -> Result<()> {
        let (policy, none) = (&self.cache.policy, Verdicts::default());
        let verdicts = self.cache.in_force().unwrap_or(&none);
        // The trie gives the longest match, which must not hide a prefix that never lapses.
        let black_list = verdicts.black_list.iter().filter(|prefix| !policy.is_never(prefix.as_bytes()));
        let never = policy.admission.never.iter().map(|prefix| (prefix.clone(), Listing::NEVER));
        self.tables.set_prefixes(black_list.map(|prefix| (prefix.clone(), Listing::BLACK_LISTED)).chain(never))?;
        self.tables.set_white_list(self.cache.white_list())?;
        self.tables.set_suspects(self.cache.suspects().into_iter())?;
        let until = kernel::now().after(policy.admission.period.0 + GRACE);
        self.tables.live().verdicts_until.store(until.0, Relaxed);
        self.publish_store();
        Ok(())
    }

    fn publish_store(&self) {
        let live = self.tables.live();
        live.room.store(Arena::largest_within(self.cache.store.room()) as u64, Relaxed);
        live.shield_horizon.store(self.cache.store.horizon().0, Relaxed);
    }
}

/// An interface that does not exist has no faces.
fn listed_face(face: &FaceUri) -> Option<ListedFace> {
    Some(match face {
        FaceUri::Interface(name) => ListedFace::interface(nix::net::if_::if_nametoindex(name.as_str()).ok()?),
        FaceUri::Ethernet(mac) => ListedFace::ethernet(*mac),
        FaceUri::Udp(address) => {
            let carrier = if address.is_ipv4() { Carrier::UDP4 } else { Carrier::UDP6 };
            ListedFace::udp(carrier, address.ip().into(), address.port().into())
        }
    })
}
