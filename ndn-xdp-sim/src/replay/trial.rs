//! One router in a replay, and the alarms that it raises.

use std::collections::BTreeSet;

use ndn_xdp_common::time::Time;
use ndn_xdp_core::{
    defence::{
        FaceId,
        pollution::{Weights, detector::Model},
    },
    name::Name,
    policy::{FaceUri, Policy, WeightTable},
};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::breakdown::Counts;
use crate::{
    router::{Object, Router},
    trace,
    trace::Record,
};

const MAX_ACCUSED: usize = 100;

/// What `status` would have reported at any time.
#[derive(Clone, Default, Serialize)]
pub struct Alarm {
    /// In seconds from the first request.
    pub first: f64,
    pub last: f64,
    pub faces: BTreeSet<String>,
    pub prefixes: BTreeSet<Name>,
}

pub struct Trial {
    router: Router,
    pub counts: Counts,
    pub alarm: Option<Alarm>,
    next_look: Time,
    weight_table: WeightTable,
    weights: Weights,
}

impl Trial {
    pub fn new(policy: &Policy, model: Option<Model>) -> Self {
        Self {
            router: Router::with_model(policy.clone(), model, trace::SECRET),
            counts: Counts::default(),
            alarm: None,
            next_look: Time(0),
            weight_table: WeightTable::new(&policy.admission.weights),
            weights: Weights::default(),
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.router.cache.policy
    }

    pub fn observes_requests(&self) -> bool {
        self.router.cache.observes_requests()
    }

    /// A trace has no interfaces, so `dev://NAME` stands for the face that it calls NAME.
    pub fn weigh(&mut self, face: FaceId, name: &str) {
        let uri = name.parse().unwrap_or_else(|_| FaceUri::Interface(name.into()));
        if let Some(weight) = self.weight_table.of(&uri) {
            self.weights.faces.insert(face, weight);
            self.router.cache.set_weights(self.weights.clone());
        }
    }

    /// True on a hit.
    #[inline]
    pub fn request(&mut self, record: &Record<'_>, face_names: Option<&FxHashMap<FaceId, String>>) -> bool {
        let object = Object { name: record.name, components: record.components, size: record.size };
        let is_hit = self.router.request(object, record.face, record.at);
        if let Some(face_names) = face_names.filter(|_| record.at >= self.next_look) {
            self.look_for_alarm(record.at, face_names);
        }
        is_hit
    }

    fn look_for_alarm(&mut self, now: Time, face_names: &FxHashMap<FaceId, String>) {
        let cache = &self.router.cache;
        self.next_look = now.after(cache.policy.admission.period.0 / 2);
        let accused = cache.detector.iter().flat_map(|detector| &detector.accused);
        let attack = &cache.verdicts.attack;
        let seconds = now.since(Time(0)).as_secs_f64();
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
}
