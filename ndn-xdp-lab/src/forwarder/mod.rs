//! A small forwarder, for when NFD is not installed: Ethernet and UDP faces, local applications, a PIT, routes by
//! name or hint, and a store if one is asked for. Like NFD, it Nacks what it has no route for.

mod faces;
mod store;

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant, SystemTime},
};

use anyhow::Result;
use bytemuck::Zeroable;
use ndn_xdp_agent::forwarder::{
    command::{CONTROL_PARAMETERS, CONTROL_RESPONSE, STATUS_CODE},
    datasets::{CURRENT_TIMESTAMP, PIT_ENTRIES},
    no_route,
};
use ndn_xdp_common::{
    Reason,
    wire::{Frame, data::Data, envelope::Mac, packet::CAN_BE_PREFIX, tlv},
};
use ndn_xdp_core::{
    name,
    name::{child, element},
};

pub use self::faces::{Face, Faces, UdpChannel};
use self::store::Store;
use crate::{Port, Worker, packets};

const MAX_LIFETIME: Duration = Duration::from_hours(240);
pub const ETHERNET_MTU: usize = 1500;

struct Asker {
    face: Face,
    token: Vec<u8>,
    interest: Vec<u8>,
}

struct Pending {
    expires: Instant,
    can_be_prefix: bool,
    askers: Vec<Asker>,
}

pub struct Forwarder {
    faces: Faces,
    routes: Vec<(Vec<u8>, Face)>,
    /// A full PIT drops Interests.
    pit_capacity: usize,
    pit: HashMap<Vec<u8>, Pending>,
    expiries: BTreeSet<(Instant, Vec<u8>)>,
    store: Option<Store>,
}

/// Forwards Interests from `down` to `next_hop` on `up`, and Data back.
pub fn start(down: (Port, Mac), up: (Port, Mac), next_hop: Mac, pit_capacity: usize) -> Worker {
    let mut faces = Faces::default();
    for (port, mac) in [down, up] {
        faces.add_port(port, mac, ETHERNET_MTU);
    }
    Forwarder::new(faces, vec![(Vec::new(), Face::Neighbour(1, next_hop))]).with_pit_capacity(pit_capacity).start()
}

impl Forwarder {
    pub fn new(faces: Faces, routes: Vec<(Vec<u8>, Face)>) -> Self {
        Self { faces, routes, pit_capacity: usize::MAX, pit: HashMap::new(), expiries: BTreeSet::new(), store: None }
    }

    pub fn with_pit_capacity(self, pit_capacity: usize) -> Self {
        Self { pit_capacity, ..self }
    }

    pub fn with_store(self) -> Self {
        Self { store: Some(Store::default()), ..self }
    }

    pub fn start(mut self) -> Worker {
        Worker::start(move || self.step())
    }

    fn step(&mut self) -> Result<()> {
        let received = self.faces.receive()?;
        let now = Instant::now();
        self.routes.retain(|route| self.faces.is_open(route.1));
        while let Some((_, name)) = self.expiries.first().filter(|first| first.0 <= now).cloned() {
            self.take_pending(&name);
        }
        received.iter().try_for_each(|(face, packet)| self.on_link_packet(*face, packet))
    }

    fn on_link_packet(&mut self, face: Face, packet: &[u8]) -> Result<()> {
        let frame = packets::ethernet(Mac(0), Mac(0), packet);
        let mut parsed = Frame::zeroed();
        let outcome = parsed.read(&frame);
        if !matches!(outcome, Ok(()) | Err(Reason::Nack | Reason::Parameters)) || parsed.lp.count != 1 {
            return Ok(());
        }
        let packet = &frame[parsed.lp.payload.at..parsed.lp.payload.end];
        let Some(value) = child(packet, tlv::DATA).or_else(|| child(packet, tlv::INTEREST)) else { return Ok(()) };
        let name = child(value, tlv::NAME).unwrap_or_default();
        let is_local = matches!(face, Face::Application(_));
        match outcome {
            Err(Reason::Parameters) if is_local => self.on_command(face, name),
            Err(Reason::Nack) => {
                let mut askers = self.take_pending(name).into_iter().flat_map(|pending| pending.askers);
                askers.try_for_each(|asker| self.faces.send(asker.face, &[], &no_route(&asker.interest)))
            }
            Ok(()) if name.starts_with(&name::generic(&[b"localhost"])) => {
                if is_local {
                    self.on_query(face, name, packet)
                } else {
                    Ok(())
                }
            }
            // As in NFD, this is discarded in silence.
            Ok(()) if child(value, tlv::HOP_LIMIT) == Some(&[0]) => Ok(()),
            Ok(()) if parsed.packet.kind == tlv::INTEREST => {
                let asker = Asker { face, token: parsed.lp.token.of(&frame).to_vec(), interest: packet.to_vec() };
                let hint = child(value, tlv::FORWARDING_HINT).and_then(|hint| child(hint, tlv::NAME));
                self.on_interest(name, hint, &parsed, asker)
            }
            Ok(()) => self.on_data(name, packet),
            Err(_) => Ok(()),
        }
    }

