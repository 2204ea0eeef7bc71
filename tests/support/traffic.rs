//! Labelled requests for the tests of pollution, made apart from the simulator's own workloads.

use std::{fmt::Write, ops::Range};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::Zipf;

pub const CONSUMERS: u8 = 16;
pub const ATTACKERS: Range<u8> = 100..104;

#[derive(Clone)]
pub struct Request {
    pub time: f64,
    pub face: u8,
    pub uri: String,
    pub is_attack: bool,
}

pub struct Traffic {
    pub requests: Vec<Request>,
    pub contents: usize,
    /// Honest requests a second.
    pub rate: f64,
    pub random: StdRng,
    now: f64,
}

const SKEW: f64 = 0.9;

impl Traffic {
    pub fn new(seed: u64, contents: usize, rate: f64) -> Self {
        super::turns::ensure();
        Self { requests: Vec::new(), contents, rate, random: StdRng::seed_from_u64(seed), now: 0.0 }
    }

    /// Adds honest requests under `prefix`. After each, `more` may give a face and a name a few times.
    pub fn extend(
        &mut self,
        seconds: f64,
        prefix: &str,
        times: usize,
        mut more: impl FnMut(&mut StdRng) -> (u8, String),
    ) {
        let popularity = Zipf::new(self.contents as f64, SKEW).unwrap();
        for _ in 0..(seconds * self.rate) as usize {
            let honest =
                (10 + self.random.random_range(0..CONSUMERS), format!("{prefix}/{}", self.random.sample(popularity)));
            for (face, uri) in [honest].into_iter().chain((0..times).map(|_| more(&mut self.random))) {
                self.requests.push(Request { time: self.now, face, uri, is_attack: ATTACKERS.contains(&face) });
                self.now += 1.0 / self.rate / (times + 1) as f64;
            }
        }
    }

    pub fn calm(mut self, seconds: f64) -> Self {
        self.extend(seconds, "/video", 0, |_| unreachable!());
        self
    }

    /// The attackers repeat `names` cold names, at `times` the honest rate.
    pub fn false_locality(mut self, seconds: f64, times: usize, names: usize) -> Self {
        self.extend(seconds, "/video", times, |random| {
            (random.random_range(ATTACKERS), format!("/archive/cold/{}", random.random_range(0..names)))
        });
        self
    }

    pub fn best_static(&self, capacity: usize) -> f64 {
        let mass = |ranks: usize| (1..=ranks).map(|rank| (rank as f64).powf(-SKEW)).sum::<f64>();
        mass(capacity) / mass(self.contents)
    }

    /// Only the requests that are `scored` count as honest in the table.
    pub fn csv_scoring(&self, scored: impl Fn(&Request) -> bool) -> String {
        self.requests.iter().fold("time,face,name,attack\n".into(), |mut table, request| {
            writeln!(table, "{:.6},{},{},{}", request.time, request.face, request.uri, u8::from(!scored(request)))
                .unwrap();
            table
        })
    }

    pub fn csv(&self) -> String {
        self.csv_scoring(|request| !request.is_attack)
    }
}
