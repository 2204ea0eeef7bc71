//! An ISP under CoMon++, with the live controller's own logic.
//!
//! Each Interest walks its whole path at once, and its Data is stored on the way back. One that would
//! have joined a pending Interest at a router therefore finds the Data there, and goes no further either.

use std::time::Duration;

use ndn_xdp_common::{
    hash::{NameHash, Secret},
    time::Time,
};
use ndn_xdp_core::{
    controller::{
        ReceivedReport, State,
        config::{Config, Rank},
        message::{Held, Plan},
        prcs,
        request_counter::RequestCounter,
    },
    defence::{FaceId, Request},
    name,
    policy::values::Count,
    topology::Topology,
};
use petgraph::graph::NodeIndex;
use rustc_hash::FxHashMap;

use crate::{
    placement::Placement,
    router::{Object, Router},
    scenario::{Coordinated, Defence, Extra, IspSection, Scenario},
    score::Score,
    workload::UserRequest,
};

/// Each router's next hop towards one router, and that link's delay.
type Tree = Vec<Option<(usize, Duration)>>;

struct Node {
    router: Router,
    request_counter: RequestCounter,
    /// Among the monitors: itself if it is one, and the closest.
    monitor: Option<usize>,
    closest: usize,
}

/// One Interest on its way.
#[derive(Default)]
struct Walk {
    /// The routers that did not have the Data, each with the face that asked it.
    missed: Vec<(usize, FaceId)>,
    delay: Duration,
    hops: u64,
    /// The paper's two bits.
    is_monitored: bool,
    is_served: bool,
}

pub struct Isp<'a> {
    nodes: Vec<Node>,
    to_gateways: Vec<Tree>,
    to_monitors: Vec<Tree>,
    monitors: Vec<usize>,
    scheme: Option<Coordinated>,
    config: Config,
    state: State,
    period_ends: Time,
    holders: FxHashMap<NameHash, usize>,
    secret: Secret,
    access_delay: Duration,
    size: u32,
    /// As in the code of the paper's authors: a monitor's own names can be evicted, and it answers for the others'.
    has_authors_monitors: bool,
    score: &'a mut Score,
}

fn path(tree: &Tree, from: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(from), |&router| Some(tree[router]?.0))
}

impl<'a> Isp<'a> {
    pub fn new(
        (scenario, isp, topology, placement): (&Scenario, &IspSection, &Topology, &Placement),
        defence: &Defence,
        secret: Secret,
        score: &'a mut Score,
    ) -> Self {
        let access_delay = Duration::from_secs_f64(scenario.link_delay_ms.0 / 1e3);
        let policy = scenario.policy_for(defence);
        let tree = |&target: &NodeIndex| -> Tree {
            let hops = topology.routes_to(target).into_iter();
            hops.map(|hop| hop.map(|(next, link)| (next.index(), link.delay.unwrap_or(access_delay)))).collect()
        };
        let count = isp.monitors.map_or_else(|| prcs::usual_count(topology), |count| count.0);
        let access = [&placement.consumers[..], &placement.attackers].concat();
        let chosen: Vec<NodeIndex> =
            prcs::choose(topology, &access, &placement.producers, count).iter().map(|it| it.0).collect();
        let (to_monitors, monitors): (Vec<Tree>, Vec<usize>) =
            chosen.iter().map(|monitor| (tree(monitor), monitor.index())).unzip();
        let nodes = (0..topology.graph.node_count()).map(|router| Node {
            router: Router::new(policy.clone(), secret),
            request_counter: RequestCounter::default(),
            monitor: monitors.iter().position(|&monitor| monitor == router),
            closest: (0..monitors.len())
                .min_by_key(|&monitor| path(&to_monitors[monitor], router).count())
                .unwrap_or(0),
        });
        let scheme = if let Some(Extra::Coordinated(scheme)) = defence.extra { Some(scheme) } else { None };
        let config = Config {
            period: policy.admission.period,
            monitors: monitors.iter().flat_map(|router| router.to_string().parse()).collect(),
            contents: Count(scenario.capacity()),
            rank: if scheme == Some(Coordinated::DistinctUsers) { Rank::DistinctUsers } else { Rank::Requests },
            history: policy.admission.comon.history,
            trust_reports: scheme != Some(Coordinated::DistinctUsers),
            ..Config::default()
        };
        Self {
            nodes: nodes.collect(),
            to_gateways: placement.producers.iter().map(tree).collect(),
            to_monitors,
            monitors,
            scheme,
            period_ends: Time(0).after(config.period.0),
            config,
            state: State::default(),
            holders: FxHashMap::default(),
            secret,
            access_delay,
            size: scenario.size.0 as u32,
            has_authors_monitors: isp.authors_monitors,
            score,
        }
    }

    pub fn run(mut self, demands: impl Iterator<Item = UserRequest>) {
        let mut walk = Walk::default();
        for demand in demands {
            while self.scheme.is_some() && demand.at >= self.period_ends {
                self.end_period();
            }
            walk.missed.clear();
            walk = Walk { missed: walk.missed, delay: self.access_delay, ..Walk::default() };
            self.score.on_request(&demand);
            let detour = self.ask(&demand, &mut walk);
            for &(router, face) in walk.missed.iter().rev() {
                self.nodes[router].router.on_data(demand.object(), face, demand.at);
            }
            let to_producer = if walk.is_served { Duration::ZERO } else { self.access_delay };
            self.score.on_answer(&demand, walk.is_served, 2 * (walk.delay + to_producer));
            self.score.isp.on_walk(&demand, walk.hops, detour);
        }
    }

