//! NDNLPv2 link headers, read as strictly as NFD reads them: ascending types, the payload last.

use bytemuck::{Pod, Zeroable};

use super::{
    bytes::{Bytes, Extent, Span},
    envelope::Transport,
    limits::MAX_PACKET,
    tlv::Element,
};
use crate::{
    Reason::{Malformed, Unsupported},
    barrier::verifier_barrier,
    reason::{Reason, require},
};

pub const LP_PACKET: u64 = 100;
pub const FRAGMENT: u64 = 80;
pub const SEQUENCE: u64 = 81;
pub const FRAG_INDEX: u64 = 82;
pub const FRAG_COUNT: u64 = 83;
pub const PIT_TOKEN: u64 = 98;
pub const NACK: u64 = 800;
pub const NEXT_HOP_FACE_ID: u64 = 816;
pub const CACHE_POLICY: u64 = 820;
pub const CONGESTION_MARK: u64 = 832;
pub const ACK: u64 = 836;
pub const TX_SEQUENCE: u64 = 840;
pub const PREFIX_ANNOUNCEMENT: u64 = 848;

pub const MAX_TOKEN: usize = 32;
/// An Ack's type and length as they lie in memory, and the size of the whole field.
pub const ACK_HEADER: u64 = u32::from_le_bytes([0xfd, 0x03, 0x44, 8]) as u64;
pub const ACK_SIZE: usize = 12;
const ACKS_IN_A_STEP: usize = 8;
/// Header fields that we read before the Acks, and again after them.
const MAX_FIELDS: usize = 10;

pub const HAS_SEQUENCE: u64 = 1;
pub const HAS_TX_SEQUENCE: u64 = 1 << 1;
pub const HAS_NACK: u64 = 1 << 2;
pub const HAS_CACHE_POLICY: u64 = 1 << 3;
/// A field that tells the forwarder to do something, or makes it drop an Interest.
pub const HAS_INSTRUCTION: u64 = 1 << 4;
pub const HAS_PAYLOAD: u64 = 1 << 5;
/// Keeps `flags` from being zero for an IDLE packet.
pub(super) const IS_WRAPPED: u64 = 1 << 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Lp {
    pub flags: u64,
    /// Valid with [`HAS_SEQUENCE`].
    pub sequence: u64,
    /// Valid with [`HAS_TX_SEQUENCE`].
    pub tx_sequence: u64,
    pub index: u64,
    pub count: u64,
    pub token: Span,
    /// The run of Ack fields, with their types and lengths.
    pub acks: Span,
    /// Where the header fields start, or zero for a bare packet.
    pub fields_at: usize,
    /// Where a CachePolicy field would belong.
    pub policy_at: usize,
    pub payload: Extent,
    pub(super) last_kind: u64,
}

impl Lp {
    /// Only Ethernet may have a trailer. In a datagram it is an error, or the next packet of a batch
    /// that the kernel has yet to split.
    #[inline(always)]
    pub fn parse<B: Bytes + ?Sized>(&mut self, frame: &B, within: &Extent, transport: Transport) -> Result<(), Reason> {
        let outer = Element::header(frame, within.at, within.seen)?;
        let end = outer.value.end();
        require(if transport.is_udp() { end == within.end } else { end <= within.end }, Malformed)?;
        require(end - within.at <= MAX_PACKET, Malformed)?;
        self.flags = 0;
        self.index = 0;
        self.count = 1;
        self.token.len = 0;
        self.acks.len = 0;
        self.payload = Extent { at: within.at, seen: end.min(within.seen), end };
        if outer.kind != LP_PACKET {
            self.flags = HAS_PAYLOAD;
            self.fields_at = 0;
            self.policy_at = within.at;
            return Ok(());
        }
        // Until the Fragment is found, `payload.at` is the next field.
        self.payload.at = outer.value.at;
        self.fields_at = outer.value.at;
        self.policy_at = outer.value.at;
        self.flags = IS_WRAPPED;
        self.last_kind = 0;
        if !self.read_fields(frame)? {
            self.read_acks(frame);
            require(self.read_fields(frame)?, Malformed)?;
        }
        require(self.index < self.count && (self.count == 1 || self.has(HAS_SEQUENCE)), Malformed)
    }

