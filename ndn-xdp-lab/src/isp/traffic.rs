//! The ISP's consumers, who ask again until they have their Data, and its attackers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ndn_xdp_common::wire::{Frame, envelope::Mac, tlv};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::Zipf;

use super::{CAPACITY, DATA_SIZE, MONITORS, OUTSIDE, ROUTERS, mac};
use crate::{Netns, Port, carry_on, packets};

pub const VIDEOS: &str = "/demo/video";
pub const CATALOGUE: u32 = 200;
pub const HONEST_RATE: u32 = 1000;
pub const ATTACK_FACTOR: u32 = 2;
pub const ATTACK_NAMES: usize = MONITORS * CAPACITY / 2;
pub const USERS: u8 = 8;
const SKEW: f64 = 0.9;
const LIFETIME: Duration = Duration::from_millis(500);
/// A consumer that gets a Nack, or nothing, asks again after this long.
const RETRY: Duration = Duration::from_millis(550);
const MAX_TRIES: u32 = 6;
const ATTACKER: u8 = 0x66;

#[derive(Debug, Default)]
pub struct Offered {
    pub requests: u64,
    pub answered: u64,
    /// With retransmissions and the attackers'.
    pub interests: u64,
    pub retransmissions: u64,
    /// The consumers' Interests, and the monitors' own, that reached the producer.
    pub escaped: u64,
}

impl Offered {
    pub fn hit_ratio(&self) -> f64 {
        1.0 - self.escaped as f64 / self.requests.max(1) as f64
    }
}

struct Wish {
    /// Among the ports.
    port: usize,
    user: Mac,
    name: Vec<u8>,
    tries: u32,
    retry_at: Instant,
}

pub struct Traffic {
    /// To each router but the gateway.
    ports: Vec<(u8, Port)>,
    escaped: Arc<AtomicU64>,
    random: StdRng,
    /// Set at the first retransmission, for another thread to see.
    pub has_retransmitted: Arc<AtomicBool>,
}

impl Traffic {
    pub(super) fn new(outside: &Netns, escaped: Arc<AtomicU64>) -> Result<Self> {
        let port = |&router: &u8| Ok((router, Port::tap(outside, &format!("to{router}"))?));
        Ok(Self {
            ports: ROUTERS[1..].iter().map(port).collect::<Result<_>>()?,
            escaped,
            random: StdRng::seed_from_u64(1),
            has_retransmitted: Arc::default(),
        })
    }

    pub fn offer_for(&mut self, duration: Duration, is_attacked: bool) -> Result<Offered> {
        self.offer(duration, is_attacked, || false)
    }

    /// Asks for `duration` or until it `is_over`, and then waits for what is outstanding. Fails on wrong Data.
    pub fn offer(&mut self, duration: Duration, is_attacked: bool, is_over: impl Fn() -> bool) -> Result<Offered> {
        let popularity = Zipf::new(CATALOGUE.into(), SKEW)?;
        let began = Instant::now();
        let escaped = self.escaped.load(Relaxed);
        let mut offered = Offered::default();
        let mut wishes = Vec::<Wish>::new();
        let mut next = Some(began);
        while next.is_some() || !wishes.is_empty() {
            carry_on()?;
            let now = Instant::now();
            next = next.filter(|&next| next < began + duration && !is_over());
            if let Some(next) = next.as_mut().filter(|next| **next <= now) {
                *next += Duration::from_secs(1) / HONEST_RATE;
                let port = self.random.random_range(0..self.ports.len());
                let user = self.random.random_range(0..USERS);
                let name = packets::name(&format!("{VIDEOS}/{}", self.random.sample(popularity)));
                wishes.push(Wish { port, user: packets::mac(0x10 + user), name, tries: 0, retry_at: now });
                offered.requests += 1;
                for _ in 0..ATTACK_FACTOR * u32::from(is_attacked) {
                    let port = self.random.random_range(2..self.ports.len());
                    let junk = self.random.random_range(0..ATTACK_NAMES);
                    self.ask(
                        port,
                        packets::mac(ATTACKER),
                        &packets::name(&format!("/demo/junk/{junk}")),
                        &mut offered,
                    )?;
                }
            }
            wishes.retain(|wish| wish.tries < MAX_TRIES || now < wish.retry_at);
            for wish in wishes.iter_mut().filter(|wish| wish.retry_at <= now) {
                self.ask(wish.port, wish.user, &wish.name, &mut offered)?;
                offered.retransmissions += u64::from(wish.tries > 0);
                self.has_retransmitted.fetch_or(wish.tries > 0, Relaxed);
                wish.tries += 1;
                wish.retry_at = now + RETRY;
            }
            let ports: Vec<&Port> = self.ports.iter().map(|port| &port.1).collect();
            Port::wait(
                &ports,
                next.map_or(Duration::from_millis(10), |next| next.saturating_duration_since(Instant::now())),
            )?;
            offered.answered += self.receive(&mut wishes)?;
        }
        Ok(Offered { escaped: self.escaped.load(Relaxed) - escaped, ..offered })
    }

    fn ask(&self, port: usize, user: Mac, name: &[u8], offered: &mut Offered) -> Result<()> {
        let lifetime = packets::element(tlv::INTEREST_LIFETIME, &packets::integer(LIFETIME.as_millis() as u64));
        let (router, port) = &self.ports[port];
        offered.interests += 1;
        port.send(&packets::ethernet(
            user,
            mac(*router, OUTSIDE),
            &packets::interest_with(name, &[&packets::nonce(), &lifetime]),
        ))
    }

    /// Counts the wishes that are met.
    fn receive(&self, wishes: &mut Vec<Wish>) -> Result<u64> {
        let before = wishes.len();
        for (index, (_, port)) in self.ports.iter().enumerate() {
            while let Some(frame) = port.receive(Duration::ZERO)?.map(|received| received.frame) {
                let Some(data) = Frame::parse(&frame).ok().filter(|parsed| parsed.packet.kind == tlv::DATA) else {
                    continue;
                };
                let name = data.packet.name.of(&frame);
                let user = data.envelope.flow.to.mac;
                let is_met = |wish: &mut Wish| (wish.port, wish.user, &wish.name[..]) == (index, user, name);
                if wishes.extract_if(.., is_met).count() > 0 {
                    ensure!(
                        frame[data.lp.payload.at..data.lp.payload.end] == packets::sized_data(name, DATA_SIZE),
                        "wrong Data came"
                    );
                }
            }
        }
        Ok((before - wishes.len()) as u64)
    }
}
