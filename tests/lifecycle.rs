//! Kills, upgrades, reloads, and interfaces that come and go.

use std::{fs, time::Duration};

use nix::sys::signal::Signal;

use crate::support::{keys::*, scene::*, *};

fn pins(agent: &Agent) -> String {
    format!("/sys/fs/bpf/ndn-xdp/{}", agent.instance)
}

#[test]
fn a_killed_agents_kernel_serves_on_and_the_next_agent_adopts_all_of_it() {
    needs_root!();
    let authority = Authority::new();
    let mut scene = Scene::with(Setup::NATIVE, &authority.policy("idle = false"));
    scene.add_addresses();
    let (face, large) = (UdpFace::answered(&scene, UDP_ENDS[0]), sized_data(&name("/large"), 8000));
    face.leave(&sized_data(&name("/udp"), 200));
    scene.forward(&large);
    scene.forward(&tampered(&authority.genuine("/example/forged")));
    assert_eq!(scene.ask(&selective("/video", &[CAN_BE_PREFIX])), None);
    scene.forward(&data(&name("/video/v=1"), HOUR, b"x"));
    let is_served = |scene: &Scene| {
        scene.ask(&selective("/large", &[MUST_BE_FRESH])) == Some(large.clone())
            && scene.ask(&selective("/video", &[CAN_BE_PREFIX])).is_some()
            && face.ask(&interest(&name("/udp"))).is_some()
    };
    let stored = scene.stored();

    scene.agent.process.stop(Signal::SIGKILL).unwrap();
    assert!(is_served(&scene));
    let complaint = scene.agent.json("status").unwrap_err().to_string();
    assert!(complaint.contains("its programs are still attached"), "{complaint}");
    let advice = scene.router.enter(|| scene.agent.json("doctor --iface lan")).unwrap().to_string();
    assert!(advice.contains("which `run` takes over"), "{advice}");
    scene.agent.restart(&scene.router, "--iface lan --keep").unwrap();
    assert!(scene.stored() == stored && is_served(&scene) && !scene.hits("/example/forged"));
    assert_eq!(scene.agent.json("cs list /large").unwrap()["entries"][0]["hits"], 2);

    assert!(scene.agent.process.stop(Signal::SIGTERM).unwrap().success() && is_served(&scene));
    scene.agent.restart(&scene.router, "--iface lan --mode generic").unwrap();
    assert!(scene.status()["interfaces"][0]["mode"] == "generic" && is_served(&scene));
    scene.agent.process.stop(Signal::SIGTERM).unwrap();
    assert!(!scene.is_attached() && !fs::exists(pins(&scene.agent)).unwrap());
}

#[test]
fn a_store_that_cannot_be_adopted_is_replaced_with_a_message() {
    needs_root!();
    let mut scene = Scene::new("");
    scene.fetch("/a");
    scene.agent.process.stop(Signal::SIGKILL).unwrap();
    // This map starts with a zero where the manifest has its version.
    fs::rename(pins(&scene.agent) + "/current/RESTRAINTS", pins(&scene.agent) + "/current/MANIFEST").unwrap();
    scene.agent.restart(&scene.router, "--iface lan").unwrap();
    let log = scene.agent.log().unwrap();
    assert!(log.contains("it has layout 0, and this ndn-xdp reads 1 to 2; starting with an empty store"), "{log}");
    assert!(!scene.fetch("/a") && scene.hits("/a"));
}

#[test]
fn a_failed_start_leaves_what_was_serving_and_another_namespace_adopts_nothing() {
    needs_root!();
    let (mut scene, other) = (Scene::new(""), Netns::new().unwrap());
    scene.fetch("/a");
    scene.agent.process.stop(Signal::SIGKILL).unwrap();
    scene.router.run("ip link add br0 type bridge").unwrap();
    for arguments in ["--iface lan --iface nope", "--iface br0 --iface lan --mode native"] {
        assert!(scene.agent.restart(&scene.router, arguments).is_err() && scene.hits("/a"), "{arguments}");
    }
    other.run("ip link add br0 type bridge").unwrap();
    scene.agent.restart(&other, "--iface br0").unwrap();
    assert!(scene.stored().is_empty() && scene.agent.log().unwrap().contains("another network namespace"));
}

