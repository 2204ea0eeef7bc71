//! Honest crowds, and those who would turn the flood limiter against them. The forwarder alone is the oracle.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::{
    flood::{Network, TEN_DAYS_MS},
    testbed::Socket,
    visits::{Address, OTHER_WAY_BACK, Visit},
    *,
};

const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Longer than new addresses are taken for old neighbours.
const START_UP: Duration = Duration::from_millis(2100);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    /// The agent has no socket to it.
    BuiltIn,
    BuiltInWithSocket,
    Nfd,
}

#[derive(Default)]
struct Case {
    policy: &'static str,
    prepare: Option<fn(&Network)>,
    /// Played before the agent starts.
    earlier: Vec<Visit>,
    /// Played after that, and not judged. Only these may be dropped.
    abuse: Vec<Vec<Visit>>,
    visits: Vec<Visit>,
}

fn drops(status: &Value) -> u64 {
    status["counters"]["dropped"].as_object().unwrap().values().filter_map(Value::as_u64).sum()
}

fn end_of(visits: &[Visit]) -> Duration {
    visits.iter().map(|visit| visit.at).max().unwrap_or_default()
}

impl Case {
    /// Gives how many visits were served, and the longest wait.
    fn run(&self, kind: Kind, has_agent: bool) -> (usize, Option<Duration>) {
        let network = Network::new().unwrap();
        self.prepare.inspect(|prepare| prepare(&network));
        let nfd = (kind == Kind::Nfd).then(|| network.start_nfd().unwrap());
        let built_in = nfd.is_none().then(|| network.start_forwarder(usize::MAX).unwrap());
        let socket = built_in.iter().filter(|_| kind == Kind::BuiltInWithSocket).map(|built_in| built_in.policy());
        let socket: String = socket.chain(nfd.iter().map(Nfd::policy)).collect();
        network.play(&self.earlier, seconds(60)).unwrap();

        let policy = format!("{socket}[flooding]\n{}", self.policy);
        let mut agent = has_agent.then(|| network.start_agent(binary(), &policy).unwrap());
        if has_agent && (self.earlier.is_empty() || kind == Kind::Nfd) {
            std::thread::sleep(START_UP);
        }
        for visits in &self.abuse {
            network.play(visits, end_of(visits) + Duration::from_millis(300)).unwrap();
        }
        if let Some(agent) = agent.as_mut().filter(|_| !self.abuse.is_empty()) {
            let log = agent.log().unwrap();
            assert!(kind == Kind::BuiltIn || !log.contains("alarm"), "the forwarder was in no danger: {log}");
            // What the abuse left must do no harm under the next agent either.
            agent.process.stop(Signal::SIGKILL).unwrap();
            agent.restart(&network.router, "--iface lan --iface wan").unwrap();
        }
        let waits = network.play_without_bursts(&self.visits, end_of(&self.visits) + seconds(20)).unwrap();
        if let Some(agent) = agent {
            let status = agent.json("status").unwrap();
            assert_eq!(drops(&status), 0, "{kind:?}: {}", status["counters"]["dropped"]);
            assert_eq!(status["flooding"]["forwarder_pending"].is_u64(), kind != Kind::BuiltIn);
            assert!(!agent.log().unwrap().contains("alarm"), "{}", agent.log().unwrap());
        }
        (waits.iter().flatten().count(), waits.into_iter().flatten().max())
    }

    fn hold_to_the_oracle(&self, kinds: &[Kind]) {
        for &kind in kinds {
            if kind == Kind::Nfd && !Nfd::is_installed() {
                return announce_skip("nfd is not on PATH");
            }
            let [alone, with_us] = [false, true].map(|has_agent| self.run(kind, has_agent));
            let test = std::thread::current().name().unwrap_or_default().to_owned();
            say(&format!("{test}, {kind:?}: served and longest wait {alone:.2?} alone, {with_us:.2?} with us"));
            assert!(alone.0 == self.visits.len() && with_us.0 == alone.0);
        }
    }
}

const BOTH: &[Kind] = &[Kind::BuiltIn, Kind::Nfd];

fn udp_host(number: u32) -> Address {
    Address::udp(number, 6363)
}

fn crowd(count: u32, duration: Duration, address: impl Fn(u32) -> Address) -> Vec<Visit> {
    Visit::from(address(0)).by_each(count, duration, address)
}

#[test]
fn newcomers_on_udp_and_ethernet_and_a_host_that_changes_its_port_all_get_in() {
    needs_root!(Long);
    let ports = crowd(300, seconds(3), |number| Address::udp(9999, 20_000 + number as u16));
    let visits = [crowd(1000, seconds(3), udp_host), crowd(200, seconds(3), Address::ethernet), ports].concat();
    Case { visits, ..Case::default() }.hold_to_the_oracle(BOTH);
}

#[test]
fn neighbours_from_before_we_started_are_no_newcomers() {
    needs_root!(Long);
    let visits = crowd(500, seconds(1), Address::ethernet);
    Case { earlier: visits.clone(), visits, ..Case::default() }.hold_to_the_oracle(&[Kind::BuiltIn]);
    // They speak late, and the ration is tiny, so only NFD's list of faces can let them in.
    let visits = [crowd(480, seconds(1), udp_host), crowd(20, seconds(1), Address::ethernet)].concat();
    Case { policy: "new_faces = 4", earlier: visits.clone(), visits, ..Case::default() }
        .hold_to_the_oracle(&[Kind::Nfd]);
}

