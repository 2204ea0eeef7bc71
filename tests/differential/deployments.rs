//! The places where an operator may have put the forwarder. Each has a consumer, a router with a firewall, and a
//! producer behind the router's `wan`.

use std::net::{Ipv4Addr, SocketAddrV4};

use base64::Engine as _;

use crate::support::*;

pub const PRODUCER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(198, 51, 100, 2), 6363);
/// The router's firewall drops what comes from this port.
pub const BARRED_PORT: u16 = 7777;
const LAN: [&str; 2] = ["192.0.2.2:6363", "[2001:db8::2]:6363"];

/// A link on which the consumer and the forwarder can speak Ethernet.
pub struct Ethernet {
    pub consumers_device: &'static str,
    pub device: &'static str,
    pub mac: Mac,
    pub mtu: usize,
}

pub struct Deployment {
    pub consumer: Netns,
    pub router: Netns,
    pub producer: Netns,
    container: Option<Netns>,
    /// The interfaces that we go on, besides `wan`.
    pub attached: &'static str,
    pub policy: &'static str,
    pub ethernet: Option<Ethernet>,
    pub has_ethernet_faces: bool,
    /// Where the consumer reaches the forwarder.
    pub udp: Vec<&'static str>,
    /// The consumer's address and the forwarder's, on a link where they share a UDP group.
    pub multicast: Option<(Ipv4Addr, Ipv4Addr)>,
    /// Whether `attached` are veths whose other ends are the consumer's `eth0`, `eth1` and so on.
    is_wired_to_consumer: bool,
    _between: Option<Netns>,
    _relay: Option<Worker>,
}

impl Deployment {
    fn new(attached: &'static str) -> Self {
        let [consumer, router, producer] = [(); 3].map(|()| host());
        router.connect(("wan", mac(3)), &producer, ("eth0", mac(4))).unwrap();
        run_all(&producer, "ip address add 198.51.100.2/24 dev eth0");
        run_all(&router, "ip address add 198.51.100.1/24 dev wan");
        let chain = "add chain inet firewall in { type filter hook prerouting priority -150; }";
        let rule = format!("add rule inet firewall in udp sport {BARRED_PORT} drop");
        router.run(&format!("nft add table inet firewall; {chain}; {rule}")).unwrap();
        Self {
            consumer,
            router,
            producer,
            container: None,
            attached,
            policy: "",
            ethernet: None,
            has_ethernet_faces: true,
            udp: LAN.into(),
            multicast: None,
            is_wired_to_consumer: true,
            _between: None,
            _relay: None,
        }
    }

    fn wired(attached: &'static str) -> Self {
        let site = Self::new(attached);
        site.consumer.connect(("eth0", CONSUMER), &site.router, ("lan", ROUTER)).unwrap();
        site
    }

    fn wired_twice(attached: &'static str) -> Self {
        let site = Self::wired(attached);
        site.consumer.connect(("eth1", mac(11)), &site.router, ("lan2", mac(12))).unwrap();
        site
    }

    fn with_addresses(self, consumers_device: &str, device: &str) -> Self {
        add_lan_addresses(&self.consumer, consumers_device, 1);
        add_lan_addresses(&self.router, device, 2);
        self
    }

    /// Every kind of face, between these two devices.
    fn with_lan(self, consumers_device: &'static str, device: &'static str, mac: Mac, mtu: usize) -> Self {
        Self {
            ethernet: Some(Ethernet { consumers_device, device, mac, mtu }),
            multicast: Some((Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(192, 0, 2, 2))),
            ..self.with_addresses(consumers_device, device)
        }
    }

    pub fn forwarders_namespace(&self) -> &Netns {
        self.container.as_ref().unwrap_or(&self.router)
    }

    pub fn prepare_for_xdp_tx(&self) {
        for (number, interface) in self.attached.split(' ').enumerate().filter(|_| self.is_wired_to_consumer) {
            self.consumer.run(&format!("ethtool -K eth{number} gro on txvlan off")).unwrap();
            self.router.run(&format!("ethtool -K {interface} rxvlan off")).unwrap();
        }
    }
}

