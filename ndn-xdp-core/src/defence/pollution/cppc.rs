//! CPPC (Chen, Yue and Chen, 2019): a name whose share of the requests exceeds its prediction is
//! cached with a probability that falls with the excess, and the faces that ask for it lose repute.

use ndn_xdp_common::{
    cs::admission::{Chance, Gate},
    hash::NameHash,
};
use rustc_hash::FxHashMap;

use super::{Admission, Attack, PeriodEnd, Verdicts, prefixes::NameSample};
use crate::{
    defence::{FaceId, Request},
    policy::{AdmissionSection, CppcSection},
    store::Limits,
};

pub fn new(section: &AdmissionSection, limits: Limits) -> impl Admission + use<> {
    Cppc::new(&section.cppc, limits.names_remembered())
}

/// Four equations, each of a period and the two before it.
const HISTORY: usize = 6;
/// A name or face is forgotten after this many periods without a request.
const MAX_SILENCE: u32 = 6;
/// Even a period that is far off raises a prediction by this much, or new content would stay suspect for ever.
const LEAST_LESSON: f64 = 0.005;
const MAX_FACES: usize = 1 << 16;
/// How far a reputation moves in a period.
const SMOOTHING: f64 = 0.5;
/// A face is reported below this reputation, once it has made this many requests in a period.
const BAD_REPUTATION: f64 = 0.5;
const REQUESTS_TO_REPORT: u32 = 50;

#[derive(Default)]
struct Content {
    requests: u32,
    silence: u32,
    is_suspect: bool,
    /// Corrected shares, the oldest first.
    shares: [f32; HISTORY],
}

struct User {
    requests: u32,
    suspect_requests: u32,
    silence: u32,
    reputation: f64,
}

pub struct Cppc {
    threshold: f64,
    limit: usize,
    contents: FxHashMap<NameHash, Content>,
    users: FxHashMap<FaceId, User>,
    requests: u64,
    periods: usize,
    suspect_names: NameSample,
}

impl Cppc {
    pub fn new(section: &CppcSection, limit: usize) -> Self {
        Self {
            threshold: section.threshold.0,
            limit,
            contents: FxHashMap::default(),
            users: FxHashMap::default(),
            requests: 0,
            periods: 0,
            suspect_names: NameSample::default(),
        }
    }

    fn judge_contents(&mut self) -> FxHashMap<NameHash, Chance> {
        let requests = self.requests as f64;
        let mut suspects = FxHashMap::default();
        self.contents.retain(|&name, content| {
            content.silence = if content.requests == 0 { content.silence + 1 } else { 0 };
            let mut share = f64::from(std::mem::take(&mut content.requests)) / requests;
            content.is_suspect = false;
            if self.periods >= HISTORY {
                // One request is the least that can be measured, and keeps the division sound.
                let predicted = predict(content.shares.map(f64::from)).max(1.0 / requests);
                let deviation = (share - predicted) / predicted;
                if deviation > self.threshold {
                    content.is_suspect = true;
                    suspects.insert(name, Chance((256.0 * (1.0 - deviation)) as u8));
                    // The weight correction: a period that chance cannot explain teaches next to nothing.
                    if share > predicted + 3.0 * (predicted / requests).sqrt() {
                        share = predicted * (1.0 + LEAST_LESSON);
                    }
                }
            }
            content.shares.rotate_left(1);
            content.shares[HISTORY - 1] = share as f32;
            content.silence < MAX_SILENCE
        });
        suspects
    }

    /// Gives the faces in disrepute.
    fn judge_users(&mut self) -> Vec<FaceId> {
        let mut faces = Vec::new();
        self.users.retain(|&face, user| {
            if user.requests > 0 {
                let conduct = 1.0 - f64::from(user.suspect_requests) / f64::from(user.requests);
                user.reputation += SMOOTHING * (conduct - user.reputation);
            }
            faces.extend((user.reputation < BAD_REPUTATION && user.requests >= REQUESTS_TO_REPORT).then_some(face));
            user.silence = if user.requests == 0 { user.silence + 1 } else { 0 };
            user.requests = 0;
            user.suspect_requests = 0;
            user.silence < MAX_SILENCE
        });
        faces
    }
}

