//! Recognising a packet that the agent has proved forged, when the same neighbour sends it again.

use bytemuck::{Pod, Zeroable};

use crate::{
    hash::Secret,
    wire::{
        Bytes, MAX_NAME, MAX_PACKET, Span,
        envelope::{Endpoint, FlowKey, Transport},
    },
};

/// Names and fingerprints that the programs can be told of.
pub const MAX_POISON: usize = 1 << 15;

/// Who sent a frame. On a multicast face that is one member of the group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Sender {
    pub ifindex: u64,
    pub transport: Transport,
    pub address: Endpoint,
}

impl Sender {
    #[inline(always)]
    pub fn of(flow: &FlowKey, ifindex: u64) -> Self {
        Self { ifindex, transport: flow.transport, address: flow.from }
    }

    /// A UDP peer stays the same when its frames come by another IP router.
    #[inline(always)]
    pub fn id(&self, secret: &Secret) -> u64 {
        let Endpoint { mac, ip, port } = self.address;
        secret.words([self.ifindex, if self.transport.is_udp() { port } else { mac.0 }, ip.0, ip.1])
    }
}

/// A fingerprint covers every byte, because a forgery may differ from the genuine packet in any one.
/// It is made a chunk at a time, so that the verifier checks the loop over a chunk only once.
pub const MAX_CHUNKS: usize = MAX_PACKET.div_ceil(MAX_NAME);

/// Adds chunk `index` of `packet` to a fingerprint, which starts as the sender's id.
#[inline(always)]
pub fn add_chunk<B: Bytes + ?Sized>(secret: &Secret, so_far: u64, bytes: &B, packet: Span, index: usize) -> u64 {
    let offset = index * MAX_NAME;
    let chunk = Span { at: packet.at + offset, len: packet.len.saturating_sub(offset).min(MAX_NAME) };
    secret.words([so_far, secret.name(bytes, chunk).0])
}

/// What the XDP program computes for `packet` from `sender`.
pub fn fingerprint(secret: &Secret, sender: &Sender, packet: &[u8]) -> u64 {
    let whole = Span { at: 0, len: packet.len() };
    (0..packet.len().div_ceil(MAX_NAME))
        .fold(sender.id(secret), |so_far, index| add_chunk(secret, so_far, packet, whole, index))
}
