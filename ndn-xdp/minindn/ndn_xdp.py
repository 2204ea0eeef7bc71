"""Runs ndn-xdp on the nodes of a Mini-NDN experiment.

    AppManager(ndn, ndn.net.hosts, Nfd)
    caches = AppManager(ndn, ndn.net.hosts, NdnXdp, policy="policy.toml")
    print(caches["router"].status()["hit_ratio"])
"""

from __future__ import annotations

import atexit
import json
import os
import re
import shutil
import subprocess
import time
import uuid
from pathlib import Path
from typing import Any

from minindn.apps.application import Application
from mininet.node import Node

LOG_NAME = "ndn-xdp.log"
POLL_SECONDS = 0.05


class NdnXdpError(RuntimeError):
    """The agent did not start, or a command failed."""


class NdnXdp(Application):
    """One agent, attached to every interface of one node."""

    def __init__(
        self,
        node: Node,
        policy: str | os.PathLike[str] | None = None,
        mode: str = "auto",
        binary: str = "ndn-xdp",
        timeout: float = 60,
    ) -> None:
        """`policy` and `mode` are those of `ndn-xdp run`. `timeout` is in seconds, for the start and each command."""
        super().__init__(node)
        found = shutil.which(binary)
        if found is None:
            raise NdnXdpError(f"cannot find the program {binary}; put ndn-xdp on root's PATH, or pass binary=")
        # The agent runs in the node's home, where relative paths would mean something else.
        self.binary = os.path.abspath(found)
        self.policy = None if policy is None else os.path.abspath(policy)
        self.mode = mode
        self.timeout = timeout
        self.log = Path(self.logDir, LOG_NAME)
        # All nodes of all experiments share /run/ndn-xdp. An instance has at most 64 plain characters.
        plain_name = re.sub(r"[^A-Za-z0-9_.-]", "_", node.name)[:32]
        self.instance = f"minindn-{plain_name}-{uuid.uuid4().hex[:12]}"

    def start(self) -> None:
        """Returns once the agent is attached. Otherwise raises NdnXdpError, with the agent's log."""
        if self.process is not None:
            return
        interfaces = [name for name in self.node.intfNames() if name != "lo"]
        if not interfaces:
            raise NdnXdpError(f"{self.node.name} has no interface for ndn-xdp to attach to")
        arguments = ["run", "--mode", self.mode, *(f"--iface={name}" for name in interfaces)]
        if self.policy is not None:
            arguments += ["--policy", self.policy]
        # AppManager does not stop the earlier nodes' agents if a later one fails to start.
        atexit.register(self.stop)
        super().start(self._command_line(*arguments), LOG_NAME, self._environment())
        problem = self._wait_until_attached()
        if problem is not None:
            self.stop()
            log = self.log.read_text(errors="replace")
            raise NdnXdpError(f"ndn-xdp on {self.node.name} {problem}. {self.log} says:\n{log}")

    def stop(self) -> None:
        """Ends the agent, and removes its programs, pins and socket."""
        if self.process is None:
            return
        atexit.unregister(self.stop)
        agent = self.process
        super().stop()
        # The base class does not wait for a process that it had to kill.
        agent.wait(self.timeout)
        # An agent that was killed leaves its programs serving.
        self.command("detach")

    def command(self, *arguments: str) -> str:
        """Runs any command against this agent, such as `command("cs", "list")`, and returns what it prints."""
        line = self._command_line(*arguments)
        # The pins are in the node's mount namespace. Once the node has gone, only the socket is left.
        if self.node.shell is not None:
            line = ["mnexec", "-a", str(self.node.pid), *line]
        what = f"`ndn-xdp {' '.join(arguments)}` on {self.node.name}"
        environment = {**os.environ, **self._environment()}
        try:
            result = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=self.timeout)
        except subprocess.TimeoutExpired:
            raise NdnXdpError(f"{what} did not end within {self.timeout} s") from None
        if result.returncode != 0:
            raise NdnXdpError(f"{what} failed: {result.stderr.strip()}")
        return result.stdout

    def report(self, *arguments: str) -> Any:
        """Runs a command with `--json`, and returns the parsed report."""
        return json.loads(self.command("--json", *arguments))

    def status(self) -> Any:
        """The counters, store, faces and alarms, as `ndn-xdp status --json` gives them."""
        return self.report("status")

    def _command_line(self, *arguments: str) -> list[str]:
        return [self.binary, "--instance", self.instance, *arguments]

    def _environment(self) -> dict[str, str]:
        return {"NDN_CLIENT_TRANSPORT": self._nfd_transport()}

    def _nfd_transport(self) -> str:
        """The node's own NFD. Left to itself, an agent that starts before NFD would look for the host's."""
        client_conf = Path(self.homeDir, ".ndn", "client.conf")
        if client_conf.exists():
            setting = re.search(r"^\s*transport\s*=\s*(unix://\S+)", client_conf.read_text(), re.MULTILINE)
            if setting is not None:
                return setting[1]
        return f"unix:///run/nfd/{self.node.name}.sock"

    def _wait_until_attached(self) -> str | None:
        """Returns what went wrong, if anything did."""
        deadline = time.monotonic() + self.timeout
        while self.process.poll() is None:
            try:
                self.status()
                return None
            except NdnXdpError:
                if time.monotonic() > deadline:
                    return f"was not serving after {self.timeout} s"
                time.sleep(POLL_SECONDS)
        return f"exited with status {self.process.returncode}"
