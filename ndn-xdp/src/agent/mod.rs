//! The agent: it joins the kernel, the store and the defences.

mod adoption;
mod alarms;
mod aliases;
mod arrivals;
mod blind_spots;
pub mod control;
pub mod coordination;
mod engine;
pub mod errands;
pub mod explain;
mod fill;
mod flood_control;
pub mod flood_report;
mod handover;
mod links;
mod metrics;
mod nat;
pub mod obstacles;
mod publish;
pub mod pushback;
pub mod reassembly;
pub mod report;
mod service;
mod setup;
pub mod verification;

pub use engine::Engine;
pub use service::{Options, run};
pub use setup::Setup;
