//! Offline tools. They run the agent's own store and defences, with no kernel.
//!
//! This crate is internal to ndn-xdp, and promises no stable API.

pub mod check_score;
pub mod examples;
pub mod experiment;
mod groups;
pub mod intervals;
mod isp;
pub mod isp_score;
mod limiter;
mod network;
mod placement;
mod playlist;
pub mod plot;
pub mod replay;
mod router;
mod runs;
pub mod scenario;
pub mod score;
pub mod setup;
mod shield;
pub mod trace;
mod workload;

/// Zero if there is no whole.
fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}
