//! Per-packet decisions, free of maps and helpers.

pub mod admission;
pub mod clock;
pub mod forgery;
pub mod no_cache;
pub mod no_cache_note;
pub mod reply;
pub mod reroute;
pub mod sampling;
pub mod splice;
