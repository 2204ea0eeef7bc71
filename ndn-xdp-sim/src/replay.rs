//! One pass over a trace, through several independent routers.

use std::collections::{BTreeMap, BTreeSet};

use ndn_xdp_common::time::Time;
use ndn_xdp_core::{
    defence::{FaceId, pollution::Weights},
    name::Name,
    policy::{FaceUri, Policy, WeightTable},
    text::FileError,
};
use ndn_xdp_files as files;
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::{
    router::{Object, Router},
    score::RequestCounts,
    trace,
    trace::{Record, Source},
};

const MAX_FACES_NAMED: usize = 1 << 16;
const MAX_ACCUSED: usize = 100;

#[derive(Serialize)]
pub struct Report {
    /// Of the first row.
    #[serde(flatten)]
    pub first: Row,
    pub attack_requests: u64,
    /// Frames of a capture that are not requests.
    pub skipped: u64,
    pub columns: BTreeMap<&'static str, String>,
    pub rows: Vec<Row>,
}

#[derive(Clone, Serialize)]
pub struct Row {
    pub admission: String,
    pub replacement: String,
    pub capacity: usize,
    /// Honest ones, as the ratios count.
    pub requests: u64,
    pub hits: u64,
    pub misses: u64,
    pub hit_ratio: f64,
    /// If the trace gives sizes.
    pub byte_hit_ratio: Option<f64>,
    pub alarm: Option<Alarm>,
}

/// What `status` would have reported at any time.
#[derive(Clone, Default, Serialize)]
pub struct Alarm {
    /// In seconds from the first request.
    pub first: f64,
    pub last: f64,
    pub faces: BTreeSet<String>,
    pub prefixes: BTreeSet<Name>,
}

struct Trial {
    router: Router,
    honest: RequestCounts,
    alarm: Option<Alarm>,
    next_look: Time,
    weight_table: WeightTable,
    weights: Weights,
}

impl Trial {
    /// A trace has no interfaces, so `dev://NAME` stands for the face that it calls NAME.
    fn weigh(&mut self, face: FaceId, name: &str) {
        let uri = name.parse().unwrap_or_else(|_| FaceUri::Interface(name.into()));
        if let Some(weight) = self.weight_table.of(&uri) {
            self.weights.faces.insert(face, weight);
            self.router.cache.set_weights(self.weights.clone());
        }
    }

    fn request(&mut self, record: &Record<'_>, face_names: &FxHashMap<FaceId, String>) {
        let object = Object { name: record.name, components: record.components, size: record.size };
        let is_hit = self.router.request(object, record.face, record.at);
        if !record.is_attack {
            self.honest.add(is_hit, record.size);
        }
        if record.at < self.next_look {
            return;
        }
        let cache = &self.router.cache;
        self.next_look = record.at.after(cache.policy.admission.period.0 / 2);
        let accused = cache.detector.iter().flat_map(|detector| &detector.accused);
        let (attack, seconds) = (&cache.verdicts.attack, record.at.since(Time(0)).as_secs_f64());
        if attack.is_some() || accused.clone().next().is_some() {
            let alarm = self.alarm.get_or_insert_with(|| Alarm { first: seconds, ..Alarm::default() });
            alarm.last = seconds;
            let faces = attack.iter().flat_map(|attack| &attack.faces).chain(accused);
            let faces = faces.filter_map(|face| face_names.get(face)).cloned();
            alarm.faces.extend(faces.take(MAX_ACCUSED - alarm.faces.len()));
            let prefixes = attack.iter().flat_map(|attack| &attack.prefixes).cloned();
            alarm.prefixes.extend(prefixes.take(MAX_ACCUSED - alarm.prefixes.len()));
        }
    }

    fn into_row(self, has_sizes: bool) -> Row {
        let (policy, honest) = (&self.router.cache.policy, self.honest);
        Row {
            admission: policy.admission.policy.to_string(),
            replacement: policy.store.replacement.to_string(),
            capacity: policy.store.capacity.0,
            requests: honest.requests,
            hits: honest.hits,
            misses: honest.requests - honest.hits,
            hit_ratio: honest.hit_ratio(),
            byte_hit_ratio: has_sizes.then(|| honest.byte_hit_ratio()),
            alarm: self.alarm,
        }
    }
}

/// `policies` must not be empty.
pub fn run(mut source: Source<'_>, policies: Vec<Policy>) -> Result<Report, FileError> {
    source.has_uris = policies
        .iter()
        .any(|policy| policy.admission.never.len() + policy.admission.pin.len() + policy.admission.quotas.len() > 0);
    let mut trials = Vec::new();
    for policy in policies {
        let model = files::model_of(&policy)?;
        let mut router = Router::new(policy, trace::SECRET);
        router.cache.set_model(model);
        trials.push(Trial {
            weight_table: WeightTable::new(&router.cache.policy.admission.weights),
            router,
            honest: RequestCounts::default(),
            alarm: None,
            next_look: Time(0),
            weights: Weights::default(),
        });
    }
    let may_accuse = trials.iter().any(|trial| trial.router.cache.observes_requests());
    let (mut face_names, mut attack_requests) = (FxHashMap::default(), 0);
    let summary = trace::read(source, &mut |record| {
        if may_accuse && face_names.len() < MAX_FACES_NAMED {
            face_names.entry(record.face).or_insert_with(|| {
                let name: String = String::from_utf8_lossy(record.face_name).chars().take(100).collect();
                trials.iter_mut().for_each(|trial| trial.weigh(record.face, &name));
                name
            });
        }
        attack_requests += u64::from(record.is_attack);
        trials.iter_mut().for_each(|trial| trial.request(record, &face_names));
    })?;
    let rows: Vec<Row> = trials.into_iter().map(|trial| trial.into_row(summary.has_sizes)).collect();
    Ok(Report { first: rows[0].clone(), attack_requests, skipped: summary.skipped, columns: summary.columns, rows })
}