    /// Returns true at the end of the header, and false at an Ack.
    #[inline(always)]
    fn read_fields<B: Bytes + ?Sized>(&mut self, frame: &B) -> Result<bool, Reason> {
        for _ in 0..MAX_FIELDS {
            verifier_barrier(self);
            if self.payload.at == self.payload.end {
                return Ok(true);
            }
            let field = Element::header(frame, self.payload.at, self.payload.seen)?;
            if field.kind == FRAGMENT {
                require(field.value.end() == self.payload.end, Malformed)?;
                self.flags |= HAS_PAYLOAD;
                self.payload.at = field.value.at;
                return Ok(true);
            }
            require(field.value.end() <= self.payload.seen && field.kind > self.last_kind, Malformed)?;
            self.last_kind = field.kind;
            if field.kind == ACK {
                return Ok(false);
            }
            self.payload.at = field.value.end();
            if field.kind < CACHE_POLICY {
                self.policy_at = field.value.end();
            }
            self.read_field(frame, field)?;
        }
        Err(Unsupported)
    }

    #[inline(always)]
    fn read_field<B: Bytes + ?Sized>(&mut self, frame: &B, field: Element) -> Result<(), Reason> {
        let number = || require(field.value.len == 8, Malformed).map(|()| frame.be64(field.value.at));
        match field.kind {
            SEQUENCE => {
                self.sequence = number()?;
                self.flags |= HAS_SEQUENCE;
            }
            TX_SEQUENCE => {
                self.tx_sequence = number()?;
                self.flags |= HAS_TX_SEQUENCE;
            }
            FRAG_INDEX => self.index = field.integer(frame)?,
            FRAG_COUNT => self.count = field.integer(frame)?,
            PIT_TOKEN => {
                require(matches!(field.value.len, 1..=MAX_TOKEN), Malformed)?;
                self.token = field.value;
            }
            NACK => self.flags |= HAS_NACK,
            CACHE_POLICY => self.flags |= HAS_CACHE_POLICY,
            NEXT_HOP_FACE_ID | PREFIX_ANNOUNCEMENT => self.flags |= HAS_INSTRUCTION,
            CONGESTION_MARK => _ = field.integer(frame)?,
            800..=959 if field.kind & 3 == 0 => {}
            _ => return Err(Unsupported),
        }
        Ok(())
    }

    #[inline(always)]
    fn read_acks<B: Bytes + ?Sized>(&mut self, frame: &B) {
        self.acks.at = self.payload.at;
        frame.walk((MAX_PACKET / ACK_SIZE).div_ceil(ACKS_IN_A_STEP), || {
            (0..ACKS_IN_A_STEP).all(|_| self.skip_ack(frame))
        });
        self.acks.len = self.payload.at - self.acks.at;
    }

    #[inline(always)]
    fn skip_ack<B: Bytes + ?Sized>(&mut self, frame: &B) -> bool {
        verifier_barrier(self);
        let at = self.payload.at;
        let is_ack = at + ACK_SIZE <= self.payload.seen && frame.word(at) & 0xffff_ffff == ACK_HEADER;
        if is_ack {
            self.payload.at = at + ACK_SIZE;
        }
        is_ack
    }

    #[inline(always)]
    pub const fn has(&self, flags: u64) -> bool {
        self.flags & flags != 0
    }

    /// What all fragments of one packet share. Sequence numbers wrap.
    #[inline(always)]
    pub const fn first_sequence(&self) -> u64 {
        self.sequence.wrapping_sub(self.index)
    }
}
