//! Replacing the agent, or its policy, while Interests flow.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use nix::sys::signal::Signal;

use crate::support::{
    decode::{Fields, packet_in},
    testbed::*,
    *,
};

/// Asks until it `is_over`, and plays the forwarder for what is passed up. Each Interest must get its own Data once.
/// Gives how many there were, and how many of them were passed up.
fn checked_traffic(consumer: &Port, forwarder: &Port, is_over: &AtomicBool) -> (u64, u64) {
    const NAMES: u64 = 300;
    let data_of =
        |number: u64| sized_data(&name(&format!("/steady/{}", number % NAMES)), 300 + (number % NAMES * 3) as usize);
    let began = Instant::now();
    let mut waiting = HashMap::new();
    let mut sent = 0_u64;
    let mut passed = 0;
    while !is_over.load(Relaxed) && began.elapsed() < Duration::from_secs(600) || !waiting.is_empty() {
        if !is_over.load(Relaxed) && waiting.len() < 64 && began.elapsed() > Duration::from_micros(500 * sent) {
            let interest = interest(&name(&format!("/steady/{}", sent % NAMES)));
            consumer.send(&from_consumer(&with_token(&sent.to_be_bytes(), &interest))).unwrap();
            waiting.insert(sent, Instant::now());
            sent += 1;
        }
        Port::wait(&[consumer, forwarder], Duration::from_micros(300)).unwrap();
        while let Some(received) = forwarder.receive(Duration::ZERO).unwrap() {
            let number = Fields::of(packet_in(&received.frame)).numbers(lp::PIT_TOKEN)[0];
            forwarder.send(&from_router(&with_token(&number.to_be_bytes(), &data_of(number)))).unwrap();
            passed += 1;
        }
        while let Some(received) = consumer.receive(Duration::ZERO).unwrap() {
            let reply = Fields::of(packet_in(&received.frame));
            let number = reply.numbers(lp::PIT_TOKEN)[0];
            assert!(waiting.remove(&number).is_some(), "Interest {number} was answered twice");
            assert!(reply.get(lp::FRAGMENT) == Some(&data_of(number)), "Interest {number} got wrong Data");
        }
        assert!(waiting.values().all(|since| since.elapsed() < PATIENCE), "an Interest was lost");
    }
    (sent, passed)
}

#[test]
fn no_kill_upgrade_or_policy_swap_loses_an_interest_or_tears_a_reply() {
    needs_root!(Long);
    let Testbed { mut agent, consumer, forwarder, outside: _outside, router } = Testbed::new("[store]\ncapacity = 400");
    let is_over = AtomicBool::new(false);
    let (sent, passed) = thread::scope(|scope| {
        let traffic = scope.spawn(|| checked_traffic(&consumer, &forwarder, &is_over));
        let stop = StopOnDrop(&is_over);
        wait_for("a full store", || Ok((agent.json("status")?["store"]["entries"] == 300).then_some(()))).unwrap();
        for signal in [Signal::SIGKILL, Signal::SIGTERM].repeat(20) {
            agent.process.stop(signal).unwrap();
            agent.restart(&router, "--iface lan --keep").unwrap();
            assert!(agent.log().unwrap().contains("adopted 300 entries"), "{}", agent.log().unwrap());
        }
        for swap in 0..200 {
            let admission = ["auto", "all", "cppc", "comon++", "cpmh"][swap % 5];
            let replacement = ["lru", "slru", "gdsf"][swap % 3];
            // Now and then the store shrinks below the names that are asked for, or outgrows its maps.
            let capacity = if swap % 7 == 0 { 100 } else { 400 + swap / 50 * 100 };
            let flooding = ["auto", "off"][swap % 2];
            let policy = format!(
                "[store]\ncapacity = {capacity}\nreplacement = '{replacement}'\n[admission]\npolicy = '{admission}'"
            );
            agent.load(&format!("{policy}\n[flooding]\npolicy = '{flooding}'")).unwrap();
        }
        drop(stop);
        traffic.join().unwrap()
    });
    say(&format!("{sent} Interests, {passed} of them passed up, none lost"));
    assert!(passed > 300 && passed < sent / 2);
}

#[test]
fn what_the_first_release_pinned_is_adopted_whole() {
    needs_root!(Long);
    let Some(released) = std::env::var_os("NDN_XDP_RELEASED").map(PathBuf::from) else {
        return announce_skip("the first release is not built; run `cargo xtask test` in a clone that has its commit");
    };
    for mode in ["native", "generic"] {
        let mut testbed = Testbed::new("");
        let arguments = format!("--iface lan --keep --mode {mode}");
        testbed.agent.process.stop(Signal::SIGTERM).unwrap();
        testbed.agent.restart_as(&released, &testbed.router, &arguments).unwrap();
        testbed.add_addresses();
        let faces = UDP_ENDS.map(|ends| UdpFace::answered(&testbed, ends));
        let (large, small) = (sized_data(&name("/large"), 8000), sized_data(&name("/video/v=1"), 1000));
        testbed.forward(&large);
        assert_eq!(testbed.ask(&selective("/video", &[CAN_BE_PREFIX])), None);
        testbed.forward(&small);

        let Testbed { agent, consumer, forwarder, router, .. } = &mut testbed;
        let is_over = AtomicBool::new(false);
        let accounts = |agent: &Agent| agent.json("status").unwrap()["flooding"]["faces"].as_array().unwrap().len();
        let (_, passed) = thread::scope(|scope| {
            let traffic = scope.spawn(|| checked_traffic(consumer, forwarder, &is_over));
            let stop = StopOnDrop(&is_over);
            wait_for("the store", || Ok((agent.json("status")?["store"]["entries"] == 302).then_some(()))).unwrap();
            assert_eq!(accounts(agent), 3);
            agent.process.stop(Signal::SIGTERM).unwrap();
            agent.restart_as(binary(), router, &arguments).unwrap();
            wait_for("hits", || Ok((agent.json("status")?["hits"].as_u64() > Some(600)).then_some(()))).unwrap();
            drop(stop);
            traffic.join().unwrap()
        });
        assert!(testbed.agent.log().unwrap().contains("adopted 302 entries"), "{}", testbed.agent.log().unwrap());
        assert_eq!((passed, &testbed.status()["misses"]), (300, &0.into()));
        assert_eq!(testbed.ask(&selective("/large", &[MUST_BE_FRESH])), Some(large));
        for face in &faces {
            assert_eq!(face.ask(&selective("/video", &[CAN_BE_PREFIX, MUST_BE_FRESH])).unwrap().data, small);
            face.introduce();
        }
        assert_eq!(accounts(&testbed.agent), 3, "a face has lost its account");
    }
}
