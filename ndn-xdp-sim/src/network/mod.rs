//! The event simulator: routers with a store, a PIT and a FIB, on links that delay and never lose.
//! A PIT that has a capacity also has Interests expire, and drops new ones when it is full.

mod agenda;
mod checker;
mod checking;
mod packet;

use std::{rc::Rc, time::Duration};

use ndn_xdp_common::{
    hash::{NameHash, Secret},
    time::Time,
};
use ndn_xdp_core::{
    defence::{
        FaceId, Request,
        poisoning::verifier::VerifyState,
        pollution::detector::{Model, TrafficEvent},
    },
    policy::{AdmissionKind, Policy, values::Count},
    topology::Topology,
};
use rustc_hash::FxHashMap;

use self::{
    agenda::Agenda,
    checker::SimulatedChecker,
    packet::{Asker, Job, Packet, Reply, USERS, router_key},
};
use crate::{
    groups, limiter::MemoryLimiter, placement::Placement, router::Router, scenario::Scenario, score::Score,
    workload::UserRequest,
};

/// A user who is given a forgery asks again at once, up to this often.
const MAX_RETRIES: u8 = 8;
/// As often as the agent's loop ticks.
const TICK: Duration = Duration::from_millis(20);

struct Node {
    cache: Option<Router>,
    limiter: Option<MemoryLimiter>,
    checker: Option<SimulatedChecker>,
    /// How its neighbours know it.
    face: FaceId,
    /// Each asker with the time at which it gives up.
    pit: FxHashMap<NameHash, Vec<(Asker, Time)>>,
    /// The next hop towards each producer, unless it is attached here.
    fib: Vec<Option<(usize, Duration)>>,
}

/// A packet at a router that has a store.
pub struct Sighting {
    pub router: usize,
    pub face: FaceId,
    pub at: Time,
    pub event: TrafficEvent,
    pub is_honest: bool,
}

pub struct Network<'a> {
    nodes: Vec<Node>,
    /// Of the link to a user or a producer.
    access_delay: Duration,
    /// Whether every router hears of every user's request, in place of those that reach it.
    has_global_view: bool,
    pit_capacity: Option<usize>,
    lifetime: Duration,
    forged_share: f64,
    /// The agents stop with the last request.
    is_running: bool,
    /// Emptied lists of askers, which spare each new PIT entry an allocation.
    spare_askers: Vec<Vec<(Asker, Time)>>,
    /// Each packet with the router that it arrives at.
    agenda: Agenda<(usize, Packet)>,
    score: &'a mut Score,
    watch: &'a mut dyn FnMut(Sighting),
}

impl<'a> Network<'a> {
    pub fn new(
        (scenario, topology, placement): (&Scenario, &Topology, &Placement),
        (policy, model): (&Policy, Option<&Model>),
        secret: Secret,
        score: &'a mut Score,
        watch: &'a mut dyn FnMut(Sighting),
    ) -> Self {
        let access_delay = Duration::from_secs_f64(scenario.link_delay_ms.0 / 1e3);
        let routes: Vec<_> = placement.producers.iter().map(|&producer| topology.routes_to(producer)).collect();
        let weights = groups::weights(&scenario.groups, secret);
        let new_router = |capacity: usize| {
            let mut policy = policy.clone();
            policy.store.capacity = Count(capacity);
            let mut router = Router::with_model(policy, model.cloned(), secret);
            router.cache.set_weights(weights.clone());
            router
        };
        let nodes = topology.graph.node_indices().map(|router| {
            let hops = routes.iter().map(|routes| routes[router.index()]);
            let capacity = placement.capacities[router.index()];
            Node {
                cache: (capacity > 0).then(|| new_router(capacity)),
                limiter: MemoryLimiter::new(policy, secret).filter(|_| capacity > 0),
                checker: SimulatedChecker::new(scenario, policy).filter(|_| capacity > 0),
                face: FaceId(secret.words([0, router.index() as u64])),
                pit: FxHashMap::default(),
                fib: hops
                    .map(|hop| hop.map(|(next, link)| (next.index(), link.delay.unwrap_or(access_delay))))
                    .collect(),
            }
        });
        let has_global_view = scenario.global_view && policy.admission.policy == AdmissionKind::DistinctUsers;
        Self {
            nodes: nodes.collect(),
            access_delay,
            has_global_view,
            pit_capacity: scenario.pit_capacity.map(|capacity| capacity.0),
            lifetime: scenario.lifetime.0,
            forged_share: scenario.forged.0,
            is_running: true,
            spare_askers: Vec::new(),
            agenda: Agenda::new(),
            score,
            watch,
        }
    }

