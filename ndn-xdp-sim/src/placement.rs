//! Where the producers, consumers and attackers are attached.

use ndn_xdp_core::topology::Topology;
use petgraph::graph::NodeIndex;
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};

use crate::{
    playlist::Playlist,
    scenario::{IspSection, Label, Scenario},
};

const MAX_ATTACKERS: f64 = 100_000.0;

pub struct Placement {
    pub producers: Vec<NodeIndex>,
    /// The router of each consumer, and of each attacker.
    pub consumers: Vec<NodeIndex>,
    pub attackers: Vec<NodeIndex>,
    /// By router, the size of its store. Zero means that it has none, and does not run ndn-xdp.
    pub capacities: Vec<usize>,
    /// Among the producers.
    pub target: Option<usize>,
}

impl Placement {
    /// One user at each of a random share of the routers, and gateways among the rest, as in the CoMon++ paper.
    pub fn at_random(scenario: &Scenario, isp: &IspSection, topology: &Topology, seed: u64) -> Self {
        let mut routers: Vec<NodeIndex> = topology.graph.node_indices().collect();
        routers.shuffle(&mut SmallRng::seed_from_u64(seed));
        let users = ((routers.len() as f64 * isp.access_share.0).round() as usize).max(2);
        let attackers = match scenario.attackers.0 {
            share @ ..1.0 => users as f64 * share,
            count => count,
        };
        let mut consumers: Vec<NodeIndex> = routers.iter().copied().cycle().take(users).collect();
        let attackers = consumers.split_off(users - (attackers.round() as usize).clamp(1, users - 1));
        let gateways = isp.gateways.0.min(routers.len().saturating_sub(users).max(1));
        Self {
            producers: routers.split_off(routers.len() - gateways),
            consumers,
            attackers,
            capacities: vec![scenario.capacity(); topology.graph.node_count()],
            target: None,
        }
    }

    /// A `playlist` that has faces has a consumer for each honest one.
    pub fn new(scenario: &Scenario, topology: &Topology, playlist: Option<&Playlist>) -> Result<Self, String> {
        let find = |key: &str, labels: &[Label]| topology.find_all(labels).map_err(|cause| format!("{key}: {cause}"));
        let mut producers = find("producer_routers", &scenario.producer_routers)?;
        if producers.is_empty() {
            producers = usual_producers(topology);
        }
        let mut consumer_routers = find("consumer_routers", &scenario.consumer_routers)?;
        if consumer_routers.is_empty() {
            consumer_routers = usual_consumer_routers(topology, &producers);
        }
        let mut attacker_routers = find("attacker_routers", &scenario.attacker_routers)?;
        if attacker_routers.is_empty() {
            attacker_routers = consumer_routers.clone();
        }

        let faces = playlist.filter(|playlist| playlist.has_faces()).map(|playlist| &playlist.is_hostile);
        let consumers = match faces {
            Some(faces) => faces.iter().filter(|&&is_hostile| !is_hostile).count(),
            None => scenario.consumers.map_or(consumer_routers.len().max(16), |count| count.0),
        };
        let attackers = match scenario.attackers.0 {
            share @ ..1.0 => consumers as f64 * share / (1.0 - share),
            count => count,
        };
        let attackers = attackers.round().clamp(1.0, MAX_ATTACKERS) as usize;
        let spread = |routers: &[NodeIndex], count: usize| {
            (0..count).map(|user| routers[user * routers.len() / count]).collect()
        };
        let target = find("attack_producer", scenario.attack_producer.as_slice())?.pop().map(|router| {
            producers
                .iter()
                .position(|&producer| producer == router)
                .ok_or("attack_producer: that router has no producer")
        });
        let mut capacities: Vec<usize> =
            topology.traits.iter().map(|traits| traits.capacity.unwrap_or(scenario.capacity())).collect();
        for router in find("plain_routers", &scenario.plain_routers)? {
            capacities[router.index()] = 0;
        }
        Ok(Self {
            consumers: spread(&consumer_routers, consumers),
            attackers: spread(&attacker_routers, attackers),
            capacities,
            target: target.transpose()?,
            producers,
        })
    }
}

/// The routers that can have users.
fn hosts(topology: &Topology) -> Vec<NodeIndex> {
    let routers = topology.graph.node_indices();
    let hosts: Vec<NodeIndex> = routers.clone().filter(|router| !topology.traits[router.index()].is_switch).collect();
    if hosts.is_empty() { routers.collect() } else { hosts }
}

/// The hosts whose names give their role, as in ndnSIM's and Mini-NDN's examples.
fn called(topology: &Topology, role: &str) -> Vec<NodeIndex> {
    hosts(topology).into_iter().filter(|&router| topology.name(router).to_lowercase().starts_with(role)).collect()
}

fn degree(topology: &Topology, router: NodeIndex) -> usize {
    topology.graph.neighbors(router).count()
}

fn is_tree(topology: &Topology) -> bool {
    topology.graph.edge_count() < topology.graph.node_count()
}

/// By router, the links between it and `start`.
fn hops_from(topology: &Topology, start: NodeIndex) -> Vec<usize> {
    let hops = petgraph::algo::dijkstra(&topology.graph, start, None, |_| 1);
    topology.graph.node_indices().map(|router| hops[&router]).collect()
}

/// The first router of a generated topology, the centre of any other tree, and otherwise the best connected router.
fn usual_producers(topology: &Topology) -> Vec<NodeIndex> {
    let named = called(topology, "producer");
    let hosts = hosts(topology);
    if !named.is_empty() {
        return named;
    }
    let best = if topology.is_generated() {
        hosts.first()
    } else if is_tree(topology) {
        // The router that is furthest from any other is at one end of the longest path.
        let furthest = |hops: &[usize]| NodeIndex::new((0..hops.len()).max_by_key(|&it| hops[it]).unwrap_or(0));
        let from_one_end = hops_from(topology, furthest(&hops_from(topology, hosts[0])));
        let from_other_end = hops_from(topology, furthest(&from_one_end));
        hosts.iter().min_by_key(|router| from_one_end[router.index()].max(from_other_end[router.index()]))
    } else {
        hosts.iter().rev().max_by_key(|&&router| degree(topology, router))
    };
    best.copied().into_iter().collect()
}

/// The leaves of a tree, and otherwise the less connected half of the routers.
fn usual_consumer_routers(topology: &Topology, producers: &[NodeIndex]) -> Vec<NodeIndex> {
    let named = called(topology, "consumer");
    let mut others = hosts(topology);
    if !named.is_empty() {
        return named;
    }
    others.retain(|router| !producers.contains(router));
    let mut degrees: Vec<usize> = others.iter().map(|&router| degree(topology, router)).collect();
    degrees.sort_unstable();
    let Some(&most) = degrees.get(if is_tree(topology) { 0 } else { degrees.len().saturating_sub(1) / 2 }) else {
        return hosts(topology);
    };
    others.retain(|&router| degree(topology, router) <= most);
    others
}
