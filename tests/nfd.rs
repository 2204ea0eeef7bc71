//! Two real NFDs and ndn-tools, with ndn-xdp in front of the one that has the producer.

use std::{io::Read, os::fd::AsFd, process::Stdio};

use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::signal::Signal,
};

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Face {
    Ethernet,
    Udp,
    ReliableUdp,
}

/// A window that fits a socket's buffer, so that nothing is lost. The default one grows until something is.
pub const LOSSLESS: &[&str] = &["-p", "fixed", "-s", "8"];

pub const STOCK: &[&str] = &[];

/// NFD repeats a status report for a second.
fn fresh_report(nfd: &Nfd, arguments: &str) -> String {
    sleep_ms(1100);
    nfd.nfdc(arguments).unwrap()
}

pub struct Network<'a> {
    pub down: Nfd<'a>,
    pub up: Nfd<'a>,
    up_face: String,
}

pub fn namespaces() -> (Netns, Netns) {
    let (down, up) = (Netns::new().unwrap(), Netns::new().unwrap());
    down.connect(("eth0", CONSUMER), &up, ("lan", ROUTER)).unwrap();
    down.run("ip address add 192.0.2.1/24 dev eth0").unwrap();
    up.run("ip address add 192.0.2.2/24 dev lan").unwrap();
    (down, up)
}

impl<'a> Network<'a> {
    /// The consumer's NFD stores nothing, so that a second fetch crosses the link.
    pub fn new((down, up): &'a (Netns, Netns), face: Face) -> Self {
        let [down, up] = [down, up].map(|netns| Nfd::start_logging(netns, "TRACE").unwrap());
        down.nfdc("cs config admit off serve off").unwrap();
        let toward = |mac: Mac, interface: &str, host: u8| match face {
            Face::Ethernet => format!("ether://[{mac}] local dev://{interface}"),
            Face::Udp => format!("udp4://192.0.2.{host}"),
            Face::ReliableUdp => format!("udp4://192.0.2.{host} mtu 1450 reliability on"),
        };
        let up_face = up.route("/back", &toward(CONSUMER, "lan", 1)).unwrap();
        down.route("/example", &toward(ROUTER, "eth0", 2)).unwrap();
        Self { down, up, up_face }
    }

    /// Fails unless `ndnget` gives exactly `file`.
    pub fn fetch(nfd: &Nfd, prefix: &str, pipeline: &[&str], file: &[u8]) {
        let mut get = nfd.tool("timeout");
        get.args(["60", "stdbuf", "-o0", "ndnget", "-q"]).args(pipeline).arg(prefix);
        let mut get = Process::start(get.stdout(Stdio::piped())).unwrap();
        let mut output = get.0.stdout.take().unwrap();
        let mut fetched = Vec::new();
        output.by_ref().take(file.len() as u64).read_to_end(&mut fetched).unwrap();
        // After many retransmissions `ndnget` can write the whole file and never exit, also with NFD alone.
        let has_ended = poll(&mut [PollFd::new(output.as_fd(), PollFlags::POLLIN)], 2000_u16).unwrap() > 0;
        if !has_ended {
            get.signal(Signal::SIGTERM).unwrap();
        }
        output.read_to_end(&mut fetched).unwrap();
        let status = get.0.wait().unwrap();
        assert!(
            fetched == file && (status.success() || !has_ended),
            "{} of {} bytes; {status}",
            fetched.len(),
            file.len()
        );
    }

    /// The Interests that the upstream NFD has received over the link.
    fn interests_up(&self) -> u64 {
        let shown = fresh_report(&self.up, &format!("face show {}", self.up_face));
        shown.split("in={").nth(1).unwrap().split('i').next().unwrap().parse().unwrap()
    }

    /// How many frames the two NFDs have sent again, and how many packets they have warned of.
    fn complaints(&self) -> (usize, usize) {
        let logs = self.down.log().unwrap() + &self.up.log().unwrap();
        let warnings = logs.lines().filter(|line| line.contains("WARN") && !line.contains("CommandAuthenticator"));
        (logs.matches("retransmitting").count(), warnings.inspect(|line| println!("{line}")).count())
    }
}

pub fn random_file(size: usize) -> Vec<u8> {
    rand::random_iter().take(size).collect()
}

#[test]
fn a_second_fetch_of_small_segments_never_reaches_the_producer() {
    needs_nfd!();
    for mode in ["native", "generic"] {
        let namespaces = namespaces();
        let file = random_file(2_000_000);
        let network = Network::new(&namespaces, Face::Ethernet);
        network.up.nfdc("cs config admit off serve off").unwrap();
        let agent = Agent::start(binary(), &namespaces.1, &format!("--iface lan --mode {mode}"), "").unwrap();
        let _producer = network.up.serve("ndnserve", "/example/file", &["-s", "1000"], &file).unwrap();
        Network::fetch(&network.down, "/example/file", STOCK, &file);
        let before = network.interests_up();
        Network::fetch(&network.down, "/example/file", STOCK, &file);
        // The one Interest that goes up asks for the latest version.
        assert_eq!(network.interests_up() - before, 1);
        assert!(agent.json("status").unwrap()["hits"].as_u64().unwrap() >= 2000);
    }
}

