"""Fetches a name three times over a UDP face, and prints the size of each packet."""
import asyncio
import sys

from ndn.app import NDNApp
from ndn.security import KeychainDigest
from ndn.transport.udp_face import UdpFace

host, name = sys.argv[1:]
app = NDNApp(face=UdpFace(host, 6363), keychain=KeychainDigest())


async def fetch() -> None:
    try:
        for _ in range(3):
            *_, packet = await app.express_interest(name, need_raw_packet=True, lifetime=2000)
            print(len(packet))
            await asyncio.sleep(0.2)
    finally:
        app.shutdown()


app.run_forever(after_start=fetch())
