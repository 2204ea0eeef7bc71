//! The seeded traffic, the producer that answers it, and the checks on each reply.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use ndn_xdp_common::wire::data::Data;
use nix::poll::{PollFd, PollFlags, poll};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use sha2::{Digest, Sha256};

use super::{
    consumer::{Answer, Face},
    deployments::{Deployment, PRODUCER},
};
use crate::support::*;

const STEPS: u32 = 600;
const SIZES: [usize; 5] = [20, 1000, 1380, 4000, 8000];
const BRIEF_MS: u64 = 60;
/// What is stale at once, what soon is, and what lasts.
const FRESHNESS_MS: [u64; 3] = [0, BRIEF_MS, HOUR];
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Item {
    size: usize,
    freshness_ms: u64,
    /// Whether it is asked for by a prefix, and gets a new version instead of new content under the same name.
    is_versioned: bool,
}

/// Only the producer can answer this, so the forwarder has then read all that its face sent before. Otherwise an
/// unsolicited copy might satisfy the next Interest, from another face.
const BARRIER: Item = Item { size: 1, freshness_ms: 0, is_versioned: false };

impl Item {
    fn name(self) -> Vec<u8> {
        name(&format!("/site/{}/{}/{}", self.is_versioned, self.size, self.freshness_ms))
    }

    fn lasts(self) -> bool {
        self.freshness_ms == HOUR
    }

    /// Generations differ only in the middle of their content, and in their digest.
    fn data(self, generation: u8) -> Vec<u8> {
        let version = if self.is_versioned { element(tlv::VERSION_COMPONENT, &[generation]) } else { Vec::new() };
        let mut content = vec![7; self.size];
        content[self.size / 2] = generation;
        data(&[self.name(), version].concat(), self.freshness_ms, &content)
    }
}

#[derive(Default)]
struct Catalogue {
    current: HashMap<Vec<u8>, (Item, u8)>,
    /// What the producer has sent since the script last looked.
    sent: Vec<Vec<u8>>,
}

#[derive(Debug, Default)]
pub struct Outcomes {
    pub answered: BTreeSet<u32>,
    pub ignored: BTreeSet<u32>,
    pub retries: usize,
    /// Interests for lasting Data that the same face had had before.
    pub repeats: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Request {
    face: usize,
    item: Item,
    has_token: bool,
}

pub struct Run {
    faces: Vec<Face>,
    catalogue: Arc<Mutex<Catalogue>>,
    /// Each packet that the producer has sent, and a time by which its latest copy had reached the forwarder.
    produced: HashMap<Vec<u8>, Instant>,
    latest: HashMap<Vec<u8>, Vec<u8>>,
    lasting: BTreeSet<Request>,
    outcomes: Outcomes,
    _producer: Producer,
}

impl Run {
    pub fn new(site: &Deployment) -> Self {
        let catalogue = Arc::new(Mutex::new(Catalogue::default()));
        let shared = catalogue.clone();
        let make = move |name: &[u8]| {
            let mut catalogue = shared.lock().unwrap();
            let data = catalogue.current.get(name).map(|(item, generation)| item.data(*generation)).unwrap();
            catalogue.sent.push(data.clone());
            data
        };
        Self {
            faces: Face::all(site),
            catalogue,
            produced: HashMap::new(),
            latest: HashMap::new(),
            lasting: BTreeSet::new(),
            outcomes: Outcomes::default(),
            _producer: Producer::on_udp(bind_udp(&site.producer, &PRODUCER.to_string()), make).unwrap(),
        }
    }

