//! What is counted in a simulation, and the figures that are reported from it.

use std::time::Duration;

use ndn_xdp_common::time::Time;
use ndn_xdp_core::topology::Topology;
use serde::Serialize;

use crate::{
    check_score::{CheckFigures, CheckScore},
    groups,
    intervals::Intervals,
    isp_score::{IspFigures, IspScore},
    ratio,
    router::Router,
    scenario::Scenario,
    workload::UserRequest,
};

/// Points in a series over time.
const STEPS: usize = 60;

#[derive(Clone, Copy, Default)]
pub struct RequestCounts {
    pub requests: u64,
    pub hits: u64,
    bytes: u64,
    hit_bytes: u64,
    round_trips: Duration,
}

impl RequestCounts {
    pub fn add(&mut self, is_hit: bool, size: u32) {
        self.requests += 1;
        self.bytes += u64::from(size);
        self.hits += u64::from(is_hit);
        self.hit_bytes += u64::from(size) * u64::from(is_hit);
    }

    fn merge(&mut self, other: &Self) {
        self.requests += other.requests;
        self.hits += other.hits;
        self.bytes += other.bytes;
        self.hit_bytes += other.hit_bytes;
        self.round_trips += other.round_trips;
    }

    pub fn hit_ratio(&self) -> f64 {
        ratio(self.hits, self.requests)
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        ratio(self.hit_bytes, self.bytes)
    }

    fn rtt_ms(&self) -> Option<f64> {
        (self.requests > 0).then(|| self.round_trips.as_secs_f64() * 1e3 / self.requests as f64)
    }
}

/// Sums over one run, or all the runs of one row. Only honest requests count, but for `flagged`.
pub struct Score {
    from: Time,
    step: Duration,
    /// Requests that were made, in each step and from `from` on.
    asked: ([u64; STEPS], u64),
    answers: RequestCounts,
    over_time: [RequestCounts; STEPS],
    /// By powers of two.
    by_rank: [RequestCounts; 64],
    /// The consumers' answers and then each group's, if there are groups.
    groups: Vec<(String, RequestCounts)>,
    /// The lookups in each router's store, and the answers to its own consumers.
    routers: Vec<[RequestCounts; 2]>,
    /// Whether each router is the first store of any consumer.
    is_edge: Vec<bool>,
    /// Hostile and honest requests at their first store. A hit is one for a suspect name.
    flagged: [RequestCounts; 2],
    /// Honest requests at their first store. A hit is one that came during an alarm.
    alarmed: RequestCounts,
    pub checks: CheckScore,
    pub isp: IspScore,
}

#[derive(Serialize)]
pub struct Figures {
    pub requests: u64,
    /// The share of honest requests that got their Data.
    pub satisfaction: f64,
    /// The share of those whose Data came from a store.
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    pub rtt_ms: f64,
    /// Hits over lookups, in the routers that are some consumer's first store and in all routers.
    pub edge_hit_ratio: f64,
    pub router_hit_ratio: f64,
    pub detection_rate: f64,
    pub false_alarm_rate: f64,
    pub alarm_share: f64,
    #[serde(skip_serializing_if = "Intervals::is_empty")]
    pub ci95: Intervals,
    #[serde(flatten)]
    pub checks: Option<CheckFigures>,
    #[serde(flatten)]
    pub isp: Option<IspFigures>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<GroupFigures>,
    pub routers: Vec<RouterFigures>,
    pub over_time: Vec<Moment>,
    pub by_rank: Vec<RankFigures>,
}

#[derive(Serialize)]
pub struct GroupFigures {
    pub group: String,
    pub requests: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    pub rtt_ms: Option<f64>,
    #[serde(skip_serializing_if = "Intervals::is_empty")]
    pub ci95: Intervals,
}