    pub fn run(mut self, demands: impl Iterator<Item = UserRequest>) {
        (0..self.nodes.len()).for_each(|router| self.on_tick(router, Time(0)));
        for demand in demands {
            self.score.on_request(&demand);
            let router = demand.router.index();
            let at = demand.at.after(self.access_delay);
            self.run_until(at);
            if self.has_global_view {
                let object = demand.object();
                let request = Request {
                    name: object.name,
                    components: object.components,
                    face: demand.face,
                    interface: 0,
                    at,
                    slot: None,
                };
                for router in self.nodes.iter_mut().flat_map(|node| &mut node.cache) {
                    router.cache.tick(at);
                    router.cache.admission.on_request(&request);
                }
            }
            self.on_interest(
                router,
                Asker {
                    router: None,
                    delay: self.access_delay,
                    has_passed_a_store: false,
                    retries: 0,
                    demand: Rc::new(demand),
                },
                at,
            );
        }
        self.is_running = false;
        self.run_until(Time(u64::MAX));
    }

    fn run_until(&mut self, end: Time) {
        while let Some((now, (router, packet))) = self.agenda.next_until(end) {
            match packet {
                Packet::Interest(asker) => self.on_interest(router, asker, now),
                Packet::Data(reply) => self.verify_before_insert(router, reply, now),
                Packet::Checked(job) => self.on_checked(router, job, now),
                Packet::Alert => {
                    if let Some(limiter) = &mut self.nodes[router].limiter {
                        limiter.logic.on_alert(now);
                    }
                }
                Packet::Expiry(name) => {
                    let pit = &mut self.nodes[router].pit;
                    if pit.get(&name).is_some_and(|askers| askers.iter().all(|asker| asker.1 <= now)) {
                        pit.remove(&name);
                    }
                }
                Packet::Tick => self.on_tick(router, now),
            }
        }
    }

    fn send(&mut self, router: usize, packet: Packet, at: Time) {
        self.agenda.schedule(at, (router, packet));
    }

    fn on_tick(&mut self, router: usize, now: Time) {
        let Some(limiter) = self.nodes[router].limiter.as_mut().filter(|_| self.is_running) else { return };
        for neighbour in limiter.tick(now).into_iter().filter(|face| face.ifindex != USERS) {
            self.send(neighbour.peer as usize, Packet::Alert, now.after(self.access_delay));
        }
        self.send(router, Packet::Tick, now.after(TICK));
    }

    fn face_of(&self, asker: &Asker) -> FaceId {
        asker.router.map_or(asker.demand.face, |router| self.nodes[router].face)
    }

    fn on_interest(&mut self, router: usize, asker: Asker, now: Time) {
        let face = self.face_of(&asker);
        let demand = asker.demand.clone();
        self.on_lookup(router, face, &demand, now);
        if let Some(cache) = &mut self.nodes[router].cache {
            let is_observed = !self.has_global_view && cache.is_sampled(face, now);
            let is_hit = cache.on_interest(demand.object(), face, now, is_observed);
            self.score.on_lookup(router, &demand, is_hit, (!asker.has_passed_a_store).then_some(cache));
            let event = if is_hit { TrafficEvent::Hit } else { TrafficEvent::Miss };
            (self.watch)(Sighting { router, face, at: now, event, is_honest: demand.is_honest });
            if is_hit {
                if let Some(asker) = self.serve(router, asker, now) {
                    self.forward(router, asker, now);
                }
                return;
            }
        }
        self.forward(router, asker, now);
    }

