//! The limiter before an ideal forwarder, in simulated time.

use std::{cmp::Reverse, collections::BinaryHeap};

use ndn_xdp_core::{defence::flooding::Reading, name};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

const TEN_DAYS_MS: u64 = 864_000_000;

#[derive(Clone, Copy)]
struct Ask {
    face: u64,
    prefix: u8,
    lifetime_ms: u64,
    /// How long the producer takes, if it answers.
    delay_ms: Option<u64>,
}

impl Ask {
    fn answered(face: u64, delay_ms: u64) -> Self {
        Self { face, prefix: 0, lifetime_ms: 4000, delay_ms: Some(delay_ms) }
    }

    fn in_vain(face: u64, lifetime_ms: u64) -> Self {
        Self { face, prefix: 1, lifetime_ms, delay_ms: None }
    }
}

struct Router {
    limiter: MemoryLimiter,
    millis: u64,
    asked: u64,
    /// When each entry ends, its name, and its face if it ends by Data.
    pit: BinaryHeap<Reverse<(u64, u64, Option<u64>)>>,
}

fn key(face: u64) -> FaceKey {
    FaceKey { ifindex: 1, vlan: 0, transport: 28, peer: face }
}

impl Router {
    fn new(capacity: usize) -> Self {
        let policy = format!("[flooding]\npit_capacity = {capacity}").parse().unwrap();
        Self {
            limiter: MemoryLimiter::new(&policy, Secret([1, 2])).unwrap(),
            millis: 0,
            asked: 0,
            pit: BinaryHeap::new(),
        }
    }

    fn now(&self) -> Time {
        Time(self.millis * 1_000_000)
    }

    /// Lets a millisecond pass.
    fn step(&mut self) {
        self.millis += 1;
        while let Some(&Reverse((_, name, face))) = self.pit.peek().filter(|entry| entry.0.0 <= self.millis) {
            self.pit.pop();
            face.inspect(|&face| self.limiter.on_sent(key(face), Some(NameHash(name)), self.now()));
        }
        if self.millis % 20 == 1 {
            self.limiter.tick(self.now());
        }
    }

    fn ask(&mut self, ask: Ask) -> bool {
        self.asked += 1;
        let components = name::generic(&[&[ask.prefix], &self.asked.to_be_bytes()]);
        let name = name::hash(&Secret([1, 2]), &components);
        let is_admitted = self.limiter.admits((name, &components), key(ask.face), ask.lifetime_ms, self.now());
        let delay_ms = ask.delay_ms.filter(|&delay_ms| delay_ms < ask.lifetime_ms);
        if is_admitted {
            self.pit.push(Reverse((
                self.millis + delay_ms.unwrap_or(ask.lifetime_ms),
                name.0,
                delay_ms.map(|_| ask.face),
            )));
        }
        is_admitted
    }

    /// Sends each of `asks` every millisecond, and gives the share of each that was admitted.
    fn run<const N: usize>(&mut self, millis: u64, asks: [Ask; N]) -> [f64; N] {
        let mut admitted = [0; N];
        for _ in 0..millis {
            self.step();
            for (count, ask) in admitted.iter_mut().zip(asks) {
                *count += u64::from(self.ask(ask));
            }
        }
        admitted.map(|count| count as f64 / millis as f64)
    }
}

#[test]
fn a_reload_while_a_flood_expires_does_not_loosen_the_limit() {
    let mut router = Router::new(4000);
    let flood = [Ask::in_vain(1, 2000); 20];
    router.run(2070, flood);
    router.limiter.logic.hand_over(&mut router.limiter.flood_tables);
    router.limiter.logic = Router::new(4000).limiter.logic;
    router.limiter.tick(router.now());
    router.run(1000, flood);
    assert!((2900..=3050).contains(&router.pit.len()), "{}", router.pit.len());
}

