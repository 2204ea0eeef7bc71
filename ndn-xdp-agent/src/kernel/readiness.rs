//! Waiting for a descriptor in the agent's loop.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use tokio::io::{Interest, unix::AsyncFd};

use super::{Doing, Result};

pub struct Readiness(AsyncFd<OwnedFd>);

impl Readiness {
    pub(super) fn new(descriptor: OwnedFd) -> Result<Self> {
        // SAFETY: an `OwnedFd` stays open and the same for as long as it lives.
        let registered = unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) };
        registered.map(Self).map_err(std::io::Error::from).doing("wait for the kernel")
    }

    /// Returns when something new can be read.
    pub async fn ready(&self) {
        // This fails only when the runtime is ending.
        if let Ok(mut ready) = self.0.readable().await {
            ready.clear_ready();
        }
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
