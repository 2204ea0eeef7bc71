//! Setting up hosts as an operator would.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};

use socket2::{Domain, Socket, Type};

use super::*;

pub const UDP_GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(224, 0, 23, 170), 56363);

fn sysctl(netns: &Netns, key: &str, value: &str) {
    netns.enter(|| Ok(std::fs::write(format!("/proc/sys/net/{key}"), value)?)).unwrap();
}

/// One whose IPv6 addresses work at once, and that takes a datagram by any interface.
pub fn host() -> Netns {
    let netns = Netns::new().unwrap();
    for scope in ["all", "default"] {
        sysctl(&netns, &format!("ipv6/conf/{scope}/accept_dad"), "0");
        sysctl(&netns, &format!("ipv4/conf/{scope}/rp_filter"), "0");
    }
    netns
}

/// Runs one command for each line.
pub fn run_all(netns: &Netns, lines: &str) {
    lines.lines().for_each(|line| drop(netns.run(line).unwrap()));
}

pub fn add_lan_addresses(netns: &Netns, device: &str, host: u8) {
    run_all(netns, &format!("ip address add 192.0.2.{host}/24 dev {device}"));
    run_all(netns, &format!("ip address add 2001:db8::{host}/64 dev {device} nodad"));
}

pub fn enable_forwarding(netns: &Netns) {
    sysctl(netns, "ipv4/ip_forward", "1");
    sysctl(netns, "ipv6/conf/all/forwarding", "1");
}

/// Gives `router` a container that gets its port 6363, and is masqueraded as it.
pub fn publish_container(router: &Netns) -> Netns {
    run_all(
        router,
        "ip link add docker0 up type bridge
         ip address add 172.17.0.1/16 dev docker0
         ip address add fd00::1/64 dev docker0 nodad
         nft add table inet nat
         nft add chain inet nat in { type nat hook prerouting priority -100; }
         nft add chain inet nat out { type nat hook postrouting priority 100; }
         nft add rule inet nat in iifname != docker0 meta nfproto ipv4 udp dport 6363 dnat ip to 172.17.0.2
         nft add rule inet nat in iifname != docker0 meta nfproto ipv6 udp dport 6363 dnat ip6 to fd00::2
         nft add rule inet nat out iifname docker0 oifname != docker0 masquerade",
    );
    enable_forwarding(router);
    add_container(router, 2)
}

pub fn add_container(router: &Netns, number: u8) -> Netns {
    let container = host();
    let port = format!("veth{number}");
    container.connect(("eth0", mac(40 + number)), router, (&port, mac(50 + number))).unwrap();
    run_all(router, &format!("ip link set {port} master docker0"));
    router.bring_up("docker0").unwrap();
    run_all(
        &container,
        &format!(
            "ip address add 172.17.0.{number}/16 dev eth0
             ip address add fd00::{number}/64 dev eth0
             ip route add default via 172.17.0.1
             ip route add default via fd00::1"
        ),
    );
    container
}

pub fn bind_udp(netns: &Netns, address: &str) -> UdpSocket {
    let address: SocketAddr = address.parse().unwrap();
    let socket = netns.enter(|| Ok(Socket::new(Domain::for_address(address), Type::DGRAM, None)?)).unwrap();
    if address.is_ipv6() {
        socket.set_only_v6(true).unwrap();
    }
    socket.bind(&address.into()).unwrap();
    socket.into()
}

/// The sockets that receive from a group and send to it, on the interface that has `address`.
pub fn join_group(netns: &Netns, group: SocketAddrV4, address: Ipv4Addr) -> (UdpSocket, UdpSocket) {
    let receiver = bind_udp(netns, &group.to_string());
    let sender = bind_udp(netns, &format!("{address}:0"));
    receiver.join_multicast_v4(group.ip(), &address).unwrap();
    sender.set_multicast_loop_v4(false).unwrap();
    (receiver, sender)
}
