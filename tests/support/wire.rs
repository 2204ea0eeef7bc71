//! What joins the two ends of a testbed. It is a veth, except under `cargo xtask vm-test`.

use super::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Wire {
    Veth,
    /// The virtual machine's two NICs, which share a hub.
    Virtio,
    /// A VLAN device on each of those.
    Vlan,
}

impl Wire {
    pub fn current() -> Self {
        match std::env::var("NDN_XDP_WIRE").as_deref() {
            Ok("virtio") => Self::Virtio,
            Ok("vlan") => Self::Vlan,
            _ => Self::Veth,
        }
    }

    /// Gives `outside` an `eth0` and `router` a `lan`.
    pub fn lay(self, outside: &Netns, router: &Netns) {
        if self == Self::Veth {
            return outside.connect(("eth0", CONSUMER), router, ("lan", ROUTER)).unwrap();
        }
        for (netns, nic, name, mac) in [(outside, "near", "eth0", CONSUMER), (router, "far", "lan", ROUTER)] {
            // A NIC comes back a moment after the namespace that had it has gone.
            wait_for("the NIC", || Ok(netns.take(nic).ok())).unwrap();
            let (parent, mtu) = if self == Self::Vlan { ("trunk", 9000) } else { (name, 1500) };
            netns.run(&format!("ip link set {nic} name {parent} address {mac} mtu {mtu}")).unwrap();
            netns.bring_up(parent).unwrap();
            if self == Self::Vlan {
                netns.run(&format!("ip link add {name} link trunk mtu 1500 type vlan id 99")).unwrap();
                netns.bring_up(name).unwrap();
            }
        }
    }
}

/// Runs `ethtool -K`. An emulated NIC has no offloads that can be changed.
pub fn set_offloads(netns: &Netns, arguments: &str) {
    let result = netns.run(&format!("ethtool -K {arguments}"));
    assert!(result.is_ok() || Wire::current() != Wire::Veth, "{result:?}");
}
