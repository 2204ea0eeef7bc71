//! Kills, upgrades, reloads, and interfaces that come and go.

use std::{fs, time::Duration};

use nix::sys::signal::Signal;

use crate::support::{keys::*, testbed::*, *};

fn pins(agent: &Agent) -> String {
    format!("/sys/fs/bpf/ndn-xdp/{}", agent.instance)
}

#[test]
fn a_killed_agents_kernel_serves_on_and_the_next_agent_adopts_all_of_it() {
    needs_root!();
    let authority = Authority::new();
    let mut testbed = Testbed::with(Setup::NATIVE, &authority.policy("idle = false"));
    testbed.add_addresses();
    let face = UdpFace::answered(&testbed, UDP_ENDS[0]);
    let large = sized_data(&name("/large"), 8000);
    face.leave(&sized_data(&name("/udp"), 200));
    testbed.forward(&large);
    testbed.forward(&tampered(&authority.genuine("/example/forged")));
    assert_eq!(testbed.ask(&selective("/video", &[CAN_BE_PREFIX])), None);
    testbed.forward(&data(&name("/video/v=1"), HOUR, b"x"));
    let is_served = |testbed: &Testbed| {
        testbed.ask(&selective("/large", &[MUST_BE_FRESH])) == Some(large.clone())
            && testbed.ask(&selective("/video", &[CAN_BE_PREFIX])).is_some()
            && face.ask(&interest(&name("/udp"))).is_some()
    };
    let stored = testbed.stored();

    testbed.agent.process.stop(Signal::SIGKILL).unwrap();
    assert!(is_served(&testbed));
    let complaint = testbed.agent.json("status").unwrap_err().to_string();
    assert!(complaint.contains("its programs are still attached"), "{complaint}");
    let advice = testbed.router.enter(|| testbed.agent.json("doctor --iface lan")).unwrap().to_string();
    assert!(advice.contains("which `run` takes over"), "{advice}");
    testbed.agent.restart(&testbed.router, "--iface lan --keep").unwrap();
    assert!(testbed.stored() == stored && is_served(&testbed) && !testbed.hits("/example/forged"));
    assert_eq!(testbed.agent.json("cs list /large").unwrap()["entries"][0]["hits"], 2);

    assert!(testbed.agent.process.stop(Signal::SIGTERM).unwrap().success() && is_served(&testbed));
    testbed.agent.restart(&testbed.router, "--iface lan --mode generic").unwrap();
    assert!(testbed.status()["interfaces"][0]["mode"] == "generic" && is_served(&testbed));
    testbed.agent.process.stop(Signal::SIGTERM).unwrap();
    assert!(!testbed.is_attached() && !fs::exists(pins(&testbed.agent)).unwrap());
}

#[test]
fn a_store_that_cannot_be_adopted_is_replaced_with_a_message() {
    needs_root!();
    let mut testbed = Testbed::new("");
    testbed.fetch("/a");
    testbed.agent.process.stop(Signal::SIGKILL).unwrap();
    // This map starts with a zero where the manifest has its version.
    fs::rename(pins(&testbed.agent) + "/current/LIMITS", pins(&testbed.agent) + "/current/MANIFEST").unwrap();
    testbed.agent.restart(&testbed.router, "--iface lan").unwrap();
    let log = testbed.agent.log().unwrap();
    assert!(log.contains("it has layout 0, and this ndn-xdp reads 1 to 3; starting with an empty store"), "{log}");
    assert!(!testbed.fetch("/a") && testbed.hits("/a"));
}

#[test]
fn a_failed_start_leaves_what_was_serving_and_another_namespace_adopts_nothing() {
    needs_root!();
    let mut testbed = Testbed::new("");
    let other = Netns::new().unwrap();
    testbed.fetch("/a");
    testbed.agent.process.stop(Signal::SIGKILL).unwrap();
    testbed.router.run("ip link add br0 type bridge").unwrap();
    for arguments in ["--iface lan --iface nope", "--iface br0 --iface lan --mode native"] {
        assert!(testbed.agent.restart(&testbed.router, arguments).is_err() && testbed.hits("/a"), "{arguments}");
    }
    other.run("ip link add br0 type bridge").unwrap();
    testbed.agent.restart(&other, "--iface br0").unwrap();
    assert!(testbed.stored().is_empty() && testbed.agent.log().unwrap().contains("another network namespace"));
}

