//! The agent: it loads the programs, fills their store, and steers them by the defences of `ndn-xdp-core`.
//!
//! Start at `service`, which is the loop. `engine` wires the parts together, and `fill` has Data's whole way into the
//! store. Commands run on the thread of `control::server`, and reach the engine through `handle`.
//!
//! This crate is internal to ndn-xdp, and promises no stable API.

mod adoption;
mod busiest;
pub mod control;
mod coordination;
mod decision;
mod demand;
pub mod doctor;
mod engine;
pub mod fill;
mod flood;
pub mod forwarder;
mod forwarder_watch;
mod growth;
mod handle;
pub mod interfaces;
pub mod kernel;
pub mod nats;
mod pending_fill;
mod publish;
mod reconfigure;
mod service;
mod setup;
pub mod steering;
mod trust_watch;
mod verification;
mod weights;

pub use crate::{
    engine::Engine,
    service::{Options, run},
    setup::Setup,
};
