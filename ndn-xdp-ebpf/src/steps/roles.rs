//! The faces that the agent lists: those that are never limited, that lead to routers, and that are accused or blocked.

use ndn_xdp_common::{
    config::{FaceRoles, ListedFace},
    face::{Direction, ends},
    wire::envelope::{Endpoint, Transport},
};

use crate::sys::{
    helpers::now,
    maps,
    maps::{BLOCKS, LISTED_FACES, config},
    state::Input,
};

/// Whether the face of an arriving frame has that role.
#[inline(always)]
pub fn has(input: &Input, role: FaceRoles) -> bool {
    config().listed_roles.has(role) && is_listed_with_role(input, role.0)
}

/// Whether the operator has blocked the sender of a parsed frame, so that nothing of it is answered or passed up.
#[inline(always)]
pub fn is_blocked(input: &Input) -> bool {
    config().has_blocks != 0 && is_block_in_force(input)
}

/// Whether an Interest that we did not answer is dropped as part of a verification attack. The input must have its time.
#[inline(always)]
pub fn is_accused(input: &Input) -> bool {
    config().listed_roles.has(FaceRoles::ACCUSED) && input.is_miss && is_accusation_in_force(input)
}

global_fn! {
    fn is_block_in_force(input: &Input) -> bool {
        if !input.is_for_forwarder {
            return false;
        }
        let has_block = |face: ListedFace| maps::lookup(&BLOCKS, &face).is_some_and(|until| now() < until);
        // A blocked neighbour has no way in by a group.
        let is_listed = any_key(input, &input.flow().from, has_block)
            || input.is_multicast() && any_key(input, &input.flow().to, has_block);
        is_listed && input.is_for_this_host()
    }
}

global_fn! {
    fn is_accusation_in_force(input: &Input) -> bool {
        maps::are_verdicts_current(input.now)
            && is_listed_with_role(input, FaceRoles::ACCUSED.0)
            && !is_listed_with_role(input, FaceRoles::EXEMPT.0 | FaceRoles::ROUTER.0)
    }
}

global_fn! {
    fn is_listed_with_role(input: &Input, role: u64) -> bool {
        let has_role = |face: ListedFace| maps::lookup(&LISTED_FACES, &face).is_some_and(|roles| roles.has(FaceRoles(role)));
        any_key(input, ends(input.flow(), Direction::In).0, has_role)
    }
}

/// Tries each way in which a list can name `peer`.
#[inline(always)]
fn any_key(input: &Input, peer: &Endpoint, is_listed: impl Fn(ListedFace) -> bool) -> bool {
    let transport = input.flow().transport;
    let ifindex = input.ifindex as u32;
    let has_port = |port: u64| {
        let face = ListedFace::udp(transport, peer.ip, port);
        is_listed(face) || transport == Transport::UDP6 && is_listed(face.on(ifindex))
    };
    is_listed(ListedFace::interface(ifindex))
        || if input.is_udp() { has_port(0) || has_port(peer.port) } else { is_listed(ListedFace::ethernet(peer.mac)) }
}
