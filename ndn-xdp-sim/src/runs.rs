//! How each figure varies between the runs of a row.

use std::collections::BTreeMap;

use ndn_xdp_core::moments::Moments;
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde_json::Value;

use crate::{intervals::Intervals, score::Figures};

/// The figures of each run so far, by the part of the report that they are in.
#[derive(Default)]
pub struct Runs(FxHashMap<String, BTreeMap<String, Moments>>);

/// Gives each part of the report: what it is called, its figures, and the place for their intervals.
fn for_each_part(figures: &mut Figures, mut on_part: impl FnMut(String, Value, &mut Intervals)) {
    fn value_of(part: &impl Serialize) -> Value {
        serde_json::to_value(part).unwrap_or_default()
    }
    for group in &mut figures.groups {
        on_part(format!("group {}", group.group), value_of(group), &mut group.ci95);
    }
    for router in &mut figures.routers {
        on_part(format!("router {}", router.router), value_of(router), &mut router.ci95);
    }
    for moment in &mut figures.over_time {
        on_part(format!("time {}", moment.time), value_of(moment), &mut moment.ci95);
    }
    for rank in &mut figures.by_rank {
        on_part(format!("rank {}", rank.rank), value_of(rank), &mut rank.ci95);
    }
    on_part(String::new(), value_of(figures), &mut figures.ci95);
}

impl Runs {
    pub fn add(&mut self, mut figures: Figures) {
        for_each_part(&mut figures, |part, values, _| {
            let spreads = self.0.entry(part).or_default();
            for (figure, value) in values.as_object().into_iter().flatten().filter(|(figure, _)| *figure != "time") {
                if let Some(value) = value.as_f64().filter(|_| value.is_f64()) {
                    spreads.entry(figure.clone()).or_default().add(value);
                }
            }
        });
    }

    /// Gives the figures of all the runs together their intervals.
    pub fn annotate(&self, pooled: &mut Figures) {
        for_each_part(pooled, |part, _, intervals| {
            let spreads = self.0.get(&part).into_iter().flatten();
            *intervals = Intervals::of(spreads);
        });
    }
}
