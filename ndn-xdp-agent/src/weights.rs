//! Matching the weights with the faces and interfaces that there are now.

use std::time::SystemTime;

use ndn_xdp_common::{face::Face, wire::envelope::Transport};
use ndn_xdp_core::{
    defence::{FaceId, pollution::Weights},
    policy::{FaceUri, WeightTable},
};

use crate::{
    interfaces::Interfaces,
    kernel::{KernelCache, Tables},
    steering::Steering,
};

/// A face is known from the forwarder's first answer to it.
pub fn refresh(cache: &mut KernelCache, steering: &Steering, tables: &Tables, interfaces: &Interfaces) {
    let table = WeightTable::new(steering.all_weights(&cache.policy, SystemTime::now()));
    let mut weights = Weights::default();
    let mut names_faces = false;
    for (face, weight) in table.iter() {
        match face {
            FaceUri::Interface(name) => weights.interfaces.extend(interfaces.index_of(name).map(|it| (it, weight))),
            _ => names_faces = true,
        }
    }
    if names_faces {
        let weighed = |face: Face| {
            let weight = table.of(&uri_of(&face).on(&interfaces.name_of(face.key.ifindex)))?;
            Some((FaceId::of(face.key, &cache.secret), weight))
        };
        weights.faces = tables.faces().filter_map(weighed).collect();
    }
    cache.set_weights(weights);
}

/// Without a zone.
pub fn uri_of(face: &Face) -> FaceUri {
    FaceUri::of(&face.peer, Transport(face.key.transport.into()))
}
