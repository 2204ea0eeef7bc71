//! Who asks for what, and when.

mod playback;
mod recorded;

use std::time::Duration;

use ndn_xdp_common::{
    hash::{NameHash, Secret, scramble},
    time::Time,
    wire::tlv,
};
use ndn_xdp_core::{defence::FaceId, name};
use petgraph::graph::NodeIndex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use rand_distr::{Exp1, StandardNormal, Zipf};

use self::playback::Playback;
use crate::{
    groups,
    groups::{Group, GroupRequest},
    placement::Placement,
    playlist::Playlist,
    router::Object,
    scenario::{Attack, Scenario},
    trace,
};

/// Each producer's contents lie under this many prefixes, in order of popularity.
const GROUPS: u64 = 10;
const SECOND_REQUEST_LAG: u64 = 16;

/// One user's request, for as long as it is on its way.
pub struct UserRequest {
    pub at: Time,
    pub router: NodeIndex,
    pub face: FaceId,
    pub is_honest: bool,
    /// Among the scenario's groups. None for a consumer or an attacker.
    pub group: Option<usize>,
    pub producer: usize,
    /// How long the producer takes, if it answers at all.
    pub production: Option<Duration>,
    /// From 0, among the producer's contents. Beyond them for a name that no consumer wants.
    pub rank: u64,
    name: NameHash,
    pub(super) components: Vec<u8>,
    size: u32,
}

impl UserRequest {
    pub fn object(&self) -> Object<'_> {
        Object { name: self.name, components: &self.components, size: self.size }
    }
}

pub struct Workload<'a> {
    scenario: &'a Scenario,
    placement: &'a Placement,
    playback: Option<Playback<'a>>,
    groups: Vec<Group<'a>>,
    /// The attacks that run together, and the one that the present request is part of.
    attacks: Vec<Attack>,
    attack: Attack,
    secret: Secret,
    contents: u64,
    popularity: Zipf<f64>,
    /// The consumers and the attackers each have their own, so that an attack changes no honest request.
    random: [SmallRng; 2],
    next: [Time; 2],
    invented: u64,
}

const HONEST: usize = 0;
const HOSTILE: usize = 1;

impl<'a> Workload<'a> {
    pub fn new(
        scenario: &'a Scenario,
        placement: &'a Placement,
        playlist: Option<&'a Playlist>,
        attack: Attack,
        secret: Secret,
    ) -> Self {
        let mut random = [HONEST, HOSTILE].map(|side| SmallRng::seed_from_u64(secret.words([side as u64])));
        let playback = playlist.map(|playlist| Playback::new(playlist, scenario, placement, &mut random[HONEST]));
        let contents = playlist.map_or(scenario.contents.0, |playlist| playlist.contents.len()) as u64;
        let is_calm = attack == Attack::None || scenario.attack_rate.0 == 0.0;
        let group = |(section, index)| Group::new(section, contents, scenario.duration.0, secret.words([6, index]));
        Self {
            groups: scenario.groups.iter().zip(0..).map(group).collect(),
            attacks: [attack].into_iter().chain(scenario.attack_with.iter().copied()).collect(),
            scenario,
            placement,
            playback,
            attack,
            secret,
            contents,
            popularity: Zipf::new(contents as f64, scenario.alpha.0).expect("the scenario's ranges are Zipf's"),
            random,
            next: [Time(0), if is_calm { Time(u64::MAX) } else { Time(0).after(scenario.attack_start.0) }],
            invented: 0,
        }
    }

    /// The share of honest requests that one store would answer if it held the most popular contents.
    pub fn best_static(&self) -> f64 {
        let held = (self.scenario.capacity() / self.catalogues()) as u64;
        if let Some(playback) = &self.playback {
            return playback.share_of_best(self.scenario.capacity());
        }
        let alpha = self.scenario.alpha.0;
        // Past the first thousand ranks, the midpoint rule is exact to eight places.
        let mass = |ranks: u64| {
            let exact = ranks.min(1000);
            let rise = 1.0 - alpha;
            let from = exact as f64 + 0.5;
            let to = ranks as f64 + 0.5;
            let tail = if rise.abs() < 1e-9 { (to / from).ln() } else { (to.powf(rise) - from.powf(rise)) / rise };
            (1..=exact).map(|rank| (rank as f64).powf(-alpha)).sum::<f64>() + tail
        };
        mass(held.min(self.contents)) / mass(self.contents)
    }

    /// The gateways of an ISP share one. Elsewhere each producer has its own.
    fn catalogues(&self) -> usize {
        if self.playback.is_some() || self.scenario.isp.is_some() { 1 } else { self.placement.producers.len() }
    }