#[derive(Serialize)]
pub struct RouterFigures {
    pub router: String,
    pub requests: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    /// Of its own consumers.
    pub rtt_ms: Option<f64>,
    #[serde(skip_serializing_if = "Intervals::is_empty")]
    pub ci95: Intervals,
}

#[derive(Serialize)]
pub struct Moment {
    pub time: f64,
    pub satisfaction: f64,
    pub hit_ratio: f64,
    #[serde(skip_serializing_if = "Intervals::is_empty")]
    pub ci95: Intervals,
}

#[derive(Serialize)]
pub struct RankFigures {
    /// Stands for the ranks from this one to just below its double.
    pub rank: u64,
    pub hit_ratio: f64,
    pub rtt_ms: Option<f64>,
    #[serde(skip_serializing_if = "Intervals::is_empty")]
    pub ci95: Intervals,
}

impl Score {
    pub fn new(scenario: &Scenario, topology: &Topology) -> Self {
        let consumers = (!scenario.groups.is_empty()).then(|| groups::CONSUMERS.to_owned());
        let labels = consumers.into_iter().chain(scenario.groups.iter().map(|group| group.label()));
        Self {
            groups: labels.map(|label| (label, RequestCounts::default())).collect(),
            from: Time(0).after(scenario.measure_from().0),
            step: scenario.duration.0 / STEPS as u32,
            asked: ([0; STEPS], 0),
            answers: RequestCounts::default(),
            over_time: [RequestCounts::default(); STEPS],
            by_rank: [RequestCounts::default(); 64],
            routers: vec![Default::default(); topology.graph.node_count()],
            is_edge: vec![false; topology.graph.node_count()],
            flagged: Default::default(),
            alarmed: RequestCounts::default(),
            checks: CheckScore::new(scenario),
            isp: IspScore::new(Time(0).after(scenario.measure_from().0)),
        }
    }

    /// Adds another run of the same row.
    pub fn merge(&mut self, other: &Self) {
        fn merge_all(own: &mut [RequestCounts], others: &[RequestCounts]) {
            own.iter_mut().zip(others).for_each(|(own, other)| own.merge(other));
        }
        self.asked.0.iter_mut().zip(other.asked.0).for_each(|(own, other)| *own += other);
        self.asked.1 += other.asked.1;
        self.answers.merge(&other.answers);
        merge_all(&mut self.over_time, &other.over_time);
        merge_all(&mut self.by_rank, &other.by_rank);
        self.groups.iter_mut().zip(&other.groups).for_each(|(own, other)| own.1.merge(&other.1));
        merge_all(self.routers.as_flattened_mut(), other.routers.as_flattened());
        self.is_edge.iter_mut().zip(&other.is_edge).for_each(|(own, other)| *own |= other);
        merge_all(&mut self.flagged, &other.flagged);
        self.alarmed.merge(&other.alarmed);
        self.checks.merge(&other.checks);
        self.isp.merge(&other.isp);
    }

    fn step_of(&self, demand: &UserRequest) -> usize {
        ((demand.at.0 / (self.step.as_nanos() as u64).max(1)) as usize).min(STEPS - 1)
    }

    pub fn on_request(&mut self, demand: &UserRequest) {
        self.asked.0[self.step_of(demand)] += u64::from(demand.is_honest);
        self.asked.1 += u64::from(demand.is_honest && demand.at >= self.from);
    }

    /// `first` is the router, if it has the first store on the way.
    pub fn on_lookup(&mut self, router: usize, demand: &UserRequest, is_hit: bool, first: Option<&Router>) {
        if demand.at < self.from {
            return;
        }
        if let Some(first) = first {
            self.flagged[usize::from(demand.is_honest)].add(first.suspects(demand.object()), 0);
        }
        if demand.is_honest {
            self.routers[router][0].add(is_hit, demand.object().size);
            self.is_edge[router] |= first.is_some();
            if let Some(first) = first {
                let is_accusing = first.cache.detector.as_ref().is_some_and(|detector| !detector.accused.is_empty());
                self.alarmed.add(first.cache.verdicts.attack.is_some() || is_accusing, 0);
            }
        }
    }

