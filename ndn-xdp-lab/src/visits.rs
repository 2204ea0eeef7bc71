//! Honest consumers on the flood network, each of which asks for a new name and retries until it is answered.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use anyhow::Result;
use ndn_xdp_common::wire::{Frame, envelope::Mac, tlv};

use crate::{Netns, PacedClock, Port, carry_on, packets};

pub const CONSUMER: Mac = packets::mac(1);
pub const ROUTER_DOWN: Mac = packets::mac(2);
pub const ROUTER_UDP: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 6363);
pub const RETRY: Duration = Duration::from_secs(1);
/// Interests that are sent between two readings of the answers.
const BATCH: usize = 64;
/// Visits that are closer together than this go in bursts, as waking every thread for each costs more than forwarding it.
const PACE: Duration = Duration::from_millis(1);
/// The interface by which answers come back, if they do not come by `eth0`.
pub const OTHER_WAY_BACK: &str = "back0";

#[derive(Clone, Copy)]
pub enum Address {
    Ethernet(Mac),
    Udp(SocketAddr),
}

impl Address {
    pub fn ethernet(number: u32) -> Self {
        Self::Ethernet(Mac(0x0a | u64::from(number) << 8))
    }

    pub fn udp(host: u32, port: u16) -> Self {
        Self::Udp((Ipv4Addr::from(10 << 24 | (host + 1) & 0xff_ffff), port).into())
    }

    pub(super) fn frame(self, packet: &[u8]) -> Vec<u8> {
        match self {
            Self::Ethernet(mac) => packets::ethernet(mac, ROUTER_DOWN, packet),
            Self::Udp(address) => packets::udp((CONSUMER, address), (ROUTER_DOWN, ROUTER_UDP), packet),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Visit {
    pub at: Duration,
    pub from: Address,
    pub prefix: &'static str,
    pub lifetime_ms: u64,
    pub hop_limit: Option<u8>,
    pub tries: u32,
}

impl From<Address> for Visit {
    fn from(from: Address) -> Self {
        Self { at: Duration::ZERO, from, prefix: "/site/video", lifetime_ms: 900, hop_limit: None, tries: u32::MAX }
    }
}

impl Visit {
    /// Spread evenly over `duration`, from its own time on.
    pub fn repeated(self, count: u32, duration: Duration) -> Vec<Self> {
        self.by_each(count, duration, |_| self.from)
    }

    pub fn by_each(self, count: u32, duration: Duration, address: impl Fn(u32) -> Address) -> Vec<Self> {
        (0..count)
            .map(|number| Self { at: self.at + duration * number / count, from: address(number), ..self })
            .collect()
    }

    fn interest(&self, label: u64) -> Vec<u8> {
        let name =
            [packets::name(self.prefix), packets::element(tlv::GENERIC_COMPONENT, &label.to_be_bytes())].concat();
        let lifetime = packets::element(tlv::INTEREST_LIFETIME, &packets::integer(self.lifetime_ms));
        let hop_limit = self.hop_limit.map(|hops| packets::element(tlv::HOP_LIMIT, &[hops])).unwrap_or_default();
        packets::interest_with(&name, &[&packets::nonce(), &lifetime, &hop_limit])
    }
}

/// The last eight bytes of the name of Data.
fn label_of(frame: &[u8]) -> Option<u64> {
    let data = Frame::parse(frame).ok().filter(|parsed| parsed.packet.kind == tlv::DATA)?;
    data.packet.name.of(frame).last_chunk().copied().map(u64::from_be_bytes)
}

/// What the sender does when its own thread has been stalled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AfterStall {
    /// It sends all that is due, and so keeps in step with a flood beside it.
    CatchUp,
    /// It goes on where it was, so that no visits come closer together than they were meant to.
    Resume,
}

pub(super) fn play(
    outside: &Netns,
    visits: &[Visit],
    until: Duration,
    after_stall: AfterStall,
) -> Result<Vec<Option<Duration>>> {
    let sender = Port::for_sending(outside, "eth0")?;
    let receiver = Port::tap_everything(outside, OTHER_WAY_BACK).or_else(|_| Port::tap_everything(outside, "eth0"))?;
    // A label is the number of a visit, after this one.
    let first_label = u64::from(rand::random::<u32>()) << 32;
    let mut due: BinaryHeap<Reverse<(Duration, usize, u32)>> =
        visits.iter().enumerate().map(|(number, visit)| Reverse((visit.at, number, visit.tries))).collect();
    let mut clock = PacedClock::start();
    let mut expected_by = Duration::ZERO;
    let mut waits = vec![None; visits.len()];
    let mut unanswered = visits.len();
    let mut is_over = false;
    while unanswered != 0 && !is_over {
        carry_on()?;
        if after_stall == AfterStall::Resume {
            clock.leave_out_stall(expected_by);
        }
        let round_began = clock.elapsed();
        // A thread that has been held up still sends all that was due, in a last round.
        is_over = round_began >= until;
        // One that falls behind must go on reading, or it would take what has been answered for lost, and ask again.
        for _ in 0..if is_over { usize::MAX } else { BATCH } {
            let is_due = |next: &&Reverse<(Duration, usize, u32)>| next.0.0 <= clock.elapsed().min(until);
            let Some(&Reverse((_, number, tries))) = due.peek().filter(is_due) else { break };
            due.pop();
            if waits[number].is_none() && tries != 0 {
                sender.send(&visits[number].from.frame(&visits[number].interest(first_label + number as u64)))?;
                due.push(Reverse((clock.elapsed() + RETRY, number, tries - 1)));
            }
        }
        let next = due.peek().map_or(until, |next| next.0.0.min(until));
        expected_by = next.max(round_began);
        match next.checked_sub(clock.elapsed()) {
            Some(left) if left < PACE => std::thread::sleep(PACE),
            left => _ = Port::wait(&[&receiver], left.unwrap_or_default())?,
        }
        while let Some(received) = receiver.receive(Duration::ZERO)? {
            let number = label_of(&received.frame).map_or(usize::MAX, |label| label.wrapping_sub(first_label) as usize);
            if let Some(wait @ None) = waits.get_mut(number) {
                *wait = Some(clock.elapsed().saturating_sub(visits[number].at));
                unanswered -= 1;
            }
        }
    }
    Ok(waits)
}
