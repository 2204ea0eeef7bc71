//! The link layers of captures.

use ndn_xdp_common::wire::{
    envelope::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_NDN},
    lp::LP_PACKET,
};
use ndn_xdp_core::name;
use pcap_file::DataLink;

/// The numbers that ndnSIM gives NDN, among the protocols of PPP and of Ethernet.
const PPP_NDN: [u8; 2] = [0x00, 0x77];
const ETHERTYPE_NDNSIM: [u8; 2] = [0x77, 0x77];
/// HopCount and GeoTag, which ndnSIM adds to an LpPacket. A real forwarder would drop the packet for them.
const NDNSIM_FIELDS: [u64; 2] = [84, 85];

/// The frame as Ethernet, or nothing if it is too short or not a kind that can hold NDN.
pub fn as_ethernet(link: DataLink, bytes: &[u8]) -> Result<Option<Vec<u8>>, String> {
    let build = |source: Option<&[u8]>, ethertype: Option<&[u8]>, at: usize| {
        Some([&[0; 6], source?, ethertype?, bytes.get(at..)?].concat())
    };
    let ip = |at: usize| {
        let ethertype = if bytes.get(at)? >> 4 == 6 { ETHERTYPE_IPV6 } else { ETHERTYPE_IPV4 };
        build(Some(&[0; 6]), Some(&ethertype.to_be_bytes()), at)
    };
    Ok(match link {
        DataLink::ETHERNET if bytes.get(12..14) == Some(&ETHERTYPE_NDNSIM) => {
            Some(from_ndnsim(&bytes[..12], &bytes[14..]))
        }
        DataLink::ETHERNET => Some(bytes.to_vec()),
        DataLink::LINUX_SLL => build(bytes.get(6..12), bytes.get(14..16), 16),
        _ if u32::from(link) == 276 => build(bytes.get(12..18), bytes.get(..2), 20),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => ip(0),
        // What some systems write for raw IP.
        _ if matches!(u32::from(link), 12 | 14) => ip(0),
        DataLink::NULL | DataLink::LOOP => ip(4),
        DataLink::PPP | DataLink::PPP_HDLC => {
            // The address and control bytes are optional, and ndnSIM writes the protocol twice.
            let at = if bytes.starts_with(&[0xff, 0x03]) { 2 } else { 0 };
            let ndn = |at: usize| Some(from_ndnsim(&[0; 12], &bytes[at..]));
            match &bytes[at..] {
                rest if rest.starts_with(&[PPP_NDN; 2].concat()) => ndn(at + 4),
                rest if rest.starts_with(&PPP_NDN) => ndn(at + 2),
                [0x00, 0x21 | 0x57, ..] => ip(at + 2),
                _ => None,
            }
        }
        _ => {
            return Err(format!(
                "its link type is {link:?}; Ethernet, Linux cooked, PPP, loopback and raw IP are read"
            ));
        }
    })
}

/// A frame between those two addresses, as a real forwarder would have sent the packet.
fn from_ndnsim(addresses: &[u8], packet: &[u8]) -> Vec<u8> {
    let plain = name::components(packet).next().filter(|outer| outer.kind == LP_PACKET).map(|outer| {
        let fields = outer.value.of(packet);
        let mut kept = Vec::new();
        for field in name::components(fields).filter(|field| !NDNSIM_FIELDS.contains(&field.kind)) {
            name::push_element(&mut kept, field.kind, field.value.of(fields));
        }
        name::element(LP_PACKET, &kept)
    });
    [addresses, &ETHERTYPE_NDN.to_be_bytes(), plain.as_deref().unwrap_or(packet)].concat()
}
