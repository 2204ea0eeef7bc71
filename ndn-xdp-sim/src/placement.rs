//! Where the producers, consumers and attackers are attached.

use ndn_xdp_core::topology::Topology;
use petgraph::graph::NodeIndex;
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};

use crate::scenario::{IspSection, Label, Scenario};

const MAX_ATTACKERS: f64 = 100_000.0;

pub struct Placement {
    pub producers: Vec<NodeIndex>,
    /// The router of each consumer, and of each attacker.
    pub consumers: Vec<NodeIndex>,
    pub attackers: Vec<NodeIndex>,
    /// Routers that have no store.
    pub plain: Vec<NodeIndex>,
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
            plain: Vec::new(),
            target: None,
        }
    }

    pub fn new(scenario: &Scenario, topology: &Topology) -> Result<Self, String> {
        let find = |key: &str, labels: &[Label]| topology.find_all(labels).map_err(|cause| format!("{key}: {cause}"));
        let or = |given: Vec<NodeIndex>, usual: Vec<NodeIndex>| if given.is_empty() { usual } else { given };
        let (graph, all) = (&topology.graph, || topology.graph.node_indices());
        let degree = |router: NodeIndex| graph.neighbors(router).count();
        // In a line or a tree that is an end or the root, and otherwise the best connected router.
        let is_tree = graph.edge_count() < graph.node_count();
        let hub = all().rev().max_by_key(|&router| if is_tree { 0 } else { degree(router) });
        let producers = or(find("producer_routers", &scenario.producer_routers)?, hub.into_iter().collect());
        let others = || all().filter(|router| !producers.contains(router));
        let least = others().map(degree).min();
        let edge = or(others().filter(|&router| Some(degree(router)) == least).collect(), all().collect());
        let consumer_routers = or(find("consumer_routers", &scenario.consumer_routers)?, edge);
        let attacker_routers = or(find("attacker_routers", &scenario.attacker_routers)?, consumer_routers.clone());

        let consumers = scenario.consumers.map_or(consumer_routers.len().max(16), |count| count.0);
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
        Ok(Self {
            consumers: spread(&consumer_routers, consumers),
            attackers: spread(&attacker_routers, attackers),
            plain: find("plain_routers", &scenario.plain_routers)?,
            target: target.transpose()?,
            producers,
        })
    }
}
