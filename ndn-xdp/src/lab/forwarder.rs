//! A small forwarder, for when NFD is not installed: a PIT, routes by name or hint, Nacks, one local
//! application and no store. Like NFD, it Nacks what it has no route for.

use std::{
    io::{ErrorKind, Read, Write},
    os::{
        fd::AsFd,
        unix::net::{UnixListener, UnixStream},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use bytemuck::Zeroable;
use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    Outcome,
    wire::{
        Frame, MAX_PACKET,
        envelope::Mac,
        packet::DEFAULT_LIFETIME_MS,
        tlv::{self, Element},
    },
};

use super::{Port, Worker, packets, port};
use crate::{
    forwarder::{
        command::{CONTROL_PARAMETERS, CONTROL_RESPONSE, STATUS_CODE},
        no_route,
    },
    name::{self, child, element},
};

const LIFETIME: Duration = Duration::from_millis(DEFAULT_LIFETIME_MS);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Face {
    /// The number of a port, and a MAC on it.
    Neighbour(usize, Mac),
    Application,
}

struct Pending {
    since: Instant,
    lifetime: Duration,
    /// Who asked, with what PIT token, and the Interest.
    askers: Vec<(Face, Vec<u8>, Vec<u8>)>,
}

pub struct Forwarder {
    /// Each with its own MAC.
    ports: Vec<(Port, Mac)>,
    routes: Vec<(Vec<u8>, Face)>,
    /// A full PIT drops Interests.
    pit_capacity: usize,
    pit: LinkedHashMap<Vec<u8>, Pending>,
    listener: Option<UnixListener>,
    application: Option<(UnixStream, Vec<u8>)>,
}

/// Forwards Interests from `down` to `next_hop` on `up`, and Data back.
pub fn start(down: (Port, Mac), up: (Port, Mac), next_hop: Mac, pit_capacity: usize) -> Worker {
    Forwarder { pit_capacity, ..Forwarder::new(vec![down, up], vec![(Vec::new(), Face::Neighbour(1, next_hop))], None) }
        .start()
}

impl Forwarder {
    /// `listener` must not block.
    pub fn new(ports: Vec<(Port, Mac)>, routes: Vec<(Vec<u8>, Face)>, listener: Option<UnixListener>) -> Self {
        Self { ports, routes, pit_capacity: usize::MAX, pit: LinkedHashMap::new(), listener, application: None }
    }

    pub fn start(mut self) -> Worker {
        Worker::start(move || self.step())
    }

    fn step(&mut self) -> Result<()> {
        let local = self.listener.iter().map(AsFd::as_fd).chain(self.application.iter().map(|it| it.0.as_fd()));
        port::wait_for_any(self.ports.iter().map(|port| port.0.as_fd()).chain(local), Duration::from_millis(20))?;
        while self.pit.front().is_some_and(|(_, oldest)| oldest.since.elapsed() > LIFETIME) {
            self.pit.pop_front();
        }
        for index in 0..self.ports.len() {
            if let Some(received) = self.ports[index].0.receive(Duration::ZERO)? {
                self.on_frame(&received.frame, |mac| Face::Neighbour(index, mac))?;
            }
        }
        if let Some((stream, _)) = self.listener.as_ref().and_then(|listener| listener.accept().ok()) {
            stream.set_nonblocking(true)?;
            self.set_application(Some(stream));
        }
        for packet in self.read_application() {
            self.on_frame(&packets::ethernet(Mac(0), Mac(0), &packet), |_| Face::Application)?;
        }
        Ok(())
    }

    fn set_application(&mut self, stream: Option<UnixStream>) {
        self.application = stream.map(|stream| (stream, Vec::new()));
        self.routes.retain(|route| route.1 != Face::Application);
    }

    fn read_application(&mut self) -> Vec<Vec<u8>> {
        let (Some((stream, received)), mut buffer) = (&mut self.application, [0; MAX_PACKET]) else {
            return Vec::new();
        };
        match stream.read(&mut buffer) {
            Ok(len @ 1..) => received.extend(&buffer[..len]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => {
                self.set_application(None);
                return Vec::new();
            }
        }
        let next =
            || Some(received.drain(..Element::read(&received[..], 0, received.len()).ok()?.value.end()).collect());
        std::iter::from_fn(next).collect()
    }

    fn send(&mut self, face: Face, packet: &[u8]) -> Result<()> {
        match face {
            Face::Neighbour(port, mac) => {
                return self.ports[port].0.send(&packets::ethernet(self.ports[port].1, mac, packet));
            }
            Face::Application if self.application.as_mut().is_some_and(|it| it.0.write_all(packet).is_ok()) => {}
            Face::Application => self.set_application(None),
        }
        Ok(())
    }

    fn on_frame(&mut self, frame: &[u8], face_of: impl FnOnce(Mac) -> Face) -> Result<()> {
        let mut parsed = Frame::zeroed();
        let outcome = parsed.read(frame);
        if !matches!(outcome, Ok(()) | Err(Outcome::Nack | Outcome::Parameters)) || parsed.lp.count != 1 {
            return Ok(());
        }
        let (face, packet) =
            (face_of(parsed.envelope.route.from.mac), &frame[parsed.lp.payload.at..parsed.lp.payload.end]);
        let Some(value) = child(packet, tlv::DATA).or_else(|| child(packet, tlv::INTEREST)) else { return Ok(()) };
        let name = child(value, tlv::NAME).unwrap_or_default();
        match outcome {
            Err(Outcome::Parameters) if face == Face::Application => self.on_command(name),
            Ok(()) if parsed.packet.kind == tlv::INTEREST => {
                let asker = (face, parsed.lp.token.of(frame).to_vec(), packet.to_vec());
                let hint = child(value, tlv::FORWARDING_HINT).and_then(|hint| child(hint, tlv::NAME));
                self.on_interest(name, hint, Duration::from_millis(parsed.packet.lifetime_ms), asker)
            }
            Err(Outcome::Parameters) => Ok(()),
            _ => self.pit.remove(name).into_iter().flat_map(|pending| pending.askers).try_for_each(
                |(asker, token, interest)| {
                    self.send(
                        asker,
                        &if outcome.is_ok() { packets::with_token(&token, packet) } else { no_route(&interest) },
                    )
                },
            ),
        }
    }

    fn on_interest(
        &mut self,
        name: &[u8],
        hint: Option<&[u8]>,
        lifetime: Duration,
        asker: (Face, Vec<u8>, Vec<u8>),
    ) -> Result<()> {
        if let Some(pending) = self.pit.get_mut(name).filter(|pending| pending.since.elapsed() < pending.lifetime) {
            pending.askers.push(asker);
            return Ok(());
        }
        let matching = self.routes.iter().filter(|route| hint.unwrap_or(name).starts_with(&route.0));
        match matching.max_by_key(|route| route.0.len()).map(|route| route.1).filter(|&next| next != asker.0) {
            Some(_) if self.pit.len() >= self.pit_capacity => Ok(()),
            Some(next) => {
                self.send(next, &asker.2)?;
                self.pit.insert(name.to_vec(), Pending { since: Instant::now(), lifetime, askers: vec![asker] });
                Ok(())
            }
            None => self.send(asker.0, &no_route(&asker.2)),
        }
    }

    /// Only `rib/register` is known.
    fn on_command(&mut self, name: &[u8]) -> Result<()> {
        let parameters = name.strip_prefix(&name::generic(&[b"localhost", b"nfd", b"rib", b"register"])[..]);
        let prefix = parameters
            .and_then(|rest| [tlv::GENERIC_COMPONENT, CONTROL_PARAMETERS, tlv::NAME].into_iter().try_fold(rest, child));
        self.routes.extend(prefix.map(|prefix| (prefix.to_vec(), Face::Application)));
        let status = element(STATUS_CODE, &name::integer(if prefix.is_some() { 200 } else { 501 }));
        self.send(Face::Application, &packets::data(name, 0, &element(CONTROL_RESPONSE, &status)))
    }
}