#[test]
fn the_units_capabilities_are_enough_to_serve_grow_and_adopt() {
    needs_root!();
    let mut scene = Scene::new("");
    scene.fetch("/a");
    assert!(scene.agent.process.stop(Signal::SIGUSR2).unwrap().success());
    let unit = include_str!("../ndn-xdp/packaging/ndn-xdp.service");
    let granted = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let mut command = scene.router.command("setpriv");
    command.args([
        "--no-new-privs",
        &format!("--bounding-set=-all,{}", granted.to_lowercase().replace("cap_", "+").replace(' ', ",")),
    ]);
    command
        .arg(binary())
        .args(["--instance", &scene.agent.instance, "run", "--iface", "lan"])
        .stderr(std::process::Stdio::null());
    scene.agent.process = Process::start(&mut command).unwrap();
    wait_for("the agent", || Ok(scene.agent.json("status").ok())).unwrap();

    let status = fs::read_to_string(format!("/proc/{}/status", scene.agent.process.0.id())).unwrap();
    let effective = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    assert_eq!(effective.map(u64::count_ones), Some(4));
    scene.agent.load("[store]\ncapacity = 70000").unwrap();
    assert!(scene.hits("/a") && !scene.fetch("/b") && scene.hits("/b"));
    assert!(scene.agent.process.stop(Signal::SIGTERM).unwrap().success() && !scene.is_attached());
}

#[test]
fn sighup_reloads_the_policy_unless_it_is_bad() {
    needs_root!();
    let scene = Scene::new("[store]\ncapacity = 7");
    scene.fetch("/a");
    for (policy, news) in [("[store]\ncapacity = 5000", "loaded a new policy"), ("[stor]", "line 1: stor: unknown key")]
    {
        fs::write(scene.agent.policy_file(), policy).unwrap();
        scene.agent.process.signal(Signal::SIGHUP).unwrap();
        wait_for(news, || Ok(scene.agent.log()?.contains(news).then_some(()))).unwrap();
        assert!(scene.status()["store"]["capacity"] == 5000 && scene.hits("/a"));
    }
}

#[test]
fn an_interface_may_go_down_vanish_and_return() {
    needs_root!();
    let mut scene = Scene::new("");
    scene.fetch("/a");
    let await_link = |scene: &Scene| {
        wait_for("the link", || Ok(scene.outside.run("ip link show eth0")?.contains("state UP").then_some(()))).unwrap()
    };
    ["down", "up"].iter().for_each(|state| drop(scene.router.run(&format!("ip link set lan {state}")).unwrap()));
    await_link(&scene);
    while scene.forwarder.receive(Duration::from_millis(20)).unwrap().is_some() {}
    scene.introduce();
    assert!(scene.hits("/a"));

    for _ in 0..2 {
        let before = scene.agent.log().unwrap().matches("kind=interface_missing").count();
        let await_log = |lines| {
            wait_for("the alarm", || {
                Ok((scene.agent.log()?.matches("kind=interface_missing").count() == before + lines).then_some(()))
            })
        };
        scene.router.run("ip link delete lan").unwrap();
        await_log(1).unwrap();
        scene.outside.connect(("eth0", CONSUMER), &scene.router, ("lan", ROUTER)).unwrap();
        await_log(2).unwrap();
        (scene.consumer, scene.forwarder) =
            (Port::tap(&scene.outside, "eth0").unwrap(), Port::tap(&scene.router, "lan").unwrap());
        scene.introduce();
        assert!(scene.hits("/a"));
    }
    assert_eq!(fs::read_dir(pins(&scene.agent) + "/links").unwrap().count(), 3);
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
    let (consumer, forwarder) = (Port::tap(&outside, "eth0").unwrap(), Port::tap(&router, "lan").unwrap());
    let scene = Scene { agent, consumer, forwarder, outside, router };
    assert!(!scene.fetch("/a") && scene.hits("/a"));
}