#[test]
fn a_router_may_wait_for_half_of_the_pit_and_go_on_asking() {
    needs_root!(Long);
    // If other tests stall the producer for a second, three quarters of the PIT are really pending.
    turns::run_before_others();
    let router = Visit::from(Address::ethernet(1));
    // The slow producer answers all of these in the end, which shows that each got through.
    let waiting = Visit { prefix: "/site/slow", lifetime_ms: 20_000, ..router }.repeated(10_000, seconds(4));
    let visits = [waiting, router.repeated(400, seconds(4))].concat();
    Case { policy: "pit_capacity = 10000", visits, ..Case::default() }.hold_to_the_oracle(BOTH);
}

#[test]
fn fifty_thousand_unanswered_interests_of_one_face_are_no_offence() {
    needs_root!(Heavy);
    let network = Network::new().unwrap();
    let router = Visit::from(Address::ethernet(1));
    let forwarder = network.start_forwarder(usize::MAX).unwrap();
    let agent = network.start_agent(binary(), &forwarder.policy()).unwrap();
    let waiting = Visit { prefix: "/site/void", lifetime_ms: 40_000, tries: 1, ..router }.repeated(50_000, seconds(3));
    network.play(&waiting, Duration::from_millis(3100)).unwrap();
    let holds_all = || Ok((agent.json("status")?["flooding"]["forwarder_pending"] == 50_000).then_some(()));
    wait_for("the forwarder to hold them all", holds_all).unwrap();
    let waits = network.play(&Visit { tries: 1, ..router }.repeated(400, seconds(2)), seconds(5)).unwrap();
    assert!(waits.iter().all(Option::is_some) && !agent.log().unwrap().contains("alarm"));
}

#[test]
fn a_download_whose_answers_we_cannot_see_is_no_flood() {
    needs_root!(Long);
    let return_by_another_interface = |network: &Network| {
        network.outside.connect((OTHER_WAY_BACK, mac(11)), &network.router, ("back", mac(12))).unwrap();
        let lines = format!(
            "ip neighbour add 198.51.100.1 lladdr {} dev back\nip route replace 10.0.0.0/8 via 198.51.100.1 dev back onlink",
            mac(11)
        );
        run_all(&network.router, &lines);
    };
    let visits = Visit { lifetime_ms: 4000, ..udp_host(1).into() }.repeated(6000, seconds(3));
    Case { policy: "pit_capacity = 4000", prepare: Some(return_by_another_interface), visits, ..Case::default() }
        .hold_to_the_oracle(BOTH);
}

#[test]
fn a_download_from_a_forwarder_behind_dnat_is_no_flood() {
    needs_root!();
    let testbed = Testbed::new("[flooding]\npit_capacity = 300");
    testbed.add_addresses();
    let container = publish_container(&testbed.router);
    let forwarder = bind_udp(&container, "0.0.0.0:6363");
    let (from, to) = testbed::UDP_ENDS[0];
    forwarder.set_read_timeout(Some(testbed::PATIENCE)).unwrap();
    let consumer = Socket::open(&testbed.outside, from, to);
    for number in 0..1000 {
        let name = name(&format!("/file/{number}"));
        consumer.send(&interest(&name));
        let asker = forwarder.recv_from(&mut [0; 200]).expect("an Interest was dropped").1;
        forwarder.send_to(&data(&name, HOUR, b""), asker).unwrap();
        consumer.next();
    }
    assert_eq!(testbed.status()["flooding"]["pending"], 0);
}

#[test]
fn twenty_thousand_established_faces_lose_nothing() {
    needs_root!(Alone);
    // Ten answers establish each, and then it asks once more.
    let visits = crowd(11 * 20_000, seconds(16), |number| udp_host(number % 20_000));
    Case { policy: "new_faces = 1024", visits, ..Case::default() }.hold_to_the_oracle(&[Kind::BuiltIn]);
}

/// Interests that would stay for ten days, if the forwarder did not discard them.
fn discarded(count: u32, address: impl Fn(u32) -> Address) -> Vec<Visit> {
    let visit =
        Visit { prefix: "/site/void", lifetime_ms: TEN_DAYS_MS, hop_limit: Some(0), tries: 1, ..address(0).into() };
    visit.by_each(count, seconds(2), address)
}

#[test]
fn what_the_forwarder_discards_shuts_nobody_out() {
    needs_root!(Long);
    let abuser = |number: u32| udp_host(100 + number % 37);
    let downloader = Visit::from(udp_host(1));
    let visits = [downloader.repeated(400, seconds(1)), crowd(20, seconds(1), |number| udp_host(10 + number))].concat();
    let established = vec![crowd(37 * 12, seconds(3), abuser), discarded(20_000, abuser)];
    let stranger = vec![discarded(20_000, |_| udp_host(99))];
    for (abuse, kinds) in
        [(established, &[Kind::BuiltIn, Kind::BuiltInWithSocket, Kind::Nfd][..]), (stranger, &[Kind::BuiltIn])]
    {
        Case { policy: "pit_capacity = 10000", abuse, visits: visits.clone(), ..Case::default() }
            .hold_to_the_oracle(kinds);
    }
}