pub fn plain() -> Deployment {
    Deployment::wired("lan").with_lan("eth0", "lan", ROUTER, 1500)
}

pub fn ethernet_faces_off() -> Deployment {
    Deployment { has_ethernet_faces: false, ..plain() }
}

pub fn shaped_link() -> Deployment {
    let site = plain();
    run_all(&site.router, "tc qdisc add dev lan root tbf rate 200mbit burst 20k limit 1m");
    site
}

/// An IP router lies between, and its link to the consumer has an MTU of 1,280.
pub fn narrow_hop() -> Deployment {
    let site = Deployment::new("lan");
    let hop = host();
    site.consumer.connect(("eth0", CONSUMER), &hop, ("narrow", mac(20))).unwrap();
    hop.connect(("wide", mac(21)), &site.router, ("lan", ROUTER)).unwrap();
    add_lan_addresses(&site.router, "lan", 2);
    add_lan_addresses(&hop, "wide", 9);
    run_all(&site.router, "ip route add 203.0.113.0/24 via 192.0.2.9\nip route add 2001:db8:1::/64 via 2001:db8::9");
    run_all(
        &hop,
        "ip link set narrow mtu 1280
         ip address add 203.0.113.9/24 dev narrow
         ip address add 2001:db8:1::9/64 dev narrow",
    );
    run_all(
        &site.consumer,
        "ip link set eth0 mtu 1280
         ip address add 203.0.113.1/24 dev eth0
         ip address add 2001:db8:1::1/64 dev eth0
         ip route add default via 203.0.113.9
         ip route add default via 2001:db8:1::9",
    );
    enable_forwarding(&hop);
    // Checksums must be right in every fragment.
    for (netns, device) in [(&site.router, "lan"), (&hop, "narrow")] {
        run_all(netns, &format!("ethtool -K {device} tx off"));
    }
    Deployment { is_wired_to_consumer: false, _between: Some(hop), ..site }
}

/// As Docker publishes a port.
pub fn container_behind_dnat() -> Deployment {
    let site = Deployment::wired("lan").with_addresses("eth0", "lan");
    Deployment { container: Some(publish_container(&site.router)), ..site }
}

fn with_bridge(attached: &'static str) -> Deployment {
    let site = Deployment::wired(attached);
    run_all(
        &site.router,
        &format!("ip link add br0 address {} type bridge mcast_snooping 0\nip link set lan master br0", mac(30)),
    );
    site.router.bring_up("br0").unwrap();
    site.with_lan("eth0", "br0", mac(30), 1500)
}

pub fn bridge_port() -> Deployment {
    with_bridge("lan")
}

pub fn bridge() -> Deployment {
    with_bridge("br0")
}

/// Interests come by `lan`, and the route back is by `lan2`.
pub fn return_by_another_interface() -> Deployment {
    let site = Deployment::wired_twice("lan lan2").with_addresses("eth0", "lan");
    run_all(&site.consumer, "ip address add 203.0.113.1/24 dev eth1\nip address add 2001:db8:1::1/64 dev eth1");
    run_all(
        &site.router,
        "ip address add 203.0.113.2/24 dev lan2
         ip address add 2001:db8:1::2/64 dev lan2
         ip route add 192.0.2.1/32 via 203.0.113.1 src 192.0.2.2
         ip route add 2001:db8::1/128 via 2001:db8:1::1 src 2001:db8::2",
    );
    site
}

/// The forwarder answers these from its primary address.
pub fn secondary_and_loopback_addresses() -> Deployment {
    let site = Deployment::wired("lan").with_addresses("eth0", "lan");
    run_all(
        &site.router,
        "ip address add 192.0.2.3/24 dev lan
         ip address add 203.0.113.7/32 dev lo
         ip address add 2001:db8:7::7/128 dev lo",
    );
    run_all(&site.consumer, "ip route add 203.0.113.7 via 192.0.2.2\nip route add 2001:db8:7::7 via 2001:db8::2");
    Deployment { udp: vec!["192.0.2.3:6363", "203.0.113.7:6363", "[2001:db8:7::7]:6363"], ..site }
}