    fn honest(&mut self, at: Time) -> Option<UserRequest> {
        let random = &mut self.random[HONEST];
        let placement = self.placement;
        let user = random.random_range(0..placement.consumers.len());
        let producers = placement.producers.len();
        let face = FaceId(self.secret.words([1, user as u64]));
        if self.playback.is_some() {
            return self.recorded(at, placement.consumers[user], face);
        }
        let (producer, rank) = if self.scenario.isp.is_some() {
            let rank = random.sample(self.popularity) as u64 - 1;
            (rank as usize % producers, rank)
        } else {
            (random.random_range(0..producers), random.sample(self.popularity) as u64 - 1)
        };
        Some(UserRequest {
            rank,
            ..self.demand(at, placement.consumers[user], face, true, producer, self.shifted(rank, at))
        })
    }

    /// The content that has a rank at that time.
    fn shifted(&self, rank: u64, at: Time) -> u64 {
        let turn = self.scenario.shift_every.map(|period| at.0 / period.0.as_nanos() as u64);
        turn.map_or(rank, |turn| (rank + self.secret.words([3, turn]) % self.contents) % self.contents)
    }

    /// A group's own names are /p0/groupN/CONTENT.
    fn of_group(&mut self, index: usize) -> Option<UserRequest> {
        let GroupRequest { at, member, content } = self.groups[index].pop()?;
        let router = self.placement.consumers[member % self.placement.consumers.len()];
        let demand = self.demand(at, router, groups::face_of(index, member, self.secret), true, 0, content);
        if self.groups[index].shares_catalogue() {
            return Some(UserRequest { group: Some(index), ..demand });
        }
        let components = encode([("p", 0), ("group", index as u64), ("", content + 1)]);
        Some(UserRequest { group: Some(index), name: name::hash(&self.secret, &components), components, ..demand })
    }

    fn hostile(&mut self, at: Time) -> Option<UserRequest> {
        let kinds = self.attacks.len();
        let kind = if kinds > 1 { self.random[HOSTILE].random_range(0..kinds) } else { 0 };
        self.attack = Some(self.attacks[kind]).filter(|&attack| attack != Attack::None)?;
        let targets = if self.placement.target.is_some() { 1 } else { self.catalogues() };
        let random = &mut self.random[HOSTILE];
        let scenario = self.scenario;
        let placement = self.placement;
        let elapsed = at.since(Time(0)) - scenario.attack_start.0;
        let progress = elapsed.div_duration_f64(scenario.attack_end() - scenario.attack_start.0);
        if matches!(self.attack, Attack::SlowRamp | Attack::Ramped) && random.random::<f64>() >= progress {
            return None;
        }

        let usual = if self.attack == Attack::LocalityDisruption { usize::MAX } else { scenario.capacity() };
        let of_isp =
            scenario.isp.as_ref().filter(|_| self.attack == Attack::LocalityDisruption).map(|isp| isp.disruption_names);
        let names = of_isp.or(scenario.attack_names).map_or(usual, |names| names.0).div_ceil(targets) as u64;
        let names = names.min(self.contents);
        let coldest = scenario.attack_rank.map_or(self.contents - names, |rank| rank.0 as u64 - 1);
        let pick = random.random_range(0..names);
        let turn = (elapsed.as_nanos() / scenario.attack_rotation.0.as_nanos().max(1)) as u64;
        let rank = match self.attack {
            _ if self.attack.is_flood() => 0,
            _ if random.random::<f64>() < scenario.attack_blend.0 => random.sample(self.popularity) as u64 - 1,
            Attack::Scan => {
                self.invented += 1;
                self.contents + self.invented
            }
            // Each new name is asked for twice, with time between for its Data to be stored.
            Attack::Verification => {
                self.invented += 1;
                self.contents + self.invented / 2 + self.invented % 2 * SECOND_REQUEST_LAG
            }
            Attack::PopularPrefix => self.contents + pick,
            Attack::Rotating => {
                // The set moves through the colder half of the contents.
                self.contents - 1 - (turn.wrapping_mul(names).wrapping_add(pick)) % names.max(self.contents / 2)
            }
            _ => coldest + pick,
        };
        let producer = match self.playback.is_some() || scenario.isp.is_some() {
            _ if self.attack == Attack::Chameleonic => turn as usize % placement.producers.len(),
            true => rank as usize % placement.producers.len(),
            false => placement.target.unwrap_or_else(|| random.random_range(0..targets)),
        };
        // Each attacker keeps to one attack, if there are enough of them.
        let attackers = placement.attackers.len();
        let user =
            (random.random_range(0..attackers.saturating_sub(kind).div_ceil(kinds).max(1)) * kinds + kind) % attackers;
        let address = random.random_range(0..scenario.forged_addresses.0);
        let face = FaceId(self.secret.words([2, user as u64, address as u64]));
        let demand = self.demand(at, placement.attackers[user], face, false, producer, rank);
        Some(if self.attack.is_flood() { self.as_flood(demand, turn) } else { demand })
    }

