//! Why an interface gets no hits, or fewer than it could. `status` and `doctor` both say so.

use std::time::Duration;

use ndn_xdp_common::{
    iface::{IfaceState, Streak},
    time::Time,
};
use ndn_xdp_core::policy::Policy;
use serde::{Deserialize, Serialize};

use crate::kernel::{Devices, Interface};

/// Fewer unanswered Interests, or younger ones, say nothing of the set-up.
const UNANSWERED: u64 = 3;
const PATIENCE: Duration = Duration::from_secs(1);
const SHOWN_FOR: Duration = Duration::from_mins(1);
const NAMES_SHOWN: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
pub struct Obstacle {
    pub why: String,
    pub fix: String,
}

impl Obstacle {
    fn new(why: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { why: why.into(), fix: fix.into() }
    }

    pub fn foreign_translation() -> Self {
        Self::new(
            "Data leaves through this host's NAT from a sender that is not known to be the forwarder, and is not stored",
            "if it is the forwarder, DNAT its port to it with netfilter, or run ndn-xdp in its network namespace",
        )
    }

    pub fn other_addresses() -> Self {
        Self::new(
            "every NDN frame so far was for another MAC, such as a container's",
            "run ndn-xdp in the forwarder's network namespace, on the interface that it has there",
        )
    }
}

/// What the host's settings show. `attached` are all the interfaces that ndn-xdp is, or would be, on.
pub fn of_settings(interface: &Interface, devices: &Devices, attached: &[u32], policy: &Policy) -> Vec<Obstacle> {
    let mut found = Vec::new();
    if let Some(upper) = &interface.shaped_upper {
        let why =
            format!("{upper} shapes traffic that leaves by it, and replies would skip that qdisc, so none is sent");
        found.push(Obstacle::new(why, format!("attach to {upper} instead")));
    }
    if interface.is_on_standby && interface.device.is_up {
        let why = "its bridge or bond is not using it, so nothing is served on it";
        found.push(Obstacle::new(why, "none is needed, if its other ports are attached too"));
    }
    let is_listed = |vlan: u16| policy.faces.vlans.iter().any(|listed| listed.0 == usize::from(vlan));
    for upper in devices.above(&interface.device).into_iter().filter(|upper| !attached.contains(&upper.index)) {
        if let Some(vlan) = upper.vlan.filter(|&vlan| !is_listed(vlan)) {
            let why = format!("VLAN {vlan} ({}) is not served", upper.name);
            found.push(Obstacle::new(why, "list it in `vlans` under [faces], if the forwarder is on it"));
        }
    }
    if let Some(bond) = interface.device.master.and_then(|master| devices.with_index(master))
        && bond.kind == "bond"
        && let Some(other) = devices.members(bond.index).find(|member| !attached.contains(&member.index))
    {
        let why = format!("answers that leave by {}, another member of {}, are not seen", other.name, bond.name);
        found.push(Obstacle::new(why, format!("attach to {}, or to all of its members", bond.name)));
    }
    found
}

/// What the traffic shows.
pub fn of_traffic(state: &IfaceState, devices: &Devices, attached: &[u32], now: Time) -> Option<Obstacle> {
    let is_long = |streak: Streak| {
        streak.count >= UNANSWERED && now.since(streak.since) >= PATIENCE && now.since(streak.latest) < SHOWN_FOR
    };
    if !is_long(state.unanswered) && !is_long(state.unserved) {
        return None;
    }
    let others = devices.iter().filter(|it| it.is_up && it.name != "lo" && !attached.contains(&it.index));
    let others: Vec<&str> = others.map(|device| device.name.as_str()).take(NAMES_SHOWN).collect();
    let candidates = if others.is_empty() { String::new() } else { format!(" (perhaps {})", others.join(", ")) };
    Some(Obstacle::new(
        "some Interests go up and no answer is seen to leave, so their faces are not served. The forwarder does not answer \
         them, or its answers leave by an interface that we are not on or that is of another kind",
        format!("attach to the interface that they leave by as well{candidates}, and check `forwarder_uid`"),
    ))
}
