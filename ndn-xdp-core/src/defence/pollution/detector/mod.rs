//! A linear SVM that tells from a face's counts whether an attack comes through it (Pani et al., 2019).

mod training;

use std::time::Duration;

use ndn_xdp_common::time::Time;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

pub use self::training::{Confusion, Example, train};
use crate::{defence::FaceId, policy::values::Period};

pub const FEATURES: [&str; 6] =
    ["log_rate", "log_hit_rate", "log_miss_rate", "hit_ratio", "share", "log_rate_over_median"];
const FORMAT: &str = "ndn-xdp detector";
const MAX_FACES: usize = 1 << 16;

pub type Features = [f64; FEATURES.len()];

/// The stored form. docs/offline.md describes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    format: String,
    version: u32,
    pub period: Period,
    features: Vec<String>,
    weights: Features,
    bias: f64,
}

impl Model {
    pub fn from_json(text: &str) -> Result<Self, serde_json::Error> {
        use serde::de::Error;
        let head: serde_json::Value = serde_json::from_str(text)?;
        if head["format"] != FORMAT {
            return Err(Error::custom("this is not a model from `ndn-xdp detector train`"));
        }
        if head["version"] != 1 {
            return Err(Error::custom(format!("this ndn-xdp reads models of version 1, not {}", head["version"])));
        }
        let model: Self = serde_json::from_str(text)?;
        if model.features != FEATURES {
            return Err(Error::custom(format!("`features` must be {}", FEATURES.join(", "))));
        }
        Ok(model)
    }

    pub fn is_attack(&self, features: &Features) -> bool {
        self.weights.iter().zip(features).map(|(weight, feature)| weight * feature).sum::<f64>() + self.bias > 0.0
    }
}

/// Each face's hits and misses in the running period.
pub struct FaceCounts {
    period: Duration,
    started: Option<Time>,
    counts: FxHashMap<FaceId, [u64; 2]>,
}

impl FaceCounts {
    pub fn new(period: Duration) -> Self {
        Self { period, started: None, counts: FxHashMap::default() }
    }

    pub fn add(&mut self, face: FaceId, is_hit: bool) {
        if self.counts.len() < MAX_FACES || self.counts.contains_key(&face) {
            self.counts.entry(face).or_default()[usize::from(is_hit)] += 1;
        }
    }

    /// If the period is over, gives the features of each face that asked for anything in it.
    pub fn end_period(&mut self, now: Time) -> Option<Vec<(FaceId, Features)>> {
        if now.since(*self.started.get_or_insert(now)) < self.period {
            return None;
        }
        self.started = Some(now);
        let mut totals: Vec<u64> = self.counts.values().map(|[misses, hits]| misses + hits).collect();
        totals.sort_unstable();
        let (all, median) =
            (totals.iter().sum::<u64>() as f64, totals.get(totals.len() / 2).map_or(1.0, |&n| n as f64));
        let log_rate = |count: f64| (count / self.period.as_secs_f64()).ln_1p();
        let faces = self.counts.drain().map(|(face, counts)| {
            let [misses, hits] = counts.map(|count| count as f64);
            let own = hits + misses;
            (face, [log_rate(own), log_rate(hits), log_rate(misses), hits / own, own / all, (own / median).ln()])
        });
        Some(faces.collect())
    }
}

pub struct Detector {
    pub model: Model,
    pub counts: FaceCounts,
    /// The faces that the model took for attackers in the last period.
    pub accused: Vec<FaceId>,
}

impl Detector {
    pub fn new(model: Model) -> Self {
        Self { counts: FaceCounts::new(model.period.0), model, accused: Vec::new() }
    }

    pub fn tick(&mut self, now: Time) {
        if let Some(faces) = self.counts.end_period(now) {
            let accused = faces.into_iter().filter(|(_, features)| self.model.is_attack(features));
            self.accused = accused.map(|(face, _)| face).collect();
        }
    }
}
