//! The longest that the agent is busy at the end of a period, with a full store under attack.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ndn_xdp_agent::kernel;
use ndn_xdp_common::hash::scramble;
use ndn_xdp_core::defence::{FaceId, Request};
use rand::RngExt;
use rand_distr::Zipf;

use super::{
    Settings,
    cable::{CONSUMER, ROUTER},
    figures::Figures,
    name,
};
use crate::{Harness, Program, carry_on, packets};

const HONEST_FACES: u64 = 16;
const HOSTILE_FACES: u64 = 4;
const ATTACK_FACTOR: usize = 3;
/// The shortest that a policy allows. Each tick waits this long, and so ends one.
const PERIOD: Duration = Duration::from_millis(100);
const CALM_PERIODS: usize = 3;
const MAX_PERIODS: usize = 40;

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let count = settings.most_names;
    let millis = PERIOD.as_millis();
    let policy = format!("[store]\ncapacity = {count}\nmemory = {}\n[admission]\nperiod = '{millis}ms'", 256 * count);
    Harness::with(settings.object, &policy, ROUTER, |harness| {
        // Beyond the capacity, as a few names find their set of the index full.
        for number in 0..count + 100 {
            let name = name("small", number);
            // So that the honest faces are charged for the store.
            request(harness, number as u64 % HONEST_FACES, &name);
            harness.run(Program::Learn, &packets::ethernet(ROUTER, CONSUMER, &packets::data(&name, 0, b"")))?;
        }
        let popularity = Zipf::new(2.0 * count as f64, 0.8)?;
        let mut random = rand::rng();
        let mut measured = 0;
        let mut scanned = 0;
        for period in 0..MAX_PERIODS + settings.rounds {
            carry_on()?;
            for _ in 0..count / 4 {
                request(
                    harness,
                    random.random_range(0..HONEST_FACES),
                    &name("small", random.sample(popularity) as usize - 1),
                );
                for _ in 0..if period < CALM_PERIODS { 0 } else { ATTACK_FACTOR } {
                    let face = HONEST_FACES + random.random_range(0..HOSTILE_FACES);
                    scanned += 1;
                    request(harness, face, &name("other", scanned));
                }
            }
            std::thread::sleep(PERIOD);
            let began = Instant::now();
            harness.tick()?;
            if harness.engine.cache.verdicts.attack.is_some() {
                figures.add("period", "ms", began.elapsed().as_secs_f64() * 1e3);
                measured += 1;
            }
            if measured == settings.rounds {
                break;
            }
        }
        ensure!(measured > 0, "an attack on the store was not found");
        Ok(())
    })
}

fn request(harness: &mut Harness, face: u64, components: &[u8]) {
    let name = harness.hash(components);
    let cache = &mut harness.engine.cache;
    let slot = cache.store.slot(name);
    let request = Request { name, components, face: FaceId(scramble(face)), interface: 0, at: kernel::now(), slot };
    cache.on_request(&request, slot.is_some());
    // The Data of a miss is offered, but the store stays as it is.
    if let Some(filter) = cache.admission.filter().filter(|_| slot.is_none()) {
        filter.on_data(&request, true);
    }
}
