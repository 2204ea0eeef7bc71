//! Where a workload has got to in a trace.

use ndn_xdp_common::time::Time;
use petgraph::graph::NodeIndex;
use rand::{rngs::SmallRng, seq::SliceRandom};

use crate::{placement::Placement, playlist::Playlist, scenario::Scenario};

pub struct Playback<'a> {
    pub(super) playlist: &'a Playlist,
    /// Of the next request.
    pub(super) position: usize,
    /// If they are shuffled, the names of the honest requests that are still to come.
    pub(super) shuffled: std::vec::IntoIter<u32>,
    /// By face. Empty if the trace has none.
    pub(super) routers: Vec<NodeIndex>,
}

impl<'a> Playback<'a> {
    pub fn new(playlist: &'a Playlist, scenario: &Scenario, placement: &Placement, random: &mut SmallRng) -> Self {
        let mut shuffled = Vec::new();
        if scenario.shuffle {
            shuffled.extend(playlist.recording.requests.iter().filter(|it| !it.is_attack()).map(|it| it.name));
            shuffled.shuffle(random);
        }
        let [mut consumers, mut attackers] = [&placement.consumers, &placement.attackers].map(|it| it.iter().cycle());
        let faces = playlist.is_hostile.iter().filter(|_| playlist.has_faces());
        let routers = faces.filter_map(|&is_hostile| if is_hostile { attackers.next() } else { consumers.next() });
        Self { playlist, position: 0, shuffled: shuffled.into_iter(), routers: routers.copied().collect() }
    }

    /// The name and the size of the content of that rank.
    pub fn content(&self, rank: u64) -> Option<(&'a [u8], u32)> {
        let &(name, size) = self.playlist.contents.get(rank as usize)?;
        Some((self.playlist.recording.components(name), size))
    }

    /// The share of honest requests that are for the `count` most popular names.
    pub fn share_of_best(&self, count: usize) -> f64 {
        let Playlist { recording, ranks, .. } = self.playlist;
        let honest = recording.requests.iter().filter(|request| !request.is_attack());
        let for_best = honest.filter(|request| (ranks[request.name as usize] as usize) < count).count();
        for_best as f64 / self.playlist.honest_requests() as f64
    }

    /// When the request after the next one comes, unless that is left to chance. The next one comes `now`.
    pub fn time_after_next(&self, now: Time) -> Option<Time> {
        let requests = &self.playlist.recording.requests;
        match requests.get(self.position + 1) {
            None => Some(Time(u64::MAX)),
            Some(after) if self.playlist.duration().is_some() => Some(after.at),
            // The scenario's rate is that of honest requests, so attacks take no time.
            Some(_) => requests[self.position].is_attack().then_some(now),
        }
    }
}
