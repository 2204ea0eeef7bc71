//! Writing the policy, the verdicts and the store's state into the maps.

use std::{collections::HashMap, sync::atomic::Ordering::Relaxed, time::Duration};

use ndn_xdp_common::{
    decide::{
        admission::Tagging,
        face::{Allowance, Marking},
    },
    layout::{Config, FaceRoles, ListedFace, Listing},
    wire::envelope::Carrier,
};

use super::Engine;
use crate::{
    defence::{
        flooding,
        pollution::{Verdicts, cacheshield},
    },
    kernel::{self, Result},
    policy::{FaceUri, Forged, Policy, TagScope},
    store::arena::Arena,
};

/// Verdicts lapse in the kernel this long after they should have been renewed.
const GRACE: Duration = Duration::from_secs(2);

impl Engine {
    pub(super) fn publish_policy(&mut self) -> Result<()> {
        self.publish_verdicts()?;
        let Policy { admission, faces, flooding, network, .. } = &self.cache.policy;
        let (mut roles, mut listed_roles) = (HashMap::<ListedFace, FaceRoles>::new(), FaceRoles::default());
        for (faces, role) in [(&flooding.exempt_faces, FaceRoles::EXEMPT), (&network.router_faces, FaceRoles::ROUTER)] {
            for face in faces.iter().filter_map(listed_face) {
                roles.entry(face).or_default().0 |= role.0;
                listed_roles.0 |= role.0;
            }
        }
        self.tables.set_face_roles(roles.into_iter())?;
        self.tables.set_exempt_prefixes(&flooding.exempt_prefixes)?;
        let ps_per_byte = 8_000_000 / faces.udp_mark_mbps.0 as u64;
        let config = Config {
            secret: self.cache.secret,
            handover_mask: self.handover_mask,
            group: faces.group.0,
            keep_alive_ns: faces.keep_alive.0.as_nanos() as u64,
            allowance: Allowance {
                bytes: faces.udp_allowance.0,
                period_ns: faces.udp_allowance_period.0.as_nanos() as u64,
            },
            marking: Marking { ps_per_byte, burst_ns: faces.udp_mark_burst.0 * ps_per_byte / 1000 },
            udp_mtu: faces.udp_mtu.0,
            udp_fragments: faces.udp_fragments.into(),
            forwarder_uid: faces.forwarder_uid.map_or(u64::MAX, |uid| uid.0 as u64),
            gate: self.cache.gate(),
            tagging: match admission.tag_no_cache {
                TagScope::Suspect => Tagging::SUSPECT,
                TagScope::Refused => Tagging::REFUSED,
                TagScope::None => Tagging::NONE,
            },
            has_prefixes: (!admission.never.is_empty() || self.cache.admission.lists_prefixes()).into(),
            drops_forged: (self.cache.policy.verification.forged == Forged::Drop).into(),
            observes_requests: (self.cache.observes_requests() || self.coordination.is_some()).into(),
            reroutes: self.cache.orders().is_some().into(),
            listed_roles,
            needs_fences: (!cfg!(target_arch = "x86_64")).into(),
            index_mask: self.cache.store.shelf.index_mask(),
            flood: flooding::settings(&self.cache.policy, self.sizes.pending_sets),
            vlans: faces.vlans.iter().map(|vlan| vlan.0 as u16).collect(),
            ports: faces.udp_ports.iter().map(|port| port.0 as u16).collect(),
            shield: cacheshield::curve(admission.cacheshield.p.0, admission.cacheshield.q.0),
        };
        self.tables.set_manifest(self.sizes.manifest(self.cache.secret, self.handover_mask));
        self.tables.set_config(&config)
    }

    pub(super) fn publish_verdicts(&mut self) -> Result<()> {
        let (policy, none) = (&self.cache.policy, Verdicts::default());
        let verdicts = self.cache.in_force().unwrap_or(&none);
        // The trie gives the longest match, which must not hide a prefix that never lapses.
        let black_list = verdicts.black_list.iter().filter(|prefix| !policy.is_never(prefix.as_bytes()));
        let never = policy.admission.never.iter().map(|prefix| (prefix.clone(), Listing::NEVER));
        self.tables.set_prefixes(black_list.map(|prefix| (prefix.clone(), Listing::BLACK_LISTED)).chain(never))?;
        self.tables.set_white_list(self.cache.white_list())?;
        self.tables.set_suspects(self.cache.suspects().into_iter())?;
        let until = kernel::now().after(policy.admission.period.0 + GRACE);
        self.tables.live().verdicts_until.store(until.0, Relaxed);
        self.publish_store();
        Ok(())
    }

    pub(super) fn publish_store(&self) {
        let live = self.tables.live();
        live.room.store(Arena::largest_within(self.cache.store.room()) as u64, Relaxed);
        live.shield_horizon.store(self.cache.store.horizon().0, Relaxed);
    }
}

/// An interface that does not exist has no faces.
fn listed_face(face: &FaceUri) -> Option<ListedFace> {
    Some(match face {
        FaceUri::Interface(name) => ListedFace::interface(nix::net::if_::if_nametoindex(name.as_str()).ok()?),
        FaceUri::Ethernet(mac) => ListedFace::ethernet(*mac),
        FaceUri::Udp(address) => {
            let carrier = if address.is_ipv4() { Carrier::UDP4 } else { Carrier::UDP6 };
            ListedFace::udp(carrier, address.ip().into(), address.port().into())
        }
    })
}
