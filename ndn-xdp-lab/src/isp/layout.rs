//! The routers, their links and their stores.

use ndn_xdp_common::wire::envelope::Mac;

pub const ROUTERS: [u8; 5] = [1, 2, 3, 4, 5];

/// Each router but the first is listed first with its next hop to the producer.
pub(super) const LINKS: [(u8, u8); 5] = [(2, 1), (3, 1), (4, 2), (5, 3), (2, 3)];

pub const MONITORS: usize = 3;

pub const CAPACITY: usize = 8;

pub(super) const DATA_SIZE: usize = 1100;

/// Stands for the producer, and for the consumers' side of a link, where a neighbour's number would.
pub(super) const OUTSIDE: u8 = 0;

/// Of `router`'s interface towards `neighbour`.
pub(super) fn mac(router: u8, neighbour: u8) -> Mac {
    Mac::new([2, 0, 0, 1, router, neighbour])
}

pub(super) fn neighbours(router: u8) -> impl Iterator<Item = u8> {
    let linked = LINKS.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]).filter(move |link| link.0 == router);
    linked.map(|link| link.1).chain([OUTSIDE])
}
