//! The records in the ring buffer, from the programs to the agent.

use bytemuck::{Pod, Zeroable};

use crate::{face::FaceKey, time::Time};

/// Starts each record in the ring buffer. A request's name or a whole frame follows. In the dump's ring buffer, `kind`
/// is a `Reason`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    pub kind: u32,
    pub flags: u32,
    /// Its interface is the one that the Interest came by.
    pub face: FaceKey,
    pub at: Time,
    /// The interface that a frame was on.
    pub ifindex: u64,
}

impl Event {
    pub const REQUEST: u32 = 1;
    /// Data, or a fragment, that the forwarder has sent.
    pub const FRAME: u32 = 2;
    pub const ALERT: u32 = 3;
    /// Data, or a fragment, that has come for an Interest of the forwarder's.
    pub const ARRIVAL: u32 = 4;
    /// A face has been answered from behind this host's NAT.
    pub const UNCHECKED_FACE: u32 = 5;

    pub const HIT: u32 = 1;
    pub const CAN_BE_PREFIX: u32 = 1 << 1;
    /// The frame starts a Data packet that passed admission.
    pub const ADMITTED: u32 = 1 << 2;
    /// It passed only because the store had room, which may be gone by now.
    pub const IF_ROOM: u32 = 1 << 3;
    /// The request came from another router, which has counted it.
    pub const FROM_ROUTER: u32 = 1 << 4;
    /// This host forwarded the frame, or the Interest that solicited it, under its own address, as for a container.
    pub const TRANSLATED: u32 = 1 << 5;
    /// The frame starts Data that is not for our store. It is sent only so that its signature can be checked.
    pub const REFUSED: u32 = 1 << 6;
    /// The flags from this bit up count the unsampled requests that a request stands for.
    pub const UNSAMPLED_SHIFT: u32 = 16;
}

/// What became of one frame, for `run --trace`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct TraceRecord {
    pub program: u32,
    pub ifindex: u32,
    pub reason: u32,
}

impl TraceRecord {
    pub const XDP: u32 = 0;
    pub const TC_INGRESS: u32 = 1;
    pub const TC_EGRESS: u32 = 2;
}
