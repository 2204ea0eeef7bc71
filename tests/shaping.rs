//! Interfaces whose qdisc shapes. The forwarder alone does not overflow such a queue, so we must not either.

use std::time::{Duration, Instant};

use crate::{
    nfd::{Face, Network, STOCK, namespaces, random_file},
    support::{testbed::*, *},
};

const TBF: &str = "qdisc add dev lan root tbf rate 1mbit burst 2k limit 150k";
const HTB: &str = "qdisc add dev lan root handle 5: htb default 10";
const BYTES_PER_SECOND: f64 = 125_000.0;
const SIZE: usize = 1000;
/// How many replies of that size make up the 64 KiB that we may queue.
const QUEUED: u64 = 64;
const BURST: u64 = 300;

fn tc(testbed: &Testbed, line: &str) {
    testbed.router.run(&format!("tc {line}")).unwrap();
    testbed.status();
}

fn drops(router: &Netns) -> u64 {
    let report = router.run("tc -s qdisc show dev lan root").unwrap();
    report.split("dropped ").nth(1).unwrap().split(',').next().unwrap().parse().unwrap()
}

fn with_stored_data() -> Testbed {
    let testbed = Testbed::new("");
    testbed.forward(&sized_data(&name("/a"), SIZE));
    testbed
}

/// Every Interest must be answered or reach the forwarder. Gives how many were answered.
fn hits_in_a_burst(testbed: &Testbed) -> u64 {
    let frame = from_consumer(&interest(&name("/a")));
    (0..BURST).for_each(|_| testbed.consumer.send(&frame).unwrap());
    let mut hits = 0;
    let mut passed = 0;
    while hits + passed < BURST {
        assert!(
            Port::wait(&[&testbed.consumer, &testbed.forwarder], PATIENCE).unwrap(),
            "{hits} hits, {passed} passed"
        );
        hits += u64::from(testbed.consumer.receive(Duration::ZERO).unwrap().is_some());
        passed += u64::from(testbed.forwarder.receive(Duration::ZERO).unwrap().is_some());
    }
    hits
}

#[test]
fn what_a_shapers_queue_has_no_room_for_goes_to_the_forwarder() {
    needs_root!();
    turns::run_before_others();
    let testbed = with_stored_data();
    // The second class is for other traffic.
    let htb = [
        HTB,
        "class add dev lan parent 5: classid 5:10 htb rate 100kbit ceil 1mbit",
        "class add dev lan parent 5: classid 5:20 htb rate 1gbit",
    ];
    for lines in [&[TBF][..], &htb] {
        lines.iter().for_each(|line| tc(&testbed, line));
        let before = testbed.count("missed/congested");
        let hits = hits_in_a_burst(&testbed);
        assert!((QUEUED - 4..2 * QUEUED).contains(&hits), "{lines:?}: {hits}");
        assert_eq!((testbed.count("missed/congested") - before, drops(&testbed.router)), (BURST - hits, 0));
        tc(&testbed, "qdisc del dev lan root");
        assert_eq!(hits_in_a_burst(&testbed), BURST);
    }

    htb.iter().for_each(|line| tc(&testbed, line));
    tc(&testbed, "class change dev lan parent 5: classid 5:10 htb rate 30gbit");
    assert_eq!(hits_in_a_burst(&testbed), BURST);

    tc(&testbed, "class change dev lan parent 5: classid 5:10 htb rate 10mbit");
    testbed.agent.load("[faces]\nshaper_queue = '1 MiB'").unwrap();
    assert_eq!(hits_in_a_burst(&testbed), BURST);
}

#[test]
fn the_forwarders_frames_fill_the_queue_too_and_a_consumer_within_the_rate_gets_only_hits() {
    needs_root!();
    turns::run_before_others();
    let testbed = with_stored_data();
    tc(&testbed, TBF);
    // It asks for one packet at a time, and so fills the link with no queue.
    let began = Instant::now();
    for _ in 0..2 * QUEUED {
        testbed.consumer.send(&from_consumer(&interest(&name("/a")))).unwrap();
        testbed.next(&testbed.consumer);
    }
    assert!(began.elapsed().as_secs_f64() > 0.9 * (2 * QUEUED) as f64 * SIZE as f64 / BYTES_PER_SECOND);

    // The Interest must come while these are queued, which they are for 2.6 s.
    tc(&testbed, "qdisc change dev lan root tbf rate 400kbit burst 2k limit 150k");
    let frame = from_router(&sized_data(&name("/localhop/other"), SIZE));
    (0..2 * QUEUED).for_each(|_| testbed.forwarder.send(&frame).unwrap());
    testbed.arrive(&from_consumer(&interest(&name("/a"))));
    assert_eq!(testbed.count("missed/congested"), 1);
    (0..2 * QUEUED).for_each(|_| drop(testbed.next(&testbed.consumer)));
    wait_for("the queue to empty", || Ok(testbed.hits("/a").then_some(()))).unwrap();
}

#[test]
fn repeated_downloads_lose_nothing_to_a_shaper_as_with_nfd_alone() {
    needs_nfd!(Heavy);
    let namespaces = namespaces();
    let file = random_file(8_000_000);
    let network = Network::new(&namespaces, Face::Udp);
    namespaces.1.run("tc qdisc add dev lan root tbf rate 50mbit burst 32k limit 280k").unwrap();
    let _producer = network.up.serve("ndnserve", "/example/file", &[], &file).unwrap();
    let fetch_twice = || {
        let before = drops(&namespaces.1);
        (0..2).for_each(|_| Network::fetch(&network.down, "/example/file", STOCK, &file));
        drops(&namespaces.1) - before
    };
    let alone = fetch_twice();
    let agent = Agent::start(binary(), &namespaces.1, "--iface lan", "").unwrap();
    let with_us = fetch_twice();
    let hits = figure(&agent.json("status").unwrap()["hits"]);
    say(&format!("A shaper dropped {alone} frames of NFD alone, and {with_us} with us, who answered {hits} of 1000"));
    assert!(with_us <= alone && hits > 0.0);
}
