//! The logic that the agent and the simulator share: names, the policy, the store, the defences and the controller.
//!
//! Nothing here does I/O or reads a clock. The crate has no dependency that could, and `clippy.toml` beside it forbids
//! those parts of `std`. It is internal to ndn-xdp, and promises no stable API.
#![forbid(clippy::disallowed_methods, clippy::disallowed_types, clippy::disallowed_macros)]

pub mod bounded;
pub mod cache;
pub mod controller;
pub mod defence;
pub mod moments;
pub mod name;
pub mod policy;
pub mod quotas;
pub mod store;
pub mod text;
pub mod topology;
