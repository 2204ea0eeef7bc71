//! A store under its admission policy. The agent and the simulator both run this.

mod conforming;
mod insertion;

use ndn_xdp_common::{
    cs::admission::{Chance, Gate},
    hash::{NameHash, Secret},
    time::Time,
};
use rustc_hash::FxHashSet;

pub use self::conforming::Conforming;
use crate::{
    defence::{
        FaceId, Request, pollution,
        pollution::{
            Admission, PeriodEnd, Verdicts, Weights,
            detector::{Detector, Model, TrafficEvent},
        },
    },
    name,
    policy::{AdmissionKind, AdmissionSection, Policy, Prefixes, TagScope},
    quotas::Quotas,
    store::{Limits, Storage, Store},
};

/// What a controller's plan means for one router.
pub struct Orders {
    /// The names that it holds as a monitor, best first.
    pub own: Vec<NameHash>,
    /// The names that other monitors hold, and it therefore does not.
    pub elsewhere: FxHashSet<NameHash>,
    /// The distinct-user Shield's verdicts on the whole network's users.
    pub refused: Option<FxHashSet<NameHash>>,
}

pub struct Cache<S> {
    pub store: Store<S>,
    pub policy: Policy,
    pub secret: Secret,
    pub pins: FxHashSet<NameHash>,
    pub admission: Box<dyn Admission>,
    pub verdicts: Verdicts,
    pub detector: Option<Detector>,
    pub quotas: Quotas,
    weights: Weights,
    /// Whether the filter and the quotas know of every entry, as the policy now stands.
    is_counted: bool,
    /// While they stand, they take the place of the embedded controller's white-list.
    orders: Option<Orders>,
    period_ends: Time,
}

impl<S: Storage> Cache<S> {
    pub fn new(storage: S, limits: Limits, policy: Policy, secret: Secret, now: Time) -> Self {
        let mut cache = Self {
            store: Store::new(storage, limits),
            policy: policy.clone(),
            secret,
            pins: FxHashSet::default(),
            admission: pollution::admission(&policy.admission, limits),
            verdicts: Verdicts::default(),
            detector: None,
            quotas: Quotas::default(),
            weights: Weights::default(),
            is_counted: false,
            orders: None,
            period_ends: now.after(policy.admission.period.0),
        };
        cache.set_policy(policy, limits, now);
        cache.conform(limits, now);
        cache
    }

    /// Swaps the policy. No entry is lost before [`Conforming`].
    pub fn set_policy(&mut self, policy: Policy, limits: Limits, now: Time) {
        // What a defence has learned outlives a change to anything else.
        let settings = |policy: &Policy| {
            let section = AdmissionSection {
                never: Prefixes::default(),
                pin: Vec::new(),
                weights: Vec::new(),
                quotas: Vec::new(),
                tag_no_cache: TagScope::None,
                detector: None,
                detector_discount: None,
                ..policy.admission.clone()
            };
            (section, policy.store.capacity)
        };
        if settings(&policy) != settings(&self.policy) {
            self.admission = pollution::admission(&policy.admission, limits);
            self.verdicts = Verdicts::default();
            self.period_ends = now.after(policy.admission.period.0);
            self.is_counted = false;
            let weights = std::mem::take(&mut self.weights);
            self.set_weights(weights);
        }
        if policy.admission.tag_no_cache != self.policy.admission.tag_no_cache {
            self.admission.set_tagging(policy.admission.tag_no_cache);
        }
        self.is_counted &= policy.admission.quotas == self.policy.admission.quotas
            && policy.observe_only == self.policy.observe_only
            && limits == self.store.limits();
        self.pins = policy.admission.pin.iter().map(|pin| name::hash(&self.secret, pin.as_bytes())).collect();
        self.policy = policy;
        self.discount_accused();
        self.keep_listed();
    }

    /// The policy names faces by their addresses, which only the caller can match with their ids.
    pub fn set_weights(&mut self, weights: Weights) {
        if let Some(filter) = self.admission.filter().filter(|_| weights != self.weights) {
            filter.set_weights(weights.clone());
        }
        self.weights = weights;
    }

    pub fn set_model(&mut self, model: Option<Model>) {
        if self.detector.as_ref().map(|detector| &detector.model) != model.as_ref() {
            self.detector = model.map(Detector::new);
            self.discount_accused();
        }
    }

    fn discount_accused(&mut self) {
        match self.detector.as_ref().zip(self.policy.admission.detector_discount) {
            Some((detector, most)) => self.admission.discount(&detector.accused, most.0 as f32),
            None => self.admission.discount(&[], 1.0),
        }
    }

    pub fn gate(&self) -> Gate {
        let is_ordinary_node = self.orders.is_some() && self.policy.admission.policy == AdmissionKind::Comon;
        if self.policy.observe_only || is_ordinary_node { Gate::OPEN } else { self.admission.gate() }
    }

