//! Per-packet decisions, free of maps and helpers.

pub mod admission;
pub mod arrival;
pub mod clock;
pub mod face;
pub mod forgery;
pub mod no_cache;
pub mod reply;
pub mod reroute;
pub mod sampling;
pub mod splice;
