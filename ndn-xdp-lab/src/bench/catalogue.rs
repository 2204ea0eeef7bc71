//! The names and sizes of the Data that the benchmark asks for.

use ndn_xdp_common::wire::tlv;

use crate::packets;

pub(super) const NAMES: usize = 4096;

pub(super) const SMALL: usize = 1100;

pub(super) const LARGE: usize = 8000;

/// A name of 30 encoded bytes, for a `kind` of five letters. Its last four bytes are the number.
pub(super) fn name(kind: &str, number: usize) -> Vec<u8> {
    let last = [&b"seg"[..], &(number as u32).to_be_bytes()].concat();
    [packets::name(&format!("/bench/{kind}/video")), packets::element(tlv::GENERIC_COMPONENT, &last)].concat()
}

pub(super) fn names(kind: &str) -> Vec<Vec<u8>> {
    (0..NAMES).map(|number| name(kind, number)).collect()
}