    pub fn on_answer(&mut self, demand: &UserRequest, is_from_store: bool, round_trip: Duration) {
        if !demand.is_honest {
            return;
        }
        self.over_time[self.step_of(demand)].add(is_from_store, 0);
        if demand.at >= self.from {
            let rank = (demand.rank + 1).ilog2() as usize;
            let router = demand.router.index();
            let group = self.groups.get_mut(demand.group.map_or(0, |group| group + 1)).map(|group| &mut group.1);
            let by_rank = Some(&mut self.by_rank[rank]).filter(|_| demand.group.is_none());
            for counts in
                [Some(&mut self.answers), Some(&mut self.routers[router][1]), by_rank, group].into_iter().flatten()
            {
                counts.add(is_from_store, demand.object().size);
                counts.round_trips += round_trip;
            }
        }
    }

    pub fn figures(&self, topology: &Topology) -> Figures {
        let routers = || topology.graph.node_indices().zip(&self.routers);
        let pooled = |only_edge: bool| {
            let chosen = routers().filter(|(router, _)| !only_edge || self.is_edge[router.index()]);
            let (hits, all) =
                chosen.fold((0, 0), |sum, (_, [lookups, _])| (sum.0 + lookups.hits, sum.1 + lookups.requests));
            ratio(hits, all)
        };
        let used = |by_step: &[RequestCounts]| -> Vec<(u32, RequestCounts)> {
            (0..).zip(by_step.iter().copied()).filter(|it| it.1.requests > 0).collect()
        };
        let per_router = routers().filter(|(_, by_step)| by_step.iter().any(|counts| counts.requests > 0));
        Figures {
            requests: self.asked.1,
            satisfaction: ratio(self.answers.requests, self.asked.1),
            hit_ratio: self.answers.hit_ratio(),
            byte_hit_ratio: self.answers.byte_hit_ratio(),
            rtt_ms: self.answers.rtt_ms().unwrap_or_default(),
            edge_hit_ratio: pooled(true),
            router_hit_ratio: pooled(false),
            detection_rate: self.flagged[0].hit_ratio(),
            false_alarm_rate: self.flagged[1].hit_ratio(),
            alarm_share: self.alarmed.hit_ratio(),
            ci95: Intervals::default(),
            checks: self.checks.figures(),
            isp: self.isp.figures(),
            groups: Vec::from_iter(self.groups.iter().map(|(group, answers)| GroupFigures {
                group: group.clone(),
                requests: answers.requests,
                hit_ratio: answers.hit_ratio(),
                byte_hit_ratio: answers.byte_hit_ratio(),
                rtt_ms: answers.rtt_ms(),
                ci95: Intervals::default(),
            })),
            routers: Vec::from_iter(per_router.map(|(router, [lookups, answers])| RouterFigures {
                router: topology.name(router).into(),
                requests: lookups.requests,
                hit_ratio: lookups.hit_ratio(),
                byte_hit_ratio: lookups.byte_hit_ratio(),
                rtt_ms: answers.rtt_ms(),
                ci95: Intervals::default(),
            })),
            over_time: Vec::from_iter((0..STEPS).filter(|&step| self.asked.0[step] > 0).map(|step| Moment {
                time: (self.step * (step as u32 + 1)).as_secs_f64(),
                satisfaction: ratio(self.over_time[step].requests, self.asked.0[step]),
                hit_ratio: self.over_time[step].hit_ratio(),
                ci95: Intervals::default(),
            })),
            by_rank: Vec::from_iter(used(&self.by_rank).into_iter().map(|(power, counts)| RankFigures {
                rank: 1 << power,
                hit_ratio: counts.hit_ratio(),
                rtt_ms: counts.rtt_ms(),
                ci95: Intervals::default(),
            })),
        }
    }
}
