//! Following and commanding a real NFD.

use nix::sys::signal::Signal;

use super::*;
use crate::{
    nfd::namespaces,
    support::testbed::{SILENCE, Socket},
};

const PEER: &str = "udp4://192.0.2.1:6363";

fn hits(agent: &Agent) -> u64 {
    agent.json("status").unwrap()["hits"].as_u64().unwrap()
}

fn state(agent: &Agent) -> Value {
    row(&agent.json("face list").unwrap()["faces"], "remote", PEER)["state"].clone()
}

/// Asks `ndnpingserver` for that many names, until each has come.
fn fetch(consumer: &Socket, count: u64) {
    for number in 0..count {
        wait_for("Data", || {
            consumer.send(&interest(&name(&format!("/file/ping/{number}"))));
            Ok(consumer.within(100 * SILENCE))
        })
        .unwrap();
    }
}

#[test]
fn a_face_is_not_served_once_nfd_has_destroyed_it_or_gone_down() {
    needs_nfd!();
    let (outside, router) = namespaces();
    let mut nfd = Nfd::start(&router).unwrap();
    let agent = Agent::start(binary(), &router, "--iface lan", &nfd.policy()).unwrap();
    let _producer = nfd.serve("ndnpingserver", "/file", &[], b"").unwrap();
    let consumer = Socket::open(&outside, "192.0.2.1:6363", "192.0.2.2:6363");
    let await_hit = || {
        let before = hits(&agent);
        let is_hit = || {
            fetch(&consumer, 1);
            Ok((hits(&agent) > before).then_some(()))
        };
        wait_for("a hit", is_hit).unwrap()
    };
    let await_state = |wanted: &str| wait_for(wanted, || Ok((state(&agent) == wanted).then_some(()))).unwrap();
    for _ in 0..2 {
        await_hit();
        // For a second NFD repeats its answer to `nfdc`'s question for the face's number.
        sleep_ms(1100);
        nfd.nfdc(&format!("face destroy {PEER}")).unwrap();
        await_state("passed_up");
        let before = hits(&agent);
        fetch(&consumer, 1);
        assert_eq!(hits(&agent), before);
    }

    await_hit();
    let id = wait_for("its number", || {
        let id = row(&agent.json("face list")?["faces"], "remote", PEER)["id"].as_u64();
        Ok(id.filter(|id| nfd.nfdc(&format!("face show {id}")).is_ok()))
    });
    let id = id.unwrap();
    assert_eq!(agent.json(&format!("face block {id}")).unwrap()["face"], PEER);
    agent.json(&format!("face unblock remote {PEER}")).unwrap();
    assert!(refusal(&agent, "face block 1").contains("only Ethernet and UDP"));

    assert_eq!(alarm(&agent, "forwarder_down"), None);
    nfd.process.stop(Signal::SIGKILL).unwrap();
    assert!(wait_for("the alarm", || Ok(alarm(&agent, "forwarder_down"))).unwrap().contains("cannot reach"));
    assert_eq!(state(&agent), "passed_up");
    let next = Nfd::start(&router).unwrap();
    agent.load(&next.policy()).unwrap();
    wait_for("the alarm's end", || Ok(alarm(&agent, "forwarder_down").is_none().then_some(()))).unwrap();
}

#[test]
fn erasing_reaches_nfds_store_and_doctor_reads_its_faces_and_settings() {
    needs_nfd!();
    let (outside, router) = namespaces();
    let far = Netns::new().unwrap();
    router.connect(("wan", mac(3)), &far, ("eth0", mac(4))).unwrap();
    router.run("ip address add 198.51.100.1/24 dev wan").unwrap();
    let nfd = Nfd::start(&router).unwrap();
    nfd.route("/up", "udp4://198.51.100.2").unwrap();
    let agent = Agent::start(binary(), &router, "--iface lan", &nfd.policy()).unwrap();
    let _producer = nfd.serve("ndnpingserver", "/file", &[], b"").unwrap();
    fetch(&Socket::open(&outside, "192.0.2.1:6363", "192.0.2.2:6363"), 600);
    assert_eq!(
        agent.json("cs erase /file --forwarder").unwrap(),
        serde_json::json!({ "erased": 600, "forwarder_erased": 600 })
    );
    assert!(nfd.nfdc("cs erase /file").unwrap().contains("count=0"));

    nfd.nfdc("cs config serve off").unwrap();
    let findings = wait_for("NFD's new settings", || {
        let findings = router.enter(|| agent.json("doctor"))?["findings"].take();
        Ok((row(&findings, "check", "forwarder's store")["message"].to_string().contains("serve off"))
            .then_some(findings))
    });
    let findings = findings.unwrap();
    assert_eq!(row(&findings, "check", "lan faces")["level"], "ok");
    assert_eq!(row(&findings, "check", "wan faces")["fix"], "add --iface wan");
}
