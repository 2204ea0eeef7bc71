//! A neighbour and a router with ndn-xdp on it. The test plays the forwarder, and listens as NFD does.

use std::{net::UdpSocket, time::Duration};

use serde_json::Value;

use super::{
    decode::{Reply, packet_in, reassemble},
    port_release::PortRelease,
    *,
};

pub const PATIENCE: Duration = Duration::from_secs(5);
/// How long we listen for a frame that must not come.
pub const SILENCE: Duration = Duration::from_millis(5);

/// A name that is never stored.
const GREETING: &str = "/localhop/hello";

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub mode: &'static str,
    /// Whether the link is set up so that `XDP_TX` may be used.
    pub xdp_tx: bool,
}

impl Setup {
    pub const PLAIN: Self = Self { mode: "auto", xdp_tx: false };
    pub const NATIVE: Self = Self { mode: "native", xdp_tx: true };
    pub const GENERIC: Self = Self { mode: "generic", xdp_tx: true };

    pub fn both_modes() -> Vec<Self> {
        // A VLAN device has no native XDP.
        if Wire::current() == Wire::Vlan { vec![Self::GENERIC] } else { vec![Self::NATIVE, Self::GENERIC] }
    }

    pub fn all() -> Vec<Self> {
        // Only a veth must be set up for `XDP_TX`.
        let without_xdp_tx = [Self::PLAIN, Self::NATIVE, Self::GENERIC].map(|setup| Self { xdp_tx: false, ..setup });
        without_xdp_tx.into_iter().filter(|_| Wire::current() == Wire::Veth).chain(Self::both_modes()).collect()
    }
}

pub struct Testbed {
    pub agent: Agent,
    pub consumer: Port,
    pub forwarder: Port,
    pub outside: Netns,
    pub router: Netns,
}

impl Testbed {
    pub fn new(policy: &str) -> Self {
        Self::with(Setup::PLAIN, policy)
    }

    pub fn with(setup: Setup, policy: &str) -> Self {
        let testbed = Self::unanswered(setup, policy);
        testbed.introduce();
        testbed
    }

    /// The forwarder has yet to answer anybody.
    pub fn unanswered(setup: Setup, policy: &str) -> Self {
        let (outside, router) = (Netns::new().unwrap(), Netns::new().unwrap());
        Wire::current().lay(&outside, &router);
        if setup.xdp_tx && Wire::current() == Wire::Veth {
            outside.run("ethtool -K eth0 gro on").unwrap();
            router.run("ethtool -K lan rxvlan off").unwrap();
        }
        Self::on(outside, router, setup, policy)
    }

    pub fn on(outside: Netns, router: Netns, setup: Setup, policy: &str) -> Self {
        println!("{setup:?}");
        let agent = Agent::start(binary(), &router, &format!("--iface lan --mode {}", setup.mode), policy).unwrap();
        Self {
            agent,
            consumer: Port::tap(&outside, "eth0").unwrap(),
            forwarder: Port::tap(&router, "lan").unwrap(),
            outside,
            router,
        }
    }

    /// The forwarder answers the consumer in full frames, so that its link is served. Nothing is stored.
    pub fn introduce(&self) {
        self.introduce_on(from_consumer, from_router);
    }

    /// The same on the face whose frames these two make.
    pub fn introduce_on(&self, inward: impl Fn(&[u8]) -> Vec<u8>, outward: impl Fn(&[u8]) -> Vec<u8>) {
        self.status();
        self.arrive(&inward(&interest(&name(GREETING))));
        for packet in link_packets(&sized_data(&name(GREETING), 2000)) {
            self.forwarder.send(&outward(&packet)).unwrap();
            self.next(&self.consumer);
        }
    }

    /// Also waits until the agent has handled all that the forwarder has sent.
    pub fn status(&self) -> Value {
        self.agent.json("status").unwrap()
    }

