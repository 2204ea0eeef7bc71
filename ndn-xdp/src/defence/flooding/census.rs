//! One reading of the table of pending Interests.

use std::{collections::BTreeMap, time::Duration};

use ndn_xdp_common::{
    flood::{Account, AccountSet, Entry, Head, Holding, Meters},
    layout::Time,
};

use super::{Books, Holder};

/// An Interest that has waited this long is late, whether or not it is answered in the end.
pub const PATIENCE: Duration = Duration::from_secs(1);
/// A prompt answer speaks for its prefix for this long.
const GOODWILL: Duration = Duration::from_secs(3);
/// A large Interest takes the room of one for each this many bytes.
const BYTES_OF_AN_ENTRY: u64 = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Waiting,
    Late,
    /// Within the last [`PATIENCE`].
    Expired,
    Prompt,
}

#[derive(Clone, Copy)]
pub struct Sample {
    words: [u64; Head::BYTES / 8],
    len: u8,
    pub fate: Fate,
    /// Since it came, or until it was answered.
    pub waited: Duration,
    /// The PIT entries that it stands for.
    pub weight: u8,
}

impl Sample {
    /// The start of its name, which may end within a component.
    pub fn head(&self) -> &[u8] {
        &bytemuck::bytes_of(&self.words)[..usize::from(self.len).min(Head::BYTES)]
    }
}

#[derive(Clone)]
pub struct Tally {
    /// As it was before the table was read.
    pub holding: Holding,
    pub account: Option<Account>,
    pub drops: u64,
    pub pending: u64,
    pub bytes: u64,
    /// The room in the PIT that late Interests hold, and that expired ones held on average.
    pub late: f64,
    pub expired: f64,
    /// Only of a holder that is watched.
    pub samples: Option<Vec<Sample>>,
}

impl Tally {
    /// Its room in the PIT, in entries.
    pub fn space(&self) -> u64 {
        self.pending.max(self.bytes / BYTES_OF_AN_ENTRY)
    }

    fn add(&mut self, entry: &Entry, fate: Fate, now: Time) {
        let (weight, room) = (entry.weight(), entry.weight().max(u64::from(entry.size) / BYTES_OF_AN_ENTRY) as f64);
        if matches!(fate, Fate::Waiting | Fate::Late) {
            self.pending += weight;
            self.bytes += weight * u64::from(entry.size);
        }
        match fate {
            Fate::Late => self.late += room,
            Fate::Expired => self.expired += room * entry.ends.since(entry.born).div_duration_f64(PATIENCE).min(1.0),
            Fate::Waiting | Fate::Prompt => {}
        }
        if let Some(samples) = &mut self.samples {
            let waited = if fate == Fate::Prompt { entry.ends } else { now }.since(entry.born);
            samples.push(Sample { words: entry.name, len: entry.name_len, fate, waited, weight: weight as u8 });
        }
    }
}

#[derive(Default)]
pub struct Census {
    pub at: Time,
    pub tallies: BTreeMap<Holder, Tally>,
}

fn fate(entry: &Entry, now: Time) -> Option<Fate> {
    match (entry.weight() != 0, now < entry.ends) {
        (true, true) => Some(if now.since(entry.born) < PATIENCE { Fate::Waiting } else { Fate::Late }),
        (true, false) => (now.since(entry.ends) < PATIENCE).then_some(Fate::Expired),
        (false, _) => {
            (entry.has_data != 0 && now.since(entry.ends) < GOODWILL && entry.ends.since(entry.born) < PATIENCE)
                .then_some(Fate::Prompt)
        }
    }
}

impl Census {
    /// Counts, and writes off all that the kernel takes for pending and is not.
    pub fn take(books: &mut impl Books, now: Time, is_watched: impl Fn(Holder, &Holding) -> bool) -> Self {
        let census = Self::count(books, now, false, is_watched);
        for (&holder, tally) in &census.tallies {
            // Admissions from before the reading and answers from after it: a race can only overcount.
            let open = tally.holding.admitted.wrapping_sub(books.holding(holder).answered);
            books.write_off(holder, open.wrapping_sub(tally.pending));
        }
        census
    }

    pub fn count(
        books: &impl Books,
        now: Time,
        is_forced: bool,
        is_watched: impl Fn(Holder, &Holding) -> bool,
    ) -> Self {
        let (meters, accounts) = (books.meters(), books.accounts());
        let tally = |holder, holding: Holding, account, drops| {
            let samples = (holder != Holder::All && is_watched(holder, &holding)).then(Vec::new);
            (holder, Tally { holding, account, drops, pending: 0, bytes: 0, late: 0.0, expired: 0.0, samples })
        };
        let mut tallies = vec![tally(Holder::All, meters.total, None, 0)];
        // Where each account's tally is, and each interface's. Zero is none.
        let (mut of_face, mut of_link) = (vec![0; AccountSet::COUNT as usize * AccountSet::WAYS], [0; Meters::LINKS]);
        for (place, account) in accounts {
            of_face[place] = tallies.len();
            tallies.push(tally(Holder::Face(place), account.holding, Some(account), account.drops));
        }
        for (place, link) in meters.links.iter().enumerate().filter(|(_, link)| link.holding.admitted != 0) {
            of_link[place] = tallies.len();
            tallies.push(tally(Holder::Newcomers(place), link.holding, None, link.drops));
        }
        // An idle router has nothing to find.
        if is_forced || tallies.iter().any(|(_, tally)| tally.holding.pending() != 0 || tally.samples.is_some()) {
            books.visit_entries(Time(now.0.saturating_sub(GOODWILL.as_nanos() as u64)), |entry| {
                let Some(fate) = fate(entry, now) else { return };
                tallies[0].1.add(entry, fate, now);
                let face = of_face.get(usize::from(entry.account)).copied().unwrap_or(0);
                let Some((opened, link)) = tallies[face].1.account.as_ref().map(|it| (it.opened, Meters::link_of(it)))
                else {
                    return;
                };
                // An older entry is of a face that has lost this place.
                if entry.born >= opened {
                    tallies[face].1.add(entry, fate, now);
                }
                if entry.is_on_probation != 0 && of_link[link] != 0 {
                    tallies[of_link[link]].1.add(entry, fate, now);
                }
            });
        }
        Self { at: now, tallies: tallies.into_iter().collect() }
    }
}
