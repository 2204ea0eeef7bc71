//! CoMon++ across routers: reports in, one plan out. It does no I/O, so the simulator runs it too.

mod assign;
pub mod config;
mod merge;
pub mod message;
pub mod prcs;
pub mod request_counter;

use std::collections::{HashMap, HashSet};

use ndn_xdp_common::hash::Secret;
use serde::{Deserialize, Serialize};

use self::{
    assign::Key,
    config::{Config, Rank},
    message::{Assignment, Held, MAX_PLAN, Plan, Report},
};
use crate::defence::pollution::{comon::Ranking, distinct_users::Ratings};

/// The names of a period that are ranked, unless twice the white-list is more.
const MIN_RANKED: usize = 1 << 16;
/// The names that the distinct-user Shield rates, and the most that a plan refuses.
const MAX_RATED: usize = 1 << 16;
const MAX_REFUSED: usize = 4096;

/// All that a controller remembers, and hands to the next leader.
#[derive(Default, Serialize, Deserialize)]
pub struct State {
    pub periods: u64,
    ranking: Ranking<Key>,
    ratings: Ratings<Key>,
    /// The white-list, best first, with each name's monitor.
    pub assignment: Vec<(Key, String)>,
}

/// The latest report of a router that has been heard lately. [`Report::decode`] must accept it.
#[derive(Clone, Copy)]
pub struct ReceivedReport<'a> {
    pub router: &'a str,
    pub report: &'a [u8],
    /// False if an earlier period has had its counts.
    pub is_new: bool,
}

impl State {
    pub fn history(&self) -> usize {
        self.ranking.periods()
    }

    /// Gives the encoded plan.
    pub fn end_period(&mut self, config: &Config, heard: &[ReceivedReport<'_>], secret: &Secret) -> Vec<u8> {
        let report_of = |monitor: &str| heard.iter().find(|heard| heard.router == monitor).map(|heard| heard.report);
        let reports: Vec<Option<&[u8]>> = config.monitors.iter().map(|monitor| report_of(monitor.as_str())).collect();
        let live: Vec<&str> =
            config.monitors.iter().zip(&reports).filter(|it| it.1.is_some()).map(|it| it.0.as_str()).collect();
        let capacity = live.len() * config.contents.0;

        let new: Vec<&[u8]> = heard.iter().filter(|heard| heard.is_new).map(|heard| heard.report).collect();
        let merged = merge::merge(&new, config, capacity, MIN_RANKED.max(2 * capacity), secret);
        let has_shield = merged.has_shield && config.rank == Rank::DistinctUsers;
        if has_shield {
            let shares = merged.names.iter().take(MAX_RATED).map(|&(name, _, share)| (Key::from(name), share));
            self.ratings.update(shares, config.distinct_users.alpha.0, MAX_RATED);
        }
        self.ranking.add_period(
            merged.names.iter().map(|&(name, weight, _)| (name.into(), weight)).collect(),
            config.history.0,
        );
        let mut bytes_left = MAX_PLAN * 3 / 4;
        let fits = |name: &&Key| bytes_left.checked_sub(name.len() + 8).inspect(|&left| bytes_left = left).is_some();
        let white_list: Vec<Key> = self.ranking.best(capacity).into_iter().take_while(fits).cloned().collect();
        self.assignment = assign::assign(&self.assignment, white_list, &live, config.contents.0);
        self.periods += 1;

        let listed: HashSet<&[u8]> = self.assignment.iter().map(|(name, _)| &name[..]).collect();
        let is_refused =
            |name: &&[u8]| !listed.contains(name) && self.ratings.is_at_most(*name, config.distinct_users.threshold.0);
        let refused = merged.names.iter().map(|&(name, ..)| name).filter(is_refused).take(MAX_REFUSED).collect();
        let plan = Plan {
            period_ms: config.period.0.as_millis() as u64,
            monitors: config.monitors.iter().map(|monitor| monitor.as_str()).collect(),
            entries: self.entries(config, &reports),
            refused: has_shield.then_some(refused),
        };
        message::encode(&plan)
    }

    /// A monitor's word counts only for what is assigned to it.
    fn entries<'a>(&'a self, config: &Config, reports: &[Option<&[u8]>]) -> Vec<Assignment<'a>> {
        let mut names_of: HashMap<&str, Vec<usize>> = HashMap::new();
        for (index, (_, monitor)) in self.assignment.iter().enumerate() {
            names_of.entry(monitor).or_default().push(index);
        }
        let mut entries: Vec<Assignment<'_>> =
            self.assignment.iter().map(|(name, _)| Assignment { name, monitor: 0, held: Held::No }).collect();
        for ((number, monitor), report) in (0..).zip(&config.monitors).zip(reports) {
            let holds: HashMap<&[u8], Held> = report.map(Report::holds_in).unwrap_or_default().into_iter().collect();
            for &index in names_of.get(monitor.as_str()).into_iter().flatten() {
                let entry = &mut entries[index];
                entry.monitor = number;
                entry.held = holds.get(entry.name).copied().unwrap_or(Held::No);
            }
        }
        entries
    }
}

