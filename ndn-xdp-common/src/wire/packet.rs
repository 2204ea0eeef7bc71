//! A whole Interest, or the start of a Data packet.
//!
//! Name components are not walked. A name only ever matches one that the agent has checked, so a
//! malformed or /localhost name simply misses.

use bytemuck::{Pod, Zeroable};

use super::{
    bytes::{Bytes, Span},
    limits::MAX_NAME,
    lp,
    lp::Lp,
    tlv,
    tlv::Element,
};
use crate::{
    Reason::{Malformed, Unsupported},
    barrier::verifier_barrier,
    reason::{Reason, require},
};

pub const CAN_BE_PREFIX: u64 = 1;
pub const MUST_BE_FRESH: u64 = 1 << 1;
// These bits rise in the order that the specification gives the elements.
pub const FORWARDING_HINT: u64 = 1 << 2;
pub(super) const NONCE: u64 = 1 << 3;
pub(super) const LIFETIME: u64 = 1 << 4;
pub(super) const HOP_LIMIT: u64 = 1 << 5;
/// A HopLimit that may not last across a network.
pub const FEW_HOPS: u64 = 1 << 6;
pub(super) const MANY_HOPS: u8 = 32;

pub const DEFAULT_LIFETIME_MS: u64 = 4000;
/// Elements that we read after an Interest's name.
const MAX_ELEMENTS: usize = 16;
/// An implicit digest component with its type and length.
pub const DIGEST_COMPONENT: usize = 34;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Packet {
    /// [`tlv::INTEREST`] or [`tlv::DATA`].
    pub kind: u64,
    pub flags: u64,
    pub lifetime_ms: u64,
    /// The name's components, or nothing if they were not read.
    pub name: Span,
    /// Where the packet would end if this frame held all of it.
    pub end: usize,
    pub(super) cursor: usize,
}

impl Packet {
    /// Succeeds for Data, and for an Interest that a cache may answer.
    #[inline(always)]
    pub fn parse<B: Bytes + ?Sized>(&mut self, frame: &B, link: &Lp) -> Result<(), Reason> {
        self.kind = 0;
        self.name.len = 0;
        self.lifetime_ms = DEFAULT_LIFETIME_MS;
        require(link.has(lp::HAS_PAYLOAD), Reason::Idle)?;
        require(link.index == 0, Reason::Fragment)?;
        require(!link.has(lp::HAS_NACK), Reason::Nack)?;
        self.read_name(frame, link)?;
        let payload = &link.payload;
        if self.kind == tlv::DATA {
            return Ok(());
        }
        require(link.count == 1 && payload.seen == payload.end, Reason::Fragment)?;
        require(!link.has(lp::HAS_CACHE_POLICY | lp::HAS_INSTRUCTION), Unsupported)?;
        require(self.name.len != 0, Malformed)?;
        self.read_interest(frame)
    }

    /// Reads a first fragment as far as the end of its name, whatever its link header says.
    #[inline(always)]
    pub fn read_name<B: Bytes + ?Sized>(&mut self, frame: &B, link: &Lp) -> Result<(), Reason> {
        let payload = &link.payload;
        let outer = Element::header(frame, payload.at, payload.seen)?;
        self.kind = outer.kind;
        self.flags = 0;
        self.end = outer.value.end();
        require(matches!(outer.kind, tlv::INTEREST | tlv::DATA), Unsupported)?;
        require(if link.count == 1 { self.end == payload.end } else { self.end >= payload.end }, Malformed)?;
        let name = Element::header(frame, outer.value.at, payload.seen)?;
        require(name.kind == tlv::NAME && name.value.end() <= self.end, Malformed)?;
        require(name.value.len <= MAX_NAME, Reason::LongName)?;
        require(name.value.end() <= payload.seen, Reason::Fragment)?;
        self.name = name.value;
        self.cursor = name.value.end();
        Ok(())
    }

    #[inline(always)]
    fn read_interest<B: Bytes + ?Sized>(&mut self, frame: &B) -> Result<(), Reason> {
        for _ in 0..=MAX_ELEMENTS {
            verifier_barrier(self);
            if self.cursor == self.end {
                return require(self.has(NONCE), Reason::NoNonce);
            }
            let element = Element::read(frame, self.cursor, self.end)?;
            let Span { at, len } = element.value;
            self.cursor = at + len;
            let (flag, is_valid) = match element.kind {
                tlv::NONCE => (NONCE, len == 4),
                tlv::INTEREST_LIFETIME => {
                    self.lifetime_ms = element.integer(frame)?;
                    (LIFETIME, true)
                }
                tlv::CAN_BE_PREFIX => (CAN_BE_PREFIX, len == 0),
                tlv::MUST_BE_FRESH => (MUST_BE_FRESH, len == 0),
                tlv::FORWARDING_HINT => (FORWARDING_HINT, Element::read(frame, at, at + len).is_ok()),
                tlv::HOP_LIMIT if len == 1 && frame.word(at) as u8 == 0 => return Err(Reason::HopLimit),
                tlv::HOP_LIMIT if self.has(HOP_LIMIT) => return Err(Malformed),
                tlv::HOP_LIMIT => {
                    (if (frame.word(at) as u8) < MANY_HOPS { HOP_LIMIT | FEW_HOPS } else { HOP_LIMIT }, len == 1)
                }
                tlv::APPLICATION_PARAMETERS | tlv::INTEREST_SIGNATURE_INFO | tlv::INTEREST_SIGNATURE_VALUE => {
                    return Err(Reason::Parameters);
                }
                _ if element.is_critical() => return Err(Unsupported),
                _ => continue,
            };
            require(is_valid && flag > self.flags, Malformed)?;
            self.flags |= flag;
        }
        Err(Unsupported)
    }

    /// Looks for the lifetime of an Interest that was not read whole, in as much as the frame has of it. Where none is found, the default stands.
    #[inline(always)]
    pub fn find_lifetime<B: Bytes + ?Sized>(&mut self, frame: &B, link: &Lp) {
        let Ok(outer) = Element::header(frame, link.payload.at, link.payload.seen) else { return };
        self.cursor = outer.value.at;
        frame.walk(4 * MAX_ELEMENTS, || {
            let Ok(element) = Element::read(frame, self.cursor, link.payload.seen) else { return false };
            self.cursor = element.value.end();
            if element.kind == tlv::INTEREST_LIFETIME {
                self.lifetime_ms = element.integer(frame).unwrap_or(self.lifetime_ms);
            }
            element.kind != tlv::INTEREST_LIFETIME
        });
    }

    #[inline(always)]
    pub const fn has(&self, flags: u64) -> bool {
        self.flags & flags != 0
    }

    /// The name less its last 34 bytes, if those look like an implicit digest. They are one if
    /// the rest is the name of a Data packet.
    #[inline(always)]
    pub fn name_before_digest(&self, frame: &impl Bytes) -> Option<Span> {
        let name = Span { at: self.name.at, len: self.name.len.checked_sub(DIGEST_COMPONENT)? };
        (frame.be16(name.end()) == (tlv::IMPLICIT_DIGEST as u16) << 8 | 32).then_some(name)
    }
}
