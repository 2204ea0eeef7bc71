//! Sending an Interest to the monitor that holds its Data, by adding a ForwardingHint.

use bytemuck::{Pod, Zeroable};

use super::splice::{ENVELOPE_WORDS, NewHead, fits};
use crate::{
    hash::NameHash,
    reason::{Reason, require},
    time::{Clock, Time},
    wire::{
        Bytes, BytesMut, Frame, MAX_NAME, Span, Writer, lp,
        packet::{FEW_HOPS, MUST_BE_FRESH},
        tlv,
    },
};

pub const MAX_MONITORS: usize = 4096;
pub const MAX_HINT: usize = 96;
/// Of link header fields. A frame with more is left as it is.
const FIELD_WORDS: usize = 40;
/// A shorter lifetime may end before any monitor could answer, and would get it suspended.
const MIN_LIFETIME_MS: u64 = 200;
const MAX_PATIENCE_MS: u64 = 1000;

/// Where a white-listed name is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct HeldBy {
    pub monitor: u16,
    /// Whether its copy stays fresh for as long as the lease runs.
    pub is_fresh: u16,
}

impl HeldBy {
    #[inline(always)]
    pub fn can_answer(self, interest: &Frame) -> bool {
        (self.is_fresh != 0 || !interest.packet.has(MUST_BE_FRESH))
            && interest.packet.lifetime_ms >= MIN_LIFETIME_MS
            && !interest.packet.has(FEW_HOPS)
    }
}

/// A monitor, as a router that sends it Interests knows it. The agent writes all but `health`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Monitor {
    pub lease: Time,
    pub pause_ns: u64,
    pub health: Health,
    pub hint_len: usize,
    /// A whole ForwardingHint element, and room for a masked read.
    pub hint: [u8; 128 + 8],
}

/// One hinted Interest at a time is watched, which needs no timer.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Health {
    pub suspended_until: Time,
    probe: NameHash,
    /// Zero while none is watched.
    due: Time,
}

impl Monitor {
    /// Whether an Interest may be hinted now. It fails with `Suspended` if that has just ended.
    #[inline(always)]
    pub fn check(&mut self, now: Time) -> Result<(), Reason> {
        if self.health.due != Time(0) && now >= self.health.due {
            self.suspend(now)?;
        }
        require(self.is_in_use(now), Reason::NotStored)
    }

    #[inline(always)]
    pub fn is_in_use(&self, now: Time) -> bool {
        now < self.lease && now >= self.health.suspended_until
    }

    #[inline(always)]
    pub fn on_hinted(&mut self, name: NameHash, lifetime_ms: u64, now: Time) {
        if self.health.due == Time(0) {
            // A little early, so that the consumer's next try is sure to find it overdue.
            let patience = lifetime_ms.min(MAX_PATIENCE_MS) * 1_000_000 - Clock::MAX_LAG_NS;
            self.health.probe = name;
            self.health.due = Time(now.0 + patience);
        }
    }

    #[inline(always)]
    pub fn on_data(&mut self, name: NameHash) {
        if self.health.probe == name {
            self.health.due = Time(0);
        }
    }

    /// Fails with `Suspended` unless it already was.
    #[inline(always)]
    pub fn suspend(&mut self, now: Time) -> Result<(), Reason> {
        self.health.due = Time(0);
        if now < self.health.suspended_until {
            return Ok(());
        }
        self.health.suspended_until = Time(now.0 + self.pause_ns);
        Err(Reason::Suspended)
    }
}

/// The part of an Interest's value that precedes a hint, if an element of type `next` follows it.
#[inline(always)]
pub fn before_hint(bytes: &impl Bytes, frame: &Frame, next: u64) -> Option<Span> {
    let name = frame.packet.name;
    let at = name.end() - tlv::size(name.len);
    let mut end = name.end();
    for selector in [tlv::CAN_BE_PREFIX, tlv::MUST_BE_FRESH] {
        end += 2 * usize::from(bytes.word(end) & 0xffff == selector);
    }
    (bytes.word(end) & 0xff == next).then_some(Span { at, len: end - at })
}

/// Writes a frame's new start, up to the Interest's value, which begins at `value_at` in the old one.
#[inline(always)]
pub fn begin<F: Bytes, B: BytesMut>(
    out: &mut B,
    bytes: &F,
    frame: &Frame,
    (value_at, hint_len): (usize, usize),
    mtu: usize,
) -> Option<NewHead> {
    let link = &frame.lp;
    let start = frame.envelope.payload.at;
    let value = link.payload.end - value_at + hint_len;
    let interest = tlv::size(value);
    let is_bare = link.fields_at == 0;
    let fields_end = link.payload.end - tlv::size(link.payload.end - link.payload.at);
    let fields = Span { at: link.fields_at, len: if is_bare { 0 } else { fields_end - link.fields_at } };
    let size = if is_bare { interest } else { tlv::size(fields.len + tlv::size(interest)) };
    if !fits(size, frame, mtu) || fields.len > 8 * FIELD_WORDS {
        return None;
    }

    let mut writer = Writer { bytes: out, at: 0 };
    writer.copy::<ENVELOPE_WORDS>(bytes, Span { at: 0, len: start });
    if !is_bare {
        writer.put_header(lp::LP_PACKET, fields.len + tlv::size(interest));
        writer.copy::<FIELD_WORDS>(bytes, fields);
        writer.put_header(lp::FRAGMENT, interest);
    }
    writer.put_header(tlv::INTEREST, value);
    Some(NewHead { len: writer.at, growth: size - (link.payload.end - start) })
}

/// Words in a name with its type, its length and the two selectors.
pub const BEFORE_HINT_WORDS: usize = MAX_NAME / 8 + 1;
