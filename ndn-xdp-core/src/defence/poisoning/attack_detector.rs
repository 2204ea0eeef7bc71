//! The verification attack: detection by the paper's Algorithm 1, and the face by its Algorithm 2.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use crate::{bounded, defence::FaceId};

/// The weight of a period in the moving averages.
const WEIGHT: f64 = 0.1;
/// A face needs this many first hits in a period to be accused.
const MIN_FIRST_HITS: u64 = 32;
/// And either most of all, or this many times the median face's. The paper measured ten times.
const OVER_MEDIAN: u64 = 4;
/// An alarm that has done no harm for this many periods is the new calm.
const PATIENCE: u32 = 300;
const MAX_FACES: usize = 4096;

#[derive(Default)]
pub struct AttackDetector {
    first_hits: u64,
    by_face: FxHashMap<FaceId, u64>,
    was_exhausted: bool,
    /// Moving averages of first hits and of all hits, over calm periods.
    calm: Option<(f64, f64)>,
    harmless_alarms: u32,
    /// What the last period showed.
    pub ratio: f64,
    pub threshold: Option<f64>,
    pub accused: Vec<FaceId>,
}

impl AttackDetector {
    pub fn on_first_hit(&mut self, face: FaceId, is_exhausted: bool) {
        self.first_hits += 1;
        self.was_exhausted |= is_exhausted;
        bounded::shed_rarest(&mut self.by_face, MAX_FACES, |&count| count);
        *self.by_face.entry(face).or_default() += 1;
    }

    /// `hits` includes the first ones.
    pub fn end_period(&mut self, hits: u64, theta: f64) {
        let first_hits = std::mem::take(&mut self.first_hits);
        let checks = first_hits as f64;
        let hits = hits.max(first_hits) as f64;
        self.ratio = checks / hits.max(1.0);
        self.threshold = self.calm.map(|(checks, hits)| (theta * checks / hits).min(1.0));
        // The paper's periods are long. In a short one, chance alone must not cross the threshold.
        let is_over =
            self.threshold.is_some_and(|limit| checks > limit * hits + 2.0 * (hits * limit * (1.0 - limit)).sqrt());
        // An attack that was there from the start, or crept in, has raised the threshold itself.
        let was_exhausted = std::mem::take(&mut self.was_exhausted);
        self.accused = if is_over || was_exhausted { self.loudest(first_hits) } else { Vec::new() };
        self.by_face.clear();

        self.harmless_alarms = if self.accused.is_empty() || was_exhausted { 0 } else { self.harmless_alarms + 1 };
        if self.harmless_alarms >= PATIENCE {
            self.calm = None;
        } else if self.accused.is_empty() && hits > 0.0 {
            let blend = |old: f64, new: f64| old + WEIGHT * (new - old);
            self.calm = Some(self.calm.map_or((checks, hits), |old| (blend(old.0, checks), blend(old.1, hits))));
        }
    }

    fn loudest(&self, first_hits: u64) -> Vec<FaceId> {
        let mut faces: Vec<(Reverse<u64>, FaceId)> =
            self.by_face.iter().map(|(&face, &count)| (Reverse(count), face)).collect();
        faces.sort_unstable();
        let median = faces.get(faces.len() / 2).map_or(0, |face| face.0.0);
        let stands_out =
            |count: u64| count >= MIN_FIRST_HITS && (2 * count > first_hits || count >= OVER_MEDIAN * median);
        faces.into_iter().take_while(|face| stands_out(face.0.0)).map(|face| face.1).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten faces with `each` first hits, face 99 with `loud`, and 1,000 later hits.
    fn period(watch: &mut AttackDetector, each: u64, loud: u64, is_exhausted: bool) -> Vec<FaceId> {
        let faces = (0..10).flat_map(|face| (0..each).map(move |_| face)).chain((0..loud).map(|_| 99));
        faces.for_each(|face| watch.on_first_hit(FaceId(face), is_exhausted));
        watch.end_period(1000 + 10 * each + loud, 1.5);
        watch.accused.clone()
    }

    #[test]
    fn an_attack_does_not_teach_the_threshold_but_a_common_shift_does() {
        let mut watch = AttackDetector::default();
        assert!((0..20).all(|_| period(&mut watch, 25, 0, false).is_empty()));
        assert!((0..50).all(|_| period(&mut watch, 25, 400, false) == [FaceId(99)]));
        assert!((watch.threshold.unwrap() - 0.3).abs() < 1e-9);
        assert!((0..50).all(|_| period(&mut watch, 100, 0, false).is_empty()));
        assert!(watch.threshold > Some(0.7));
    }

    #[test]
    fn an_attack_from_the_start_is_found_once_it_exhausts_the_budget() {
        let mut watch = AttackDetector::default();
        assert!((0..5).all(|_| period(&mut watch, 25, 5000, false).is_empty()));
        assert_eq!(period(&mut watch, 25, 5000, true), [FaceId(99)]);
    }
}
