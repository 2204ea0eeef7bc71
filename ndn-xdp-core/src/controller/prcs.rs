//! Choosing monitors by PRCS: greedily, by the routes that each covers and its closeness to their users.

use petgraph::graph::NodeIndex;

use crate::topology::Topology;

/// The routes from every access router to one gateway.
struct Tree {
    /// Each router after its next hop.
    order: Vec<usize>,
    next_hop: Vec<Option<usize>>,
    depth: Vec<u32>,
}

impl Tree {
    fn new(topology: &Topology, gateway: NodeIndex) -> Self {
        let next_hop: Vec<Option<usize>> =
            topology.routes_to(gateway).iter().map(|hop| hop.map(|hop| hop.0.index())).collect();
        let mut order = vec![gateway.index()];
        let mut depth = vec![0; next_hop.len()];
        for index in 0..next_hop.len() {
            let router = order[index];
            for behind in topology.graph.neighbors(NodeIndex::new(router)).map(NodeIndex::index) {
                if next_hop[behind] == Some(router) {
                    depth[behind] = depth[router] + 1;
                    order.push(behind);
                }
            }
        }
        Self { order, next_hop, depth }
    }

    /// Adds each router's weight on the routes that no monitor covers, and counts those routes. On a
    /// route of `l` links, the router `p` links from the gateway weighs 1 + p / l.
    fn weigh(&self, is_access: &[bool], is_monitor: &[bool], weights: &mut [f64]) -> usize {
        let mut is_covered = is_monitor.to_vec();
        for &router in &self.order {
            is_covered[router] |= self.next_hop[router].is_some_and(|next| is_covered[next]);
        }
        // The open routes through each router, and the sum of their 1 / l.
        let mut through = vec![(0, 0.0); weights.len()];
        for &router in self.order.iter().rev() {
            let depth = f64::from(self.depth[router]);
            if is_access[router] && !is_covered[router] {
                through[router] = (through[router].0 + 1, through[router].1 + 1.0 / depth.max(1.0));
            }
            let (routes, shortness) = through[router];
            weights[router] += routes as f64 + depth * shortness;
            if let Some(next) = self.next_hop[router] {
                through[next] = (through[next].0 + routes, through[next].1 + shortness);
            }
        }
        through[self.order[0]].0
    }
}

/// Gives each monitor with the share of routes that it and those before it cover. Once all are
/// covered, further monitors cover them again.
pub fn choose(
    topology: &Topology,
    access: &[NodeIndex],
    gateways: &[NodeIndex],
    count: usize,
) -> Vec<(NodeIndex, f64)> {
    let routers = topology.graph.node_count();
    let trees: Vec<Tree> = gateways.iter().map(|&gateway| Tree::new(topology, gateway)).collect();
    let mut is_access = vec![false; routers];
    access.iter().for_each(|router| is_access[router.index()] = true);
    let weigh = |is_monitor: &[bool]| {
        let mut weights = vec![0.0; routers];
        let open: usize = trees.iter().map(|tree| tree.weigh(&is_access, is_monitor, &mut weights)).sum();
        (weights, open)
    };
    let mut is_chosen = vec![false; routers];
    let mut in_round = vec![false; routers];
    let mut chosen = Vec::new();
    let (mut weights, all) = weigh(&in_round);
    let mut coverage = 0.0_f64;
    while chosen.len() < count
        && let Some(best) = (0..routers)
            .rev()
            .filter(|&router| !is_chosen[router])
            .max_by(|&a, &b| f64::total_cmp(&weights[a], &weights[b]))
    {
        is_chosen[best] = true;
        in_round[best] = true;
        let open;
        (weights, open) = weigh(&in_round);
        coverage = coverage.max(1.0 - open as f64 / all.max(1) as f64);
        chosen.push((NodeIndex::new(best), coverage));
        if open == 0 {
            in_round.fill(false);
            weights = weigh(&in_round).0;
        }
    }
    chosen
}

/// The paper makes monitors of a tenth of the routers.
pub fn usual_count(topology: &Topology) -> usize {
    topology.graph.node_count().div_ceil(10)
}