    fn forward(&mut self, router: usize, asker: Asker, now: Time) {
        if self.is_blocked(router, &asker) {
            return;
        }
        let node = &mut self.nodes[router];
        let demand = asker.demand.clone();
        let has_passed_a_store = asker.has_passed_a_store || node.cache.is_some();
        let name = demand.object().name;
        let lifetime_ms = self.lifetime.as_millis() as u64;
        let is_refused = node
            .limiter
            .as_mut()
            .is_some_and(|limiter| !limiter.admits((name, &demand.components), asker.key(), lifetime_ms, now));
        if is_refused || self.pit_capacity.is_some_and(|most| node.pit.len() >= most && !node.pit.contains_key(&name)) {
            return;
        }
        let expires = self.pit_capacity.map_or(Time(u64::MAX), |_| now.after(self.lifetime));
        let askers = node.pit.entry(name).or_insert_with(|| self.spare_askers.pop().unwrap_or_default());
        let next_hop = node.fib[demand.producer];
        askers.push((asker, expires));
        let is_first = askers.len() == 1;
        if let (Some(limiter), Some((next, _))) = (&mut node.limiter, next_hop) {
            limiter.on_sent(router_key(next), None, now);
        }
        if self.pit_capacity.is_some() {
            self.send(router, Packet::Expiry(name), expires);
        }
        if !is_first {
            return;
        }
        match next_hop {
            Some((next, delay)) => self.send(
                next,
                Packet::Interest(Asker { router: Some(router), delay, has_passed_a_store, retries: 0, demand }),
                now.after(delay),
            ),
            None => {
                let Some(production) = demand.production else { return };
                self.send(router, Packet::Data(self.produce(demand)), now.after(2 * self.access_delay + production));
            }
        }
    }

    /// Sends Data to all who wait for it, and offers it to the store if it has a `state`.
    fn deliver(&mut self, router: usize, reply: &Reply, state: Option<VerifyState>, now: Time) {
        let demand = &reply.demand;
        let mut askers = self.nodes[router].pit.remove(&demand.object().name).unwrap_or_default();
        let upstream = self.nodes[router].fib[demand.producer].map(|(next, _)| self.nodes[next].face);
        if let Some((cache, face)) = self.nodes[router].cache.as_mut().zip(upstream) {
            cache.cache.count_for_detector(face, TrafficEvent::DataIn);
            (self.watch)(Sighting { router, face, at: now, event: TrafficEvent::DataIn, is_honest: demand.is_honest });
        }
        for (asker, _) in askers.drain(..).filter(|asker| now < asker.1) {
            let face = self.face_of(&asker);
            if let Some(limiter) = &mut self.nodes[router].limiter {
                limiter.on_sent(asker.key(), Some(demand.object().name), now);
            }
            if let Some((cache, state)) = self.nodes[router].cache.as_mut().zip(state) {
                if let Some(event) = cache.on_data(demand.object(), face, now) {
                    (self.watch)(Sighting { router, face, at: now, event, is_honest: demand.is_honest });
                }
                self.on_stored(router, reply, state);
            }
            self.answer(asker, reply.is_from_store, reply.forgery, now);
        }
        if askers.capacity() != 0 {
            self.spare_askers.push(askers);
        }
    }

    fn answer(&mut self, asker: Asker, is_from_store: bool, forgery: u64, now: Time) {
        let Asker { router, delay, retries, ref demand, .. } = asker;
        match router {
            Some(router) => self.send(
                router,
                Packet::Data(Reply { demand: asker.demand, is_from_store, forgery }),
                now.after(delay),
            ),
            None if forgery == 0 => self.score.on_answer(demand, is_from_store, now.after(delay).since(demand.at)),
            None if retries < MAX_RETRIES && demand.is_honest => {
                self.send(
                    demand.router.index(),
                    Packet::Interest(Asker { retries: retries + 1, ..asker }),
                    now.after(2 * delay),
                );
            }
            None => {}
        }
    }
}
