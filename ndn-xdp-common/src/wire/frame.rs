//! A frame, parsed through all its layers.

use bytemuck::{Pod, Zeroable};

use super::{envelope::Envelope, limits::MAX_FRAME, lp::Lp, packet::Packet};
use crate::reason::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Frame {
    pub envelope: Envelope,
    pub lp: Lp,
    pub packet: Packet,
}

impl Frame {
    pub fn parse(frame: &[u8]) -> Result<Self, Reason> {
        let mut parsed = Self::zeroed();
        parsed.read(frame).map(|()| parsed)
    }

    /// On failure, the layers that did parse are filled in.
    pub fn read(&mut self, frame: &[u8]) -> Result<(), Reason> {
        self.envelope.parse(frame, frame.len().min(MAX_FRAME))?;
        self.lp.parse(frame, &self.envelope.payload, self.envelope.flow.transport)?;
        self.packet.parse(frame, &self.lp)
    }
}