/// Fits a share to the two before it by least squares, and applies the fit to the last two.
fn predict(shares: [f64; HISTORY]) -> f64 {
    const ROWS: usize = HISTORY - 2;
    let centred = |first: usize| {
        let mean = shares[first..first + ROWS].iter().sum::<f64>() / ROWS as f64;
        (std::array::from_fn::<f64, ROWS, _>(|row| shares[first + row] - mean), mean)
    };
    let dot = |a: [f64; ROWS], b: [f64; ROWS]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let [(older, older_mean), (old, old_mean), (new, new_mean)] = [0, 1, 2].map(centred);
    // The equations are singular for a steady name. A small ridge then leaves the mean.
    let ridge = (0.1 * new_mean).powi(2) + 1e-30;
    let a = dot(old, old) + ridge;
    let b = dot(old, older);
    let d = dot(older, older) + ridge;
    let p = dot(old, new);
    let q = dot(older, new);
    let determinant = a * d - b * b;
    let of_old = (d * p - b * q) / determinant;
    let of_older = (a * q - b * p) / determinant;
    let fit = new_mean + of_old * (shares[HISTORY - 1] - old_mean) + of_older * (shares[HISTORY - 2] - older_mean);
    // Three parameters from four noisy points can point anywhere.
    fit.max(shares.into_iter().fold(f64::MAX, f64::min)).min(shares.into_iter().fold(0.0, f64::max))
}

impl Admission for Cppc {
    fn gate(&self) -> Gate {
        Gate::SCREEN
    }

    fn on_request(&mut self, request: &Request<'_>) {
        self.requests += 1;
        let mut is_suspect = false;
        if self.contents.len() < self.limit || self.contents.contains_key(&request.name) {
            let content = self.contents.entry(request.name).or_default();
            content.requests = content.requests.saturating_add(1);
            is_suspect = content.is_suspect;
        }
        if is_suspect {
            self.suspect_names.offer(request.components);
        }
        if self.users.len() < MAX_FACES || self.users.contains_key(&request.face) {
            let new = User { requests: 0, suspect_requests: 0, silence: 0, reputation: 1.0 };
            let user = self.users.entry(request.face).or_insert(new);
            user.requests = user.requests.saturating_add(1);
            user.suspect_requests = user.suspect_requests.saturating_add(is_suspect.into());
        }
    }

    fn end_period(&mut self, _: PeriodEnd) -> Option<Verdicts> {
        if self.requests == 0 {
            return Some(Verdicts::default());
        }
        let suspects = self.judge_contents();
        let faces = self.judge_users();
        self.requests = 0;
        self.periods += 1;
        let sample = std::mem::take(&mut self.suspect_names);
        let attack = (!faces.is_empty()).then(|| Attack { faces, prefixes: sample.prefixes() });
        Some(Verdicts { suspects, erases_suspects: true, attack, ..Verdicts::default() })
    }

    fn reputation(&self, face: FaceId, _: u32) -> Option<f64> {
        self.users.get(&face).map(|user| user.reputation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Name `n` is asked for by face `n`.
    fn period(cppc: &mut Cppc, counts: &[u32]) -> Verdicts {
        for (&count, name) in counts.iter().zip(0..) {
            (0..count).for_each(|_| cppc.on_request(&Request::of(name, name)));
        }
        cppc.end_period(PeriodEnd::FULL).unwrap()
    }

    #[test]
    fn predicts_steady_and_alternating_shares() {
        assert!((predict([0.2; 6]) - 0.2).abs() < 1e-12);
        assert!((predict([0.1, 0.3, 0.1, 0.3, 0.1, 0.3]) - 0.1).abs() < 0.005);
        assert_eq!(predict([0.0; 6]), 0.0);
    }

    #[test]
    fn the_chance_is_one_less_the_deviation_and_an_attack_does_not_teach_the_predictor() {
        let mut cppc = Cppc::new(&CppcSection::default(), 100);
        assert!((0..8).all(|_| period(&mut cppc, &[8900, 1000, 100]).suspects.is_empty()));
        let suspects = period(&mut cppc, &[8160, 1740, 100]).suspects;
        assert_eq!(Vec::from_iter(suspects), [(NameHash(1), Chance(66))]);
        let verdicts = (0..30).map(|_| period(&mut cppc, &[7000, 1000, 2000])).last().unwrap();
        assert_eq!(Vec::from_iter(verdicts.suspects), [(NameHash(2), Chance::NONE)]);
        assert_eq!(verdicts.attack.unwrap().faces, [FaceId(2)]);
        assert_eq!(cppc.reputation(FaceId(0), 0), Some(1.0));
    }
}
