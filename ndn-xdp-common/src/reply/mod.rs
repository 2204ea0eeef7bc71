//! The frames that we send: how a Data packet is divided among them, and the headers of each.

mod outgoing;
mod plan;

pub use self::{
    outgoing::{Outgoing, flow_back},
    plan::{FragmentPlan, HEADERS, MAX_FRAGMENTS, MAX_PIGGYBACKED_ACKS},
};
