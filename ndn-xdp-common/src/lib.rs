//! What the BPF programs and the host share: the wire format, the layout of the maps, and every
//! decision that is taken per packet. This crate is internal to ndn-xdp and promises no stable API.
//!
//! Code here must pass the BPF verifier, so it never panics or indexes with a number from the wire,
//! its loops have constant bounds, and it inlines fully.
#![no_std]

pub mod decide;
pub mod face;
pub mod flood;
pub mod hash;
pub mod index;
pub mod layout;
pub mod link;
mod outcome;
#[cfg(test)]
mod pinned;
pub mod record;
pub mod wire;

pub use outcome::{Group, Outcome};
