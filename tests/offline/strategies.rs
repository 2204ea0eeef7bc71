//! A seeded search for an attack that breaks `auto`'s guarantee.
//!
//! The guarantee leaves the honest faces a part of the store. So they must have nearly the hits of the best static cache
//! of that size, whatever the attackers do. `NDN_XDP_SEED` and `NDN_XDP_TRIALS` choose another search, or a longer one.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::Zipf;

use crate::support::{offline::*, traffic::*, *};

const CAPACITY: usize = 200;
const CONTENTS: usize = 20_000;
const RATE: f64 = 400.0;
const START: f64 = 12.0;
const LENGTH: f64 = 20.0;
/// What is lost to learning from a short trace, and while the discounts catch up.
const TOLERANCE: f64 = 0.9;

#[derive(Clone, Copy, Debug)]
enum Order {
    Even,
    Skewed,
    Rotating,
    Loop,
    /// Each new name is asked for by one attacker after another.
    Stream,
    /// One attacker asks at a time.
    InTurns,
}

#[derive(Clone, Copy, Debug)]
struct Strategy {
    faces: u8,
    order: Order,
    /// As a multiple of the honest rate.
    rate: f64,
    names: usize,
    /// The rank of the first name. Warm names are ones that consumers ask for too.
    first_rank: usize,
    blend: f64,
    /// In seconds, and the part of it that they are active for.
    period: f64,
    duty: f64,
}

fn pick<T: Copy>(random: &mut StdRng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}

fn between(random: &mut StdRng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(random.random())
}

impl Strategy {
    fn draw(random: &mut StdRng) -> Self {
        use Order::*;
        Self {
            faces: pick(random, &[1, 2, 4, 4, 8, 24]),
            order: pick(random, &[Even, Skewed, Rotating, Loop, Stream, InTurns]),
            rate: between(random, 0.1, 16.0),
            names: between(random, 0.1 * CAPACITY as f64, 4.0 * CAPACITY as f64) as usize,
            first_rank: pick(random, &[CONTENTS, CONTENTS, CAPACITY, 20]),
            blend: pick(random, &[0.0, 0.0, 0.5, 0.9]),
            period: between(random, 0.3, 10.0),
            duty: pick(random, &[1.0, 1.0, 0.5, 0.2]),
        }
    }

    fn mutate(self, random: &mut StdRng) -> Self {
        let other = Self::draw(random);
        match random.random_range(0..6) {
            0 => Self { order: other.order, ..self },
            1 => Self { rate: other.rate, ..self },
            2 => Self { names: (self.names as f64 * between(random, 0.5, 2.0)).max(1.0) as usize, ..self },
            3 => Self { first_rank: other.first_rank, ..self },
            4 => Self { blend: other.blend, ..self },
            _ => Self { period: other.period, duty: other.duty, ..self },
        }
    }

    fn add_to(self, traffic: &mut Traffic) {
        let popularity = Zipf::new(CONTENTS as f64, 0.9).unwrap();
        let skewed = Zipf::new(self.names as f64, 0.5).unwrap();
        let random = &mut traffic.random;
        let faces = usize::from(self.faces);
        for sent in 0..(LENGTH * RATE * self.rate) as usize {
            let time = START + sent as f64 / (RATE * self.rate);
            if (time / self.period).fract() > self.duty {
                continue;
            }
            let turn = (time / self.period) as usize;
            let any_face = random.random_range(0..faces);
            let any_name = random.random_range(0..self.names);
            let (face, name) = match self.order {
                Order::Even => (any_face, any_name),
                Order::Skewed => (any_face, random.sample(skewed) as usize),
                Order::Rotating => (any_face, turn * self.names + any_name),
                Order::Loop => (any_face, sent % self.names),
                Order::Stream => (sent % faces, self.names + sent / faces - sent % faces * self.names / faces),
                Order::InTurns => (turn % faces, any_name),
            };
            let rank = if random.random_bool(self.blend) {
                random.sample(popularity) as usize
            } else {
                self.first_rank + name
            };
            traffic.requests.push(Request {
                time,
                face: 100 + face as u8,
                uri: format!("/video/{rank}"),
                is_attack: true,
            });
        }
        traffic.requests.sort_by(|a, b| a.time.total_cmp(&b.time));
    }

    /// The honest hit ratio, over that of the best static cache in the room that is guaranteed.
    fn leaves(self, seed: u64) -> f64 {
        let mut traffic = Traffic::new(seed, CONTENTS, RATE).calm(START + LENGTH);
        self.add_to(&mut traffic);
        let hostile = f64::from(self.faces) / f64::from(self.faces + CONSUMERS);
        let guaranteed = (1.0 - 2.0 * hostile).max((1.0 - hostile) / 2.0) * CAPACITY as f64;
        let desk =
            Desk::with("trial.csv", traffic.csv_scoring(|request| !request.is_attack && request.time > START + 4.0));
        hit_ratio(&desk.json(&format!("replay trial.csv --capacity {CAPACITY}")))
            / traffic.best_static(guaranteed as usize)
    }
}

#[test]
fn no_strategy_takes_more_than_the_guarantee_allows() {
    let setting = |key: &str, usual: u64| std::env::var(key).map_or(usual, |value| value.parse().unwrap());
    let (seed, trials) = (setting("NDN_XDP_SEED", 17), setting("NDN_XDP_TRIALS", 60));
    let mut random = StdRng::seed_from_u64(seed);
    let mut worst = (f64::MAX, Strategy::draw(&mut random));
    for trial in 0..trials {
        // Half of the trials try something new, and half try to improve on the most harmful so far.
        let strategy = if trial % 2 == 0 { Strategy::draw(&mut random) } else { worst.1.mutate(&mut random) };
        let left = strategy.leaves(seed);
        assert!(left >= TOLERANCE, "{strategy:?} leaves {left}");
        if left < worst.0 {
            worst = (left, strategy);
        }
    }
    say(&format!("the most harmful of {trials} strategies leaves {:.3} of the guarantee: {:?}", worst.0, worst.1));
    assert!(worst.0 < 1.05, "no strategy came near the guarantee, so the search shows nothing");
}
