//! The faces that the policy lists: those that are never limited, and those that lead to routers.

use ndn_xdp_common::{
    face::{Direction, ends},
    layout::{FaceRoles, ListedFace, Scratch},
    wire::require,
};

use crate::maps::{LISTED_FACES, config, value};

/// Whether the face of an arriving frame has that role.
#[inline(always)]
pub fn has(scratch: &mut Scratch, role: FaceRoles) -> bool {
    config().listed_roles.has(role) && check_role(scratch, role.0).is_ok()
}

stage! {
    fn check_role(scratch, role: u64) {
        let route = &scratch.frame.envelope.route;
        let (peer, _) = ends(route, Direction::In);
        let is_listed = |face: ListedFace| value(LISTED_FACES.get_ptr_mut(face)).is_some_and(|it| it.has(FaceRoles(role)));
        let has_role = is_listed(ListedFace::interface(scratch.ifindex as u32))
            || if route.carrier.is_udp() {
                is_listed(ListedFace::udp(route.carrier, peer.ip, 0)) || is_listed(ListedFace::udp(route.carrier, peer.ip, peer.port))
            } else {
                is_listed(ListedFace::ethernet(peer.mac))
            };
        require(has_role, Outcome::NotStored)
    }
}