    fn blend(&self) -> f64 {
        let given = self.scenario.attack_blend.0;
        if self.attack == Attack::Blended && given == 0.0 { self.scenario.blended_share.0 } else { given }
    }

    /// Gives a request a name that nobody has asked for.
    fn as_flood(&mut self, demand: UserRequest, turn: u64) -> UserRequest {
        let blend = self.blend();
        let scenario = self.scenario;
        let random = &mut self.random[HOSTILE];
        let (group, production) = match self.attack {
            _ if random.random::<f64>() < blend => (("g", 0), Some(Duration::ZERO)),
            Attack::Collusive => (("slow", 0), Some(scenario.lifetime.0.mul_f64(0.85))),
            _ if scenario.attack_hides => (("g", 0), None),
            Attack::Chameleonic => (("void", turn), None),
            _ => (("void", 0), None),
        };
        self.invented += 1;
        let components = encode([("p", demand.producer as u64), group, ("new", self.invented)]);
        UserRequest { production, name: name::hash(&self.secret, &components), components, ..demand }
    }

    /// Names are /PRODUCER/GROUP/RANK, as in /p0/g9/99817, or those of the trace.
    fn demand(
        &self,
        at: Time,
        router: NodeIndex,
        face: FaceId,
        is_honest: bool,
        producer: usize,
        rank: u64,
    ) -> UserRequest {
        let is_under_popular_prefix = rank >= self.contents && self.attack == Attack::PopularPrefix;
        let group = if is_under_popular_prefix { 0 } else { (rank * GROUPS / self.contents).min(GROUPS) };
        let content = self.playback.as_ref().and_then(|playback| playback.content(rank));
        let components = content.map_or_else(
            || encode([("p", producer as u64), ("g", group), ("", rank + 1)]),
            |(components, _)| components.to_vec(),
        );
        let name = trace::hash(&self.secret, &components);
        let size = content.map(|(_, size)| size).unwrap_or_else(|| {
            let spread = self.scenario.size_spread.0;
            let deviation = || SmallRng::seed_from_u64(scramble(name.0)).sample::<f64, _>(StandardNormal);
            (self.scenario.size.0 as f64 * if spread > 0.0 { (spread * deviation()).exp() } else { 1.0 }).max(1.0)
                as u32
        });
        UserRequest {
            at,
            router,
            face,
            is_honest,
            group: None,
            producer,
            production: Some(Duration::ZERO),
            rank,
            name,
            components,
            size,
        }
    }
}

fn encode(parts: [(&str, u64); 3]) -> Vec<u8> {
    let mut components = Vec::with_capacity(32);
    for (word, number) in parts {
        let start = components.len();
        components.extend([tlv::GENERIC_COMPONENT as u8, 0]);
        components.extend(word.as_bytes());
        components.extend(itoa::Buffer::new().format(number).as_bytes());
        components[start + 1] = (components.len() - start - 2) as u8;
    }
    components
}

impl Iterator for Workload<'_> {
    type Item = UserRequest;

    /// Both sides ask as Poisson processes, unless a trace gives the times.
    fn next(&mut self) -> Option<UserRequest> {
        loop {
            if self.next[HOSTILE].since(Time(0)) >= self.scenario.attack_end() {
                self.next[HOSTILE] = Time(u64::MAX);
            }
            let side = if self.next[HOSTILE] < self.next[HONEST] { HOSTILE } else { HONEST };
            let due = self.groups.iter_mut().zip(0..).filter_map(|(group, index)| Some((group.peek()?, index))).min();
            if let Some((_, index)) = due.filter(|&(at, _)| at < self.next[side]) {
                return self.of_group(index);
            }
            let at = Some(self.next[side]).filter(|at| at.since(Time(0)) < self.scenario.duration.0)?;
            let rate = self.scenario.rate.0 * if side == HOSTILE { self.scenario.attack_rate.0 } else { 1.0 };
            let gap = self.random[side].sample::<f64, _>(Exp1) / rate;
            self.next[side] = at.after(Duration::from_nanos((gap * 1e9) as u64));
            if side == HONEST {
                if let Some(next) = self.playback.as_ref().and_then(|playback| playback.time_after_next(at)) {
                    self.next[HONEST] = next;
                }
                return self.honest(at);
            }
            if let Some(demand) = self.hostile(at) {
                return Some(demand);
            }
        }
    }
}
