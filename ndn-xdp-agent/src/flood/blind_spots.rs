//! Neighbours whose answers leave by an interface that we are not on. To us all their Interests look unanswered, so
//! their Interests are not counted.

use std::{cmp::Reverse, io, net::IpAddr, time::Duration};

use hashlink::LinkedHashMap;
use ndn_xdp_common::{pit::Account, time::Time, wire::envelope::Transport};
use ndn_xdp_core::bounded;

use crate::kernel::{Fib, KernelFloodTables};

const ROUTE_KEPT: Duration = Duration::from_secs(2);
const MAX_ROUTES: usize = 1 << 16;
/// In one review. Those who hold most come first.
const MAX_LOOKUPS: usize = 128;

pub struct BlindSpots {
    fib: Fib,
    exits: LinkedHashMap<IpAddr, (Time, Option<u32>)>,
}

impl BlindSpots {
    pub fn new() -> io::Result<Self> {
        Ok(Self { fib: Fib::open()?, exits: LinkedHashMap::new() })
    }

    /// While the forwarder `is_in_danger` by its own count, everyone's are.
    pub fn review<'a>(
        &mut self,
        accounts: impl Iterator<Item = (usize, &'a Account)>,
        (watched_exits, is_in_danger): (&[u32], bool),
        flood_tables: &mut KernelFloodTables,
        now: Time,
    ) {
        // Before we are attached, every neighbour would look unseen.
        if watched_exits.is_empty() {
            return;
        }
        let is_in_doubt = |(_, account): &(usize, &Account)| account.holding.pending() != 0 || account.is_unseen != 0;
        let mut doubtful: Vec<(usize, &Account)> = accounts.filter(is_in_doubt).collect();
        doubtful.sort_by_key(|(_, account)| Reverse(account.holding.pending()));
        let mut lookups = 0;
        for (place, account) in doubtful.into_iter().filter(|(_, account)| !account.peer.mac.is_group()) {
            let ends =
                [account.local, account.peer].map(|end| end.socket_address(Transport(account.key.transport.into())));
            let [Some(local), Some(peer)] = ends.map(|end| end.map(|end| end.ip())) else { continue };
            // Such a peer is answered on its own link, which a lookup without the link would not show.
            if matches!(peer, IpAddr::V6(peer) if peer.is_unicast_link_local()) {
                continue;
            }
            let exit = match self.exits.get(&peer) {
                Some(&(at, exit)) if now.since(at) < ROUTE_KEPT => exit,
                _ if lookups == MAX_LOOKUPS => continue,
                _ => {
                    lookups += 1;
                    let exit = self.fib.exit(local, peer);
                    bounded::insert(&mut self.exits, MAX_ROUTES, peer, (now, exit));
                    exit
                }
            };
            flood_tables.set_unseen(place, !is_in_danger && exit.is_some_and(|exit| !watched_exits.contains(&exit)));
        }
    }
}