    /// Waits until no check is queued or running.
    pub fn await_checks(&self) {
        wait_for("the checks", || Ok((self.status()["verification"]["queued"] == 0).then_some(()))).unwrap();
    }

    pub fn is_attached(&self) -> bool {
        self.router.run("ip link show lan").unwrap().contains("xdp")
    }

    /// A counter, such as `served/tc`.
    pub fn count(&self, counter: &str) -> u64 {
        self.status().pointer(&format!("/counters/{counter}")).unwrap().as_u64().unwrap()
    }

    pub fn stored(&self) -> Vec<String> {
        let listing = self.agent.json("cs list").unwrap();
        listing["entries"].as_array().unwrap().iter().map(|entry| entry["name"].as_str().unwrap().into()).collect()
    }

    pub fn next(&self, port: &Port) -> Received {
        port.receive(PATIENCE).unwrap().unwrap_or_else(|| panic!("no frame came; {}", self.status()["counters"]))
    }

    pub fn assert_silence(&self) {
        Port::wait(&[&self.consumer, &self.forwarder], SILENCE).unwrap();
        assert_eq!(self.consumer.receive(Duration::ZERO).unwrap(), None, "a stray frame at the consumer");
        assert_eq!(self.forwarder.receive(Duration::ZERO).unwrap(), None, "a stray frame at the forwarder");
    }

    /// Sends a frame to the router, and gives it as the forwarder gets it.
    pub fn arrive(&self, frame: &[u8]) -> Vec<u8> {
        self.consumer.send(frame).unwrap();
        self.next(&self.forwarder).frame
    }

    /// The forwarder sends link packets, which must arrive unchanged.
    pub fn leave(&self, packets: &[Vec<u8>]) {
        for packet in packets {
            self.forwarder.send(&from_router(packet)).unwrap();
            assert_eq!(self.next(&self.consumer).frame, from_router(packet));
        }
    }

    /// The forwarder asks the neighbour for this Data.
    pub fn solicit(&self, data: &[u8]) {
        self.leave(interest_for(data).as_slice());
    }

    /// The forwarder asks for Data, gets it and sends it on. The one neighbour is both upstream and downstream.
    pub fn forward(&self, data: &[u8]) {
        self.solicit(data);
        let packets = link_packets(data);
        for packet in &packets {
            self.arrive(&from_consumer(packet));
        }
        self.leave(&packets);
        self.status();
    }

    /// Sends a frame, and gives our reply if it is we and not the forwarder who got it.
    pub fn try_frame(&self, frame: &[u8]) -> Option<Reply> {
        self.consumer.send(frame).unwrap();
        assert!(
            Port::wait(&[&self.consumer, &self.forwarder], PATIENCE).unwrap(),
            "lost; {}",
            self.status()["counters"]
        );
        let reply = match self.forwarder.receive(Duration::ZERO).unwrap() {
            Some(passed) => {
                assert_eq!(passed.tag.map_or(passed.frame.clone(), |tag| with_vlan(tag, &passed.frame)), frame);
                None
            }
            None => Some(self.reply()),
        };
        self.assert_silence();
        reply
    }

    pub fn reply(&self) -> Reply {
        reassemble(|| packet_in(&self.next(&self.consumer).frame).to_vec())
    }

    /// The Data that we answer an Interest with.
    pub fn ask(&self, interest: &[u8]) -> Option<Vec<u8>> {
        self.try_frame(&from_consumer(interest)).map(|reply| reply.data)
    }

    pub fn hits(&self, uri: &str) -> bool {
        self.ask(&interest(&name(uri))).is_some()
    }

    /// Asks for a name, and forwards its Data on a miss. True on a hit.
    pub fn fetch(&self, uri: &str) -> bool {
        let is_hit = self.hits(uri);
        if !is_hit {
            self.forward(&data(&name(uri), HOUR, b"content"));
        }
        is_hit
    }

