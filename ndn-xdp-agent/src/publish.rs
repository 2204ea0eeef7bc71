//! Writing the policy, the verdicts and the store's state into the maps.

use std::{
    collections::{BTreeSet, HashMap},
    sync::atomic::Ordering::Relaxed,
    time::{Duration, SystemTime},
};

use ndn_xdp_common::{
    config::{Config, DumpSettings, FaceRoles, ListedFace, Listing},
    cs::admission::Tagging,
    face::Allowance,
    pace::Pace,
    pit::FloodSettings,
    shaper::ShaperQueue,
    time::Time,
    wire::envelope::Transport,
};
use ndn_xdp_core::{
    defence::{
        FaceId, flooding,
        pollution::{Verdicts, cacheshield},
    },
    policy::{EthernetFaces, FaceUri, FacesSection, Forged, Policy, TagScope},
    store::arena::Arena,
};

use crate::{
    control::dump_filter::DumpFilter,
    interfaces::Interfaces,
    kernel,
    kernel::{KernelCache, Result, Sizes, Tables},
    steering::Steering,
    weights,
};

/// Verdicts expire in the kernel this long after they should have been renewed.
const GRACE: Duration = Duration::from_secs(2);
/// How long an Ethernet face is still served while the Interest that is to renew it goes unanswered.
const RENEWAL_WAIT: Duration = Duration::from_secs(10);
/// How far ahead of `udp_peer_mbps` a peer may get.
const PEER_BURST: Duration = Duration::from_millis(100);
/// Keeps the kernel's arithmetic within 64 bits.
const MIN_PEER_MBPS: f64 = 1e-6;

/// What the maps need to be told of besides the policy.
pub struct Context<'a> {
    pub interfaces: &'a Interfaces,
    pub sizes: Sizes,
    pub handover_mask: u64,
    pub steering: &'a Steering,
    pub dump: Option<&'a DumpFilter>,
    /// The faces whose misses are dropped as a verification attack.
    pub accused: BTreeSet<FaceId>,
}

pub fn policy(tables: &mut Tables, cache: &KernelCache, context: &Context<'_>) -> Result<()> {
    verdicts(tables, cache)?;
    let Policy { admission, faces, flooding, network, .. } = &cache.policy;
    let (mut roles, mut listed_roles) = (HashMap::<ListedFace, FaceRoles>::new(), FaceRoles::default());
    let accused = accused_faces(tables, cache, &context.accused);
    let no_dump = DumpFilter::default();
    let dump = context.dump.unwrap_or(&no_dump);
    for (faces, role) in [
        (&flooding.exempt_faces, FaceRoles::EXEMPT),
        (&network.router_faces, FaceRoles::ROUTER),
        (&accused, FaceRoles::ACCUSED),
        (&dump.faces, FaceRoles::DUMPED),
    ] {
        for face in faces.iter().filter_map(|face| listed_face(face, context.interfaces)) {
            roles.entry(face).or_default().0 |= role.0;
            listed_roles.0 |= role.0;
        }
    }
    tables.set_face_roles(roles.into_iter())?;
    tables.set_exempt_prefixes(&flooding.exempt_prefixes)?;
    tables.set_dumped_prefixes(&dump.prefixes)?;
    let blocks = blocks(&cache.policy, context);
    let has_blocks = !blocks.is_empty();
    tables.set_blocks(blocks.into_iter())?;
    let config = Config {
        secret: cache.secret,
        handover_mask: context.handover_mask,
        group: faces.group.0,
        ethernet_allowance: ethernet_allowance(faces),
        serves_new_neighbours: (faces.ethernet == EthernetFaces::Interface).into(),
        udp_allowance: udp_allowance(faces),
        marking: Pace::with_burst_of(faces.udp_mark_burst.0, 8_000_000 / faces.udp_mark_mbps.0 as u64),
        peer_limit: faces.udp_peer_mbps.map_or(Pace { ps_per_byte: 0, burst_ns: 0 }, |mbps| Pace {
            ps_per_byte: (8e6 / mbps.0.max(MIN_PEER_MBPS)).ceil() as u64,
            burst_ns: PEER_BURST.as_nanos() as u64,
        }),
        shaper_bound: faces.shaper_queue.0.min(ShaperQueue::NO_BOUND),
        netns_cookie: tables.netns_cookie,
        udp_mtu: faces.udp_mtu.0,
        udp_fragments: faces.udp_fragments.into(),
        forwarder_uid: faces.forwarder_uid.map_or(u64::MAX, |uid| uid.0 as u64),
        gate: cache.gate(),
        tagging: match admission.tag_no_cache {
            TagScope::Suspect => Tagging::SUSPECT,
            TagScope::Refused => Tagging::REFUSED,
            TagScope::None => Tagging::NONE,
        },
        lists_vlans: (!faces.vlans.is_empty()).into(),
        has_prefixes: (!admission.never.is_empty() || cache.admission.lists_prefixes()).into(),
        drops_forged: (cache.policy.verification.forged == Forged::Drop).into(),
        has_trust_rules: cache.policy.verification.has_rules().into(),
        has_blocks: has_blocks.into(),
        is_serving: context.steering.serve.into(),
        dump: DumpSettings {
            is_on: context.dump.is_some().into(),
            lists_faces: (!dump.faces.is_empty()).into(),
            lists_prefixes: (!dump.prefixes.is_empty()).into(),
        },
        adds_hints: cache.orders().is_some().into(),
        listed_roles,
        needs_fences: (!cfg!(target_arch = "x86_64")).into(),
        index: cache.store.storage.index_layout(),
        set_hasher: *cache.store.storage.set_hasher(),
        flood: FloodSettings {
            total_step: total_step(&cache.policy),
            ..flooding::settings(&cache.policy, context.sizes.pending_sets)
        },
        vlans: faces.vlans.iter().map(|vlan| vlan.0 as u16).collect(),
        ports: faces.udp_ports.iter().map(|port| port.0 as u16).collect(),
        shield: cacheshield::curve(admission.cacheshield.p.0, admission.cacheshield.q.0),
    };
    tables.set_manifest(context.sizes.manifest(cache.secret, context.handover_mask));
    tables.set_config(&config)
}

