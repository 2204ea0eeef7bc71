//! Throw-away networks for the demo, the benchmark and the tests. Not a stable API.
//!
//! Namespaces here have no name and child processes die with their parent, so nothing outlives the
//! process, however it ends.

mod agent;
mod baselines;
pub mod bench;
pub mod demo;
pub mod flood;
mod forwarder;
mod harness;
pub mod isp;
mod ndn_rs;
mod netns;
mod nfd;
mod paced_clock;
pub mod packets;
mod port;
pub mod priority;
mod process;
mod producer;
mod site;
pub mod visits;
mod waiting;

use anyhow::{Result, ensure};
pub use ndn_xdp_agent::kernel::Program;

pub use crate::{
    agent::Agent,
    forwarder::{Face as ForwarderFace, Faces as ForwarderFaces, Forwarder, UdpChannel, start as start_forwarder},
    harness::Harness,
    ndn_rs::NdnRs,
    netns::{End, Netns},
    nfd::Nfd,
    paced_clock::PacedClock,
    port::{Batches, Port, Received},
    process::{Process, Worker},
    producer::Producer,
    site::Site,
    waiting::{carry_on, wait_for},
};

/// Checks what a lab needs, and turns Ctrl-C into an error, so that temporary files are removed.
pub fn prepare() -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "making network namespaces needs root: run this with sudo");
    ensure!(process::is_on_path("ip"), "`ip` is not on PATH: install iproute2");
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM, signal_hook::consts::SIGHUP] {
        signal_hook::flag::register(signal, waiting::INTERRUPTED.clone())?;
    }
    Ok(())
}
