//! The policy file. docs/policy.md is its reference.

mod faces;
mod flooding;
mod network;
mod prefixes;
pub mod schema;
mod sharing;
pub mod values;
mod verification;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    str::FromStr,
};

use ndn_xdp_common::{
    config::MAX_NEVER_PREFIX,
    cs::record::record_size,
    wire::{MAX_PACKET, envelope::Mac},
};

pub use self::{
    faces::{BlockSection, FaceUri, check_blocks},
    flooding::{Excess, FloodingKind, FloodingSection, PoseidonSection},
    network::{NatsSection, NetworkSection, RouterName, Server, monitor_prefix},
    prefixes::Prefixes,
    sharing::{QuotaSection, WeightSection, WeightTable, check_weights},
    verification::{
        Attacker, Forged, ForwarderSection, PatternSection, RuleSection, Unverifiable, VerificationMode,
        VerificationSection,
    },
};
use self::{
    schema::{keywords, section},
    values::{Count, MulticastMac, Period, Positive, Size},
};
pub use crate::defence::pollution::AdmissionKind;
use crate::{
    defence::poisoning::schema::regex,
    name::Name,
    store::{Limits, Replacement, arena::Arena},
    text,
    text::FileError,
};

pub const MAX_CAPACITY: usize = 1 << 24;
pub const MAX_NEVER: usize = 4096;
pub const MAX_LISTED_FACES: usize = 4096;
pub const MAX_PINS: usize = 65536;
/// Each sampled request is compared with every one.
const MAX_METRICS_PREFIXES: usize = 64;
pub const DEFAULT_GROUP: Mac = Mac::new([0x01, 0x00, 0x5e, 0x00, 0x17, 0xaa]);

section! {
    Policy {
        version: Version = Version::CURRENT,
        observe_only: bool = false,
        store: StoreSection = StoreSection::default(),
        admission: AdmissionSection = AdmissionSection::default(),
        faces: FacesSection = FacesSection::default(),
        flooding: FloodingSection = FloodingSection::default(),
        verification: VerificationSection = VerificationSection::default(),
        forwarder: ForwarderSection = ForwarderSection::default(),
        network: NetworkSection = NetworkSection::default(),
        #[serde(skip_serializing_if = "MetricsSection::is_empty")]
        metrics: MetricsSection = MetricsSection::default(),
    }
}

section! {
    MetricsSection {
        prefixes: Vec<Name> = Vec::new(),
    }
}

impl MetricsSection {
    fn is_empty(&self) -> bool {
        self.prefixes.is_empty()
    }
}

section! {
    StoreSection {
        capacity: Count<1, MAX_CAPACITY> = Count(65536),
        #[serde(skip_serializing_if = "Option::is_none")]
        memory: Option<Size> = None,
        replacement: ReplacementKind = ReplacementKind::Auto,
        protected_percent: Count<1, 99> = Count(80),
        trust_fresh: Prefixes = Prefixes::default(),
    }
}

section! {
    AdmissionSection {
        policy: AdmissionKind = AdmissionKind::Auto,
        never: Prefixes = Prefixes::default(),
        pin: Vec<Name> = Vec::new(),
        tag_no_cache: TagScope = TagScope::Suspect,
        period: Period = Period::seconds(2),
        cacheshield: ShieldSection = ShieldSection::default(),
        comon: ComonSection = ComonSection::default(),
        distinct_users: DistinctUsersSection = DistinctUsersSection::default(),
        cpmh: CpmhSection = CpmhSection::default(),
        cppc: CppcSection = CppcSection::default(),
        #[serde(skip_serializing_if = "ContiSection::is_default")]
        conti: ContiSection = ContiSection::default(),
        #[serde(skip_serializing_if = "Option::is_none")]
        detector: Option<PathBuf> = None,
        #[serde(skip_serializing_if = "Option::is_none")]
        detector_discount: Option<Positive<1>> = None,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        weights: Vec<WeightSection> = Vec::new(),
        #[serde(skip_serializing_if = "Vec::is_empty")]
        quotas: Vec<QuotaSection> = Vec::new(),
    }
}

section! {
    ShieldSection {
        p: Positive<5000> = Positive(20.0),
        q: Positive<5000> = Positive(1.0),
    }
}

section! {
    ComonSection {
        history: Count<1, 8> = Count(3),
    }
}

section! {
    DistinctUsersSection {
        alpha: Positive<1> = Positive(0.1),
        threshold: Positive<1> = Positive(0.2),
    }
}

section! {
    CpmhSection {
        threshold: Positive<1> = Positive(0.1),
    }
}

section! {
    CppcSection {
        threshold: Positive<100> = Positive(0.5),
    }
}

