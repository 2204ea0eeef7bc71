//! A router's count of the Interests from its own consumers.

use std::cmp::Reverse;

use ndn_xdp_common::hash::NameHash;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    message,
    message::{Held, MAX_COUNTS, MAX_REPORT, NameCount, Report},
};
use crate::{
    bounded,
    defence::{FaceId, Request},
};

const MAX_NAMES: usize = 8 * MAX_COUNTS;
/// Pairs of a name and a face, and faces. Beyond it, no more users are counted in that period.
const MAX_PAIRS: usize = 1 << 20;

struct Counted {
    name: Box<[u8]>,
    requests: u32,
    users: u32,
    /// Most names have one user, who then needs no pair.
    first_user: FaceId,
}

#[derive(Default)]
pub struct RequestCounter {
    names: FxHashMap<NameHash, Counted>,
    pairs: FxHashSet<(NameHash, FaceId)>,
    users: FxHashSet<FaceId>,
}

impl RequestCounter {
    pub fn count(&mut self, &Request { name, components, face, .. }: &Request<'_>) {
        let has_room = self.pairs.len() + self.users.len() < MAX_PAIRS;
        if has_room {
            self.users.insert(face);
        }
        if let Some(known) = self.names.get_mut(&name) {
            known.requests = known.requests.saturating_add(1);
            known.users += u32::from(face != known.first_user && has_room && self.pairs.insert((name, face)));
        } else if message::is_listable(components) {
            bounded::shed_rarest(&mut self.names, MAX_NAMES, |known| known.requests.into());
            self.names.insert(name, Counted { name: components.into(), requests: 1, users: 1, first_user: face });
        }
    }

    /// Gives the encoded report, with the names that had most users, and starts a new period.
    pub fn report(&mut self, mut holds: Vec<(&[u8], Held)>, has_shield: bool) -> Vec<u8> {
        let users = self.users.len() as u32;
        let counts = self.names.values().map(|it| NameCount {
            name: &it.name,
            requests: it.requests,
            users: it.users.min(users),
        });
        let mut counts: Vec<NameCount<'_>> = counts.collect();
        if counts.len() > MAX_COUNTS {
            counts.select_nth_unstable_by_key(MAX_COUNTS, |count| Reverse((count.users, count.requests)));
            counts.truncate(MAX_COUNTS);
        }
        // The counts take a little over half of the limit, even if all names are of the longest.
        let mut bytes_left = MAX_REPORT * 2 / 5;
        holds.retain(|hold| bytes_left.checked_sub(hold.0.len() + 3).inspect(|&left| bytes_left = left).is_some());
        let report = message::encode(&Report { holds, has_shield, users, counts });
        self.names.clear();
        self.pairs.clear();
        self.users.clear();
        report
    }
}
