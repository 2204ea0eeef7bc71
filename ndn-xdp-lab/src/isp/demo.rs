//! The five routers under attack: each alone, and then under one controller.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

pub use super::traffic::{ATTACK_FACTOR, ATTACK_NAMES, CATALOGUE, HONEST_RATE, USERS};
use super::{Isp, Namespaces};
use crate::Nfd;

const WARM_UP: Duration = Duration::from_secs(5);
const MEASURE: Duration = Duration::from_secs(3);

#[derive(Serialize)]
pub struct Phase {
    pub phase: &'static str,
    pub admission: &'static str,
    /// The share of the consumers' requests that did not leave the network.
    pub hit_ratio: f64,
    pub answered: f64,
    /// Interests that their first router sent to a monitor.
    pub hinted: u64,
    pub monitors: Vec<String>,
}

pub fn run(mut on_phase: impl FnMut(Phase) -> Result<()>) -> Result<()> {
    let namespaces = Namespaces::new()?;
    let mut isp = Isp::start(&std::env::current_exe()?, &namespaces, Nfd::is_installed(), super::SHORT_PERIOD)?;
    isp.site.start_server()?;
    isp.site.start_controller()?;
    let mut traffic = isp.traffic()?;
    let hinted = || -> Result<u64> {
        Ok(isp.statuses()?.iter().filter_map(|it| it["counters"]["events"]["hinted"].as_u64()).sum())
    };
    for (phase, admission) in [("alone", "comon++"), ("alone", "auto"), ("coordinated", "auto")] {
        let is_coordinated = phase == "coordinated";
        isp.load(admission, is_coordinated)?;
        traffic.offer_for(WARM_UP, true)?;
        let before = hinted()?;
        let offered = traffic.offer_for(MEASURE, true)?;
        on_phase(Phase {
            phase,
            admission,
            hit_ratio: offered.hit_ratio(),
            answered: offered.answered as f64 / offered.requests as f64,
            hinted: hinted()? - before,
            monitors: isp.site.monitors().into_iter().filter(|_| is_coordinated).map(String::from).collect(),
        })?;
    }
    Ok(())
}