#[test]
fn the_units_capabilities_are_enough_to_serve_grow_and_adopt() {
    needs_root!();
    let mut testbed = Testbed::new("");
    testbed.fetch("/a");
    assert!(testbed.agent.process.stop(Signal::SIGUSR2).unwrap().success());
    let unit = include_str!("../ndn-xdp/packaging/ndn-xdp.service");
    let granted = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let mut command = testbed.router.command("setpriv");
    command.args([
        "--no-new-privs",
        &format!("--bounding-set=-all,{}", granted.to_lowercase().replace("cap_", "+").replace(' ', ",")),
    ]);
    command
        .arg(binary())
        .args(["--instance", &testbed.agent.instance, "run", "--iface", "lan"])
        .stderr(std::process::Stdio::null());
    testbed.agent.process = Process::start(&mut command).unwrap();
    wait_for("the agent", || Ok(testbed.agent.json("status").ok())).unwrap();

    let status = fs::read_to_string(format!("/proc/{}/status", testbed.agent.process.0.id())).unwrap();
    let effective = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    assert_eq!(effective.map(u64::count_ones), Some(4));
    testbed.agent.load("[store]\ncapacity = 70000").unwrap();
    assert!(testbed.hits("/a") && !testbed.fetch("/b") && testbed.hits("/b"));
    assert!(testbed.agent.process.stop(Signal::SIGTERM).unwrap().success() && !testbed.is_attached());
}

#[test]
fn sighup_reloads_the_policy_unless_it_is_bad() {
    needs_root!();
    let testbed = Testbed::new("[store]\ncapacity = 7");
    testbed.fetch("/a");
    for (policy, message) in
        [("[store]\ncapacity = 5000", "loaded a new policy"), ("[stor]", "line 1: stor: unknown key")]
    {
        fs::write(testbed.agent.policy_file(), policy).unwrap();
        testbed.agent.process.signal(Signal::SIGHUP).unwrap();
        wait_for(message, || Ok(testbed.agent.log()?.contains(message).then_some(()))).unwrap();
        assert!(testbed.status()["store"]["capacity"] == 5000 && testbed.hits("/a"));
    }
}

#[test]
fn an_interface_may_go_down_vanish_and_return() {
    needs_root!();
    let mut testbed = Testbed::new("");
    testbed.fetch("/a");
    let await_link = |testbed: &Testbed| {
        wait_for("the link", || Ok(testbed.outside.run("ip link show eth0")?.contains("state UP").then_some(())))
            .unwrap()
    };
    ["down", "up"].iter().for_each(|state| drop(testbed.router.run(&format!("ip link set lan {state}")).unwrap()));
    await_link(&testbed);
    while testbed.forwarder.receive(Duration::from_millis(20)).unwrap().is_some() {}
    testbed.introduce();
    assert!(testbed.hits("/a"));

    for _ in 0..2 {
        let before = testbed.agent.log().unwrap().matches("kind=interface_missing").count();
        let await_log = |lines| {
            wait_for("the alarm", || {
                Ok((testbed.agent.log()?.matches("kind=interface_missing").count() == before + lines).then_some(()))
            })
        };
        testbed.router.run("ip link delete lan").unwrap();
        await_log(1).unwrap();
        testbed.outside.connect(("eth0", CONSUMER), &testbed.router, ("lan", ROUTER)).unwrap();
        await_log(2).unwrap();
        (testbed.consumer, testbed.forwarder) =
            (Port::tap(&testbed.outside, "eth0").unwrap(), Port::tap(&testbed.router, "lan").unwrap());
        testbed.introduce();
        assert!(testbed.hits("/a"));
    }
    assert_eq!(fs::read_dir(pins(&testbed.agent) + "/links").unwrap().count(), 3);
}

#[test]
fn an_interface_that_may_be_missing_is_attached_when_it_appears() {
    needs_root!();
    let (outside, router) = (Netns::new().unwrap(), Netns::new().unwrap());
    let agent = Agent::start(binary(), &router, "--iface lan --allow-missing", "").unwrap();
    let status = agent.command("status").output().unwrap();
    assert!(!status.status.success() && String::from_utf8(status.stdout).unwrap().contains("lan"));
    outside.connect(("eth0", CONSUMER), &router, ("lan", ROUTER)).unwrap();
    wait_for("lan", || Ok(agent.json("status").ok())).unwrap();
    let consumer = Port::tap(&outside, "eth0").unwrap();
    let forwarder = Port::tap(&router, "lan").unwrap();
    let testbed = Testbed { agent, consumer, forwarder, outside, router };
    assert!(!testbed.fetch("/a") && testbed.hits("/a"));
}
