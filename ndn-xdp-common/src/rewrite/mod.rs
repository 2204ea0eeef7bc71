//! The two changes that we make to a frame on its way to the forwarder.

pub mod hint;
pub mod no_cache;
pub mod splice;
