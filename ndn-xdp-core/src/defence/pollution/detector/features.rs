//! What the detector counts of each face, and the features that it makes of the counts.

use std::time::Duration;

use ndn_xdp_common::time::Time;
use rustc_hash::FxHashMap;

use crate::defence::FaceId;

/// A model of version 1 has the first six.
pub const FEATURES: [&str; 10] = [
    "log_rate",
    "log_hit_rate",
    "log_miss_rate",
    "hit_ratio",
    "share",
    "log_rate_over_median",
    "log_data_out_rate",
    "log_data_in_rate",
    "log_dropped_interest_rate",
    "log_dropped_data_rate",
];
const MAX_FACES: usize = 1 << 16;

pub type Features = [f64; FEATURES.len()];

#[derive(Clone, Copy, PartialEq)]
pub enum TrafficEvent {
    Miss,
    Hit,
    /// The forwarder has sent the face Data, which is in the store now.
    DataStored,
    /// The same, but the admission policy has kept it out.
    DataDeclined,
    /// The face has sent Data.
    DataIn,
}

/// Each face's events in the running period.
pub struct FaceCounts {
    period: Duration,
    started: Option<Time>,
    counts: FxHashMap<FaceId, [u64; 5]>,
}

impl FaceCounts {
    pub fn new(period: Duration) -> Self {
        Self { period, started: None, counts: FxHashMap::default() }
    }

    pub fn add(&mut self, face: FaceId, event: TrafficEvent, times: u64) {
        if self.counts.len() < MAX_FACES || self.counts.contains_key(&face) {
            self.counts.entry(face).or_default()[event as usize] += times;
        }
    }

    /// If the period is over, gives the features of each face that asked for anything in it.
    pub fn end_period(&mut self, now: Time) -> Option<Vec<(FaceId, Features)>> {
        if now.since(*self.started.get_or_insert(now)) < self.period {
            return None;
        }
        self.started = Some(now);
        self.counts.retain(|_, [misses, hits, ..]| *misses + *hits > 0);
        let mut totals: Vec<u64> = self.counts.values().map(|[misses, hits, ..]| misses + hits).collect();
        totals.sort_unstable();
        let all = totals.iter().sum::<u64>() as f64;
        let median = totals.get(totals.len() / 2).map_or(1.0, |&total| total as f64);
        let log_rate = |count: f64| (count / self.period.as_secs_f64()).ln_1p();
        let faces = self.counts.drain().map(|(face, counts)| {
            let [misses, hits, stored, declined, data_in] = counts.map(|count| count as f64);
            let own = hits + misses;
            let answered = stored + declined;
            let features = [
                log_rate(own),
                log_rate(hits),
                log_rate(misses),
                hits / own,
                own / all,
                (own / median).ln(),
                log_rate(hits + answered),
                log_rate(data_in),
                log_rate((misses - answered).max(0.0)),
                log_rate(declined),
            ];
            (face, features)
        });
        Some(faces.collect())
    }
}
