//! The faces that the policy lists: those that are never limited, and those that lead to routers. And those that are blocked.

use ndn_xdp_common::{
    config::{FaceRoles, ListedFace},
    face::{Direction, ends},
};

use super::admission;
use crate::sys::{
    maps,
    maps::{LISTED_FACES, config},
    state::Input,
};

/// Whether the face of an arriving frame has that role.
#[inline(always)]
pub fn has(input: &Input, role: FaceRoles) -> bool {
    config().listed_roles.has(role) && is_listed_with_role(input, role.0)
}

/// Whether an Interest that we did not answer is to be dropped. The input must have its time.
#[inline(always)]
pub fn is_blocked(input: &Input) -> bool {
    config().listed_roles.has(FaceRoles::BLOCKED) && input.is_miss && is_block_in_force(input)
}

global_fn! {
    fn is_block_in_force(input: &Input) -> bool {
        admission::are_verdicts_current(input)
            && is_listed_with_role(input, FaceRoles::BLOCKED.0)
            && !is_listed_with_role(input, FaceRoles::EXEMPT.0 | FaceRoles::ROUTER.0)
    }
}

global_fn! {
    fn is_listed_with_role(input: &Input, role: u64) -> bool {
        let (peer, transport) = (ends(input.flow(), Direction::In).0, input.flow().transport);
        let is_listed = |face: ListedFace| maps::lookup(&LISTED_FACES, &face).is_some_and(|roles| roles.has(FaceRoles(role)));
        is_listed(ListedFace::interface(input.ifindex as u32))
            || if input.is_udp() {
                is_listed(ListedFace::udp(transport, peer.ip, 0)) || is_listed(ListedFace::udp(transport, peer.ip, peer.port))
            } else {
                is_listed(ListedFace::ethernet(peer.mac))
            }
    }
}