section! {
    ContiSection {
        sample: Count<1, 100_000> = Count(100),
        snapshot: Count<10, 1_000_000_000> = Count(10_000),
        learning: Count<3, 100_000> = Count(20),
        deviations: Positive<1000> = Positive(4.0),
    }
}

impl ContiSection {
    fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

section! {
    FacesSection {
        ethernet: EthernetFaces = EthernetFaces::Interface,
        vlans: Vec<Count<1, 4094>> = Vec::new(),
        group: MulticastMac = MulticastMac(DEFAULT_GROUP),
        keep_alive: Period = Period::seconds(60),
        udp_ports: Vec<Count<1, 65535>> = vec![Count(6363), Count(56363)],
        #[serde(skip_serializing_if = "Option::is_none")]
        forwarder_uid: Option<Count<0, 4294967294>> = None,
        udp_mtu: Count<256, MAX_PACKET> = Count(MAX_PACKET),
        udp_fragments: bool = true,
        udp_mark_mbps: Count<1, 1_000_000> = Count(1000),
        udp_mark_burst: Size = Size(64 << 10),
        shaper_queue: Size = Size(64 << 10),
        udp_allowance: Size = Size(4 << 20),
        udp_allowance_period: Period = Period::seconds(60),
        #[serde(skip_serializing_if = "Option::is_none")]
        udp_peer_mbps: Option<Positive<1_000_000>> = None,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        blocks: Vec<BlockSection> = Vec::new(),
    }
}

keywords! {
    ReplacementKind {
        Auto = "auto", Lru = "lru", LfuDa = "lfu-da", Gdsf = "gdsf", Slru = "slru", S3Fifo = "s3-fifo", Sieve = "sieve",
        WTinyLfu = "w-tinylfu",
    }
}
keywords! { EthernetFaces { Interface = "interface", Answered = "answered", Never = "never", } }
keywords! { TagScope { Suspect = "suspect", Refused = "refused", None = "none", } }

/// The version of the file's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "Count<0, 65535>")]
pub struct Version(u8);

impl Version {
    pub const CURRENT: Self = Self(1);
}

impl TryFrom<Count<0, 65535>> for Version {
    type Error = String;

    fn try_from(Count(version): Count<0, 65535>) -> Result<Self, String> {
        if version == 1 { Ok(Self(1)) } else { Err(format!("this ndn-xdp reads version 1, not {version}")) }
    }
}

/// The section that has `key`, for a key that was written in another.
fn section_of(key: &str) -> Option<&'static str> {
    [
        ("store", StoreSection::KEYS),
        ("admission", AdmissionSection::KEYS),
        ("admission.cacheshield", ShieldSection::KEYS),
        ("faces", FacesSection::KEYS),
        ("flooding", FloodingSection::KEYS),
        ("flooding.poseidon", PoseidonSection::KEYS),
        ("verification", VerificationSection::KEYS),
        ("forwarder", ForwarderSection::KEYS),
        ("network", NetworkSection::KEYS),
        ("metrics", MetricsSection::KEYS),
    ]
    .into_iter()
    .find_map(|(section, keys)| text::choose("key", key, keys).is_ok().then_some(section))
}