#[cfg(test)]
mod tests {
    use super::{message::NameCount, *};
    use crate::name::generic;

    fn config(text: &str) -> Config {
        crate::policy::schema::parse("test".as_ref(), &format!("monitors = ['0', '1']\ncontents = 5\n{text}")).unwrap()
    }

    /// Each count is a name's number, its requests and its users.
    fn report(counts: impl Iterator<Item = (u8, u32, u32)>) -> Vec<u8> {
        let counts: Vec<(Vec<u8>, u32, u32)> =
            counts.map(|(name, requests, users)| (generic(&[&[name]]), requests, users)).collect();
        let users = counts.iter().map(|count| count.2).max().unwrap_or(0);
        let counts =
            counts.iter().map(|(name, requests, users)| NameCount { name, requests: *requests, users: *users });
        message::encode(&Report { holds: Vec::new(), has_shield: true, users, counts: counts.collect() })
    }

    fn honest() -> Vec<u8> {
        report((0..100).map(|name| (name, 1000 / (u32::from(name) + 1), 4)))
    }

    /// Gives the white-list and what is refused.
    fn period(state: &mut State, config: &Config, reports: &[Vec<u8>]) -> (Vec<u8>, Vec<u8>) {
        let routers: Vec<String> = (0..reports.len()).map(|router| router.to_string()).collect();
        let heard: Vec<ReceivedReport> = routers
            .iter()
            .zip(reports)
            .map(|(router, report)| ReceivedReport { router, report, is_new: true })
            .collect();
        let plan = state.end_period(config, &heard, &Secret([1, 2]));
        let plan = Plan::decode(&plan).unwrap();
        (
            plan.entries.iter().map(|entry| entry.name[2]).collect(),
            plan.refused.iter().flatten().map(|name| name[2]).collect(),
        )
    }

    #[test]
    fn a_lying_router_takes_only_its_share_of_the_white_list() {
        for rank in ["requests", "distinct-users"] {
            // It praises names that nobody wants, and names that are only a little popular, again and again.
            let lie = report((50..200).chain(50..200).map(|name| (name, u32::MAX, u32::MAX)));
            let reports = [honest(), honest(), honest(), honest(), lie];
            let intruders = |settings: &str| {
                let config = config(&format!("rank = '{rank}'\n{settings}"));
                period(&mut State::default(), &config, &reports).0.iter().filter(|&&name| name >= 50).count()
            };
            assert_eq!((intruders(""), intruders("trust_reports = true")), (2, 10), "{rank}");
        }
    }

    #[test]
    fn routers_with_nothing_in_common_take_turns() {
        let lie = report((100..200).map(|name| (name, u32::MAX, 9)));
        let reports = [honest(), report([(200, 1, 1)].into_iter()), report([(201, 1, 1)].into_iter()), lie];
        let white_list = period(&mut State::default(), &config(""), &reports).0;
        assert_eq!(white_list.iter().filter(|name| (100..200).contains(*name)).count(), 4, "{white_list:?}");
    }

    #[test]
    fn distinct_users_keep_false_locality_out_and_give_the_shield_its_view() {
        let attacked = || {
            report(
                (0..100)
                    .map(|name| (name, 1000 / (u32::from(name) + 1), 8))
                    .chain((200..220).map(|name| (name, 9000, 1))),
            )
        };
        let reports = [attacked(), attacked(), attacked()];
        assert!(
            period(&mut State::default(), &config("rank = 'requests'"), &reports).0.iter().all(|&name| name >= 200)
        );
        let mut state = State::default();
        let (white_list, mut refused) = (0..30).map(|_| period(&mut state, &config(""), &reports)).last().unwrap();
        refused.sort_unstable();
        assert_eq!((white_list, refused), ((0..10).collect(), (200..220).collect()));
    }

    #[test]
    fn the_state_of_format_1_still_opens() {
        let mut state = State::default();
        period(&mut state, &config(""), &[report([(7, 3, 1)].into_iter())]);
        let stored =
            hex::decode("01010101030801070101030801070000000000 00f03f01030801070130".replace(' ', "")).unwrap();
        assert_eq!(hex::encode(message::encode(&state)), hex::encode(&stored));
        assert_eq!(message::decode::<State>(&stored).unwrap().assignment, state.assignment);
    }
}
