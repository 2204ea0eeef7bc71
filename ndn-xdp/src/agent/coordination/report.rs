//! What `status` says of the network. Scripts rely on these keys.

use serde::{Deserialize, Serialize};

use crate::{agent::Engine, controller::message::Plan, kernel};

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counters {
    /// Of the latest plan.
    pub white_list: usize,
    pub plans: u64,
    /// Interests from this router's own consumers.
    pub counted: u64,
    pub fetched: u64,
    pub fetches_failed: u64,
    /// Hinted Interests that the agent ended, and not the kernel.
    pub answered: u64,
    pub nacked: u64,
}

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
    pub counters: Counters,
}

impl Engine {
    pub(in crate::agent) fn network_report(&self) -> Option<NetworkReport> {
        let (coordination, now) = (self.coordination.as_ref()?, kernel::now());
        let health = coordination.uplink.health.borrow().clone();
        let plan = coordination.plan.as_ref().and_then(|plan| Plan::decode(&plan.0).ok());
        let monitors = plan.as_ref().map_or(&[][..], |plan| &plan.monitors);
        let suspended = monitors.iter().enumerate().filter(|&(index, _)| self.tables.routes.is_suspended(index, now));
        let assigned = plan.as_ref().map_or(0, |plan| plan.assigned_to(coordination.router.as_str()).count());
        let able = coordination.duties.len();
        let shortfall = || {
            (able < assigned)
                .then(|| format!("its policy lets it hold only {able} of the {assigned} names; raise `capacity`"))
        };
        Some(NetworkReport {
            router: coordination.router.to_string(),
            connected: health.is_ok(),
            error: health.err().or_else(|| self.errands.serving_error()).or_else(shortfall),
            coordinated: plan.is_some(),
            monitor: monitors.contains(&coordination.router.as_str()),
            assigned,
            held: coordination.duties.holds(&self.cache, now).count(),
            routed: self.tables.routes.len(),
            suspended: suspended.map(|(_, &monitor)| monitor.into()).collect(),
            counters: coordination.counters,
        })
    }
}
