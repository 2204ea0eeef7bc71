//! A whole Data packet. Only the agent reads this far: it has the reassembled bytes.

use core::time::Duration;

use super::{
    bytes::Span,
    limits::{MAX_NAME, MAX_PACKET},
    tlv,
    tlv::{Element, elements},
};
use crate::{
    Reason::{Malformed, Unsupported},
    reason::{Reason, require},
};

#[derive(Clone, Copy, Debug)]
pub struct Data<'a> {
    pub wire: &'a [u8],
    pub name: Span,
    pub freshness: Duration,
    /// The bytes that the signature covers, and the values of three elements.
    pub signed: Span,
    pub content: Span,
    pub signature_info: Span,
    pub signature_value: Span,
}

impl<'a> Data<'a> {
    /// `wire` must be one well-formed Data packet and nothing more.
    pub fn parse(wire: &'a [u8]) -> Result<Self, Reason> {
        let outer = Element::read(wire, 0, wire.len().min(MAX_PACKET))?;
        require(outer.kind == tlv::DATA && outer.value.end() == wire.len(), Malformed)?;
        let mut children = elements(wire, outer.value);
        let name = children.next().ok_or(Malformed)??;
        require(name.kind == tlv::NAME, Malformed)?;
        require(name.value.len <= MAX_NAME, Reason::LongName)?;
        for component in elements(wire, name.value) {
            require(component?.kind <= 0xffff, Malformed)?;
        }

        let mut freshness = Duration::ZERO;
        let mut values = [Span::default(); 4];
        let mut signed_end = 0;
        // The four known elements have consecutive types, in the order they must come.
        let mut last = tlv::NAME;
        for child in children {
            let child = child?;
            match child.kind {
                tlv::META_INFO..=tlv::SIGNATURE_VALUE => {
                    require(child.kind > last, Malformed)?;
                    require(child.kind != tlv::SIGNATURE_VALUE || last == tlv::SIGNATURE_INFO, Malformed)?;
                    last = child.kind;
                    values[(child.kind - tlv::META_INFO) as usize] = child.value;
                    if child.kind == tlv::SIGNATURE_VALUE {
                        signed_end = child.value.end() - tlv::size(child.value.len);
                    }
                    if child.kind == tlv::META_INFO {
                        freshness = freshness_period(wire, child.value)?;
                    }
                }
                _ => require(!child.is_critical(), Unsupported)?,
            }
        }
        require(last == tlv::SIGNATURE_VALUE, Malformed)?;
        let [_, content, signature_info, signature_value] = values;
        let signed = Span { at: outer.value.at, len: signed_end - outer.value.at };
        Ok(Self { wire, name: name.value, freshness, signed, content, signature_info, signature_value })
    }

    pub fn name(&self) -> &'a [u8] {
        self.name.of(self.wire)
    }

    pub fn is_shareable(&self) -> bool {
        is_shareable(self.name())
    }
}

/// False for names that a cache on a network link must not answer: those scoped to a host or
/// a hop, and those that hold a digest, which belong to one exchange.
pub fn is_shareable(name: &[u8]) -> bool {
    !name.starts_with(b"\x08\x09localhost")
        && !name.starts_with(b"\x08\x08localhop")
        && elements(name, Span { at: 0, len: name.len() })
            .flatten()
            .all(|component| component.kind > tlv::PARAMETERS_DIGEST)
}

/// Like NFD, reads MetaInfo by position: a period that follows an unknown element is absent.
fn freshness_period(wire: &[u8], meta_info: Span) -> Result<Duration, Reason> {
    elements(wire, meta_info).try_for_each(|field| field.map(drop))?;
    let mut fields = elements(wire, meta_info).flatten().peekable();
    fields.next_if(|field| field.kind == tlv::CONTENT_TYPE);
    match fields.next_if(|field| field.kind == tlv::FRESHNESS_PERIOD) {
        Some(period) => period.integer(wire).map(Duration::from_millis),
        None => Ok(Duration::ZERO),
    }
}
