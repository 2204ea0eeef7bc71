//! A linear SVM that tells from a face's counts whether an attack comes through it (Pani et al., 2019).

mod features;
mod training;

use ndn_xdp_common::time::Time;
use serde::{Deserialize, Serialize};

pub use self::{
    features::{FEATURES, FaceCounts, Features, TrafficEvent},
    training::{Confusion, Example, train},
};
use crate::{defence::FaceId, policy::values::Period};

const FORMAT: &str = "ndn-xdp detector";
const VERSION: u32 = 2;
const FEATURES_OF_VERSION_1: usize = 6;

/// The stored form. docs/offline.md describes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    format: String,
    version: u32,
    pub period: Period,
    features: Vec<String>,
    weights: Vec<f64>,
    bias: f64,
}

impl Model {
    pub fn from_json(text: &str) -> Result<Self, serde_json::Error> {
        use serde::de::Error;
        let head: serde_json::Value = serde_json::from_str(text)?;
        if head["format"] != FORMAT {
            return Err(Error::custom("this is not a model from `ndn-xdp detector train`"));
        }
        let features = match head["version"].as_u64() {
            Some(1) => &FEATURES[..FEATURES_OF_VERSION_1],
            Some(2) => &FEATURES[..],
            _ => {
                let version = &head["version"];
                return Err(Error::custom(format!("this ndn-xdp reads models of versions 1 and 2, not {version}")));
            }
        };
        let model: Self = serde_json::from_str(text)?;
        if model.features != features || model.weights.len() != features.len() {
            return Err(Error::custom(format!("`features` must be {}, each with a weight", features.join(", "))));
        }
        Ok(model)
    }

    pub fn is_attack(&self, features: &Features) -> bool {
        self.weights.iter().zip(features).map(|(weight, feature)| weight * feature).sum::<f64>() + self.bias > 0.0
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

    /// True if there is a new verdict.
    pub fn tick(&mut self, now: Time) -> bool {
        let Some(faces) = self.counts.end_period(now) else { return false };
        let accused = faces.into_iter().filter(|(_, features)| self.model.is_attack(features));
        self.accused = accused.map(|(face, _)| face).collect();
        true
    }
}
