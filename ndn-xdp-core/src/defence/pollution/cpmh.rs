//! CPMH (Kamimoto et al., as Pani et al. describe it): a prefix whose share of the requests jumps
//! is black-listed, its Data is erased, and no more is admitted.

use std::{cmp::Reverse, collections::HashMap};

use ndn_xdp_common::{config::MAX_NEVER_PREFIX, cs::admission::Gate};

use super::{Admission, Attack, PeriodEnd, Verdicts};
use crate::{
    defence::Request,
    name,
    name::Name,
    policy::{AdmissionSection, CpmhSection},
    store::Limits,
};

pub fn new(section: &AdmissionSection, _: Limits) -> impl Admission + use<> {
    Cpmh::new(&section.cpmh)
}

const MAX_DEPTH: usize = 8;
const MAX_PREFIXES: usize = 1 << 16;
/// A period with fewer requests runs on, because its shares would be mostly chance.
const MIN_REQUESTS: u64 = 200;
/// How far the usual shares move towards those of a calm period.
const LEARNING: f64 = 0.2;
/// The same under attack, so that a lasting honest change gets off the list in the end.
const LEARNING_UNDER_ATTACK: f64 = 0.005;

#[derive(Default)]
struct PrefixCounts {
    requests: u64,
    usual_share: f64,
}

pub struct Cpmh {
    threshold: f64,
    prefixes: HashMap<Box<[u8]>, PrefixCounts>,
    requests: u64,
    has_history: bool,
    is_silent: bool,
}

impl Cpmh {
    pub fn new(section: &CpmhSection) -> Self {
        Self {
            threshold: section.threshold.0,
            prefixes: HashMap::new(),
            requests: 0,
            has_history: false,
            is_silent: true,
        }
    }

    /// Judges the longest prefixes first, so that a parent is not blamed for what its child explains.
    fn black_list(&self) -> Vec<Name> {
        let rises = self.prefixes.iter().map(|(prefix, counts)| (&**prefix, self.share(counts) - counts.usual_share));
        let mut rises: Vec<(&[u8], f64)> = rises.filter(|&(_, rise)| rise > self.threshold).collect();
        rises.sort_unstable_by_key(|&(prefix, _)| (Reverse(prefix.len()), prefix));
        let mut listed: Vec<(&[u8], f64)> = Vec::new();
        for (prefix, rise) in rises {
            let explained: f64 = listed.iter().filter(|child| child.0.starts_with(prefix)).map(|child| child.1).sum();
            let weight = 1.0 - 0.5_f64.powi(name::components(prefix).count() as i32);
            if (rise - explained) * weight > self.threshold {
                listed.push((prefix, rise - explained));
            }
        }
        listed.into_iter().map(|(prefix, _)| Name::from_components(prefix)).collect()
    }

    fn share(&self, counts: &PrefixCounts) -> f64 {
        counts.requests as f64 / self.requests as f64
    }

    /// Forgets the rarest prefixes, which are far below any threshold, until half the table is free.
    fn shed(&mut self) {
        let requests = self.requests as f64;
        let mut floor = 1.0 / MAX_PREFIXES as f64;
        while self.prefixes.len() > MAX_PREFIXES / 2 {
            self.prefixes.retain(|_, counts| counts.usual_share.max(counts.requests as f64 / requests) > floor);
            floor *= 2.0;
        }
    }
}

impl Admission for Cpmh {
    fn gate(&self) -> Gate {
        Gate::OPEN
    }

    fn lists_prefixes(&self) -> bool {
        true
    }

    fn on_request(&mut self, request: &Request<'_>) {
        self.requests += 1;
        self.is_silent = false;
        let ends = name::components(request.components).map(|component| component.value.end());
        for end in ends.take(MAX_DEPTH).take_while(|&end| end <= MAX_NEVER_PREFIX) {
            match self.prefixes.get_mut(&request.components[..end]) {
                Some(counts) => counts.requests += 1,
                None => {
                    _ = self
                        .prefixes
                        .insert(request.components[..end].into(), PrefixCounts { requests: 1, usual_share: 0.0 })
                }
            }
        }
        if self.prefixes.len() >= MAX_PREFIXES {
            self.shed();
        }
    }

    fn end_period(&mut self, _: PeriodEnd) -> Option<Verdicts> {
        let was_silent = std::mem::replace(&mut self.is_silent, true);
        if self.requests < MIN_REQUESTS {
            return was_silent.then(Verdicts::default);
        }
        let black_list = if self.has_history { self.black_list() } else { Vec::new() };
        let learning = match (self.has_history, black_list.is_empty()) {
            (false, _) => 1.0,
            (true, true) => LEARNING,
            (true, false) => LEARNING_UNDER_ATTACK,
        };
        let requests = std::mem::take(&mut self.requests) as f64;
        for counts in self.prefixes.values_mut() {
            counts.usual_share +=
                learning * (std::mem::take(&mut counts.requests) as f64 / requests - counts.usual_share);
        }
        self.has_history = true;
        let attack = (!black_list.is_empty()).then(|| Attack { faces: Vec::new(), prefixes: black_list.clone() });
        Some(Verdicts { black_list, attack, ..Verdicts::default() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn period(cpmh: &mut Cpmh, traffic: &[(&str, usize)]) -> Vec<String> {
        for &(prefix, requests) in traffic {
            for number in 0..requests {
                let name: Name = format!("{prefix}/{number}").parse().unwrap();
                cpmh.on_request(&Request { components: name.as_bytes(), ..Request::of(0, 0) });
            }
        }
        cpmh.end_period(PeriodEnd::FULL).unwrap().black_list.iter().map(Name::to_string).collect()
    }

    #[test]
    fn lists_the_attacked_prefix_and_not_its_parent_for_as_long_as_the_attack_lasts() {
        let mut cpmh = Cpmh::new(&CpmhSection::default());
        let calm = [("/a/hot", 500), ("/a/cold", 10), ("/b", 490)];
        assert!((0..3).all(|_| period(&mut cpmh, &calm).is_empty()));
        for _ in 0..10 {
            assert_eq!(period(&mut cpmh, &[("/a/hot", 500), ("/a/cold", 70_000), ("/b", 490)]), ["/a/cold"]);
        }
        assert!(cpmh.prefixes.len() < MAX_PREFIXES);
        assert!(period(&mut cpmh, &calm).is_empty());
    }
}
