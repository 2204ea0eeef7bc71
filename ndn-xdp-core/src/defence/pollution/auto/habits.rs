//! What one face's requests have lately been like. The forecast classes names by this.

use super::account_id::AccountId;

/// A face is followed if more than this part of its new names is soon asked for again, as a stream's are.
const FOLLOWED_PART: f32 = 0.25;
/// Before there is evidence, a face has had this many new names that nobody followed.
const UNFOLLOWED_AT_FIRST: f32 = 8.0;
/// A face is in a loop once it has repeated this many names, each after the same gap to within one part in 16.
/// So a few names that are polled in turn are no loop, and are kept for their counts.
const STEADY_GAPS: u32 = 8;
const GAP_TOLERANCE: u32 = 16;

/// What the history knew of a request's name.
#[derive(Clone, Copy)]
pub struct Familiarity {
    pub is_new: bool,
    /// Whether it was last asked for within a few turnovers of the store.
    pub is_soon: bool,
    /// Whether its Data has been offered to the store.
    pub has_data: bool,
    /// If the same face has asked for it before, the requests since anyone last did.
    pub repeated_after: Option<u32>,
    /// The face whose new name this request follows.
    pub leader: Option<AccountId>,
}

impl Familiarity {
    pub const NEW: Self = Self { is_new: true, is_soon: false, has_data: false, repeated_after: None, leader: None };
}

#[derive(Clone, Copy)]
pub struct Pattern {
    pub is_followed: bool,
    pub is_in_loop: bool,
}

#[derive(Default)]
pub struct Habits {
    new_names: f32,
    followed_names: f32,
    gap: u32,
    steady_gaps: u32,
}

impl Habits {
    /// About `memory` new names are remembered.
    pub fn on_request(&mut self, familiarity: Familiarity, memory: usize) {
        self.new_names += f32::from(familiarity.is_new);
        if self.new_names > memory as f32 {
            self.new_names /= 2.0;
            self.followed_names /= 2.0;
        }
        let gap = familiarity.repeated_after.unwrap_or(0);
        let is_steady = gap.abs_diff(self.gap) < gap / GAP_TOLERANCE;
        // The loop's gap outlasts a few other requests in between.
        if is_steady || self.steady_gaps == 0 {
            self.gap = gap;
        }
        self.steady_gaps = if is_steady { (self.steady_gaps + 1).min(STEADY_GAPS) } else { self.steady_gaps / 2 };
    }

    pub fn on_followed(&mut self) {
        self.followed_names += 1.0;
    }

    pub fn pattern(&self) -> Pattern {
        Pattern {
            is_followed: self.followed_names > FOLLOWED_PART * (self.new_names + UNFOLLOWED_AT_FIRST),
            is_in_loop: self.steady_gaps == STEADY_GAPS,
        }
    }
}
