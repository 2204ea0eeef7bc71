//! When a new address gets a share of its own. Shares are rationed, because addresses can be forged.

use std::time::Duration;

use ndn_xdp_common::time::Time;
use rustc_hash::FxHashMap;

use crate::defence::FaceId;

const WATCHED: usize = 1 << 14;
/// The neighbours that a router already has all appear at its start, so an address with this many requests by then
/// is not rationed.
const START: Duration = Duration::from_secs(10);
const REQUESTS_AT_START: u32 = 16;
/// The ration: so many at once, and in this time as many as there are already, or else four bursts.
const BURST: f32 = 6.0;
const REFILL: Duration = Duration::from_mins(5);
/// An address is a regular from this many requests. Those that ask during one interval are counted.
const REGULAR_REQUESTS: u32 = 4;
const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
struct Watched {
    face: FaceId,
    requests: u32,
    /// The last interval that counted it.
    interval: u32,
}

pub struct Newcomers {
    /// By a part of the face's id, so that there are at most [`WATCHED`].
    watched: FxHashMap<u16, Watched>,
    started_at: Option<Time>,
    /// How much of the ration has been used, and when that was.
    used: f32,
    counted_at: Time,
    interval: u32,
    interval_began: Time,
}

impl Newcomers {
    pub fn new() -> Self {
        Self {
            watched: FxHashMap::default(),
            started_at: None,
            used: 0.0,
            counted_at: Time(0),
            interval: 1,
            interval_began: Time(0),
        }
    }

    fn watch(&mut self, face: FaceId) -> &mut Watched {
        let new = Watched { face, requests: 0, interval: 0 };
        let watched = self.watched.entry(((face.0 >> 32) as usize % WATCHED) as u16).or_insert(new);
        if watched.face != face {
            *watched = new;
        }
        watched
    }

    /// True once in each interval for an address that keeps asking.
    pub fn counts_as_regular(&mut self, face: FaceId) -> bool {
        let interval = self.interval;
        let watched = self.watch(face);
        watched.requests >= REGULAR_REQUESTS && std::mem::replace(&mut watched.interval, interval) != interval
    }

    pub fn begins_interval(&mut self, now: Time) -> bool {
        let is_due = now.since(self.interval_began) >= INTERVAL;
        if is_due {
            self.interval = self.interval.wrapping_add(1);
            self.interval_began = now;
        }
        is_due
    }

    /// Counts a request from an address that has no share. True if it may have one now.
    pub fn admits(&mut self, face: FaceId, established: usize, now: Time) -> bool {
        let refilled = now.since(self.counted_at).div_duration_f32(REFILL) * (established as f32).max(4.0 * BURST);
        self.used = (self.used - refilled).max(0.0);
        self.counted_at = self.counted_at.max(now);
        let watched = self.watch(face);
        watched.requests = watched.requests.saturating_add(1);
        let requests = watched.requests;

        let is_starting = now.since(*self.started_at.get_or_insert(now)) < START;
        // The less is left, the more requests it takes, so that short visits leave some for a neighbour that stays.
        let is_admitted = match is_starting {
            true => requests >= REQUESTS_AT_START,
            false => self.used + 1.0 <= BURST && requests >= 2 << self.used as u32,
        };
        if is_admitted {
            self.watch(face).requests = 0;
            self.used += f32::from(!is_starting);
        }
        is_admitted
    }
}
