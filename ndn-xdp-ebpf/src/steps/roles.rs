//! The faces that the policy lists: those that are never limited, and those that lead to routers.

use ndn_xdp_common::{
    config::{FaceRoles, ListedFace},
    face::{Direction, ends},
};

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
