//! What the BPF programs and the host share: the wire format, the layout of the maps, and every
//! decision that is taken per packet. This crate is internal to ndn-xdp and promises no stable API.
//!
//! Code here must pass the BPF verifier, so it never panics or indexes with a number from the wire,
//! its loops have constant bounds, and it inlines fully.
#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

pub mod barrier;
pub mod config;
pub mod cs;
pub mod events;
pub mod face;
pub mod hash;
pub mod iface;
pub mod pace;
pub mod per_cpu;
pub mod pinned;
pub mod pit;
mod reason;
pub mod reply;
pub mod rewrite;
pub mod sampling;
pub mod set_hash;
pub mod shaper;
pub mod time;
pub mod wire;

pub use crate::reason::{Group, Reason, require};