impl Policy {
    pub fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let others = [&mut self.admission.detector, &mut self.flooding.poseidon.key_file].into_iter().flatten();
        others.chain(self.verification.files()).chain(self.forwarder.files()).chain(self.network.nats.files())
    }

    /// `path` is only for errors.
    pub fn parse(path: &Path, text: &str) -> Result<Self, FileError> {
        if text.to_lowercase().contains("patterns") {
            regex::check_total(text).map_err(|cause| FileError::new(path, None, cause))?;
        }
        let policy: Self = schema::parse(path, text)?;
        policy.check().map_err(|(key, cause)| schema::fault(path, text, key, &cause))?;
        Ok(policy)
    }

    /// Checks what no single value shows. The error is a key and a cause.
    pub fn check(&self) -> Result<(), (&'static str, String)> {
        let AdmissionSection { never, pin, weights, quotas, .. } = &self.admission;
        for (key, prefixes) in
            [("admission.never", &never[..]), ("flooding.exempt_prefixes", &self.flooding.exempt_prefixes)]
        {
            if prefixes.len() > MAX_NEVER {
                return Err((key, format!("{} prefixes are over the limit of {MAX_NEVER}", prefixes.len())));
            }
            if let Some(long) = prefixes.iter().find(|prefix| prefix.as_bytes().len() > MAX_NEVER_PREFIX) {
                return Err((key, format!("{long} is over the limit of {MAX_NEVER_PREFIX} encoded bytes")));
            }
        }
        if self.flooding.exempt_faces.len() > MAX_LISTED_FACES {
            return Err(("flooding.exempt_faces", format!("there are more than the limit of {MAX_LISTED_FACES}")));
        }
        let most = self.store.capacity.0.min(MAX_PINS);
        if pin.len() > most {
            return Err(("admission.pin", format!("{} names are more than the store can keep, {most}", pin.len())));
        }
        if let Some(name) = pin.iter().find(|name| self.is_never(name.as_bytes())) {
            return Err(("admission.pin", format!("{name} is under a prefix that `never` lists")));
        }
        if self.metrics.prefixes.len() > MAX_METRICS_PREFIXES {
            return Err(("metrics.prefixes", format!("there are more than the limit of {MAX_METRICS_PREFIXES}")));
        }
        check_blocks(&self.faces.blocks).map_err(|cause| ("faces.blocks", cause))?;
        check_weights(weights).map_err(|cause| ("admission.weights", cause))?;
        sharing::check_quotas(quotas).map_err(|cause| ("admission.quotas", cause))?;
        for (key, count) in [("admission.weights", weights.len()), ("admission.quotas", quotas.len())] {
            if count > 0 && self.admission.policy != AdmissionKind::Auto {
                return Err((key, format!("the policy `{}` has no shares; only `auto` does", self.admission.policy)));
            }
        }
        if self.admission.detector_discount.is_some() {
            if self.admission.detector.is_none() {
                return Err(("admission.detector_discount", "it needs a model in `detector`".into()));
            }
            if self.admission.policy != AdmissionKind::Auto {
                let cause = format!("the policy `{}` has no discounts; only `auto` does", self.admission.policy);
                return Err(("admission.detector_discount", cause));
            }
        }
        self.verification.check()?;
        self.network.check()?;
        self.forwarder.check()
    }

    pub fn observes_floods_only(&self) -> bool {
        self.observe_only || self.flooding.observe_only
    }

    /// Unless `memory` is given, the store may grow until it holds `capacity` of the largest packets, or takes `most`.
    pub fn limits_within(&self, most: usize) -> Limits {
        let start = self.limits();
        let for_largest = start.capacity * Arena::cost(record_size(MAX_PACKET));
        if self.store.memory.is_some() {
            start
        } else {
            Limits { memory: for_largest.min(most).max(start.memory), ..start }
        }
    }

    /// The prefixes that have series of their own in the metrics.
    pub fn measured_prefixes(&self) -> BTreeSet<Name> {
        let of_quotas = self.admission.quotas.iter().filter_map(|quota| quota.prefix.as_ref());
        self.metrics.prefixes.iter().chain(of_quotas).cloned().collect()
    }

    /// Those that the store has from the start.
    pub fn limits(&self) -> Limits {
        let capacity = self.store.capacity.0;
        let memory = self.store.memory.map_or((2048 * capacity as u64).max(Size::MIN), |size| size.0);
        Limits { capacity, memory: memory as usize }
    }

    /// How many names CacheShield can count. The paper's records outnumber the store a hundredfold.
    pub fn shield_records(&self) -> usize {
        let wanted = if self.admission.policy == AdmissionKind::CacheShield { 128 * self.store.capacity.0 } else { 0 };
        wanted.clamp(1 << 16, 1 << 21)
    }

    pub fn replacement(&self) -> Replacement {
        match self.store.replacement {
            ReplacementKind::Auto | ReplacementKind::Lru => Replacement::Lru,
            ReplacementKind::LfuDa => Replacement::LfuDa,
            ReplacementKind::Gdsf => Replacement::Gdsf,
            ReplacementKind::Slru => Replacement::Slru(self.store.protected_percent.0),
            ReplacementKind::S3Fifo => Replacement::S3Fifo,
            ReplacementKind::Sieve => Replacement::Sieve,
            ReplacementKind::WTinyLfu => Replacement::WTinyLfu,
        }
    }

    pub fn is_never(&self, name: &[u8]) -> bool {
        self.admission.never.covers(name)
    }

    pub fn trusts_fresh(&self, name: &[u8]) -> bool {
        self.store.trust_fresh.covers(name)
    }
}

impl FromStr for Policy {
    type Err = FileError;

