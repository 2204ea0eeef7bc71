//! What a router counts of its part in the network.

use serde::{Deserialize, Serialize};

/// Scripts rely on these keys.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct NetworkCounts {
    /// Of the latest plan.
    pub white_list: usize,
    pub plans: u64,
    /// Interests from this router's own consumers.
    pub counted: u64,
    pub fetched: u64,
    pub fetches_failed: u64,
    /// Hinted Interests that the agent ended, and not the kernel.
    pub answered: u64,
    pub nacked: u64,
}
