//! Data that is on its way into the store.

use ndn_xdp_common::{face::FaceKey, hash::NameHash, time::Time};

/// What is needed to store a packet, besides its bytes.
#[derive(Clone, Copy)]
pub struct PendingFill {
    pub name: NameHash,
    /// Where the forwarder sent it.
    pub face: FaceKey,
    /// Those of its event.
    pub flags: u32,
    pub fresh_until: Time,
}
