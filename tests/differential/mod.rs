//! One script of mixed traffic, through a forwarder with its store on, with and without us.

mod consumer;
mod deployments;
mod script;

use self::{
    deployments::{Deployment, PRODUCER},
    script::{Outcomes, Run},
};
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    BuiltIn,
    Nfd,
}

fn start_built_in(site: &Deployment) -> Worker {
    let netns = site.forwarders_namespace();
    let mut faces = ForwarderFaces::default();
    for any in ["0.0.0.0:6363", "[::]:6363"] {
        faces.add_channel(UdpChannel { socket: bind_udp(netns, any), group: None }).unwrap();
    }
    if let Some(ethernet) = site.ethernet.as_ref().filter(|_| site.has_ethernet_faces) {
        faces.add_port(Port::tap(netns, ethernet.device).unwrap(), ethernet.mac, ethernet.mtu);
    }
    if let Some((_, address)) = site.multicast {
        let (socket, sender) = join_group(netns, UDP_GROUP, address);
        faces.add_channel(UdpChannel { socket, group: Some((UDP_GROUP.into(), sender)) }).unwrap();
    }
    Forwarder::new(faces, vec![(name("/site"), ForwarderFace::Udp(0, PRODUCER.into()))]).with_store().start()
}

fn start_nfd(site: &Deployment) -> Nfd<'_> {
    // NFD would otherwise also have a group face on each device below this one.
    let device = site.ethernet.as_ref().map_or("lan", |ethernet| ethernet.device);
    // It listens on a bond's members too, hears each unicast Interest twice, and Nacks the copy. So its face is made by hand.
    let is_bond = device.starts_with("bond");
    let listen = if is_bond { "no" } else { "yes" };
    let section = format!("ether {{ listen {listen}\n whitelist {{ ifname {device} }} }}");
    let edit = |config: String| {
        let (before, rest) = config.split_once("ether {").unwrap();
        let section = if site.has_ethernet_faces { &section } else { "" };
        format!("{before}{section}{}", rest.split_once('}').unwrap().1)
    };
    let nfd = Nfd::start_with(site.forwarders_namespace(), edit).unwrap();
    if is_bond {
        nfd.nfdc(&format!("face create ether://[{CONSUMER}] local dev://{device}")).unwrap();
    }
    nfd.route("/site", &format!("udp4://{PRODUCER}")).unwrap();
    nfd
}

/// Without a `mode`, the forwarder is alone.
fn run(build: fn() -> Deployment, kind: Kind, mode: Option<&str>, seed: u64) -> Outcomes {
    let site = build();
    let _forwarder =
        ((kind == Kind::BuiltIn).then(|| start_built_in(&site)), (kind == Kind::Nfd).then(|| start_nfd(&site)));
    let Some(mode) = mode else { return Run::new(&site).play(seed) };

    if mode == "native" {
        site.prepare_for_xdp_tx();
    }
    let arguments = format!("--iface {} wan --mode {mode}", site.attached);
    let agent = Agent::start(binary(), &site.router, &arguments, site.policy).unwrap();
    let hits = || agent.json("status").unwrap()["hits"].as_u64().unwrap() as usize;
    let mut run = Run::new(&site);
    let outcomes = run.play(seed);
    let before = hits();
    let repeats = run.repeat_what_lasts();
    let status = agent.json("status").unwrap();
    assert_eq!(hits() - before, repeats, "{mode}: a repeat was not our hit; {}", status["counters"]);
    assert!(10 * before >= 9 * outcomes.repeats && repeats > 10, "{mode}: {before} hits in {outcomes:?}");
    assert_eq!(status["alarms"], serde_json::json!([]), "{mode}");
    outcomes
}

fn compare(build: fn() -> Deployment, kind: Kind, modes: &[&str]) {
    let seed = std::env::var("NDN_XDP_SEED").map_or(14, |seed| seed.parse().unwrap());
    let alone = run(build, kind, None, seed);
    assert!(alone.answered.len() > 200 && alone.ignored.len() > 20, "{alone:?}");
    for mode in modes {
        let with_us = run(build, kind, Some(mode), seed);
        assert_eq!((&with_us.answered, &with_us.ignored), (&alone.answered, &alone.ignored), "{mode}");
        assert!(with_us.retries <= alone.retries, "{mode}: {with_us:?}");
    }
}

const BOTH: &[&str] = &["native", "generic"];
/// For a device that has no XDP of its own.
const GENERIC: &[&str] = &["generic"];

macro_rules! deployments {
    ($($(#[$attribute:meta])* $name:ident: $modes:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            $(#[$attribute])*
            fn built_in() {
                needs_root!();
                compare(deployments::$name, Kind::BuiltIn, $modes);
            }

            #[test]
            $(#[$attribute])*
            fn nfd() {
                needs_nfd!(Short);
                compare(deployments::$name, Kind::Nfd, $modes);
            }
        }
    )*};
}

deployments! {
    plain: BOTH,
    ethernet_faces_off: BOTH,
    narrow_hop: BOTH,
    container_behind_dnat: BOTH,
    bridge_port: BOTH,
    bridge: GENERIC,
    return_by_another_interface: BOTH,
    secondary_and_loopback_addresses: BOTH,
    shaped_link: BOTH,
    vxlan: GENERIC,
    tun: BOTH,
    #[ignore = "not every kernel has bonds; `cargo xtask vm-test` runs it"]
    bond: BOTH,
    #[ignore = "not every kernel has bonds; `cargo xtask vm-test` runs it"]
    bond_members: BOTH,
    #[ignore = "not every kernel has VLAN devices; `cargo xtask vm-test` runs it"]
    narrow_vlan: BOTH,
    #[ignore = "not every kernel has WireGuard; `cargo xtask vm-test` runs it"]
    wireguard: GENERIC,
}
