//! The requests of a trace: its names, and its times, faces and attack marks where it has them.

use ndn_xdp_common::time::Time;
use ndn_xdp_core::defence::FaceId;
use petgraph::graph::NodeIndex;

use super::{UserRequest, Workload};
use crate::{playlist::Playlist, trace};

impl Workload<'_> {
    /// The trace's next request. `router` and `face` are for a trace that has no faces.
    pub(super) fn recorded(&mut self, at: Time, router: NodeIndex, face: FaceId) -> Option<UserRequest> {
        let playback = self.playback.as_mut()?;
        let Playlist { recording, ranks, .. } = playback.playlist;
        let request = *recording.requests.get(playback.position)?;
        playback.position += 1;
        let (router, face) = match playback.routers.get(request.face()) {
            Some(&own) => (own, recording.face(request.face()).0),
            None => (router, face),
        };
        let other_name = if request.is_attack() { None } else { playback.shuffled.next() };
        let rank = u64::from(ranks[other_name.unwrap_or(request.name) as usize]);
        let producer = rank as usize % self.placement.producers.len();
        if request.is_attack() {
            let components = recording.components(request.name).to_vec();
            let name = trace::hash(&self.secret, &components);
            let size = request.size;
            return Some(UserRequest {
                name,
                components,
                size,
                ..self.demand(at, router, face, false, producer, rank)
            });
        }
        let content = self.shifted(rank, at);
        let demand = UserRequest { rank, ..self.demand(at, router, face, true, producer, content) };
        Some(if other_name.is_none() && content == rank {
            UserRequest { size: request.size, ..demand }
        } else {
            demand
        })
    }
}
