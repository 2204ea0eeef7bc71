//! A forgery in NFD's store, while ours is full and does not take it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use ndn_xdp_core::policy::AdmissionKind;
use serde_json::Value;

use crate::{
    nfd::namespaces,
    poisoning,
    support::{decode::reassemble, keys::*, testbed::*, *},
};

#[test]
fn under_every_admission_policy_nfd_serves_a_forgery_from_its_store_at_most_once() {
    needs_nfd!();
    let (outside, router) = namespaces();
    let upstream = Netns::new().unwrap();
    let authority = Authority::new();
    router.connect(("wan", mac(3)), &upstream, ("eth0", mac(4))).unwrap();
    let nfd = Nfd::start(&router).unwrap();
    nfd.route("/example", &format!("ether://[{}] local dev://wan", mac(4))).unwrap();
    let agent = Agent::start(binary(), &router, "--iface lan --iface wan", &nfd.policy()).unwrap();
    let packets = Arc::new(Mutex::new(HashMap::<Vec<u8>, Vec<u8>>::new()));
    let answers = packets.clone();
    let answer = move |asked: &[u8]| answers.lock().unwrap().get(asked).cloned().unwrap_or_default();
    let producer = Producer::on_ethernet(Port::tap(&upstream, "eth0").unwrap(), mac(4), Duration::ZERO, answer);
    let consumer = Socket::open(&outside, "192.0.2.1:6363", "192.0.2.2:6363");
    // True if it came from a store.
    let fetch = |uri: &str, packet: &[u8]| {
        packets.lock().unwrap().insert(name(uri), packet.to_vec());
        let before = producer.answered();
        consumer.send(&interest(&name(uri)));
        assert_eq!(reassemble(|| consumer.next()).data, packet);
        producer.answered() == before
    };
    let report = || -> Value {
        let is_idle = |report: &Value| report["queued"] == 0;
        wait_for("the checks", || Ok(Some(agent.json("status")?["verification"].take()).filter(is_idle))).unwrap()
    };

    let keeping_out = || {
        let status = agent.json("status").unwrap();
        [&status["verification"]["forwarder"]["erased"], &status["counters"]["events"]["tagged"]].map(figure)
    };

    // Pins fill our store whatever the policy. Without them `all` takes the forgery, and evicts it at the next name.
    let rounds = AdmissionKind::ALL.iter().flat_map(|&policy| [(policy, true, true), (policy, true, false)]);
    for (round, (admission, is_pinned, idle)) in rounds.chain([(AdmissionKind::All, false, false)]).enumerate() {
        let pins = if is_pinned { "pin = ['/example/popular']" } else { "" };
        let store = format!("[store]\ncapacity = 1\n[admission]\npolicy = '{admission}'\n{pins}");
        agent.load(&authority.policy(&format!("idle = {idle}\n{store}\n{}", nfd.policy()))).unwrap();
        if round == 0 {
            fetch("/example/popular", &authority.genuine("/example/popular"));
        }
        // NFD keeps what is genuine, and serves it as it would alone.
        let honest = format!("/example/honest{round}");
        let genuine = authority.genuine(&honest);
        assert_eq!([(); 3].map(|()| (fetch(&honest, &genuine), report()).0), [false, true, true], "{admission}");

        let uris = ["tampered", "digest", "unknown", "large"].map(|kind| format!("/example/{kind}{round}"));
        let forgeries = [
            tampered(&authority.genuine(&uris[0])),
            data(&name(&uris[1]), HOUR, b"forged"),
            Key::new("/example/KEY/unknown").sign(&name(&uris[2]), b"forged"),
            tampered(&authority.root.sign(&name(&uris[3]), &[7; 6000])),
        ];
        for (uri, forged) in uris.iter().zip(&forgeries).take(if idle { 1 } else { 4 }) {
            let mut from_store = 0;
            for request in 0..4 {
                let before = keeping_out();
                from_store += u32::from(fetch(uri, forged));
                // Only without idle checks may it stay until it is asked for again.
                if idle || request > 0 {
                    wait_for("its erasure or its tag", || Ok((keeping_out() != before).then_some(()))).unwrap();
                }
                if !is_pinned {
                    fetch(&honest, &genuine);
                }
            }
            assert_eq!(from_store, u32::from(!idle), "{uri} under {admission}");
        }
    }
}

#[test]
fn a_forgery_under_a_prefix_that_we_never_store_is_found_and_its_sender_named() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new(&authority.policy("[admission]\nnever = ['/example']"));
    testbed.forward(&tampered(&authority.genuine("/example/a")));
    assert_eq!(poisoning::report(&testbed)["faces"][0]["remote"], format!("ether://[{CONSUMER}]"));
}