pub fn verdicts(tables: &mut Tables, cache: &KernelCache) -> Result<()> {
    let policy = &cache.policy;
    let none = Verdicts::default();
    let verdicts = cache.in_force().unwrap_or(&none);
    // The trie gives the longest match, which must not hide a prefix that never expires.
    let black_list = verdicts.black_list.iter().filter(|prefix| !policy.is_never(prefix.as_bytes()));
    let never = policy.admission.never.iter().map(|prefix| (prefix.clone(), Listing::NEVER));
    tables.set_prefixes(black_list.map(|prefix| (prefix.clone(), Listing::BLACK_LISTED)).chain(never))?;
    tables.set_white_list(cache.white_list())?;
    tables.set_suspects(cache.suspects().into_iter())?;
    let until = kernel::now().after(policy.admission.period.0 + GRACE);
    tables.live().verdicts_until.store(until.0, Relaxed);
    store(tables, cache);
    Ok(())
}

pub fn store(tables: &Tables, cache: &KernelCache) {
    let live = tables.live();
    live.room.store(Arena::largest_within(cache.store.room()) as u64, Relaxed);
    live.shield_horizon.store(cache.store.horizon().0, Relaxed);
}

/// What all CPUs together have yet to add to the total stays under a 512th of the PIT.
fn total_step(policy: &Policy) -> i64 {
    const MOST: usize = 64;
    (policy.flooding.pit_capacity.0 / 512 / kernel::cpu_count()).clamp(1, MOST) as i64
}

pub fn udp_allowance(faces: &FacesSection) -> Allowance {
    Allowance {
        bytes: faces.udp_allowance.0,
        renewal_ns: faces.keep_alive.0.min(faces.udp_allowance_period.0 / 2).as_nanos() as u64,
        period_ns: faces.udp_allowance_period.0.as_nanos() as u64,
    }
}

pub fn ethernet_allowance(faces: &FacesSection) -> Allowance {
    let period =
        if faces.ethernet == EthernetFaces::Never { Duration::ZERO } else { faces.keep_alive.0 + RENEWAL_WAIT };
    Allowance { bytes: u64::MAX, renewal_ns: faces.keep_alive.0.as_nanos() as u64, period_ns: period.as_nanos() as u64 }
}

/// Each with its end on the programs' clock, so that it ends in time even if the agent does not run.
fn blocks(policy: &Policy, context: &Context<'_>) -> HashMap<ListedFace, Time> {
    let date = SystemTime::now();
    let now = kernel::now();
    let mut blocks = HashMap::new();
    for block in context.steering.all_blocks(policy, date) {
        let Some(face) = block.face.as_ref().and_then(|face| listed_face(face, context.interfaces)) else { continue };
        let left = block.until.map_or(Duration::MAX, |until| until.0.duration_since(date).unwrap_or_default());
        let end: &mut Time = blocks.entry(face).or_default();
        *end = now.after(left).max(*end);
    }
    blocks
}

/// A multicast face is never accused, as it stands for a whole group.
fn accused_faces(tables: &Tables, cache: &KernelCache, accused: &BTreeSet<FaceId>) -> Vec<FaceUri> {
    if accused.is_empty() {
        return Vec::new();
    }
    let faces = tables.faces().filter(|face| accused.contains(&FaceId::of(face.key, &cache.secret)));
    faces.filter(|face| !face.peer.mac.is_group()).map(|face| weights::uri_of(&face)).collect()
}

/// An interface that does not exist has no faces.
fn listed_face(face: &FaceUri, interfaces: &Interfaces) -> Option<ListedFace> {
    Some(match face {
        FaceUri::Interface(name) => ListedFace::interface(interfaces.index_of(name)?),
        FaceUri::Ethernet(mac) => ListedFace::ethernet(*mac),
        FaceUri::Udp(address) => {
            let transport = if address.is_ipv4() { Transport::UDP4 } else { Transport::UDP6 };
            ListedFace::udp(transport, address.ip().into(), address.port().into())
        }
        FaceUri::Zoned(address, zone) => {
            listed_face(&FaceUri::Udp(*address), interfaces)?.on(interfaces.index_of(zone)?)
        }
    })
}