    /// Gives the hops that the Interest made after it was served.
    fn ask(&mut self, demand: &UserRequest, walk: &mut Walk) -> u64 {
        let mut at = demand.router.index();
        if self.scheme.is_some_and(|scheme| scheme != Coordinated::Paper) {
            self.count(at, demand, demand.face, walk);
        }
        self.visit(at, demand.face, demand, walk);
        if self.scheme == Some(Coordinated::Paper) {
            // MAR: by way of a monitor.
            while !walk.is_monitored && !walk.is_served {
                at = self.step(self.to_monitors[self.nodes[at].closest][at], at, demand, walk);
            }
            // FTBM: a served Interest goes on to one all the same, to be counted and dropped.
            if !walk.is_monitored {
                let closest = self.nodes[at].closest;
                let hops = path(&self.to_monitors[closest], at).count() as u64 - 1;
                self.count(self.monitors[closest], demand, FaceId(at as u64), walk);
                return hops;
            }
        }
        if let Some(&holder) = (!walk.is_served).then(|| self.holders.get(&demand.object().name)).flatten() {
            walk.is_served = self.has_authors_monitors && walk.is_monitored && at != self.monitors[holder];
            while !walk.is_served && at != self.monitors[holder] {
                at = self.step(self.to_monitors[holder][at], at, demand, walk);
            }
        }
        while !walk.is_served && self.to_gateways[demand.producer][at].is_some() {
            at = self.step(self.to_gateways[demand.producer][at], at, demand, walk);
        }
        0
    }

    fn step(&mut self, hop: Option<(usize, Duration)>, from: usize, demand: &UserRequest, walk: &mut Walk) -> usize {
        let (next, delay) = hop.expect("an Interest stops at the end of its route");
        walk.hops += 1;
        walk.delay += delay;
        self.visit(next, FaceId(from as u64), demand, walk);
        next
    }

    fn visit(&mut self, router: usize, face: FaceId, demand: &UserRequest, walk: &mut Walk) {
        if self.scheme == Some(Coordinated::Paper) && !walk.is_monitored && self.nodes[router].monitor.is_some() {
            self.count(router, demand, face, walk);
        }
        let cache = &mut self.nodes[router].router;
        walk.is_served = cache.on_interest(demand.object(), face, demand.at, true);
        self.score.on_lookup(router, demand, walk.is_served, (walk.hops == 0).then_some(cache));
        if !walk.is_served {
            walk.missed.push((router, face));
        }
    }

    fn count(&mut self, router: usize, demand: &UserRequest, face: FaceId, walk: &mut Walk) {
        let Object { name, components, .. } = demand.object();
        self.nodes[router].request_counter.count(&Request {
            name,
            components,
            face,
            interface: 0,
            at: demand.at,
            slot: None,
        });
        walk.is_monitored = true;
    }

    fn end_period(&mut self) {
        let now = self.period_ends;
        let secret = self.secret;
        self.period_ends = now.after(self.config.period.0);
        let names: Vec<String> = (0..self.nodes.len()).map(|router| router.to_string()).collect();
        let mut reports: Vec<(&str, Vec<u8>)> = Vec::new();
        for (node, router) in self.nodes.iter_mut().zip(&names) {
            if node.monitor.is_some() || self.scheme != Some(Coordinated::Paper) {
                let own = self.state.assignment.iter().filter(|entry| entry.1 == *router);
                reports.push((
                    router,
                    node.request_counter.report(own.map(|entry| (&entry.0[..], Held::Fresh)).collect(), false),
                ));
            }
        }
        let heard: Vec<ReceivedReport<'_>> =
            reports.iter().map(|(router, report)| ReceivedReport { router, report, is_new: true }).collect();
        let encoded = self.state.end_period(&self.config, &heard, &secret);
        let bytes = reports.iter().map(|report| report.1.len()).sum::<usize>() + encoded.len() * self.nodes.len();
        self.score.isp.on_period(now, bytes as u64);

        let mut plan = Plan::decode(&encoded).expect("the controller's own plan is sound");
        // The paper's routers act on an assignment at once. Live ones wait for the monitor's word.
        plan.entries
            .iter_mut()
            .filter(|_| self.scheme == Some(Coordinated::Paper))
            .for_each(|entry| entry.held = Held::Fresh);
        let held = plan.entries.iter().filter(|entry| entry.held != Held::No);
        self.holders = held.map(|entry| (name::hash(&secret, entry.name), entry.monitor.into())).collect();
        for (node, router) in self.nodes.iter_mut().zip(&names) {
            let mut orders = plan.orders(router, &secret);
            if self.has_authors_monitors {
                orders.own.clear();
            }
            node.router.cache.set_orders(Some(orders));
            for entry in plan.assigned_to(router) {
                let object = Object { name: name::hash(&secret, entry.name), components: entry.name, size: self.size };
                node.router.on_data(object, FaceId(0), now);
            }
        }
    }
}
