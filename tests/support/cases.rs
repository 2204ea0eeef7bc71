//! The rules of the data path as a table: a frame in, and a frame out or a reason to pass it.

use sha2::{Digest, Sha256};

use super::*;

pub struct Case {
    pub what: String,
    pub frame: Vec<u8>,
    pub expected: Result<Vec<u8>, Reason>,
}

fn longest_name() -> Vec<u8> {
    element(8, &[b'x'; 508])
}

fn most_components() -> Vec<u8> {
    [8, 0].repeat(256)
}

/// A name whose last bytes look like an implicit digest and are not one.
fn digest_lookalike() -> Vec<u8> {
    element(8, &element(1, &[7; 32]))
}

/// Data that the forwarder has sent, and that must be stored.
pub fn stored() -> Vec<Vec<u8>> {
    vec![
        data(&name("/a/b"), HOUR, b"content"),
        data(&name("/stale"), 0, b"content"),
        data_with(&name("/b"), &[]),
        data(&name("/forever"), u64::MAX, b""),
        data_with(&name("/misplaced"), &[&element(20, &[element(128, b""), element(25, &[255, 255])].concat())]),
        sized_data(&name("/full"), 1500),
        data(&longest_name(), HOUR, b""),
        data(&most_components(), HOUR, b""),
        data(&digest_lookalike(), HOUR, b""),
        // The shortest Data there is, so that its reply needs padding.
        element(6, &[element(7, &name("/s")), element(22, &element(27, &[200])), element(23, b"")].concat()),
    ]
}

/// Data that the forwarder has sent, and that must not be.
pub fn unstored() -> Vec<Vec<u8>> {
    let signed = |uri, elements: &[&[u8]]| data_with(&name(uri), elements);
    vec![
        signed("/localhost/nfd", &[]),
        signed("/localhop/nfd", &[]),
        data(&[longest_name(), vec![8, 0]].concat(), HOUR, b""),
        data(&[name("/params"), element(2, &[0; 32])].concat(), HOUR, b""),
        signed("/critical", &[&element(129, b"")]),
        signed("/disorder", &[&element(21, b""), &element(20, b"")]),
        data(&[8, 0xfd, 0, 1, b'o'], HOUR, b""),
        element(6, &element(7, &name("/unsigned"))),
        lp_packet(&[NO_CACHE], &signed("/no-cache", &[])),
    ]
}

