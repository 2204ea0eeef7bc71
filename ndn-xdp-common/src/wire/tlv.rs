//! Type-length-value elements, in their shortest encoding only: NFD is not consistent on longer
//! ones, so those are left to it.

use super::bytes::{Bytes, BytesMut, Span, Writer};
use crate::{
    Reason::Malformed,
    reason::{Reason, require},
};

pub const IMPLICIT_DIGEST: u64 = 1;
pub const PARAMETERS_DIGEST: u64 = 2;
pub const INTEREST: u64 = 5;
pub const DATA: u64 = 6;
pub const NAME: u64 = 7;
pub const GENERIC_COMPONENT: u64 = 8;
pub const NONCE: u64 = 10;
pub const INTEREST_LIFETIME: u64 = 12;
pub const MUST_BE_FRESH: u64 = 18;
pub const META_INFO: u64 = 20;
pub const CONTENT: u64 = 21;
pub const SIGNATURE_INFO: u64 = 22;
pub const SIGNATURE_VALUE: u64 = 23;
pub const CONTENT_TYPE: u64 = 24;
pub const FRESHNESS_PERIOD: u64 = 25;
pub const FINAL_BLOCK_ID: u64 = 26;
pub const SIGNATURE_TYPE: u64 = 27;
pub const KEY_LOCATOR: u64 = 28;
pub const FORWARDING_HINT: u64 = 30;
pub const CAN_BE_PREFIX: u64 = 33;
pub const HOP_LIMIT: u64 = 34;
pub const APPLICATION_PARAMETERS: u64 = 36;
pub const SIGNATURE_NONCE: u64 = 38;
pub const SIGNATURE_TIME: u64 = 40;
pub const INTEREST_SIGNATURE_INFO: u64 = 44;
pub const INTEREST_SIGNATURE_VALUE: u64 = 46;
pub const SEGMENT_COMPONENT: u64 = 50;
pub const VERSION_COMPONENT: u64 = 54;
pub const VALIDITY_PERIOD: u64 = 253;
pub const NOT_BEFORE: u64 = 254;
pub const NOT_AFTER: u64 = 255;

const TWO_BYTES: u64 = 0xfd;
const FOUR_BYTES: u64 = 0xfe;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element {
    pub kind: u64,
    pub value: Span,
}

impl Element {
    /// Reads an element whose type and length end by `limit`. Its value may run on.
    #[inline(always)]
    pub fn header<B: Bytes + ?Sized>(bytes: &B, at: usize, limit: usize) -> Result<Self, Reason> {
        let word = bytes.word(at);
        // Nearly every element has a one-byte type and length.
        let kind = word & 0xff;
        let len = word >> 8 & 0xff;
        if kind.wrapping_sub(1) < TWO_BYTES - 1 && len < TWO_BYTES {
            require(at + 2 <= limit, Malformed)?;
            return Ok(Self { kind, value: Span { at: at + 2, len: len as usize } });
        }
        core::hint::cold_path();
        let (kind, rest, at) = match word & 0xff {
            kind @ 1..TWO_BYTES => (kind, word >> 8, at + 1),
            TWO_BYTES => (two_byte_number(word)?, word >> 24, at + 3),
            FOUR_BYTES => {
                let kind = u64::from(((word >> 8) as u32).swap_bytes());
                require(kind > 0xffff, Malformed)?;
                (kind, word >> 40, at + 5)
            }
            _ => return Err(Malformed),
        };
        let (len, at) = match rest & 0xff {
            len @ ..TWO_BYTES => (len, at + 1),
            TWO_BYTES => (two_byte_number(rest)?, at + 3),
            _ => return Err(Malformed),
        };
        require(at <= limit, Malformed)?;
        Ok(Self { kind, value: Span { at, len: len as usize } })
    }

    /// Reads an element that ends by `limit`.
    #[inline(always)]
    pub fn read<B: Bytes + ?Sized>(bytes: &B, at: usize, limit: usize) -> Result<Self, Reason> {
        let element = Self::header(bytes, at, limit)?;
        require(element.value.end() <= limit, Malformed)?;
        Ok(element)
    }

    /// The value as a NonNegativeInteger.
    #[inline(always)]
    pub fn integer<B: Bytes + ?Sized>(&self, bytes: &B) -> Result<u64, Reason> {
        require(matches!(self.value.len, 1 | 2 | 4 | 8), Malformed)?;
        Ok(bytes.be64(self.value.at) >> ((64 - 8 * self.value.len) & 63))
    }

    /// Whether a decoder that does not expect this element here must reject the packet.
    #[inline(always)]
    pub const fn is_critical(&self) -> bool {
        self.kind <= 31 || self.kind & 1 == 1
    }
}

#[inline(always)]
fn two_byte_number(word: u64) -> Result<u64, Reason> {
    let number = u64::from(((word >> 8) as u16).swap_bytes());
    require(number >= TWO_BYTES, Malformed)?;
    Ok(number)
}

/// The elements within `span`. An error is the last item.
pub fn elements(bytes: &[u8], span: Span) -> impl Iterator<Item = Result<Element, Reason>> {
    let mut at = span.at;
    core::iter::from_fn(move || {
        let element = (at < span.end()).then(|| Element::read(bytes, at, span.end()))?;
        at = element.map_or(span.end(), |element| element.value.end());
        Some(element)
    })
}

/// The size of an element that has a one-byte type and a value of `len` bytes.
#[inline(always)]
pub const fn size(len: usize) -> usize {
    len + if len < TWO_BYTES as usize { 2 } else { 4 }
}

impl<B: BytesMut> Writer<'_, B> {
    /// Appends a one-byte type and a length.
    #[inline(always)]
    pub fn put_header(&mut self, kind: u64, len: usize) {
        if len < TWO_BYTES as usize {
            self.put(kind | (len as u64) << 8, 2);
        } else {
            self.put(kind | TWO_BYTES << 8 | u64::from((len as u16).swap_bytes()) << 16, 4);
        }
    }
}
