"""consumer - router - producer, with NFD and ndn-xdp on each. Run it as root.

The consumer fetches one file twice. Exits 0 only if ndn-xdp on the router answers all of the second fetch.
"""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from minindn.apps.app_manager import AppManager
from minindn.apps.nfd import Nfd
from minindn.helpers.nfdc import Nfdc
from minindn.minindn import Minindn
from minindn.util import getPopen
from mininet.node import Node
from mininet.topo import Topo

from ndn_xdp import NdnXdp

PREFIX = "/example"
FILE_NAME = f"{PREFIX}/file/v=1"
SEGMENTS = 50
SEGMENT_BYTES = 1000
TIMEOUT_SECONDS = 20


def line_of_three() -> Topo:
    topo = Topo()
    for name in ("consumer", "router", "producer"):
        # Mini-NDN names NFD's socket after the node, so experiments that share /run/nfd would collide.
        topo.addHost(name, privateDirs=["/run/nfd"])
    topo.addLink("consumer", "router")
    topo.addLink("router", "producer")
    return topo


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting until {what}; the logs are under {Minindn.workDir}")
        time.sleep(0.05)


def add_route(node: Node, next_hop: Node) -> None:
    _, remote_interface = node.connectionsTo(next_hop)[0]
    Nfdc.registerRoute(node, PREFIX, Nfdc.createFace(node, remote_interface.IP()))


def publish(ndn: Minindn, producer: Node, content: bytes) -> None:
    file = Path(Minindn.workDir, producer.name, "file")
    file.write_bytes(content)
    with file.open("rb") as source:
        server = getPopen(producer, ["ndnserve", "--quiet", "--size", str(SEGMENT_BYTES), FILE_NAME], stdin=source)
    ndn.cleanups.append(server.terminate)
    wait_until("the producer has its route", lambda: PREFIX in producer.cmd("nfdc route list"))


def fetch(consumer: Node, expected: bytes) -> None:
    client: subprocess.Popen[bytes] = getPopen(consumer, ["ndnget", "--quiet", FILE_NAME])
    try:
        content, errors = client.communicate(timeout=TIMEOUT_SECONDS)
    finally:
        client.kill()
    if content != expected:
        sys.exit(f"ndnget did not get the file: {errors.decode()}")


def hits(cache: NdnXdp) -> int:
    return sum(cache.status()["counters"]["served"].values())


def experiment(ndn: Minindn) -> None:
    consumer, router, producer = ndn.net.get("consumer", "router", "producer")
    # The consumer's NFD has no store, or the second fetch would never leave that node.
    AppManager(ndn, [consumer], Nfd, csSize=0)
    AppManager(ndn, [router, producer], Nfd)
    cache = AppManager(ndn, ndn.net.hosts, NdnXdp)["router"]
    for node in ndn.net.hosts:
        wait_until(f"NFD runs on {node.name}", lambda: node.cmd("nfdc status >/dev/null 2>&1; echo $?").strip() == "0")
    add_route(consumer, router)
    add_route(router, producer)
    content = os.urandom(SEGMENTS * SEGMENT_BYTES)
    publish(ndn, producer, content)

    fetch(consumer, content)
    wait_until("the router has stored the file", lambda: len(cache.report("cs", "list", PREFIX)["entries"]) == SEGMENTS)
    first_hits = hits(cache)
    print(f"first fetch: {first_hits} hits for {SEGMENTS} segments")

    fetch(consumer, content)
    second_hits = hits(cache) - first_hits
    print(f"second fetch: {second_hits} hits for {SEGMENTS} segments")
    if second_hits < SEGMENTS:
        sys.exit(f"ndn-xdp did not answer all of the second fetch:\n{cache.command('status')}")


def main() -> None:
    # There are no switches, so no OpenFlow controller is needed.
    ndn = Minindn(topo=line_of_three(), controller=None)
    try:
        # `ndn.start()` does the same and then sleeps for 3 s, which direct links do not need.
        ndn.net.start()
        experiment(ndn)
    finally:
        ndn.stop()


if __name__ == "__main__":
    main()
