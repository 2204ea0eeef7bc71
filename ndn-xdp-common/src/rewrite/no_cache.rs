//! Adding a NoCache tag to arriving Data, so that the forwarder delivers it without storing it.

use super::splice::{ENVELOPE_WORDS, NewHead, fits};
use crate::wire::{Bytes, BytesMut, Frame, Span, Writer, lp, tlv};

const NO_CACHE: [u8; 9] = [0xfd, 0x03, 0x34, 0x05, 0xfd, 0x03, 0x35, 0x01, 0x01];
/// Words that may precede the tag: enough for any envelope and all known fields.
const HEAD_WORDS: usize = 32;

/// Writes the frame's start with the tag into `out`, and its measures into `head`. Gives nothing if the forwarder or
/// the link could not carry the result.
#[inline(always)]
pub fn tag<F: Bytes, B: BytesMut>(out: &mut B, head: &mut NewHead, bytes: &F, frame: &Frame, mtu: usize) -> Option<()> {
    let start = frame.envelope.payload.at;
    let link = &frame.lp;
    let size = link.payload.end - start;
    let is_bare = link.fields_at == 0;
    let fields_at = if is_bare { start } else { link.fields_at };
    let value = NO_CACHE.len() + if is_bare { tlv::size(size) } else { link.payload.end - fields_at };
    let new_size = tlv::size(value);
    if !fits(new_size, frame, mtu) || link.policy_at > (HEAD_WORDS - 4) * 8 {
        return None;
    }

    head.growth = new_size - size;
    let mut writer = Writer { bytes: out, at: 0 };
    writer.copy::<ENVELOPE_WORDS>(bytes, Span { at: 0, len: start });
    writer.put_header(lp::LP_PACKET, value);
    writer.merge_paths(&mut head.len);
    writer.copy::<HEAD_WORDS>(bytes, Span { at: fields_at, len: link.policy_at - fields_at });
    writer.merge_paths(&mut head.len);
    writer.put(NO_CACHE.word(0), 8);
    writer.put(NO_CACHE[8].into(), 1);
    if is_bare {
        writer.put_header(lp::FRAGMENT, size);
    }
    head.len = writer.at;
    Some(())
}