    /// Gives both ends IPv4 and IPv6 addresses.
    pub fn add_addresses(&self) {
        for (netns, interface, host) in [(&self.outside, "eth0", 1), (&self.router, "lan", 2)] {
            netns.run(&format!("ip address add 192.0.2.{host}/24 dev {interface}")).unwrap();
            netns.run(&format!("ip address add 2001:db8::{host}/64 dev {interface} nodad")).unwrap();
            // The kernel starts to take packets for an IPv6 address a moment later, from a work queue.
            let is_local = || Ok(netns.run("ip -6 route show table local")?.contains("2001:db8::").then_some(()));
            wait_for("the address", is_local).unwrap();
        }
        self.status();
    }
}

/// The consumer's and the router's address, for each version of IP.
pub const UDP_ENDS: [(&str, &str); 2] =
    [("192.0.2.1:6363", "192.0.2.2:6363"), ("[2001:db8::1]:6363", "[2001:db8::2]:6363")];

/// A real UDP socket, so that the kernel checks our checksums.
pub struct Socket(
    pub UdpSocket,
    #[expect(dead_code, reason = "it acts when it is dropped, after the socket")] PortRelease,
);

impl Socket {
    pub fn of(netns: &Netns, socket: UdpSocket) -> Self {
        let release = PortRelease::of(netns, &socket);
        Self(socket, release)
    }

    pub fn open(netns: &Netns, local: &str, remote: &str) -> Self {
        let socket = netns.enter(|| Ok(UdpSocket::bind(local)?)).unwrap();
        socket.connect(remote).unwrap();
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(4 << 20)).unwrap();
        Self::of(netns, socket)
    }

    pub fn send(&self, packet: &[u8]) {
        self.0.send(packet).unwrap();
    }

    pub fn within(&self, time: Duration) -> Option<Vec<u8>> {
        let mut buffer = vec![0; 9000];
        self.0.set_read_timeout(Some(time)).unwrap();
        self.0.recv(&mut buffer).ok().map(|len| buffer[..len].to_vec())
    }

    pub fn next(&self) -> Vec<u8> {
        self.within(PATIENCE).expect("no datagram came")
    }
}

/// Both ends of a UDP face.
pub struct UdpFace {
    pub consumer: Socket,
    pub forwarder: Socket,
}

impl UdpFace {
    pub fn open(testbed: &Testbed, (consumer, router): (&str, &str)) -> Self {
        Self {
            consumer: Socket::open(&testbed.outside, consumer, router),
            forwarder: Socket::open(&testbed.router, router, consumer),
        }
    }

    /// One that the forwarder has answered in IP fragments, so that it is served.
    pub fn answered(testbed: &Testbed, ends: (&str, &str)) -> Self {
        let face = Self::open(testbed, ends);
        face.introduce();
        face
    }

    pub fn introduce(&self) {
        assert!(self.ask(&interest(&name(GREETING))).is_none());
        self.leave(&sized_data(&name(GREETING), 2000));
    }

    /// The forwarder sends a packet, which must arrive unchanged.
    pub fn leave(&self, packet: &[u8]) {
        self.forwarder.send(packet);
        assert_eq!(self.consumer.next(), packet);
    }

    /// Our reply, unless the Interest reached the forwarder.
    pub fn ask(&self, interest: &[u8]) -> Option<Reply> {
        self.consumer.send(interest);
        for _ in 0..1000 {
            if let Some(passed) = self.forwarder.within(Duration::from_millis(1)) {
                assert_eq!((&passed[..], self.consumer.within(SILENCE)), (interest, None));
                return None;
            }
            if let Some(first) = self.consumer.within(Duration::from_millis(1)) {
                let mut first = Some(first);
                let reply = reassemble(|| first.take().unwrap_or_else(|| self.consumer.next()));
                assert_eq!(self.forwarder.within(SILENCE), None);
                return Some(reply);
            }
        }
        panic!("the Interest was lost");
    }
}
