//! Routers and the links between them, whatever they were read from.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use petgraph::{
    algo::{dijkstra, kosaraju_scc},
    graph::{NodeIndex, UnGraph},
    visit::EdgeRef,
};

use crate::text::excerpt;

pub(super) const MAX_ROUTERS: usize = 10_000;

const MAX_IGNORED: usize = 40;

pub(super) const GENERATED: &str = "generated";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub metric: f64,
    /// None where the source gives none.
    pub delay: Option<Duration>,
}

impl Link {
    pub(super) const PLAIN: Self = Self { metric: 1.0, delay: None };
}

/// What a file says of a router, besides its id.
#[derive(Clone, Default)]
pub struct Traits {
    pub(super) label: Option<String>,
    /// It has no users of its own.
    pub is_switch: bool,
    /// Of its store. Zero means that it has none.
    pub capacity: Option<usize>,
}

#[derive(Default)]
pub struct Topology {
    /// A node's weight is its id, which is its name unless it has a label.
    pub graph: UnGraph<String, Link>,
    /// By router.
    pub traits: Vec<Traits>,
    pub(super) indexes: HashMap<String, NodeIndex>,
    linked: HashMap<(NodeIndex, NodeIndex), Link>,
    pub format: &'static str,
    /// What the file has that is not used.
    pub ignored: BTreeSet<String>,
    /// Routers that were dropped because the largest part has no path to them.
    pub unreachable: usize,
}

/// A line, if there is one, and a cause.
pub(super) type ParseError = (Option<usize>, String);

impl Topology {
    pub(super) fn new(format: &'static str) -> Self {
        Self { format, ..Self::default() }
    }

    pub fn is_generated(&self) -> bool {
        self.format == GENERATED
    }

    /// What reports call the router.
    pub fn name(&self, router: NodeIndex) -> &str {
        self.traits[router.index()].label.as_deref().unwrap_or(&self.graph[router])
    }

    pub(super) fn ignore(&mut self, what: &str) {
        if self.ignored.len() < MAX_IGNORED {
            self.ignored.insert(excerpt(what));
        }
    }

    pub(super) fn add_router(&mut self, name: &str) -> Result<NodeIndex, String> {
        if self.indexes.len() >= MAX_ROUTERS && !self.indexes.contains_key(name) {
            return Err(format!("there are more routers than the limit of {MAX_ROUTERS}"));
        }
        let router = *self.indexes.entry(name.into()).or_insert_with(|| self.graph.add_node(name.into()));
        self.traits.resize(self.graph.node_count(), Traits::default());
        Ok(router)
    }

    /// Both routers must have been added. Of parallel links, the first counts.
    pub(super) fn add_link(&mut self, from: &str, to: &str, link: Link) -> Result<(), String> {
        let find = |name: &str| {
            self.indexes.get(name).copied().ok_or_else(|| format!("there is no router `{}`", excerpt(name)))
        };
        let from = find(from)?;
        let to = find(to)?;
        if from == to {
            self.ignore("links from a router to itself");
            return Ok(());
        }
        let ends = (from.min(to), from.max(to));
        match self.linked.get(&ends) {
            None => {
                self.linked.insert(ends, link);
                self.graph.add_edge(from, to, link);
            }
            // Many files have each link once for each direction.
            Some(first) if *first == link => {}
            Some(_) => self.ignore("later links between the same routers, which have other values"),
        }
        Ok(())
    }

    pub(super) fn largest_part(self) -> Result<Self, ParseError> {
        let mut part =
            kosaraju_scc(&self.graph).into_iter().max_by_key(Vec::len).ok_or((None, "it has no routers".into()))?;
        if part.len() == 1 && self.graph.node_count() > 1 {
            return Err((None, "it has routers but no links; is it cut short?".into()));
        }
        part.sort_unstable();
        let graph = self
            .graph
            .filter_map(|router, name| part.binary_search(&router).ok().map(|_| name.clone()), |_, &link| Some(link));
        let indexes = graph.node_indices().map(|router| (graph[router].clone(), router)).collect();
        let traits = part.iter().map(|router| self.traits[router.index()].clone()).collect();
        let unreachable = self.graph.node_count() - part.len();
        Ok(Self { unreachable, graph, traits, indexes, linked: HashMap::new(), ..self }.with_distinct_names())
    }

    /// A label that several routers have is followed by each one's id.
    fn with_distinct_names(mut self) -> Self {
        let mut counts: HashMap<String, usize> = HashMap::new();
        for router in self.graph.node_indices() {
            *counts.entry(self.name(router).into()).or_default() += 1;
        }
        for (traits, id) in self.traits.iter_mut().zip(self.graph.node_weights()) {
            if let Some(label) = traits.label.as_mut().filter(|label| counts[*label] > 1) {
                *label = format!("{label} ({id})");
            }
        }
        self
    }

    /// Fails if any of the patterns matches no router.
    pub fn find_all(&self, patterns: &[impl ToString]) -> Result<Vec<NodeIndex>, String> {
        let find = |pattern: String| {
            let routers = Some(self.matching(&pattern)).filter(|routers| !routers.is_empty());
            routers.ok_or_else(|| format!("the topology has no router `{pattern}`"))
        };
        Ok(patterns.iter().map(ToString::to_string).map(find).collect::<Result<Vec<_>, String>>()?.concat())
    }

    /// The router of that id or else of that name, or those that start with it if it ends in `*`.
    fn matching(&self, pattern: &str) -> Vec<NodeIndex> {
        let routers = self.graph.node_indices();
        let starts_with = |router: NodeIndex, start: &str| {
            self.graph[router].starts_with(start) || self.name(router).starts_with(start)
        };
        match (pattern.strip_suffix('*'), self.indexes.get(pattern)) {
            (Some(start), _) => routers.filter(|&router| starts_with(router, start)).collect(),
            (None, Some(&router)) => vec![router],
            (None, None) => routers.filter(|&router| self.name(router) == pattern).collect(),
        }
    }

    /// Each router's next hop on a shortest path to `target`.
    pub fn routes_to(&self, target: NodeIndex) -> Vec<Option<(NodeIndex, Link)>> {
        let distances = dijkstra(&self.graph, target, None, |link| link.weight().metric);
        let next_hop = |router: NodeIndex| {
            let hops = self.graph.edges(router).map(|link| (link.target(), *link.weight()));
            let length = |hop: &(NodeIndex, Link)| distances[&hop.0] + hop.1.metric;
            hops.filter(|_| router != target).min_by(|a, b| length(a).total_cmp(&length(b)).then(a.0.cmp(&b.0)))
        };
        self.graph.node_indices().map(next_hop).collect()
    }
}
