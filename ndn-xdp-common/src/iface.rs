//! The interfaces that we are attached to, as the programs see them.

use bytemuck::{Pod, Zeroable};

use crate::{shaper::ShaperQueue, time::Time, wire::envelope::Mac};

const SECOND_NS: u64 = 1_000_000_000;

/// Fields that hold a yes or no are 1 or 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct IfaceConfig {
    /// Its own, and those of the bridge, bond or VLAN devices above it. Spare places repeat the first.
    pub macs: [Mac; IfaceConfig::MACS],
    /// Where our TC programs are. A native XDP program on a bond runs on its members, which all name the bond.
    pub ifindex: u32,
    /// The bridge or bond that it is part of, or else itself.
    pub segment: u32,
    pub mtu: u32,
    /// The smallest MTU of it and the devices above it.
    pub least_mtu: u32,
    /// The place of its [`IfaceState`].
    pub state: u32,
    /// The bytes of Ethernet header that its frames lack. The programs make those up in their copy.
    pub missing_header: u32,
    /// Whether a reply by `XDP_TX` is sure to arrive, on the right VLAN and no sooner than the forwarder's.
    pub xdp_tx: u8,
    /// Whether XDP runs in generic mode, and so sees again what TC sends back to ingress.
    pub is_generic: u8,
    /// Whether VLAN tags are taken out of frames before XDP sees them.
    pub hides_tags: u8,
    /// Whether a reply may leave by it at all.
    pub serves: u8,
    /// The rate of its qdisc, or 0 if that has none which we know.
    pub shaper_ps_per_byte: u32,
}

impl IfaceConfig {
    pub const MACS: usize = 4;
    /// The two ends of a link that has no Ethernet header.
    pub const MADE_UP_LOCAL: Mac = Mac(2);
    pub const MADE_UP_PEER: Mac = Mac(6);

    #[inline(always)]
    pub fn has(&self, mac: Mac) -> bool {
        self.macs.iter().any(|ours| ours.0 == mac.0)
    }
}

/// Our interfaces by index. The programs read it in place, which costs far less than a hash map.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct IfaceTable {
    indexes: [u32; IfaceTable::SIZE],
    ifaces: [IfaceConfig; IfaceTable::SIZE],
}

impl IfaceTable {
    pub const SIZE: usize = 256;

    #[inline(always)]
    fn places(ifindex: u32) -> impl Iterator<Item = usize> {
        (0..8).map(move |step| (ifindex as usize + 37 * step) % Self::SIZE)
    }

    #[inline(always)]
    pub fn get(&self, ifindex: u32) -> Option<&IfaceConfig> {
        Self::places(ifindex).find(|&place| self.indexes[place] == ifindex).map(|place| &self.ifaces[place])
    }

    pub fn retain(&mut self, is_kept: impl Fn(u32) -> bool) {
        self.indexes.iter_mut().filter(|index| !is_kept(**index)).for_each(|index| *index = 0);
    }

    /// False if there is no room. Entries never move, so a reader cannot miss one.
    pub fn set(&mut self, ifindex: u32, iface: IfaceConfig) -> bool {
        let place_of = |index: u32| Self::places(ifindex).find(|&place| self.indexes[place] == index);
        let place = place_of(ifindex).or_else(|| place_of(0));
        place.map(|place| (self.indexes[place], self.ifaces[place]) = (ifindex, iface)).is_some()
    }
}

/// What the programs have noticed of a link. Each CPU writes it only now and then, so that they can share the line.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct IfaceState {
    /// When XDP handed TC a frame, if TC has received none since.
    pub handed_at: Time,
    /// When TC last ended such a wait.
    pub received_at: Time,
    /// Set by the agent while it moves the TC program, or knows that it is not reached.
    pub is_handover_stopped: u64,
    /// When an Interest was last answered, to within a second.
    pub answered_at: Time,
    /// Interests that have gone up since the forwarder was last seen to answer one.
    pub unanswered: Streak,
    /// Interests for stored Data from unknown faces, since the forwarder was last seen to answer such a face.
    pub unserved: Streak,
    /// Its index, once a frame with a VLAN tag has passed it. The next agent adopts this.
    pub tagged_ifindex: u64,
    /// Each CPU writes this for every NDN frame, but only where there is a shaper.
    pub shaper_queue: ShaperQueue,
    pub spare: [u64; 3],
}

/// How often something has happened since the count was last ended.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Streak {
    pub count: u64,
    pub since: Time,
    /// To within a second.
    pub latest: Time,
}

impl Streak {
    /// Past this, a flood writes only once a second.
    const MAX: u64 = 1000;

    #[inline(always)]
    pub fn add(&mut self, now: Time) {
        if self.count < Self::MAX || now.0 >= self.latest.0 + SECOND_NS {
            if self.count == 0 {
                self.since = now;
            }
            self.count += 1;
            self.latest = now;
        }
    }

    #[inline(always)]
    pub fn end(&mut self) {
        self.count = 0;
    }
}

impl IfaceState {
    /// TC normally has a frame within microseconds. After this long, something between the two is taking them.
    pub const HANDOVER_PATIENCE_NS: u64 = 50_000_000;
    const PROBE_INTERVAL_NS: u64 = 5_000_000;

    /// Whether XDP may hand a frame to TC, which it then must.
    #[inline(always)]
    pub fn begin_handover(&mut self, now: Time) -> bool {
        if self.is_handover_stopped != 0 || self.is_stalled(now) {
            return false;
        }
        if self.handed_at == Time(0) && now.0 >= self.received_at.0 + Self::PROBE_INTERVAL_NS {
            self.handed_at = now;
        }
        true
    }

    #[inline(always)]
    pub fn end_handover(&mut self) {
        if self.handed_at != Time(0) {
            self.received_at = self.handed_at;
            self.handed_at = Time(0);
        }
    }

    #[inline(always)]
    pub fn is_stalled(&self, now: Time) -> bool {
        self.handed_at != Time(0) && now.0 >= self.handed_at.0 + Self::HANDOVER_PATIENCE_NS
    }

    #[inline(always)]
    pub fn on_interest_passed(&mut self, now: Time) {
        // A link that is being answered is not written to for each Interest.
        if !self.is_lately_answered(now) {
            self.unanswered.add(now);
        }
    }

    #[inline(always)]
    pub fn on_answer(&mut self, now: Time) {
        if !self.is_lately_answered(now) {
            self.answered_at = now;
            self.unanswered.end();
        }
    }

    #[inline(always)]
    fn is_lately_answered(&self, now: Time) -> bool {
        now.0 < self.answered_at.0 + SECOND_NS
    }
}
