//! One pass over a trace, through several independent routers.

mod belady;
mod breakdown;
mod extent;
mod options;
mod trial;

use std::collections::BTreeMap;

use ndn_xdp_core::{
    defence::FaceId,
    policy::{MAX_CAPACITY, Policy, values::Count},
    text::FileError,
};
use ndn_xdp_files as files;
use rustc_hash::FxHashMap;
use serde::Serialize;

use self::{
    breakdown::{Breakdown, Counts},
    trial::Trial,
};
pub use self::{
    breakdown::{Moment, Part, Ratios},
    extent::{Capacity, Extent, Percent},
    options::Options,
    trial::Alarm,
};
use crate::{
    trace,
    trace::{Record, Recording, Source, Summary},
};

const MAX_FACES_NAMED: usize = 1 << 16;
/// What the optimum's row has for its admission and its replacement.
pub const BELADY: &str = "belady";

/// One row that is asked for.
#[derive(Clone)]
pub struct Setting {
    pub policy: Policy,
    /// The capacity as a share of the trace's names, in place of the policy's.
    pub share: Option<Percent>,
}

#[derive(Serialize)]
pub struct Report {
    pub input: Summary,
    /// Of the first row.
    #[serde(flatten)]
    pub first: Row,
    pub attack_requests: u64,
    /// Rows or frames that are not requests.
    pub skipped: u64,
    pub columns: BTreeMap<&'static str, String>,
    /// With attacks.
    pub warm_up_requests: u64,
    /// From the first attack request to the last, in seconds.
    pub attack_span: Option<[f64; 2]>,
    pub rows: Vec<Row>,
}

#[derive(Clone, Serialize)]
pub struct Row {
    pub admission: String,
    pub replacement: String,
    pub capacity: usize,
    /// Of the trace's names.
    pub capacity_share: f64,
    #[serde(flatten)]
    pub ratios: Ratios,
    pub alarm: Option<Alarm>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub over_time: Vec<Moment>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub by_face: Vec<Part>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub by_prefix: Vec<Part>,
}

#[derive(Clone)]
struct Optimum {
    capacity: usize,
    /// By request.
    hits: Vec<bool>,
    counts: Counts,
}

struct Pass {
    trials: Vec<Trial>,
    optima: Vec<Optimum>,
    breakdown: Breakdown,
    /// None if no policy could accuse a face or weigh it.
    face_names: Option<FxHashMap<FaceId, String>>,
    requests: usize,
}

impl Pass {
    fn new(trials: Vec<Trial>, breakdown: Breakdown) -> Self {
        let face_names = trials.iter().any(Trial::observes_requests).then(FxHashMap::default);
        Self { trials, optima: Vec::new(), breakdown, face_names, requests: 0 }
    }

    #[inline]
    fn on_record(&mut self, record: &Record<'_>) {
        if let Some(face_names) = self.face_names.as_mut().filter(|names| names.len() < MAX_FACES_NAMED) {
            face_names.entry(record.face).or_insert_with(|| {
                let name: String = String::from_utf8_lossy(record.face_name).chars().take(100).collect();
                self.trials.iter_mut().for_each(|trial| trial.weigh(record.face, &name));
                name
            });
        }
        let cells = self.breakdown.cells_of(record, self.requests as u64);
        for trial in &mut self.trials {
            let is_hit = trial.request(record, self.face_names.as_ref());
            trial.counts.add(&cells, is_hit, record.size);
        }
        for optimum in &mut self.optima {
            optimum.counts.add(&cells, optimum.hits[self.requests], record.size);
        }
        self.requests += 1;
    }

