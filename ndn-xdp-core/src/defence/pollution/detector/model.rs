//! A trained model, and its file.

use serde::{Deserialize, Serialize};

use super::features::{FEATURES, Features};
use crate::policy::values::Period;

pub(super) const FORMAT: &str = "ndn-xdp detector";

pub(super) const VERSION: u32 = 2;

const FEATURES_OF_VERSION_1: usize = 6;

/// The stored form. docs/offline.md describes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub(super) format: String,
    pub(super) version: u32,
    pub period: Period,
    pub(super) features: Vec<String>,
    pub(super) weights: Vec<f64>,
    pub(super) bias: f64,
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
