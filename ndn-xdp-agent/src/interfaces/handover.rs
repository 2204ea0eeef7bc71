//! Keeping our TC programs first on an interface, and noticing when frames that XDP hands over do not reach them.
//!
//! XDP stops handing over by itself once a frame is overdue. This decides when it may start again.

use std::time::Duration;

use ndn_xdp_common::{iface::IfaceState, time::Time, wire::envelope::Mac};

/// How long the alarm stands, and how long we wait to try again where we found no cause.
const RESPITE: Duration = Duration::from_mins(1);

#[derive(Default)]
pub struct HandoverWatch {
    /// When TC had last received a frame, as of the latest stall.
    received_before_stall: Option<Time>,
    retries_at: Time,
    alarm: Option<(Time, &'static str)>,
}

impl HandoverWatch {
    /// Our programs have been put first again. A frame that is still awaited was taken by the one ahead of them.
    pub fn on_moved(&mut self, state: &IfaceState, now: Time) {
        *self = Self { alarm: self.alarm, ..Self::default() };
        if state.handed_at != Time(0) {
            self.raise("another TC program ran first and took some hits; ours runs first again", now);
        }
    }

    pub fn on_stuck_behind(&mut self, now: Time) {
        self.raise("our TC program cannot be put first, so hits that need it are left to the forwarder", now);
    }

    /// Whether XDP is to be told to stop waiting for an overdue frame. One may just have been dropped by a full queue.
    pub fn forgives_stall(&mut self, state: &IfaceState, now: Time) -> bool {
        if !state.is_stalled(now) {
            return false;
        }
        let is_first = self.received_before_stall.replace(state.received_at) != Some(state.received_at);
        if is_first {
            self.retries_at = now.after(RESPITE);
            return true;
        }
        self.raise("hits that XDP hands to TC do not arrive, so they are left to the forwarder", now);
        let is_due = now >= self.retries_at;
        if is_due {
            self.retries_at = now.after(RESPITE);
        }
        is_due
    }

    fn raise(&mut self, what: &'static str, now: Time) {
        self.alarm = Some((now.after(RESPITE), what));
    }

    pub fn alarm(&self, now: Time) -> Option<&'static str> {
        self.alarm.filter(|alarm| now < alarm.0).map(|alarm| alarm.1)
    }
}

/// What a handed frame's destination is XORed with. The group bit of a MAC stays, and the bit after it always changes.
pub fn random_handover_mask() -> u64 {
    rand::random::<u64>() & Mac::BITS & !1 | 2
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    #[test]
    fn one_lost_frame_is_forgiven_and_a_second_in_a_row_stops_the_handover_for_a_minute() {
        let mut watch = HandoverWatch::default();
        let mut state = IfaceState::zeroed();
        let at = |seconds: u64| Time(seconds * 1_000_000_000);
        assert!(state.begin_handover(at(1)) && !state.begin_handover(at(2)));
        assert!(watch.forgives_stall(&state, at(2)) && watch.alarm(at(2)).is_none());
        state.handed_at = at(3);
        assert!(!watch.forgives_stall(&state, at(4)) && watch.alarm(at(4)).is_some());
        assert!(watch.forgives_stall(&state, at(62)));
    }
}
