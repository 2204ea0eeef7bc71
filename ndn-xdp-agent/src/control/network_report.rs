//! What `status` says of the network. Scripts rely on these keys.

use ndn_xdp_core::controller::message::Plan;
use serde::{Deserialize, Serialize};

use crate::{Engine, coordination::NetworkCounts, kernel};

#[derive(Serialize, Deserialize)]
pub struct NetworkReport {
    pub router: String,
    pub connected: bool,
    /// Why it is not connected, or what hinders it as a monitor.
    pub error: Option<String>,
    /// Whether a plan stands.
    pub coordinated: bool,
    pub monitor: bool,
    pub assigned: usize,
    pub held: usize,
    /// Names that are hinted to other monitors.
    pub routed: usize,
    pub suspended: Vec<String>,
    #[serde(flatten)]
    pub counters: NetworkCounts,
}

pub fn network_report(engine: &Engine) -> Option<NetworkReport> {
    let coordination = engine.coordination.as_ref()?;
    let now = kernel::now();
    let health = coordination.uplink.health.borrow().clone();
    let plan = coordination.plan.as_ref().and_then(|plan| Plan::decode(&plan.0).ok());
    let monitors = plan.as_ref().map_or(&[][..], |plan| &plan.monitors);
    let suspended = monitors.iter().enumerate().filter(|&(index, _)| engine.tables.hints.is_suspended(index, now));
    let assigned = plan.as_ref().map_or(0, |plan| plan.assigned_to(coordination.router.as_str()).count());
    let able = coordination.monitor.assigned();
    let shortfall = || {
        (able < assigned)
            .then(|| format!("its policy lets it hold only {able} of the {assigned} names; raise `capacity`"))
    };
    Some(NetworkReport {
        router: coordination.router.to_string(),
        connected: health.is_ok(),
        error: health.err().or_else(|| engine.forwarder_client.serving_error()).or_else(shortfall),
        coordinated: plan.is_some(),
        monitor: monitors.contains(&coordination.router.as_str()),
        assigned,
        held: coordination.monitor.holds(&engine.cache, now).count(),
        routed: engine.tables.hints.len(),
        suspended: suspended.map(|(_, &monitor)| monitor.into()).collect(),
        counters: coordination.counts(),
    })
}
