//! The agent: it joins the kernel, the store and the defences.

mod alarms;
mod aliases;
pub mod control;
mod engine;
mod fill;
pub mod flood_report;
mod links;
pub mod pushback;
mod reassembly;
pub mod report;
mod service;

pub use engine::Engine;
pub use service::{Options, run};