/// A link that only carries a tunnel.
fn with_underlay(attached: &'static str) -> Deployment {
    let site = Deployment { is_wired_to_consumer: false, ..Deployment::wired(attached) };
    run_all(&site.consumer, "ip address add 203.0.113.1/24 dev eth0");
    run_all(&site.router, "ip address add 203.0.113.2/24 dev lan");
    site
}

pub fn vxlan() -> Deployment {
    let site = with_underlay("vx");
    for (netns, mac, remote) in [(&site.consumer, CONSUMER, 2), (&site.router, mac(30), 1)] {
        let settings = format!("type vxlan id 7 remote 203.0.113.{remote} dstport 4789");
        run_all(netns, &format!("ip link add vx up address {mac} mtu 1450 {settings}"));
    }
    site.with_lan("vx", "vx", mac(30), 1450)
}

pub fn tun() -> Deployment {
    let site = Deployment::new("tun0");
    let relay = tun::join(&site.consumer, &site.router, "tun0");
    Deployment { is_wired_to_consumer: false, _relay: Some(relay), ..site.with_addresses("tun0", "tun0") }
}

pub fn wireguard() -> Deployment {
    let site = with_underlay("wg0");
    let keys = [&site.consumer, &site.router].map(|netns| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, base64::engine::general_purpose::STANDARD.encode(rand::random::<[u8; 32]>())).unwrap();
        let key = file.path().display();
        run_all(netns, &format!("ip link add wg0 up type wireguard\nwg set wg0 listen-port 51820 private-key {key}"));
        netns.run("wg show wg0 public-key").unwrap()
    });
    for (netns, key, remote) in [(&site.consumer, &keys[1], 2), (&site.router, &keys[0], 1)] {
        let peer =
            format!("peer {} endpoint 203.0.113.{remote}:51820 allowed-ips 192.0.2.0/24,2001:db8::/64", key.trim());
        run_all(netns, &format!("wg set wg0 {peer}"));
    }
    site.with_addresses("wg0", "wg0")
}

fn with_bond(attached: &'static str, mode: &str) -> Deployment {
    let site = Deployment { is_wired_to_consumer: false, ..Deployment::wired_twice(attached) };
    for (netns, mac, members) in [(&site.consumer, CONSUMER, ["eth0", "eth1"]), (&site.router, ROUTER, ["lan", "lan2"])]
    {
        run_all(netns, &format!("ip link add bond0 address {mac} type bond miimon 100 mode {mode}"));
        for member in members {
            run_all(netns, &format!("ip link set {member} down\nip link set {member} master bond0"));
        }
    }
    run_all(&site.consumer, "ip link set bond0 up");
    site.router.bring_up("bond0").unwrap();
    site.consumer.bring_up("bond0").unwrap();
    site.with_lan("bond0", "bond0", ROUTER, 1500)
}

pub fn bond() -> Deployment {
    with_bond("bond0", "active-backup")
}

/// An Interest and its answer may each take either member.
pub fn bond_members() -> Deployment {
    with_bond("lan lan2", "balance-xor xmit_hash_policy layer3+4")
}

/// The VLAN's MTU is smaller than that of the parent, which we are on.
pub fn narrow_vlan() -> Deployment {
    let site = Deployment { policy: "[faces]\nvlans = [10]", ..Deployment::wired("lan") };
    for (netns, parent) in [(&site.consumer, "eth0"), (&site.router, "lan")] {
        run_all(
            netns,
            &format!("ip link set {parent} mtu 3000\nip link add ten link {parent} mtu 1300 type vlan id 10"),
        );
        netns.bring_up("ten").unwrap();
    }
    site.with_lan("ten", "ten", ROUTER, 1300)
}