    fn from_str(text: &str) -> Result<Self, FileError> {
        Self::parse(Path::new("policy"), text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_format_make_no_difference() {
        let toml: Policy =
            "[store]\ncapacity = 7\n[admission]\npolicy = 'comon++'\ntag_no_cache = 'none'".parse().unwrap();
        let json = r#"{"STORE": {"Capacity": 7}, "Admission": {"Policy": "CoMon++", "tag-no-cache": "NONE"}}"#;
        assert_eq!(json.parse::<Policy>().unwrap(), toml);
        assert_eq!(toml.limits(), Limits { capacity: 7, memory: 16 << 10 });
    }

    #[test]
    fn the_default_memory_holds_the_largest_packets_if_the_machine_has_room() {
        let memory = |policy: &str, most| policy.parse::<Policy>().unwrap().limits_within(most).memory >> 20;
        assert_eq!([1 << 40, 300 << 20, 1 << 20].map(|most| memory("", most)), [585, 300, 128]);
        assert_eq!(memory("store.memory = '7 MiB'", 1 << 40), 7);
    }

    #[test]
    fn a_deadline_is_read_as_people_write_it() {
        for until in ["2030-01-31", "'2030-01-31 00:00'", "2030-01-31T02:00:00+02:00", "'2030-01-30T23:00:00-01:00'"] {
            let policy: Policy = format!("faces.blocks = [{{ face = 'dev://a', until = {until} }}]").parse().unwrap();
            assert_eq!(policy.faces.blocks[0].until.unwrap().to_string(), "2030-01-31T00:00:00Z");
            assert_eq!(serde_json::to_string(&policy).unwrap().parse::<Policy>().unwrap(), policy);
        }
    }

    #[test]
    fn what_is_shown_reads_back_the_same() {
        let policy: Policy =
            "[store]\nmemory = 1000001\n[admission]\nperiod = 0.25\npin = ['/a/seg=1']".parse().unwrap();
        assert_eq!(toml::to_string(&policy).unwrap().parse::<Policy>().unwrap(), policy);
        assert_eq!(serde_json::to_string(&policy).unwrap().parse::<Policy>().unwrap(), policy);
    }

    #[test]
    fn the_example_lists_the_defaults() {
        assert_eq!(
            include_str!("../../../ndn-xdp/policies/default.toml").parse::<Policy>().unwrap(),
            Policy::default()
        );
    }

    #[test]
    fn errors_name_the_line_the_key_and_the_fix() {
        for (text, expected) in [
            ("[store]\n\ncapasity = 1", "line 3: store.capasity: unknown key `capasity`; did you mean `capacity`?"),
            (
                "{\n\"store\": {\n\"capasity\": 1}}",
                "line 3: store.capasity: unknown key `capasity`; did you mean `capacity`?",
            ),
            ("capacty = 1", "line 1: capacty: unknown key `capacty` (valid: "),
            ("#\n[stor]", "line 2: stor: unknown key `stor`; did you mean `store`?"),
            ("capacity = 1", "`capacity` belongs in [store]"),
            ("[store]\ncapacity = -1", "line 2: store.capacity: expected a whole number from 1 to"),
            ("[store]\ncapacity = 1\nCAPACITY = 2", "is given twice"),
            (
                "[admission]\npolicy = 'cachesheild'",
                "line 2: admission.policy: unknown value `cachesheild`; did you mean `cacheshield`?",
            ),
            ("[admission]\npolicy = all", "line 2: "),
            ("[admission]\nnever = [\n'/a',\n'b']", "line 4: admission.never[1]: \"b\" is not a name"),
            ("[admission]\nnever = ['/a']\npin = ['/a/b']", "line 3: admission.pin: /a/b is under a prefix"),
            ("[admission.cacheshield]\nq = nan", "line 2: admission.cacheshield.q: expected a number above 0"),
            ("[admission.weights]\nweight = 2", "line 1: admission.weights: expected a list; head each"),
            ("[[admission.weights]]\nweight = 2", "line 1: admission.weights: weight 1 has no `face`"),
            (
                "[admission]\npolicy = 'all'\nquotas = [{ prefix = '/a' }]",
                "line 3: admission.quotas: the policy `all` has no",
            ),
            ("[[admission.quotas]]\nprefix = '/a'\nreserve_percent = 9\ncap_percent = 8", "/a reserves more than"),
            (
                "admission.quotas = [{ prefix = '/a', reserve_percent = 60 }, { prefix = '/b', reserve_percent = 50 }]",
                "the reserves add up to 110%",
            ),
            ("[[faces.blocks]]\nuntil = '10m'", "line 2: faces.blocks[0].until: expected a date and time"),
            ("[[faces.blocks]]\nuntil = 2030-01-01", "line 1: faces.blocks: block 1 has no `face`"),
            ("version = 2", "line 1: version: this ndn-xdp reads version 1, not 2"),
            ("\"\\u001b[2J\" = 1", "`\\u{1b}[2J`"),
            ("{} {}", "line 1: trailing characters"),
        ] {
            let error = text.parse::<Policy>().unwrap_err().to_string();
            assert!(error.contains(expected), "{text:?} gave: {error}");
        }
    }
}