#[test]
fn a_second_fetch_of_20_mb_is_ours_on_every_kind_of_face() {
    needs_nfd!(Alone);
    for face in [Face::Ethernet, Face::Udp, Face::ReliableUdp] {
        let namespaces = namespaces();
        let file = random_file(20_000_000);
        let network = Network::new(&namespaces, face);
        let agent = Agent::start(binary(), &namespaces.1, "--iface lan", "").unwrap();
        let _producer = network.up.serve("ndnserve", "/example/file", &[], &file).unwrap();
        let _pinged = network.up.serve("ndnpingserver", "/example/host", &[], &[]).unwrap();
        let hits_in_a_fetch = |pipeline| {
            let hits = || agent.json("status").unwrap()["hits"].as_u64().unwrap();
            let before = hits();
            Network::fetch(&network.down, "/example/file", pipeline, &file);
            hits() - before
        };
        hits_in_a_fetch(LOSSLESS);
        let second = hits_in_a_fetch(LOSSLESS);
        let ping = network.down.tool("ndnping").args(["-c", "20", "-i", "5", "/example/host"]).output().unwrap();
        assert!(String::from_utf8_lossy(&ping.stdout).contains("20 received, 0 nacked, 0% lost"));
        assert_eq!(network.complaints(), (0, 0), "{face:?}");

        let before = network.interests_up();
        let third = hits_in_a_fetch(STOCK);
        let passed_up = network.interests_up() - before;
        let with_us = network.complaints();
        drop(agent);
        Network::fetch(&network.down, "/example/file", STOCK, &file);
        let without_us = network.complaints().0 - with_us.0;
        say(&format!(
            "{face:?}: {second} of 2500 segments hit. Default pipeline: {third} hits, {passed_up} passed up, \
             {} frames resent with us and {without_us} without",
            with_us.0
        ));
        assert!(second >= 2475 && third >= 2475 && with_us.1 == 0);
        assert_eq!(network.down.log().unwrap().contains("LpReliability"), face == Face::ReliableUdp);
    }
}

#[test]
fn no_limit_touches_a_full_speed_fetch_or_a_ping() {
    needs_nfd!(Heavy);
    for face in [Face::Ethernet, Face::ReliableUdp] {
        let namespaces = namespaces();
        let file = random_file(20_000_000);
        let network = Network::new(&namespaces, face);
        let agent = Agent::start(binary(), &namespaces.1, "--iface lan", "").unwrap();
        let _producer = network.up.serve("ndnserve", "/example/file", &[], &file).unwrap();
        let _pinged = network.up.serve("ndnpingserver", "/example/host", &[], &[]).unwrap();
        Network::fetch(&network.down, "/example/file", STOCK, &file);
        let ping = network.down.tool("ndnping").args(["-c", "500", "-i", "1", "/example/host"]).output().unwrap();
        assert!(String::from_utf8_lossy(&ping.stdout).contains("500 received, 0 nacked, 0% lost"));
        let status = agent.json("status").unwrap();
        assert!(status["counters"]["dropped"].as_object().unwrap().values().all(|count| count == 0), "{status}");
        assert!(status["flooding"]["faces"][0]["data"].as_u64() >= Some(3000), "{status}");
    }
}

#[test]
fn tagged_data_stays_out_of_nfds_store() {
    needs_nfd!();
    for (face, segment) in [(Face::Ethernet, "8000"), (Face::Udp, "1000"), (Face::ReliableUdp, "8000")] {
        let namespaces = namespaces();
        let file = random_file(1_000_000);
        let network = Network::new(&namespaces, face);
        let _agent =
            Agent::start(binary(), &namespaces.1, "--iface lan", "[admission]\nnever = ['/back/private']").unwrap();
        let entries = || -> usize {
            let info = fresh_report(&network.up, "cs info");
            info.split("nEntries=").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
        };
        let added = ["/back/private", "/back/public"].map(|prefix| {
            let _producer = network.down.serve("ndnserve", prefix, &["-s", segment], &file).unwrap();
            let before = entries();
            Network::fetch(&network.up, prefix, LOSSLESS, &file);
            entries() - before
        });
        // Asking NFD adds a few entries of its own.
        assert!(added[0] < 5 && added[1] >= file.len() / segment.parse::<usize>().unwrap(), "{face:?}: {added:?}");
    }
}
