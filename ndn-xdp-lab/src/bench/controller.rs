//! How long one period takes a controller, and how much memory.

use std::time::Instant;

use anyhow::{Context, Result};
use ndn_xdp_common::hash::Secret;
use ndn_xdp_core::{
    controller::{
        ReceivedReport, State,
        config::Config,
        message,
        message::{NameCount, Plan, Report},
    },
    name,
    name::generic,
    policy::values,
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use rand_distr::Zipf;
use rustc_hash::FxHashSet;
use serde::Serialize;

const CATALOGUE: f64 = 1e8;
const USERS: u32 = 100;

#[derive(Serialize)]
pub struct Row {
    /// `zipf`, or `disjoint` if no two routers share a name.
    pub names: &'static str,
    pub report_bytes: usize,
    pub white_list: usize,
    pub plan_bytes: usize,
    pub state_bytes: usize,
    /// The slowest of four periods, the last of which has a full history.
    pub seconds: f64,
    /// The baseline: only to read each name of the reports once and hash it.
    pub read_seconds: f64,
    /// Of the whole process so far, which holds the reports too.
    pub peak_bytes: u64,
}

pub fn run(monitors: usize, names: usize, contents: usize) -> Result<Vec<Row>> {
    let routers = (0..monitors).map(|router| format!("r{router}").parse()).collect::<Result<_, String>>();
    let config = Config {
        monitors: routers.map_err(anyhow::Error::msg)?,
        contents: values::Count(contents),
        ..Config::default()
    };
    let secret = Secret(rand::random());
    let measure = |kind: &'static str| {
        let mut state = State::default();
        let mut random = SmallRng::seed_from_u64(1);
        let reports: Vec<Vec<u8>> =
            (0..monitors).map(|router| report(kind, router, names, &mut random)).collect::<Result<_>>()?;
        let heard = config.monitors.iter().zip(&reports).map(|(router, report)| ReceivedReport {
            router: router.as_str(),
            report,
            is_new: true,
        });
        let heard = heard.collect::<Vec<ReceivedReport<'_>>>();
        let mut seconds = 0.0_f64;
        let mut sizes = (0, 0, 0);
        for _ in 0..4 {
            let began = Instant::now();
            reports.iter().try_for_each(|report| Report::check(report))?;
            let plan = state.end_period(&config, &heard, &secret);
            let stored = message::encode(&state);
            seconds = seconds.max(began.elapsed().as_secs_f64());
            sizes = (Plan::decode(&plan)?.entries.len(), plan.len(), stored.len());
        }
        let began = Instant::now();
        for report in &reports {
            Report::decode(report)?
                .counts
                .iter()
                .for_each(|count| _ = std::hint::black_box(name::hash(&secret, count.name)));
        }
        let read_seconds = began.elapsed().as_secs_f64();
        let (white_list, plan_bytes, state_bytes) = sizes;
        let report_bytes = reports.iter().map(Vec::len).sum();
        Ok(Row {
            names: kind,
            report_bytes,
            white_list,
            plan_bytes,
            state_bytes,
            seconds,
            read_seconds,
            peak_bytes: peak_bytes()?,
        })
    };
    ["zipf", "disjoint"].into_iter().map(measure).collect()
}

/// Names are of about 45 bytes.
fn report(kind: &str, router: usize, names: usize, random: &mut SmallRng) -> Result<Vec<u8>> {
    let popularity = Zipf::new(CATALOGUE, 0.9)?;
    let mut numbers = FxHashSet::default();
    while numbers.len() < names {
        numbers.insert(if kind == "zipf" {
            random.sample(popularity) as usize
        } else {
            router * names + numbers.len()
        });
    }
    let names: Vec<(usize, Vec<u8>)> = Vec::from_iter(numbers.into_iter().map(|number| {
        (
            number,
            generic(&[
                b"example",
                b"video",
                format!("title-{:010}", number / 100).as_bytes(),
                format!("seg{}", number % 100).as_bytes(),
            ]),
        )
    }));
    let counts = names.iter().map(|(number, name)| {
        let requests = (100_000 / (number + 1)) as u32 + random.random_range(1..4);
        NameCount { name, requests, users: requests.min(USERS) }
    });
    Ok(message::encode(&Report { holds: Vec::new(), has_shield: true, users: USERS, counts: counts.collect() }))
}

fn peak_bytes() -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<u64>().ok());
    Ok(kib.context("the kernel does not give the peak memory")? << 10)
}
