//! A producer that has Data for every name.

use std::{
    collections::VecDeque,
    net::UdpSocket,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use ndn_xdp_common::wire::{Frame, envelope::Mac, tlv};

use crate::{Port, Worker, packets};

const IDLE: Duration = Duration::from_millis(20);
/// As NFD cuts packets at an MTU of 1,500.
const FRAGMENT_SIZE: usize = 1450;

pub struct Producer {
    answered: Arc<AtomicU64>,
    _worker: Worker,
}

impl Producer {
    /// Answers each Interest on `port` after `delay`, with the Data that `make` gives for its name,
    /// unless that is empty.
    pub fn on_ethernet(
        port: Port,
        mac: Mac,
        delay: Duration,
        mut make: impl FnMut(&[u8]) -> Vec<u8> + Send + 'static,
    ) -> Self {
        let mut waiting = VecDeque::<(Instant, Vec<u8>)>::new();
        let mut sequence = 0;
        Self::start(move |answered| {
            while let Some((_, frame)) = waiting.pop_front_if(|(due, _)| *due <= Instant::now()) {
                port.send(&frame)?;
            }
            let patience = waiting.front().map_or(IDLE, |(due, _)| due.saturating_duration_since(Instant::now()));
            let Some(frame) = port.receive(patience)?.map(|received| received.frame) else { return Ok(()) };
            let Some(interest) = parse_interest(&frame) else { return Ok(()) };
            let data = make(interest.packet.name.of(&frame));
            let reply = match data.len() {
                0 => return Ok(()),
                1..=FRAGMENT_SIZE => vec![packets::with_token(interest.lp.token.of(&frame), &data)],
                _ => packets::fragments(&data, FRAGMENT_SIZE, sequence),
            };
            sequence += reply.len() as u64;
            let due = Instant::now() + delay;
            let asker = interest.envelope.flow.from.mac;
            waiting.extend(reply.iter().map(|packet| (due, packets::ethernet(mac, asker, packet))));
            answered.fetch_add(1, Relaxed);
            Ok(())
        })
    }

    pub fn on_udp(socket: UdpSocket, mut make: impl FnMut(&[u8]) -> Vec<u8> + Send + 'static) -> Result<Self> {
        socket.set_read_timeout(Some(IDLE))?;
        let mut buffer = [0; 2048];
        Ok(Self::start(move |answered| {
            let Ok((len, asker)) = socket.recv_from(&mut buffer) else { return Ok(()) };
            let parse = |packet: &[u8]| {
                let frame = packets::ethernet(Mac(0), Mac(0), packet);
                Some((parse_interest(&frame)?, frame))
            };
            let parsed = parse(&buffer[..len]).or_else(|| parse(packets::payload_of(&buffer[..len])?));
            let Some((interest, frame)) = parsed else { return Ok(()) };
            let data = make(interest.packet.name.of(&frame));
            answered.fetch_add(1, Relaxed);
            socket.send_to(&packets::with_token(interest.lp.token.of(&frame), &data), asker)?;
            Ok(())
        }))
    }

    fn start(mut step: impl FnMut(&AtomicU64) -> Result<()> + Send + 'static) -> Self {
        let answered = Arc::new(AtomicU64::new(0));
        Self { answered: answered.clone(), _worker: Worker::start(move || step(&answered)) }
    }

    pub fn answered(&self) -> u64 {
        self.answered.load(Relaxed)
    }
}

fn parse_interest(frame: &[u8]) -> Option<Frame> {
    Frame::parse(frame).ok().filter(|parsed| parsed.packet.kind == tlv::INTEREST)
}
