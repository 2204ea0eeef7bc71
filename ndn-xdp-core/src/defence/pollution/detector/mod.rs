//! A linear SVM that tells from a face's counts whether an attack comes through it (Pani et al., 2019).

mod features;
mod model;
mod training;

use ndn_xdp_common::time::Time;

use self::model::{FORMAT, VERSION};
pub use self::{
    features::{FEATURES, FaceCounts, Features, TrafficEvent},
    model::Model,
    training::{Confusion, Example, train},
};
use crate::defence::FaceId;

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
