//! Matching the policy's weights with the faces and interfaces that there are now.

use ndn_xdp_common::{face::Face, wire::envelope::Transport};
use ndn_xdp_core::{
    defence::{FaceId, pollution::Weights},
    policy::{FaceUri, weight_of},
};

use crate::{
    interfaces::Interfaces,
    kernel::{KernelCache, Tables},
};

/// A face is known from the forwarder's first answer to it.
pub fn refresh(cache: &mut KernelCache, tables: &Tables, interfaces: &Interfaces) {
    let sections = &cache.policy.admission.weights;
    let mut weights = Weights::default();
    let mut names_faces = false;
    for section in sections {
        match &section.face {
            Some(FaceUri::Interface(name)) => {
                weights.interfaces.extend(interfaces.index_of(name).map(|index| (index, section.weight.0 as f32)))
            }
            _ => names_faces = true,
        }
    }
    if names_faces {
        let weighed = |face: Face| Some((FaceId::of(face.key, &cache.secret), weight_of(sections, &uri_of(&face))?));
        weights.faces = tables.faces().filter_map(weighed).collect();
    }
    cache.set_weights(weights);
}

pub fn uri_of(face: &Face) -> FaceUri {
    let address = face.peer.socket_address(Transport(face.key.transport.into()));
    address.map_or(FaceUri::Ethernet(face.peer.mac), FaceUri::Udp)
}
