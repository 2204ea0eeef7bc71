"""Writes certificates and Data that python-ndn has signed into the current folder."""

import base64
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from Cryptodome.PublicKey import ECC, RSA
from ndn.app_support.security_v2 import derive_cert
from ndn.encoding import MetaInfo, make_data
from ndn.security import (
    DigestSha256Signer,
    Ed25519Signer,
    HmacSha256Signer,
    NullSigner,
    Sha256WithEcdsaSigner,
    Sha256WithRsaSigner,
)

YEAR = 365 * 86400
NOW = datetime.now(UTC)


class Key:
    def __init__(self, name: str, kind: str = "p256") -> None:
        self.name = name
        key: Any = RSA.generate(2048) if kind == "rsa" else ECC.generate(curve=kind)
        signer = {"rsa": Sha256WithRsaSigner, "ed25519": Ed25519Signer}.get(kind, Sha256WithEcdsaSigner)
        self.signer = signer(name, key.export_key(format="DER"))
        self.public = bytes(key.public_key().export_key(format="DER"))

    def certify(self, file: str, issuer: "Key | None" = None, start: timedelta = timedelta(days=-1)) -> "Key":
        _, wire = derive_cert(self.name, "ca", self.public, (issuer or self).signer, NOW + start, YEAR)
        Path(f"{file}.cert").write_bytes(bytes(wire))
        return self


def sign(file: str, name: str, signer: Any, content: bytes = b"genuine") -> None:
    Path(f"{file}.ndn").write_bytes(bytes(make_data(name, MetaInfo(freshness_period=3_600_000), content, signer)))


def main() -> None:
    root = Key("/py/KEY/root").certify("root")
    for kind in ("rsa", "p256", "p384", "p521", "ed25519"):
        sign(kind, f"/py/{kind}/a", Key(f"/py/{kind}/KEY/1", kind).certify(kind, root).signer)
    Path("hmac.key").write_bytes(base64.b64encode(b"a shared secret"))
    sign("hmac", "/shared/a", HmacSha256Signer("/shared/key", b"a shared secret"))
    sign("digest", "/open/a", DigestSha256Signer())

    issuer = root
    for depth in (1, 2, 3):
        issuer = Key("/py" + "/deep" * depth + "/KEY/1").certify(f"deep{depth}", issuer)
    sign("deep", "/py/deep/deep/deep/a", issuer.signer)
    studio = Key("/py/studio/KEY/1").certify("studio", root)
    sign("listed", "/video/a", studio.signer)

    sign("wrong-hmac", "/shared/a", HmacSha256Signer("/shared/key", b"a guess"))
    sign("wrong-key", "/py/a", Key("/py/KEY/root").signer)
    sign("sibling", "/py/p256/a", studio.signer)
    sign("unlisted", "/video/a", root.signer)
    sign("as-digest", "/py/a", DigestSha256Signer())
    sign("as-null", "/py/a", NullSigner())
    sign("as-hmac", "/py/a", HmacSha256Signer("/py/KEY/root", root.public))
    sign("expired", "/py/old/a", Key("/py/old/KEY/1").certify("expired", root, timedelta(days=-400)).signer)
    sign("early", "/py/new/a", Key("/py/new/KEY/1").certify("early", root, timedelta(days=1)).signer)
    sign("self-signed", "/py/own/a", Key("/py/own/KEY/1").certify("self-signed").signer)
    sign("foreign", "/py/far/a", Key("/py/far/KEY/1").certify("foreign", Key("/py/KEY/root")).signer)
    sign("upward", "/py/a", Key("/py/KEY/2").certify("upward", studio).signer)
    first, second = Key("/py/loop/KEY/1"), Key("/py/loop/KEY/2")
    sign("loop", "/py/loop/a", first.certify("loop1", second).signer)
    second.certify("loop2", first)
    sign("reissued", "/py/p256/a", Key("/py/p256/KEY/1").certify("reissued", root).signer)
    sign("usurper", "/video/news/a", Key("/video/editor/KEY/1").certify("usurper", studio).signer)
    sign("elsewhere", "/other/a", Key("/other/KEY/1").signer)


main()
