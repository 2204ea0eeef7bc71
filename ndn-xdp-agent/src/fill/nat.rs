//! Whether Data that this host has translated and forwarded is the forwarder's.
//!
//! On the wire, a forwarder in a container looks like any other machine that is masqueraded as this host. It is the
//! one to which the host sends a neighbour that speaks first.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    face::{Answerer, Face},
    time::Time,
    wire::envelope::FlowKey,
};
use ndn_xdp_core::bounded;

use crate::kernel::{Conntrack, Translation};

const MAX_FLOWS: usize = 4096;
/// How long the connection tracker's answer is used.
const FLOW_TIME: Duration = Duration::from_secs(10);
/// A presumed forwarder that is silent this long may be replaced, as when its container gets a new address.
const SILENCE: Duration = Duration::from_mins(1);
const REFUSAL_SHOWN: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NatVerdict {
    Believed,
    /// It is, and so another that we had presumed to be the forwarder was not. What that one sent must go.
    Displaces,
    Refused,
}

/// The forwarder's address in one version of IP.
#[derive(Clone, Copy)]
struct Inside {
    address: IpAddr,
    /// False while it has only been the first to speak.
    is_proven: bool,
    last_seen: Time,
}

#[derive(Clone, Default)]
struct ForwarderLocation {
    inside: [Option<Inside>; 2],
    is_on_this_host: bool,
}

impl ForwarderLocation {
    fn on_local_data(&mut self) -> NatVerdict {
        self.is_on_this_host = true;
        let presumed = self.inside.iter_mut().filter_map(|inside| inside.take_if(|inside| !inside.is_proven));
        if presumed.count() == 0 { NatVerdict::Believed } else { NatVerdict::Displaces }
    }

    fn on_translated_data(&mut self, translation: Translation, now: Time) -> NatVerdict {
        let inside = &mut self.inside[usize::from(translation.inside.is_ipv6())];
        let (verdict, was_proven) = match *inside {
            Some(known) if known.address == translation.inside => (NatVerdict::Believed, known.is_proven),
            Some(known) if translation.is_inbound && known.is_proven => (NatVerdict::Believed, true),
            Some(_) if translation.is_inbound => (NatVerdict::Displaces, false),
            Some(known) if !known.is_proven && now.since(known.last_seen) > SILENCE => (NatVerdict::Displaces, false),
            None if translation.is_inbound || !self.is_on_this_host => (NatVerdict::Believed, false),
            _ => return NatVerdict::Refused,
        };
        *inside = Some(Inside {
            address: translation.inside,
            is_proven: was_proven || translation.is_inbound,
            last_seen: now,
        });
        verdict
    }
}

#[derive(Default)]
pub struct Nat {
    conntrack: Option<Conntrack>,
    flows: LinkedHashMap<(SocketAddr, SocketAddr), (Time, Option<Translation>)>,
    forwarder: ForwarderLocation,
    /// When Data was last refused on each interface.
    refusals: HashMap<u32, Time>,
}

impl Nat {
    pub fn on_local_data(&mut self) -> NatVerdict {
        self.forwarder.on_local_data()
    }

    pub fn on_translated_data(&mut self, flow: &FlowKey, ifindex: u32, now: Time) -> NatVerdict {
        let translation = self.look_up(flow, now);
        let verdict =
            translation.map_or(NatVerdict::Refused, |translation| self.forwarder.on_translated_data(translation, now));
        if verdict == NatVerdict::Refused {
            self.refusals.retain(|_, at| now.since(*at) < REFUSAL_SHOWN);
            self.refusals.insert(ifindex, now);
        }
        verdict
    }

    /// For a datagram that arrives by `flow`. It decides nothing about who the forwarder is.
    pub fn may_lead_to_forwarder(&mut self, flow: &FlowKey, now: Time) -> bool {
        let translation = self.look_up(&FlowKey { from: flow.to, to: flow.from, ..*flow }, now);
        translation.is_some_and(|translation| {
            self.forwarder.clone().on_translated_data(translation, now) != NatVerdict::Refused
        })
    }

    /// Finds the forwarder again from the faces that the last agent served.
    pub fn recall(&mut self, faces: &[Face], now: Time) {
        for face in faces.iter().filter(|face| face.is_answered != 0) {
            if face.answerer == Answerer::THIS_HOST {
                self.on_local_data();
            } else if face.answerer == Answerer::FORWARDER_BEHIND_NAT
                && let Some(translation) = self.look_up(&face.flow_out(), now)
            {
                self.forwarder.on_translated_data(translation, now);
            }
        }
    }

    pub fn has_refused_on(&self, ifindex: u32, now: Time) -> bool {
        self.refusals.get(&ifindex).is_some_and(|&at| now.since(at) < REFUSAL_SHOWN)
    }

    fn look_up(&mut self, flow: &FlowKey, now: Time) -> Option<Translation> {
        let ends = (flow.to.socket_address(flow.transport)?, flow.from.socket_address(flow.transport)?);
        if let Some(&(_, translation)) = self.flows.get(&ends).filter(|known| now.since(known.0) < FLOW_TIME) {
            return translation;
        }
        if self.conntrack.is_none() {
            self.conntrack = Conntrack::open().ok();
        }
        let translation = self.conntrack.as_ref().and_then(|conntrack| conntrack.translation(ends.0, ends.1));
        bounded::insert(&mut self.flows, MAX_FLOWS, ends, (now, translation));
        translation
    }
}

#[cfg(test)]
mod tests {
    use super::{NatVerdict::*, *};

    fn send(forwarder: &mut ForwarderLocation, host: u8, is_inbound: bool, seconds: u64) -> NatVerdict {
        let translation = Translation { inside: [172, 17, 0, host].into(), is_inbound };
        forwarder.on_translated_data(translation, Time(seconds * 1_000_000_000))
    }

    #[test]
    fn the_first_to_speak_is_believed_until_the_port_is_seen_to_lead_elsewhere() {
        let forwarder = &mut ForwarderLocation::default();
        assert_eq!([send(forwarder, 2, false, 0), send(forwarder, 3, false, 1)], [Believed, Refused]);
        assert_eq!([send(forwarder, 3, true, 2), send(forwarder, 3, false, 3)], [Displaces, Believed]);
        assert_eq!(send(forwarder, 2, false, 1000), Refused);
    }

    #[test]
    fn nobody_is_presumed_beside_a_forwarder_on_this_host() {
        let forwarder = &mut ForwarderLocation::default();
        send(forwarder, 2, false, 0);
        assert_eq!([forwarder.on_local_data(), forwarder.on_local_data()], [Displaces, Believed]);
        assert_eq!([send(forwarder, 2, false, 1), send(forwarder, 2, true, 2)], [Refused, Believed]);
    }
}
