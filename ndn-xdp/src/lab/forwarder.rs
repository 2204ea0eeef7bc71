//! A small forwarder, for when NFD is not installed: a PIT, one route and no store.

use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;
use ndn_xdp_common::wire::{Frame, envelope::Mac, packet::DEFAULT_LIFETIME_MS, tlv};

use super::{Port, Worker, packets};

const LIFETIME: Duration = Duration::from_millis(DEFAULT_LIFETIME_MS);

struct Pending {
    since: Instant,
    /// Who asked, and with what PIT token.
    askers: Vec<(Mac, Vec<u8>)>,
}

/// Forwards Interests from `down` to `next_hop` on `up`, and Data back. Each port comes with its MAC.
/// A full PIT drops Interests.
pub fn start((down, down_mac): (Port, Mac), (up, up_mac): (Port, Mac), next_hop: Mac, pit_capacity: usize) -> Worker {
    let mut pit: LinkedHashMap<Vec<u8>, Pending> = LinkedHashMap::new();
    Worker::start(move || {
        Port::wait(&[&down, &up], Duration::from_millis(20))?;
        while pit.front().is_some_and(|(_, oldest)| oldest.since.elapsed() > LIFETIME) {
            pit.pop_front();
        }
        for port in [&down, &up] {
            let Some(frame) = port.receive(Duration::ZERO)?.map(|received| received.frame) else { continue };
            let Some(parsed) = Frame::parse(&frame).ok().filter(|parsed| parsed.lp.count == 1) else { continue };
            let (name, packet) = (parsed.packet.name.of(&frame), &frame[parsed.lp.payload.at..parsed.lp.payload.end]);
            if parsed.packet.kind == tlv::DATA {
                for (asker, token) in pit.remove(name).into_iter().flat_map(|pending| pending.askers) {
                    down.send(&packets::ethernet(down_mac, asker, &packets::with_token(&token, packet)))?;
                }
                continue;
            }
            let asker = (parsed.envelope.route.from.mac, parsed.lp.token.of(&frame).to_vec());
            if let Some(pending) = pit.get_mut(name) {
                pending.askers.push(asker);
            } else if pit.len() < pit_capacity {
                pit.insert(name.to_vec(), Pending { since: Instant::now(), askers: vec![asker] });
                up.send(&packets::ethernet(up_mac, next_hop, packet))?;
            }
        }
        Ok(())
    })
}
