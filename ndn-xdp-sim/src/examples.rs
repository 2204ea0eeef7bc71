//! Labelled examples for the detector, from a trace or a scenario.

use std::time::Duration;

use ndn_xdp_core::{
    defence::{
        FaceId,
        pollution::detector::{Example, FaceCounts, TrafficEvent},
    },
    policy::Policy,
    text::FileError,
};
use rustc_hash::FxHashMap;

use crate::{
    experiment::Experiment,
    network::Sighting,
    router::{Object, Router},
    trace,
    trace::{Record, Source, Summary},
};

/// Past this many, every other one is dropped.
const MAX_EXAMPLES: usize = 1 << 20;

/// One router's examples, in order of time. A face is an attacker in a period if most of its requests are.
struct Collector {
    counts: FaceCounts,
    hostile_lead: FxHashMap<FaceId, i64>,
    examples: Vec<Example>,
}

impl Collector {
    fn new(period: Duration) -> Self {
        Self { counts: FaceCounts::new(period), hostile_lead: FxHashMap::default(), examples: Vec::new() }
    }

    fn add(&mut self, Sighting { face, at, event, is_honest, .. }: Sighting) {
        if let Some(faces) = self.counts.end_period(at) {
            let labelled = |(face, features)| Example { features, is_attack: self.hostile_lead[&face] > 0 };
            self.examples.extend(faces.into_iter().map(labelled));
            self.hostile_lead.clear();
            if self.examples.len() > MAX_EXAMPLES {
                self.examples = self.examples.iter().copied().step_by(2).collect();
            }
        }
        self.counts.add(face, event, 1);
        if matches!(event, TrafficEvent::Hit | TrafficEvent::Miss) {
            *self.hostile_lead.entry(face).or_default() += if is_honest { -1 } else { 1 };
        }
    }
}

pub fn of_trace(source: &Source<'_>, policy: &Policy, period: Duration) -> Result<(Vec<Example>, Summary), FileError> {
    let start = || (Router::new(policy.clone(), trace::SECRET), Collector::new(period));
    let on_record = |(router, collector): &mut (Router, Collector), record: &Record<'_>| {
        let Record { name, components, size, face, at, is_attack, .. } = *record;
        let object = Object { name, components, size };
        let mut see =
            |event: TrafficEvent| collector.add(Sighting { router: 0, face, at, event, is_honest: !is_attack });
        if router.on_interest(object, face, at, true) {
            return see(TrafficEvent::Hit);
        }
        see(TrafficEvent::Miss);
        if let Some(event) = router.on_data(object, face, at) {
            see(event);
        }
    };
    let ((_, collector), summary) = trace::fold(source, start, on_record)?;
    Ok((collector.examples, summary))
}

/// From every row of the experiment. Each value of `round` has seeds of its own.
pub fn of_experiment(experiment: &Experiment, round: usize, period: Duration) -> Vec<Example> {
    let mut examples = Vec::new();
    for stage in &experiment.stages {
        let scenario = &stage.scenario;
        let runs = stage.scenario.runs.0;
        for (defence, &attack) in
            scenario.policies.iter().flat_map(|defence| std::iter::repeat(defence).zip(&scenario.attacks))
        {
            for run in round * runs..(round + 1) * runs {
                let mut routers: FxHashMap<usize, Collector> = FxHashMap::default();
                let mut watch =
                    |seen: Sighting| routers.entry(seen.router).or_insert_with(|| Collector::new(period)).add(seen);
                stage.simulate(attack, defence, run, &mut stage.empty_score(), &mut watch);
                examples.extend(routers.into_values().flat_map(|collector| collector.examples));
            }
        }
    }
    examples
}
