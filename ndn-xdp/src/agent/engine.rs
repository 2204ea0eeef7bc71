//! The agent's state, and the steps that its loop takes.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed};

use ndn_xdp_common::{
    decide::{
        admission::Tagging,
        face::{Allowance, Marking},
    },
    hash::{NameHash, Secret},
    layout::{COUNTERS, Config, Event, Time},
    wire::envelope::Mac,
};

use super::{aliases::Aliases, fill::Fills, links::Links, reassembly::Reassembler};
use crate::{
    defence::pollution::{self, Admission, cacheshield},
    kernel::{self, Events, Kernel, KernelShelf, Programs, Result, Tables, Trace},
    name::{self, Name},
    policy::{AdmissionSection, Policy, TagScope},
    store::{Limits, Store, arena::Arena},
};

/// Events handled at a stretch, before signals and commands get their turn.
const BATCH: usize = 2048;

pub struct Engine {
    pub(crate) links: Links,
    pub(crate) programs: Programs,
    pub(crate) tables: Tables,
    pub(super) events: Events,
    trace: Option<Trace>,
    pub(super) policy: Policy,
    pub(crate) secret: Secret,
    handover_mask: u64,
    pub(crate) store: Store<KernelShelf>,
    pub(super) admission: Box<dyn Admission>,
    pub(super) pins: HashSet<NameHash>,
    pub(super) white_list: Vec<NameHash>,
    period_ends: Time,
    pub(super) reassembler: Reassembler,
    pub(super) aliases: Aliases,
    pub(super) fills: Fills,
    /// What programs that have since been replaced had counted.
    pub(super) earlier_counts: [u64; COUNTERS],
}

/// What one look at the ring buffer found.
#[derive(Default)]
pub struct Drained {
    pub has_frames: bool,
    pub has_more: bool,
}

impl Engine {
    pub fn new(policy: Policy, wants_trace: bool) -> Result<Self> {
        let Kernel { programs, tables, shelf, events, trace } = Kernel::load(policy.limits(), wants_trace)?;
        let mut engine = Self {
            links: Links::default(),
            programs,
            tables,
            events,
            trace,
            secret: Secret(rand::random()),
            // The group bit stays as it is, and the bit after it always changes.
            handover_mask: rand::random::<u64>() & Mac::BITS & !1 | 2,
            store: Store::new(shelf, policy.limits()),
            admission: pollution::admission(&policy.admission, policy.limits().capacity),
            pins: HashSet::new(),
            white_list: Vec::new(),
            period_ends: kernel::now().after(policy.admission.period.0),
            reassembler: Reassembler::default(),
            aliases: Aliases::default(),
            fills: Fills::default(),
            earlier_counts: [0; COUNTERS],
            policy,
        };
        engine.store.set_replacement(engine.policy.replacement());
        engine.publish_policy()?;
        Ok(engine)
    }