    pub fn orders(&self) -> Option<&Orders> {
        self.orders.as_ref()
    }

    pub fn set_orders(&mut self, orders: Option<Orders>) {
        self.orders = orders;
        self.keep_listed();
        let elsewhere = self.orders.iter().flat_map(|orders| &orders.elsewhere);
        elsewhere.filter(|name| !self.pins.contains(name)).for_each(|&name| self.store.erase(name));
    }

    pub fn has_shield(&self) -> bool {
        self.policy.admission.policy == AdmissionKind::DistinctUsers
    }

    /// The suspects that the kernel screens.
    pub fn suspects(&self) -> Vec<(NameHash, Chance)> {
        match self.orders.as_ref().and_then(|orders| orders.refused.as_ref()).filter(|_| self.has_shield()) {
            Some(refused) => refused.iter().map(|&name| (name, Chance::NONE)).collect(),
            None => self
                .in_force()
                .iter()
                .flat_map(|verdicts| &verdicts.suspects)
                .map(|(&name, &chance)| (name, chance))
                .collect(),
        }
    }

    /// The verdicts that are acted on.
    pub fn in_force(&self) -> Option<&Verdicts> {
        (!self.policy.observe_only).then_some(&self.verdicts)
    }

    pub fn observes_requests(&self) -> bool {
        self.admission.observes_requests() || self.detector.is_some()
    }

    pub fn white_list(&self) -> impl Iterator<Item = NameHash> {
        let listed =
            self.orders.as_ref().map(|orders| &orders.own).or(self.in_force().map(|verdicts| &verdicts.white_list));
        let room = self.store.limits().capacity.saturating_sub(self.pins.len());
        self.pins
            .iter()
            .chain(listed.into_iter().flatten().take(if self.orders.is_some() { room } else { usize::MAX }))
            .copied()
    }

    pub fn is_black_listed(&self, name: NameHash, components: &[u8]) -> bool {
        self.in_force().is_some_and(|verdicts| verdicts.black_list.iter().any(|prefix| prefix.is_prefix_of(components)))
            && !self.pins.contains(&name)
    }

    pub fn on_request(&mut self, request: &Request<'_>, is_hit: bool) {
        self.forget_removed();
        self.admission.on_request(request);
        self.count_for_detector(request.face, if is_hit { TrafficEvent::Hit } else { TrafficEvent::Miss });
    }

    pub fn count_for_detector(&mut self, face: FaceId, event: TrafficEvent) {
        if let Some(detector) = &mut self.detector {
            detector.counts.add(face, event, 1);
        }
    }

    /// Requests that the admission policy does not hear of. A model is trained on all of them.
    pub fn on_unsampled(&mut self, face: FaceId, is_hit: bool, requests: u64) {
        if let Some(detector) = &mut self.detector {
            detector.counts.add(face, if is_hit { TrafficEvent::Hit } else { TrafficEvent::Miss }, requests);
        }
    }

    /// Does whatever is due. True if a period has ended.
    #[inline]
    pub fn tick(&mut self, now: Time) -> bool {
        if self.detector.as_mut().is_some_and(|detector| detector.tick(now)) {
            self.discount_accused();
        }
        let is_due = now >= self.period_ends;
        if is_due {
            self.end_period(now);
        }
        is_due
    }

    fn end_period(&mut self, now: Time) {
        self.forget_removed();
        // A late tick does not stretch the periods after it.
        let period = self.policy.admission.period.0;
        self.period_ends = self.period_ends.after(period).max(now.after(period / 2));
        let fits = self.store.expected_capacity();
        let end =
            PeriodEnd { now, room: fits.saturating_sub(self.pins.len()), is_store_full: self.store.len() >= fits };
        if let Some(verdicts) = self.admission.end_period(end) {
            let before = std::mem::replace(&mut self.verdicts, verdicts);
            self.enforce_verdicts(&before, now);
        }
    }

    fn enforce_verdicts(&mut self, before: &Verdicts, now: Time) {
        if self.policy.observe_only {
            return;
        }
        if self.verdicts.white_list != before.white_list {
            self.keep_listed();
        }
        let verdicts = &self.verdicts;
        let pins = &self.pins;
        if verdicts.black_list != before.black_list {
            let is_listed =
                |components: &[u8]| verdicts.black_list.iter().any(|prefix| prefix.is_prefix_of(components));
            self.store.erase_if(|name, components| is_listed(components) && !pins.contains(&name));
        }
        if verdicts.erases_suspects {
            let losers =
                verdicts.suspects.iter().filter(|&(name, chance)| !chance.wins(*name, now) && !pins.contains(name));
            losers.for_each(|(&name, _)| self.store.erase(name));
        }
    }

    fn keep_listed(&mut self) {
        self.store.keep(self.white_list().collect());
    }
}
