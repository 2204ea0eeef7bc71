//! What the limiter reads and writes of the shadow PIT.

use ndn_xdp_common::{
    pit::{Account, Holding, Limit, Newcomers, PitEntry},
    time::Time,
};

/// Who holds pending Interests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    All,
    /// By its place among the accounts.
    Neighbour(usize),
    /// Those of an interface, by its place in the meters.
    Newcomers(usize),
}

/// The kernel's tables, or the simulator's.
pub trait FloodTables {
    /// These two give those that are in use, with their places.
    fn newcomers(&self) -> Vec<(usize, Newcomers)>;
    fn accounts(&self) -> Vec<(usize, Account)>;
    fn holding(&self, holder: Holder) -> Holding;
    /// Those that end after `since`.
    fn visit_entries(&self, since: Time, visit: impl FnMut(&PitEntry));
    fn expire(&mut self, holder: Holder, expired: u64);
    /// Place zero lifts it.
    fn set_limit(&mut self, holder: Holder, place: usize, limit: &Limit);
    fn correction(&self) -> i64;
    fn set_correction(&mut self, correction: i64, uncounted: u64);
    fn set_lease(&mut self, until: Time);
}
