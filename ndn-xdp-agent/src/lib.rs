//! The agent: it loads the programs, fills their store, and steers them by the defences of `ndn-xdp-core`.
//!
//! Start at `service`, which is the loop. `engine` wires the parts together, and `fill` has Data's whole way into the
//! store. This crate is internal to ndn-xdp, and promises no stable API.

mod adoption;
pub mod control;
mod coordination;
mod decision;
pub mod doctor;
mod engine;
pub mod fill;
mod flood;
pub mod forwarder;
pub mod interfaces;
pub mod kernel;
pub mod nats;
mod publish;
mod service;
mod setup;
mod trust_watch;
mod verification;
mod weights;

pub use crate::{
    engine::Engine,
    service::{Options, run},
    setup::Setup,
};