    pub fn play(&mut self, seed: u64) -> Outcomes {
        let mut random = StdRng::seed_from_u64(seed);
        self.catalogue.lock().unwrap().current.insert(BARRIER.name(), (BARRIER, 1));
        for step in 0..STEPS {
            let item = Item {
                size: SIZES[random.random_range(0..SIZES.len())],
                freshness_ms: FRESHNESS_MS[random.random_range(0..4).min(2)],
                is_versioned: random.random_ratio(1, 4),
            };
            let request = Request { face: random.random_range(0..self.faces.len()), item, has_token: random.random() };
            self.catalogue.lock().unwrap().current.entry(item.name()).or_insert((item, 1));
            let face = &self.faces[request.face];
            let latest = self.latest.get(&item.name());
            match (random.random_range(0..100), latest) {
                (0, _) => sleep_ms(BRIEF_MS),
                (1..8, _) if !item.lasts() => {
                    self.catalogue.lock().unwrap().current.get_mut(&item.name()).unwrap().1 += 1
                }
                (8..16, Some(copy)) => {
                    face.send(copy);
                    self.ask(step, Request { item: BARRIER, ..request }, true);
                }
                (16..18, _) => self.ask_in_vain(step, request, &interest_with(&item.name(), &[&nonce(), &[34, 1, 0]])),
                (18, _) => self.ask_in_vain(step, request, &interest(&[name("/localhost"), item.name()].concat())),
                (19..24, Some(copy)) if face.is_heard => {
                    let full_name = [Data::parse(copy).unwrap().name(), &element(1, &Sha256::digest(copy))].concat();
                    let copy = copy.clone();
                    assert_eq!(self.exchange(step, request, || interest(&full_name)), copy);
                }
                (roll, _) => self.ask(step, request, roll % 2 == 0),
            }
        }
        // Gives a wrong answer the time to come.
        self.await_answer(None, Duration::from_millis(50));
        std::mem::take(&mut self.outcomes)
    }

    /// Asks again for all the lasting Data that each face has had, and counts the requests.
    pub fn repeat_what_lasts(&mut self) -> usize {
        let requests = self.lasting.clone();
        (STEPS..).zip(&requests).for_each(|(step, &request)| self.ask(step, request, !request.item.is_versioned));
        assert_eq!(self.outcomes.retries, 0);
        requests.len()
    }

    fn ask(&mut self, step: u32, request: Request, must_be_fresh: bool) {
        let item = request.item;
        let asked = Instant::now();
        let selectors = [(item.is_versioned, CAN_BE_PREFIX), (must_be_fresh, MUST_BE_FRESH)];
        let selectors: Vec<u8> = selectors.iter().filter(|it| it.0).flat_map(|it| it.1).copied().collect();
        let interest = || interest_with(&item.name(), &[&selectors, &nonce()]);
        if !self.faces[request.face].is_heard {
            return self.ask_in_vain(step, request, &interest());
        }
        let data = self.exchange(step, request, interest);
        assert!(Data::parse(&data).unwrap().name().starts_with(&item.name()), "step {step}: Data of another name");
        let produced = *self.produced.get(&data).unwrap_or_else(|| panic!("step {step}: Data that nobody produced"));
        let is_fresh = asked < produced + Duration::from_millis(item.freshness_ms);
        assert!(is_fresh || !must_be_fresh, "step {step}: {item:?} was stale by {:?}", asked - produced);
        self.latest.insert(item.name(), data);
        if item.lasts() && !self.lasting.insert(request) {
            self.outcomes.repeats += 1;
        }
    }

    fn ask_in_vain(&mut self, step: u32, request: Request, interest: &[u8]) {
        self.faces[request.face].send(&with_token(&step.to_be_bytes(), interest));
        self.outcomes.ignored.insert(step);
    }

    fn exchange(&mut self, step: u32, request: Request, interest: impl Fn() -> Vec<u8>) -> Vec<u8> {
        let token = if request.has_token { &step.to_be_bytes()[..] } else { &[] };
        for _ in 0..3 {
            self.faces[request.face].send(&with_token(token, &interest()));
            let answer = self.await_answer(Some((request.face, token)), RETRY_AFTER);
            let sent = std::mem::take(&mut self.catalogue.lock().unwrap().sent);
            self.produced.extend(sent.into_iter().map(|data| (data, Instant::now())));
            if let Some(data) = answer {
                self.outcomes.answered.insert(step);
                return data;
            }
            self.outcomes.retries += 1;
        }
        panic!("step {step} on face {}, for {:?}, was not answered", request.face, request.item);
    }

    /// Fails on any Data but that which is `awaited` on a face, with a token.
    fn await_answer(&mut self, awaited: Option<(usize, &[u8])>, patience: Duration) -> Option<Vec<u8>> {
        let began = Instant::now();
        while began.elapsed() < patience {
            let mut polled: Vec<PollFd> =
                self.faces.iter().map(|it| PollFd::new(it.descriptor(), PollFlags::POLLIN)).collect();
            poll(&mut polled, 10_u8).unwrap();
            for (index, face) in self.faces.iter_mut().enumerate() {
                if let Some(Answer { token, data }) = face.receive() {
                    assert_eq!(Some((index, &token[..])), awaited, "an answer that the forwarder alone does not give");
                    return Some(data);
                }
            }
        }
        None
    }
}