    fn into_report(self, mut input: Summary) -> Result<Report, String> {
        input.notes.extend(self.breakdown.finish()?);
        let row = |[admission, replacement]: [String; 2], capacity: usize, counts: &Counts, alarm: Option<Alarm>| Row {
            admission,
            replacement,
            capacity,
            capacity_share: capacity as f64 / input.names as f64,
            ratios: Ratios::of(&counts.all, input.has_sizes),
            alarm,
            over_time: self.breakdown.over_time(counts, input.has_sizes),
            by_face: self.breakdown.by_face(counts, input.has_sizes),
            by_prefix: self.breakdown.by_prefix(counts, input.has_sizes),
        };
        let mut rows = Vec::new();
        for trial in &self.trials {
            let Policy { admission, store, .. } = trial.policy();
            let labels = [admission.policy.to_string(), store.replacement.to_string()];
            rows.push(row(labels, store.capacity.0, &trial.counts, trial.alarm.clone()));
        }
        for optimum in &self.optima {
            let after = rows.iter().rposition(|row| row.capacity == optimum.capacity).map_or(0, |last| last + 1);
            rows.insert(after, row([BELADY; 2].map(String::from), optimum.capacity, &optimum.counts, None));
        }
        Ok(Report {
            first: Row { over_time: Vec::new(), by_face: Vec::new(), by_prefix: Vec::new(), ..rows[0].clone() },
            attack_requests: input.attack_requests,
            skipped: input.skipped_rows(),
            columns: input.columns.clone(),
            warm_up_requests: self.breakdown.warm_up_requests,
            attack_span: self.breakdown.attack_span,
            rows,
            input,
        })
    }
}

/// `settings` must not be empty.
pub fn run(mut source: Source<'_>, mut settings: Vec<Setting>, options: &Options) -> Result<Report, FileError> {
    source.has_uris = settings.iter().any(|setting| setting.policy.admission.lists_names());
    let models = settings.iter().map(|setting| files::model_of(&setting.policy)).collect::<Result<Vec<_>, _>>()?;
    let start = |settings: &[Setting], requests: u64| {
        let trials = settings.iter().zip(&models).map(|(setting, model)| Trial::new(&setting.policy, model.clone()));
        Pass::new(trials.collect(), Breakdown::new(options, requests))
    };
    let needs_totals = settings.iter().any(|setting| setting.share.is_some())
        || [options.warm_up, options.every].iter().any(|extent| matches!(extent, Some(Extent::Percent(_))));
    let (pass, summary) = if needs_totals || options.has_belady {
        let recording = Recording::read(&source)?;
        for setting in &mut settings {
            setting.take_share_of(recording.summary.names).map_err(|cause| FileError::new(source.path, None, cause))?;
        }
        let mut pass = start(&settings, recording.summary.requests);
        if options.has_belady {
            pass.optima = optima(&recording, &settings, &pass.breakdown);
        }
        recording.records().for_each(|record| pass.on_record(&record));
        (pass, recording.summary)
    } else {
        trace::fold(&source, || start(&settings, 0), Pass::on_record)?
    };
    let mut report = pass.into_report(summary).map_err(|cause| FileError::new(source.path, None, cause))?;
    if options.has_belady && settings.iter().any(|setting| setting.policy.store.memory.is_some()) {
        report.input.notes.push("the optimum counts objects, and has no limit of `memory`".into());
    }
    Ok(report)
}

impl Setting {
    fn take_share_of(&mut self, names: u64) -> Result<(), String> {
        let Some(share) = self.share else { return Ok(()) };
        let capacity = share.of(names).max(1) as usize;
        if capacity > MAX_CAPACITY {
            return Err(format!("{share} of its names are {capacity}, over the limit of {MAX_CAPACITY} for a store"));
        }
        self.policy.store.capacity = Count(capacity);
        self.policy.check().map_err(|(key, cause)| format!("at {share} of its names, {key}: {cause}"))
    }
}

/// One for each capacity.
fn optima(recording: &Recording, settings: &[Setting], breakdown: &Breakdown) -> Vec<Optimum> {
    let mut capacities: Vec<usize> = settings.iter().map(|setting| setting.policy.store.capacity.0).collect();
    capacities.sort_unstable();
    capacities.dedup();
    let future = belady::Future::new(recording, |index, request| {
        !request.is_attack() && !breakdown.is_warming_up(index as u64, request.at)
    });
    let optimum = |capacity| Optimum { capacity, hits: future.hits(capacity), counts: Counts::default() };
    capacities.into_iter().map(optimum).collect()
}
