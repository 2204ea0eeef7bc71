//! The faces and prefixes that the policy never limits. Each check succeeds for what is exempt.

use ndn_xdp_common::{
    decide::face::{Direction, ends},
    layout::ExemptFace,
    wire::require,
};

use crate::{
    admit, limit,
    maps::{EXEMPT_FACES, config, is_exempt_prefix},
};

stage! {
    pub fn check_face(scratch) {
        require(config().flood.has_exempt_faces != 0, Outcome::OverShare)?;
        let route = &scratch.frame.envelope.route;
        let (peer, _) = ends(route, Direction::In);
        let is_listed = |face: ExemptFace| EXEMPT_FACES.get_ptr(face).is_some();
        let is_exempt = is_listed(ExemptFace::interface(scratch.ifindex as u32))
            || if route.carrier.is_udp() {
                is_listed(ExemptFace::udp(route.carrier, peer.ip, 0)) || is_listed(ExemptFace::udp(route.carrier, peer.ip, peer.port))
            } else {
                is_listed(ExemptFace::ethernet(peer.mac))
            };
        require(is_exempt, Outcome::OverShare)
    }
}

stage! {
    pub fn check_name(scratch) {
        require(config().flood.has_exempt_prefixes != 0 && limit::name_of(scratch).len != 0, Outcome::OverShare)?;
        admit::make_prefix_key(scratch);
        require(is_exempt_prefix(&scratch.prefix), Outcome::OverShare)
    }
}
