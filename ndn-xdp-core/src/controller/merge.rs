//! Adding up the reports of a period, with a bound on what any one of them can do.
//!
//! A router's count for a name is cut down to the next highest router's, except for its share of the
//! white-list's places. So it can put that many names on the list, and is otherwise one voice of many.

use std::{cmp::Reverse, thread};

use ndn_xdp_common::hash::Secret;

use super::{
    config::{Config, Rank},
    message::Report,
};
use crate::name;

/// Reports that are worth a thread.
const MIN_SHARE: usize = 100;

/// What a name is ranked by, field by field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Weight {
    /// Zero under the ranking by requests.
    users: u32,
    requests: u32,
    /// Lets the routers take turns with the names that only one of them has seen.
    turn: Reverse<u16>,
}

pub struct Merged<'a> {
    /// The heaviest first, each with its share of the users.
    pub names: Vec<(&'a [u8], Weight, f64)>,
    pub has_shield: bool,
}

/// Ten million of these are sorted, so the name is only its place in a report.
#[derive(Clone, Copy)]
struct Row {
    hash: u64,
    at: u32,
    len: u16,
    router: u16,
    requests: u32,
    users: u16,
    /// In its router's own order, from 1.
    place: u16,
}

impl Row {
    fn order(&self) -> u128 {
        u128::from(self.hash) << 16 | u128::from(self.router)
    }
}

struct CountedName {
    /// Of the router that says most.
    row: Row,
    whole: Weight,
    cut: Weight,
}

impl CountedName {
    /// `rows` are those of one name, by router.
    fn new(rows: &[Row]) -> Self {
        // Of a name that a report repeats, one count is taken.
        let rows = || rows.chunk_by(|a, b| a.router == b.router).map(|same| same[0]);
        let sums = |count: fn(Row) -> u32| {
            let (sum, first, second) =
                rows().map(count).fold((0, 0, 0), |(sum, first, second): (u64, u32, u32), count| {
                    (sum + u64::from(count), first.max(count), second.max(first.min(count)))
                });
            [sum, sum - u64::from(first - second)].map(|sum| u32::try_from(sum).unwrap_or(u32::MAX))
        };
        let [users, users_cut] = sums(|row| row.users.into());
        let [requests, requests_cut] = sums(|row| row.requests);
        let row = rows().max_by_key(|row| (row.users, row.requests)).expect("a name has a row");
        Self {
            row,
            whole: Weight { users, requests, turn: Reverse(0) },
            cut: Weight { users: users_cut, requests: requests_cut, turn: Reverse(row.place) },
        }
    }

    /// How much it would lose by the cut.
    fn stake(&self) -> (u32, u32, Reverse<u16>) {
        (self.whole.users - self.cut.users, self.whole.requests - self.cut.requests, Reverse(self.row.place))
    }
}

/// Some of the reports, with their rows in order.
#[derive(Default)]
struct Batch {
    rows: Vec<Row>,
    /// Of each router that has counted anything.
    users: Vec<u64>,
    has_shield: bool,
}

impl Batch {
    fn read(reports: &[&[u8]], first: usize, rank: Rank, secret: &Secret) -> Self {
        let mut batch = Self::default();
        for (router, bytes) in (first as u16..).zip(reports) {
            let Ok(report) = Report::decode(bytes) else { continue };
            batch.has_shield |= report.has_shield;
            batch.users.extend((!report.counts.is_empty()).then_some(u64::from(report.users)));
            let start = batch.rows.len();
            batch.rows.extend(report.counts.iter().map(|count| Row {
                hash: name::hash(secret, count.name).0,
                at: (count.name.as_ptr().addr() - bytes.as_ptr().addr()) as u32,
                len: count.name.len() as u16,
                router,
                requests: count.requests,
                users: if rank == Rank::DistinctUsers { count.users.try_into().unwrap_or(u16::MAX) } else { 0 },
                place: 0,
            }));
            batch.rows[start..]
                .sort_unstable_by_key(|row| Reverse(u64::from(row.users) << 32 | u64::from(row.requests)));
            batch.rows[start..].iter_mut().zip(1..).for_each(|(row, place)| row.place = place);
        }
        batch.rows.sort_unstable_by_key(Row::order);
        batch
    }

    /// Reads a share on each core.
    fn read_all(reports: &[&[u8]], rank: Rank, secret: &Secret) -> Self {
        let share = reports.len().div_ceil(thread::available_parallelism().map_or(1, usize::from)).max(MIN_SHARE);
        let mut all = Self::default();
        thread::scope(|scope| {
            let start = |(index, reports)| scope.spawn(move || Self::read(reports, index * share, rank, secret));
            for reader in reports.chunks(share).enumerate().map(start).collect::<Vec<_>>() {
                let batch = reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                all.rows.extend(batch.rows);
                all.users.extend(batch.users);
                all.has_shield |= batch.has_shield;
            }
        });
        // This sort merges runs that are in order already.
        all.rows.sort_by_key(Row::order);
        all
    }
}

/// Gives the `most` heaviest names.
pub fn merge<'a>(reports: &[&'a [u8]], config: &Config, capacity: usize, most: usize, secret: &Secret) -> Merged<'a> {
    let Batch { rows, mut users, has_shield } = Batch::read_all(reports, config.rank, secret);
    let mut names: Vec<CountedName> = rows.chunk_by(|a, b| a.hash == b.hash).map(CountedName::new).collect();
    drop(rows);
    if !config.trust_reports {
        cut_down(&mut names, reports.len(), capacity.div_ceil(users.len().max(1)));
        users.sort_unstable();
        if let [.., second, first] = &mut users[..] {
            *first = *second;
        }
    }

    // Among names that most users ask for, a few more say nothing, and one router could add those.
    let all_users = users.iter().sum::<u64>().max(1);
    let most_users = u32::try_from(all_users.div_ceil(2)).unwrap_or(u32::MAX);
    let weight = |candidate: &CountedName| Weight { users: candidate.whole.users.min(most_users), ..candidate.whole };
    let heaviest_first = |candidate: &CountedName| Reverse((weight(candidate), candidate.row.hash));
    if names.len() > most {
        names.select_nth_unstable_by_key(most, heaviest_first);
        names.truncate(most);
    }
    names.sort_unstable_by_key(heaviest_first);
    let name_in = |row: Row| &reports[usize::from(row.router)][row.at as usize..][..row.len.into()];
    Merged {
        has_shield,
        names: names
            .iter()
            .map(|it| (name_in(it.row), weight(it), f64::from(it.whole.users) / all_users as f64))
            .collect(),
    }
}

/// Leaves each router's word whole for the `quota` names where it matters most.
fn cut_down(names: &mut [CountedName], routers: usize, quota: usize) {
    let mut stakes = vec![Vec::new(); routers];
    names.iter().for_each(|candidate| stakes[usize::from(candidate.row.router)].push(Reverse(candidate.stake())));
    let first_to_cut: Vec<_> = stakes
        .into_iter()
        .map(|mut stakes| (stakes.len() > quota).then(|| stakes.select_nth_unstable(quota).1.0))
        .collect();
    for candidate in names {
        if Some(candidate.stake()) <= first_to_cut[usize::from(candidate.row.router)] {
            candidate.whole = candidate.cut;
        }
    }
}
