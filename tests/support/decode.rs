//! A plain reader for what we send, which shares nothing with the product's parser.

use etherparse::{NetSlice, SlicedPacket, TransportSlice};

/// The type and value of each element.
pub fn elements(mut bytes: &[u8]) -> Vec<(u64, &[u8])> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| take_element(&mut bytes))).collect()
}

fn take_element<'a>(bytes: &mut &'a [u8]) -> (u64, &'a [u8]) {
    let (kind, len) = (take_number(bytes), take_number(bytes));
    (kind, bytes.split_off(..len as usize).expect("a truncated element"))
}

fn take_number(bytes: &mut &[u8]) -> u64 {
    match *bytes.split_off_first().expect("a truncated number") {
        0xfd => number(bytes.split_off(..2).unwrap()),
        0xfe => number(bytes.split_off(..4).unwrap()),
        byte => byte.into(),
    }
}

pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The NDN packet in a frame. Checks the padding, or the IP and UDP checksums.
pub fn packet_in(frame: &[u8]) -> &[u8] {
    assert!(frame.len() >= 60, "NFD would reject a frame of {} bytes", frame.len());
    if frame[12..14] == [0x86, 0x24] {
        let mut padding = &frame[14..];
        take_element(&mut padding);
        assert!(padding.iter().all(|&byte| byte == 0) && (padding.is_empty() || frame.len() <= 64));
        return &frame[14..frame.len() - padding.len()];
    }
    let sliced = SlicedPacket::from_ethernet(frame).unwrap();
    let Some(TransportSlice::Udp(udp)) = sliced.transport else { panic!("not UDP") };
    let expected = match sliced.net.unwrap() {
        NetSlice::Ipv4(ip) => {
            let header = ip.header().to_header();
            assert_eq!(header.header_checksum, header.calc_header_checksum());
            udp.to_header().calc_checksum_ipv4(&header, udp.payload())
        }
        NetSlice::Ipv6(ip) => udp.to_header().calc_checksum_ipv6(&ip.header().to_header(), udp.payload()),
        NetSlice::Arp(_) => unreachable!(),
    };
    assert_eq!(udp.checksum(), expected.unwrap());
    udp.payload()
}

/// The fields of an LpPacket. A bare packet counts as a lone Fragment.
#[derive(Debug)]
pub struct Fields(Vec<(u64, Vec<u8>)>);

impl Fields {
    pub fn of(packet: &[u8]) -> Self {
        let [(kind, value)] = elements(packet)[..] else { panic!("not one element") };
        let fields = if kind == 100 { elements(value) } else { vec![(80, packet)] };
        assert!(fields.is_sorted_by_key(|field| if field.0 == 80 { u64::MAX } else { field.0 }));
        Self(fields.into_iter().map(|(kind, value)| (kind, value.to_vec())).collect())
    }

    pub fn get(&self, kind: u64) -> Option<&[u8]> {
        self.0.iter().find(|field| field.0 == kind).map(|field| &field.1[..])
    }

    pub fn numbers(&self, kind: u64) -> Vec<u64> {
        self.0.iter().filter(|field| field.0 == kind).map(|field| number(&field.1)).collect()
    }
}

/// One answer: its Data, and the link packets that carried it.
pub struct Reply {
    pub data: Vec<u8>,
    pub parts: Vec<Fields>,
}

/// Reads link packets until a network packet is whole, and checks their numbering.
pub fn reassemble(mut next: impl FnMut() -> Vec<u8>) -> Reply {
    let mut parts = vec![Fields::of(&next())];
    let count = parts[0].numbers(83).first().copied().unwrap_or(1);
    for index in 1..count {
        let fragment = Fields::of(&next());
        assert_eq!(fragment.numbers(81), [parts[0].numbers(81)[0].wrapping_add(index)]);
        assert_eq!((fragment.numbers(82), fragment.numbers(83)), (vec![index], vec![count]));
        assert!(fragment.get(98).is_none() || fragment.get(98) == parts[0].get(98));
        parts.push(fragment);
    }
    Reply { data: parts.iter().flat_map(|fragment| fragment.get(80).expect("no payload")).copied().collect(), parts }
}