#[test]
fn no_honest_workload_under_the_pressure_mark_loses_an_interest() {
    let mut at_the_mark = 0;
    for seed in 0..60 {
        let random = &mut StdRng::seed_from_u64(seed);
        let capacity = random.random_range(300..8000);
        let mut router = Router::new(capacity);
        let mark = capacity - capacity / 4;
        let faces = [1, 3, 40, 700][random.random_range(0..4)];
        let unanswered = random.random::<f64>().powi(2);
        let slowest_ms = random.random_range(2..5000);
        let lifetimes = [(); 3].map(|()| (120.0 * 1000_f64.powf(random.random::<f64>().powi(2))) as u64);
        let mut rate = 0;
        for _ in 0..12_000 {
            router.step();
            if router.millis % 1000 == 1 {
                rate = random.random_range(0..capacity / 200 + 2);
            }
            // The load stops just short of the mark.
            for _ in 0..random.random_range(0..=rate).min(mark - router.pit.len()) {
                let delay_ms = (!random.random_bool(unanswered)).then(|| random.random_range(1..slowest_ms));
                let face = random.random_range(0..faces);
                let lifetime_ms = lifetimes[random.random_range(0..3)];
                let is_admitted = router.ask(Ask { face, prefix: random.random_range(0..5), lifetime_ms, delay_ms });
                assert!(is_admitted, "seed {seed}, at {} ms, with {} of {capacity}", router.millis, router.pit.len());
            }
            at_the_mark += u64::from(router.pit.len() == mark);
        }
        assert_eq!(router.limiter.logic.limits().count(), 0);
    }
    assert!(at_the_mark > 100_000, "the workloads are too light to show anything");
}

#[test]
fn a_flood_takes_nothing_from_a_router_that_waits_for_half_of_the_pit() {
    let mut router = Router::new(4000);
    router.run(3000, [Ask::answered(1, 2000)]);
    let flood = Ask::in_vain(2, 4000);
    let [honest, flooded, ..] = router.run(10_000, [Ask::answered(1, 2000), flood, flood, flood]);
    assert!(honest == 1.0 && flooded < 0.5 && router.pit.len() < 3200, "{honest} {flooded}");
}

#[test]
fn a_flood_of_long_lifetimes_is_held_while_it_lasts_and_forgotten_within_a_minute() {
    let mut router = Router::new(4000);
    assert_eq!(router.run(130_000, [Ask::answered(1, 10), Ask::in_vain(2, TEN_DAYS_MS)])[0], 1.0);
    assert!(router.pit.len() < 3200, "{}", router.pit.len());
    router.run(60_000, [Ask::answered(2, 10)]);
    assert_eq!(router.run(5000, [Ask::answered(1, 2500)]), [1.0]);
}

#[test]
fn what_the_forwarder_says_it_does_not_hold_limits_nobody() {
    let mut router = Router::new(4000);
    router.run(4000, [Ask::in_vain(2, TEN_DAYS_MS)]);
    router.run(100, []);
    router.limiter.logic.on_reading(Some(Reading { pending: 2, at: router.now() }));
    router.run(100, []);
    assert_eq!(router.run(2500, [Ask::in_vain(1, 4000)]), [1.0]);
}

#[test]
fn a_pit_that_others_have_filled_limits_only_long_lifetimes() {
    let mut router = Router::new(4000);
    router.run(100, []);
    router.limiter.logic.on_reading(Some(Reading { pending: 4200, at: router.now() }));
    router.run(100, []);
    let [honest, long_lived] = router.run(1000, [Ask::answered(1, 200), Ask::in_vain(2, TEN_DAYS_MS)]);
    assert!(honest == 1.0 && long_lived < 0.01, "{honest} {long_lived}");
}

#[test]
fn faces_that_ask_for_the_same_names_count_once() {
    let mut router = Router::new(2000);
    for name in 0..600 {
        router.run(5, []);
        for face in 0..10 {
            router.asked = name;
            assert!(router.ask(Ask::in_vain(face, 4000)));
        }
    }
}

#[test]
fn an_entry_counts_for_as_long_as_it_is_retransmitted() {
    let mut router = Router::new(1000);
    router.step();
    for _ in 0..4 {
        router.asked = 0;
        assert_eq!((0..1000).filter(|_| router.ask(Ask::in_vain(1, 45_000))).count(), 750);
        router.run(30_000, []);
    }
}

#[test]
fn many_established_flooders_leave_every_other_face_its_floor() {
    let mut router = Router::new(1000);
    for _ in 0..12 {
        (0..600).for_each(|face| _ = router.ask(Ask::answered(face, 1)));
        router.run(250, []);
    }
    for _ in 0..10 {
        (1..600).for_each(|face| _ = router.ask(Ask::in_vain(face, TEN_DAYS_MS)));
    }
    assert_eq!(router.run(1000, [Ask::answered(0, 3), Ask::in_vain(1, 4000)]), [1.0, 0.0]);
}

#[test]
fn a_stranger_does_not_shut_other_newcomers_out() {
    let mut router = Router::new(1000);
    router.run(2000, [Ask::in_vain(0, TEN_DAYS_MS)]);
    assert!((1..50).all(|face| router.ask(Ask::in_vain(face, 4000))));
}