pub fn cases() -> Vec<Case> {
    use Reason::*;
    let stored = stored();
    let ab = name("/a/b");
    let mut cases = Vec::new();
    let mut case = |what: &str, frame, expected| cases.push(Case { what: what.into(), frame, expected });
    let plain = interest(&ab);
    let answer = || Ok(from_router(&stored[0]));
    let with = |before: &[u8], after: &[u8]| from_consumer(&interest_with(&ab, &[before, &nonce(), after]));
    let linked = |fields: &[&[u8]]| from_consumer(&lp_packet(fields, &plain));
    let asking = |name: &[u8]| from_consumer(&interest(name));
    let fresh = |uri| from_consumer(&selective(uri, &[MUST_BE_FRESH]));
    let hint = element(30, &element(7, &name("/hint")));

    case("an exact name", asking(&ab), answer());
    case("CanBePrefix", with(CAN_BE_PREFIX, &[]), answer());
    case("MustBeFresh", with(MUST_BE_FRESH, &[]), answer());
    case("a ForwardingHint", with(&hint, &[]), answer());
    case("every selector", with(&[CAN_BE_PREFIX, MUST_BE_FRESH, &hint].concat(), &[12, 1, 9, 34, 1, 9]), answer());
    case("HopLimit 1", with(&[], &[34, 1, 1]), answer());
    case("an 8-byte lifetime", with(&[], &number_field(12, 4000)), answer());
    for kind in [128, 1000, 70_000] {
        case("a non-critical element", with(&element(kind, b"x"), &element(kind, &[0; 300])), answer());
    }
    case("a trailer", [asking(&ab), vec![0xaa; 9]].concat(), answer());
    case("a trailer longer than the reply", [asking(&ab), vec![5; 1400]].concat(), answer());
    case("no padding", asking(&ab)[..14 + plain.len()].to_vec(), answer());
    case("an LpPacket", linked(&[]), answer());
    case("a CongestionMark", linked(&[&element(832, &[1])]), answer());
    case("an ignorable link field", linked(&[&element(900, b"x")]), answer());
    case("one fragment of one", linked(&[&number_field(81, 5), &[82, 1, 0, 83, 1, 1]]), answer());
    for len in 1..=32 {
        let token: Vec<u8> = (1..=len).collect();
        case(
            "a PIT token",
            from_consumer(&with_token(&token, &plain)),
            Ok(from_router(&with_token(&token, &stored[0]))),
        );
    }
    case("multicast", ethernet(CONSUMER, GROUP, &plain), Ok(ethernet(ROUTER, GROUP, &stored[0])));
    case("a new face", ethernet(mac(77), ROUTER, &plain), Ok(ethernet(ROUTER, mac(77), &stored[0])));
    let digest = |data: &[u8]| [ab.clone(), element(1, &Sha256::digest(data))].concat();
    case("the right digest", asking(&digest(&stored[0])), answer());
    for (what, frame, data) in [
        ("stale Data without MustBeFresh", asking(&name("/stale")), 1),
        ("Data without MetaInfo or Content", asking(&name("/b")), 2),
        ("the longest FreshnessPeriod", fresh("/forever"), 3),
        ("Data that fills the MTU", asking(&name("/full")), 5),
        ("a name of 512 bytes", asking(&longest_name()), 6),
        ("a name of 256 components", asking(&most_components()), 7),
        ("a name that only looks like a digest", asking(&digest_lookalike()), 8),
        ("a reply that needs padding", [asking(&name("/s")), vec![0xff; 9]].concat(), 9),
    ] {
        case(what, frame, Ok(from_router(&stored[data])));
    }

    let lone = |elements: &[&[u8]]| from_consumer(&interest_with(&ab, elements));
    for (what, frame, reason) in [
        ("an unknown name", asking(&name("/a/c")), NotStored),
        ("a prefix", asking(&name("/a")), NotStored),
        ("a prefix that has fetched nothing", from_consumer(&selective("/a", &[CAN_BE_PREFIX])), NotStored),
        ("a longer name", asking(&name("/a/b/c")), NotStored),
        ("another component type", asking(&name("/a/32=b")), NotStored),
        ("a wrong digest", asking(&digest(b"other")), NotStored),
        ("/localhost", asking(&name("/localhost/nfd")), NotStored),
        ("/localhop", asking(&name("/localhop/nfd")), NotStored),
        ("NoCache Data", asking(&name("/no-cache")), NotStored),
        ("MustBeFresh and a period of 0", fresh("/stale"), Stale),
        ("MustBeFresh and no period", fresh("/b"), Stale),
        ("MustBeFresh and a misplaced period", fresh("/misplaced"), Stale),
        ("HopLimit 0", with(&[], &[34, 1, 0]), HopLimit),
        ("a Nack", linked(&[&element(800, &element(801, &[150]))]), Nack),
        ("a Nack without a reason", linked(&[&element(800, b"")]), Nack),
        ("parameters", with(&[], &element(36, b"x")), Parameters),
        ("no nonce", lone(&[]), NoNonce),
        ("a name of 514 bytes", asking(&[longest_name(), vec![8, 0]].concat()), LongName),
        ("an odd unknown element", with(&[], &element(129, b"")), Unsupported),
        ("old Selectors", with(&element(9, b""), &[]), Unsupported),
        ("a critical link field", linked(&[&element(84, &[1])]), Unsupported),
        ("a link field that cannot be ignored", linked(&[&element(901, b"")]), Unsupported),
        ("NextHopFaceId", linked(&[&element(816, &[1])]), Unsupported),
        ("NoCache on an Interest", linked(&[NO_CACHE]), Unsupported),
        ("elements out of order", with(&[], MUST_BE_FRESH), Malformed),
        ("link fields out of order", linked(&[&element(832, &[1]), &element(98, b"t")]), Malformed),
        ("a short nonce", lone(&[&[10, 2, 1, 2]]), Malformed),
        ("a 3-byte lifetime", with(&[], &[12, 3, 1, 2, 3]), Malformed),
        ("an overlong length", with(&[], &[12, 0xfd, 0, 1, 9]), Malformed),
        ("an empty name", asking(&[]), Malformed),
        ("an empty token", linked(&[&element(98, b"")]), Malformed),
        ("a token of 33 bytes", linked(&[&element(98, &[0; 33])]), Malformed),
        ("a truncated Interest", asking(&ab)[..13 + plain.len()].to_vec(), Malformed),
        ("IDLE", from_consumer(&lp_packet(&[], &[])), Idle),
        (
            "a later fragment that looks like an Interest",
            linked(&[&number_field(81, 5), &[82, 1, 1, 83, 1, 2]]),
            Fragment,
        ),
        ("a first fragment", linked(&[&number_field(81, 5), &[83, 1, 2]]), Fragment),
        ("unsolicited Data", from_consumer(&data(&name("/unsolicited"), HOUR, b"")), Data),
        ("its name", asking(&name("/unsolicited")), NotStored),
        ("another MAC", ethernet(CONSUMER, mac(9), &plain), OtherAddress),
        ("broadcast", ethernet(CONSUMER, Mac::new([0xff; 6]), &plain), OtherAddress),
        ("another group", ethernet(CONSUMER, Mac::new([1, 0, 0x5e, 0, 0x17, 0xab]), &plain), OtherAddress),
        ("a multicast source", ethernet(GROUP, ROUTER, &plain), OtherAddress),
        ("another VLAN", with_vlan(7, &asking(&ab)), OtherVlan),
    ] {
        case(what, frame, Err(reason));
    }
    cases
}
