//! Making packets and frames. This shares no code with the programs' own writer.

use std::net::SocketAddr;

use etherparse::PacketBuilder;
use ndn_xdp_common::wire::{
    envelope::{ETHERTYPE_NDN, MIN_FRAME, Mac},
    lp, tlv,
};
use ndn_xdp_core::name::{Name, child};
pub use ndn_xdp_core::name::{element, integer};
use sha2::{Digest, Sha256};

pub const fn mac(number: u8) -> Mac {
    Mac::new([2, 0, 0, 0, 0, number])
}

/// The encoded components of a name. Panics if the URI is not one.
pub fn name(uri: &str) -> Vec<u8> {
    uri.parse::<Name>().unwrap_or_else(|error| panic!("{error}")).as_bytes().to_vec()
}

pub fn nonce() -> Vec<u8> {
    element(tlv::NONCE, &rand::random::<[u8; 4]>())
}

/// An Interest with the given elements after its name.
pub fn interest_with(name: &[u8], elements: &[&[u8]]) -> Vec<u8> {
    element(tlv::INTEREST, &[element(tlv::NAME, name), elements.concat()].concat())
}

/// An Interest as ndn-cxx makes one: a nonce and a lifetime.
pub fn interest(name: &[u8]) -> Vec<u8> {
    interest_lasting(name, 2000)
}

pub fn interest_lasting(name: &[u8], lifetime_ms: u64) -> Vec<u8> {
    interest_with(name, &[&nonce(), &element(tlv::INTEREST_LIFETIME, &integer(lifetime_ms))])
}

/// Data with the given elements after its name, signed with a digest.
pub fn data_with(name: &[u8], elements: &[&[u8]]) -> Vec<u8> {
    let info = element(tlv::SIGNATURE_INFO, &element(tlv::SIGNATURE_TYPE, &[0]));
    let signed = [element(tlv::NAME, name), elements.concat(), info].concat();
    let signature = element(tlv::SIGNATURE_VALUE, &Sha256::digest(&signed));
    element(tlv::DATA, &[signed, signature].concat())
}

pub fn data(name: &[u8], freshness_ms: u64, content: &[u8]) -> Vec<u8> {
    let meta_info = element(tlv::META_INFO, &element(tlv::FRESHNESS_PERIOD, &integer(freshness_ms)));
    data_with(name, &[&meta_info, &element(tlv::CONTENT, content)])
}

/// Data of exactly `size` bytes, fresh for an hour, whose content follows from its name.
pub fn sized_data(name: &[u8], size: usize) -> Vec<u8> {
    let seed = Sha256::digest(name);
    let make = |len: usize| {
        let content: Vec<u8> = (0..len).map(|at| seed[at % 31].wrapping_add((at / 31) as u8)).collect();
        data(name, 3_600_000, &content)
    };
    let most = size.saturating_sub(make(0).len());
    let mut tries = [4, 2, 0].into_iter().map(|growth| make(most.saturating_sub(growth)));
    tries.find(|data| data.len() == size).unwrap_or_else(|| panic!("no Data of that name has {size} bytes"))
}

/// The same with a signature that needs a key. It is not checked without a trust rule, so its name may be changed.
pub fn sized_unverifiable_data(name: &[u8], size: usize) -> Vec<u8> {
    const SHA256_WITH_ECDSA: u8 = 3;
    // The type is the last byte before the SignatureValue.
    let mut data = sized_data(name, size);
    data[size - tlv::size(32) - 1] = SHA256_WITH_ECDSA;
    data
}

/// An LpPacket with the given header fields and, unless it is empty, a payload.
pub fn lp_packet(fields: &[&[u8]], payload: &[u8]) -> Vec<u8> {
    let fragment = if payload.is_empty() { Vec::new() } else { element(lp::FRAGMENT, payload) };
    element(lp::LP_PACKET, &[fields.concat(), fragment].concat())
}

/// What an LpPacket carries, whatever its header fields. ndn-rs sends a Sequence that is too short for our parser and NFD's.
pub fn payload_of(link_packet: &[u8]) -> Option<&[u8]> {
    child(child(link_packet, lp::LP_PACKET)?, lp::FRAGMENT)
}

/// `packet`, with a PIT token unless that is empty.
pub fn with_token(token: &[u8], packet: &[u8]) -> Vec<u8> {
    if token.is_empty() { packet.to_vec() } else { lp_packet(&[&element(lp::PIT_TOKEN, token)], packet) }
}

/// Cuts `packet` into NDNLPv2 fragments that carry `payload_size` bytes each.
pub fn fragments(packet: &[u8], payload_size: usize, first_sequence: u64) -> Vec<Vec<u8>> {
    fragments_with(&[], packet, payload_size, first_sequence)
}

/// The same, with a PIT token on the first unless that is empty.
pub fn fragments_with(token: &[u8], packet: &[u8], payload_size: usize, first_sequence: u64) -> Vec<Vec<u8>> {
    let count = element(lp::FRAG_COUNT, &integer(packet.len().div_ceil(payload_size) as u64));
    let wrap = |(index, bytes)| {
        let sequence = element(lp::SEQUENCE, &first_sequence.wrapping_add(index).to_be_bytes());
        let token = if index == 0 && !token.is_empty() { element(lp::PIT_TOKEN, token) } else { Vec::new() };
        lp_packet(&[&sequence, &element(lp::FRAG_INDEX, &integer(index)), &count, &token], bytes)
    };
    (0..).zip(packet.chunks(payload_size)).map(wrap).collect()
}

pub fn ethernet(from: Mac, to: Mac, packet: &[u8]) -> Vec<u8> {
    let mut frame = [&to.octets()[..], &from.octets(), &ETHERTYPE_NDN.to_be_bytes(), packet].concat();
    frame.resize(frame.len().max(MIN_FRAME), 0);
    frame
}

/// Panics if one address is IPv4 and the other IPv6.
pub fn udp((from_mac, from): (Mac, SocketAddr), (to_mac, to): (Mac, SocketAddr), packet: &[u8]) -> Vec<u8> {
    let link = PacketBuilder::ethernet2(from_mac.octets(), to_mac.octets());
    let network = match (from, to) {
        (SocketAddr::V4(from), SocketAddr::V4(to)) => link.ipv4(from.ip().octets(), to.ip().octets(), 64),
        (SocketAddr::V6(from), SocketAddr::V6(to)) => link.ipv6(from.ip().octets(), to.ip().octets(), 64),
        _ => panic!("{from} cannot send to {to}"),
    };
    let mut frame = Vec::new();
    network.udp(from.port(), to.port()).write(&mut frame, packet).expect("a packet fits a datagram");
    frame
}
