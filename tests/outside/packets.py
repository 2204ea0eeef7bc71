"""Prints packets made by python-ndn: Data to store, and Interests with the reply that each must get."""

import hashlib
import json

from ndn.encoding import Component, InterestParam, MetaInfo, Name, make_data, make_interest
from ndn.encoding.ndnlp_v2 import LpPacket, LpPacketValue, make_network_nack
from ndn.security import DigestSha256Signer, HmacSha256Signer


def wrap(packet: bytes, **fields: object) -> bytes:
    outer = LpPacket()
    outer.lp_packet = LpPacketValue()
    outer.lp_packet.fragment = packet
    for field, value in fields.items():
        setattr(outer.lp_packet, field, value)
    return bytes(outer.encode())


def interest(name: object, parameters: bytes | None = None, **selectors: object) -> bytes:
    return bytes(make_interest(name, InterestParam(**{"nonce": 7, **selectors}), parameters))


def data(name: str, meta_info: MetaInfo | None, content: bytes | None) -> bytes:
    return bytes(make_data(name, meta_info, content, DigestSha256Signer()))


def main() -> None:
    long_name = "/py" + "/component" * 46
    fresh = data("/py/fresh", MetaInfo(freshness_period=3_600_000), b"x" * 1000)
    stale = data("/py/stale", MetaInfo(freshness_period=0), b"x")
    empty = data("/py/empty", None, None)
    long = data(long_name, MetaInfo(), b"x")
    signed = bytes(make_data("/py/v=1/seg=2", MetaInfo(), b"x", HmacSha256Signer("/key", b"secret")))
    plain = interest("/py/fresh")

    def digest_of(packet: bytes) -> list[bytes]:
        digest = Component.from_bytes(hashlib.sha256(packet).digest(), Component.TYPE_IMPLICIT_SHA256)
        return [*Name.from_str("/py/fresh"), digest]

    cases: list[tuple[str, bytes, bytes | None]] = [
        ("exact name", plain, fresh),
        ("CanBePrefix and MustBeFresh", interest("/py/fresh", can_be_prefix=True, must_be_fresh=True), fresh),
        ("ForwardingHint", interest("/py/fresh", forwarding_hint=["/one", "/two"]), fresh),
        ("8-byte lifetime", interest("/py/fresh", lifetime=2**40), fresh),
        ("HopLimit 1", interest("/py/fresh", hop_limit=1), fresh),
        ("CongestionMark", wrap(plain, congestion_mark=1), fresh),
        ("trailer", plain + b"\x05" * 60, fresh),
        ("implicit digest", interest(digest_of(fresh)), fresh),
        ("stale Data", interest("/py/stale"), stale),
        ("no MetaInfo or Content", interest("/py/empty"), empty),
        ("long name", interest(long_name), long),
        ("typed components", interest("/py/v=1/seg=2"), signed),
        *((f"token of {n}", wrap(plain, pit_token=b"t" * n), wrap(fresh, pit_token=b"t" * n)) for n in (1, 6, 32)),
        ("wrong digest", interest(digest_of(stale)), None),
        ("MustBeFresh and stale", interest("/py/stale", must_be_fresh=True), None),
        ("HopLimit 0", interest("/py/fresh", hop_limit=0), None),
        ("Nack", bytes(make_network_nack(plain, 150)), None),
        ("no nonce", interest("/py/fresh", nonce=None), None),
        ("parameters", interest("/py/fresh", b"x"), None),
        ("NextHopFaceId", wrap(plain, next_hop_face_id=1), None),
        ("/localhost", interest("/localhost/py"), None),
        ("name over the limit", interest(long_name + "/more"), None),
    ]
    sent = [fresh, stale, empty, long, signed, data("/localhost/py", None, b""), data(long_name + "/more", None, b"")]
    print(json.dumps([[packet.hex() for packet in sent], [(w, i.hex(), r and r.hex()) for w, i, r in cases]]))


main()