    pub fn drain(&mut self) -> Drained {
        let (mut bytes, mut drained) = (Vec::new(), Drained { has_frames: false, has_more: true });
        for _ in 0..BATCH {
            match self.events.next(&mut bytes) {
                Some(event) if event.kind == Event::REQUEST => self.on_request(event),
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
        if drained.has_frames {
            self.publish_store();
        }
        drained
    }

    /// Does whatever is due.
    pub fn tick(&mut self) -> Result<()> {
        let now = kernel::now();
        self.trace.iter_mut().for_each(Trace::flush);
        self.reassembler.expire(now);
        self.aliases.expire(now);
        if now < self.period_ends {
            return Ok(());
        }
        self.period_ends = now.after(self.policy.admission.period.0);
        let room = self.store.expected_capacity().saturating_sub(self.pins.len());
        if let Some(white_list) = self.admission.end_period(room) {
            self.white_list = white_list;
            self.publish_white_list()?;
        }
        Ok(())
    }

    pub fn erase(&mut self, prefix: &Name) -> usize {
        let erased = self.store.erase_if(|name| prefix.is_prefix_of(name));
        self.publish_store();
        erased
    }

    /// Swaps the policy. On failure the old one stands.
    pub fn apply(&mut self, policy: Policy) -> Result<()> {
        let (wanted, allocated) = (policy.limits(), self.store.shelf.limits());
        if wanted.capacity > allocated.capacity || wanted.memory > allocated.memory {
            self.grow(Limits {
                capacity: wanted.capacity.max(allocated.capacity),
                memory: wanted.memory.max(allocated.memory),
            })?;
        }
        // What a defence has learned outlives a change to anything else.
        let settings = |policy: &Policy| {
            let (never, pin, tag_no_cache) = (Vec::new(), Vec::new(), TagScope::None);
            (AdmissionSection { never, pin, tag_no_cache, ..policy.admission.clone() }, policy.limits())
        };
        let old_defence = (settings(&policy) != settings(&self.policy)).then(|| {
            self.period_ends = kernel::now().after(policy.admission.period.0);
            let admission = pollution::admission(&policy.admission, wanted.capacity);
            (std::mem::replace(&mut self.admission, admission), std::mem::take(&mut self.white_list))
        });
        let old_policy = std::mem::replace(&mut self.policy, policy);
        if let Err(error) = self.publish_policy() {
            self.policy = old_policy;
            if let Some(old_defence) = old_defence {
                (self.admission, self.white_list) = old_defence;
            }
            return self.publish_policy().and(Err(error));
        }
        self.store.erase_if(|name| self.policy.is_never(name));
        self.store.set_replacement(self.policy.replacement());
        self.store.set_limits(wanted, kernel::now());
        self.publish_store();
        Ok(())
    }

    /// Maps cannot grow, so this loads a larger copy of everything, fills it and switches over.
    fn grow(&mut self, limits: Limits) -> Result<()> {
        let Kernel { programs, mut tables, mut shelf, events, trace } = Kernel::load(limits, self.trace.is_some())?;
        self.drain();
        shelf.inherit(&self.store.shelf, self.store.iter())?;
        tables.inherit(&self.tables)?;
        self.store.shelf = shelf;
        (self.programs, self.trace) = (programs, trace);
        let old_tables = std::mem::replace(&mut self.tables, tables);
        self.publish_policy()?;
        self.links.switch_to(&mut self.programs)?;
        self.drain();
        self.events = events;
        self.earlier_counts.iter_mut().zip(old_tables.counters()?).for_each(|(total, count)| *total += count);
        Ok(())
    }

    fn publish_policy(&mut self) -> Result<()> {
        let Policy { admission, faces, .. } = &self.policy;
        let ps_per_byte = 8_000_000 / faces.udp_mark_mbps.0 as u64;
        let config = Config {
            secret: self.secret,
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
            gate: self.admission.gate(),
            tagging: match admission.tag_no_cache {
                TagScope::Suspect => Tagging::SUSPECT,
                TagScope::Refused => Tagging::REFUSED,
                TagScope::None => Tagging::NONE,
            },
            has_never: (!admission.never.is_empty()).into(),
            observes_requests: self.admission.observes_requests().into(),
            needs_fences: (!cfg!(target_arch = "x86_64")).into(),
            vlans: faces.vlans.iter().map(|vlan| vlan.0 as u16).collect(),
            ports: faces.udp_ports.iter().map(|port| port.0 as u16).collect(),
            shield: cacheshield::curve(admission.cacheshield.p.0, admission.cacheshield.q.0),
        };
        self.pins = admission.pin.iter().map(|pin| name::hash(&self.secret, pin.as_bytes())).collect();
        self.tables.set_never(&admission.never)?;
        self.publish_white_list()?;
        self.publish_store();
        self.tables.set_config(&config)
    }

    fn publish_white_list(&mut self) -> Result<()> {
        let names: HashSet<NameHash> = self.pins.iter().chain(&self.white_list).copied().collect();
        self.store.keep(names.clone());
        self.tables.set_white_list(names)
    }

    fn publish_store(&self) {
        let live = self.tables.live();
        live.room.store(Arena::largest_within(self.store.room()) as u64, Relaxed);
        live.shield_horizon.store(self.store.horizon().0, Relaxed);
    }
}