    fn on_interest(&mut self, name: &[u8], hint: Option<&[u8]>, parsed: &Frame, asker: Asker) -> Result<()> {
        if let Some(pending) = self.pit.get_mut(name) {
            pending.askers.push(asker);
            return Ok(());
        }
        if let Some(data) = self.store.as_ref().and_then(|store| store.find(name, parsed.packet.flags)) {
            return self.faces.send(asker.face, &asker.token, data);
        }
        let matching = self.routes.iter().filter(|route| hint.unwrap_or(name).starts_with(&route.0));
        match matching.max_by_key(|route| route.0.len()).map(|route| route.1).filter(|&next| next != asker.face) {
            Some(_) if self.pit.len() >= self.pit_capacity => Ok(()),
            Some(next) => {
                self.faces.send(next, &[], &asker.interest)?;
                let expires = Instant::now() + Duration::from_millis(parsed.packet.lifetime_ms).min(MAX_LIFETIME);
                let can_be_prefix = parsed.packet.has(CAN_BE_PREFIX);
                self.pit.insert(name.to_vec(), Pending { expires, can_be_prefix, askers: vec![asker] });
                self.expiries.insert((expires, name.to_vec()));
                Ok(())
            }
            None => self.faces.send(asker.face, &[], &no_route(&asker.interest)),
        }
    }

    fn on_data(&mut self, name: &[u8], packet: &[u8]) -> Result<()> {
        let prefixes = name::components(name).map(|component| &name[..component.value.end()]);
        let is_satisfied = |prefix: &&[u8]| self.pit.get(*prefix).is_some_and(|it| it.can_be_prefix || *prefix == name);
        let satisfied: Vec<&[u8]> = prefixes.filter(is_satisfied).collect();
        if let Some(store) = self.store.as_mut().filter(|_| !satisfied.is_empty())
            && let Ok(data) = Data::parse(packet)
        {
            store.insert(&data);
        }
        let pending: Vec<Pending> = satisfied.into_iter().filter_map(|prefix| self.take_pending(prefix)).collect();
        pending
            .into_iter()
            .flat_map(|pending| pending.askers)
            .try_for_each(|asker| self.faces.send(asker.face, &asker.token, packet))
    }

    fn take_pending(&mut self, name: &[u8]) -> Option<Pending> {
        let (name, pending) = self.pit.remove_entry(name)?;
        self.expiries.remove(&(pending.expires, name));
        Some(pending)
    }

    /// Only `status/general` is known, and it gives only the size of the PIT.
    fn on_query(&mut self, face: Face, name: &[u8], interest: &[u8]) -> Result<()> {
        if name != name::generic(&[b"localhost", b"nfd", b"status", b"general"]) {
            return self.faces.send(face, &[], &no_route(interest));
        }
        let number = |kind: u64, number: u64| element(kind, &name::integer(number));
        let now_ms = SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as u64;
        let segment = number(tlv::SEGMENT_COMPONENT, 0);
        let name = [name, &number(tlv::VERSION_COMPONENT, now_ms), &segment].concat();
        let status = [number(CURRENT_TIMESTAMP, now_ms), number(PIT_ENTRIES, self.pit.len() as u64)].concat();
        let meta_info = element(tlv::META_INFO, &element(tlv::FINAL_BLOCK_ID, &segment));
        self.faces.send(face, &[], &packets::data_with(&name, &[&meta_info, &element(tlv::CONTENT, &status)]))
    }

    /// Only `rib/register` is known.
    fn on_command(&mut self, face: Face, name: &[u8]) -> Result<()> {
        let parameters = name.strip_prefix(&name::generic(&[b"localhost", b"nfd", b"rib", b"register"])[..]);
        let prefix = parameters
            .and_then(|rest| [tlv::GENERIC_COMPONENT, CONTROL_PARAMETERS, tlv::NAME].into_iter().try_fold(rest, child));
        self.routes.extend(prefix.map(|prefix| (prefix.to_vec(), face)));
        let status = element(STATUS_CODE, &name::integer(if prefix.is_some() { 200 } else { 501 }));
        self.faces.send(face, &[], &packets::data(name, 0, &element(CONTROL_RESPONSE, &status)))
    }
}
