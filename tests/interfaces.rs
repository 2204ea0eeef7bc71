//! The names of interfaces, and what is said of one that gets no hits.

use crate::support::{scene::*, *};

/// What `status` and `doctor` each print.
fn reports(scene: &Scene) -> [String; 2] {
    ["status", "doctor --iface lan"].map(|arguments| {
        let output = scene.router.enter(|| Ok(scene.agent.command(arguments).output()?)).unwrap();
        String::from_utf8(output.stdout).unwrap()
    })
}

fn await_in_both_reports(scene: &Scene, words: &str) {
    let found = wait_for(words, || Ok(reports(scene).iter().all(|report| report.contains(words)).then_some(())));
    assert!(found.is_ok(), "{words:?} is not in {:#?}", reports(scene));
}

#[test]
fn an_interface_may_be_named_by_a_long_altname() {
    needs_root!();
    const ALTNAME: &str = "the-link-to-the-campus-network";
    let mut scene = Scene::new("");
    scene.router.run(&format!("ip link property add dev lan altname {ALTNAME}")).unwrap();
    scene.agent.process.stop(nix::sys::signal::Signal::SIGTERM).unwrap();
    scene.agent.restart(&scene.router, &format!("--iface {ALTNAME}")).unwrap();
    assert!(!scene.fetch("/a") && scene.hits("/a"));
}

#[test]
fn a_renamed_interface_is_attached_again_under_either_name() {
    needs_root!();
    for next_name in ["lan", "campus"] {
        let mut scene = Scene::new("");
        scene.fetch("/a");
        run_all(&scene.router, "ip link set lan down\nip link set lan name campus");
        wait_for("the new name", || Ok((scene.status()["interfaces"][0]["name"] == "campus").then_some(()))).unwrap();
        scene.router.run("ip link delete campus").unwrap();
        scene.outside.connect(("eth0", CONSUMER), &scene.router, (next_name, ROUTER)).unwrap();
        let is_attached = || Ok(scene.router.run(&format!("ip link show {next_name}"))?.contains("xdp").then_some(()));
        wait_for("the new interface", is_attached).unwrap();
        scene.consumer = Port::tap(&scene.outside, "eth0").unwrap();
        scene.forwarder = Port::tap(&scene.router, next_name).unwrap();
        scene.introduce();
        assert!(scene.hits("/a"));
    }
}

#[test]
fn answers_that_leave_unseen_are_reported() {
    needs_root!();
    let scene = Scene::new("");
    assert!(reports(&scene).iter().all(|report| !report.contains("no answer is seen")));
    scene.outside.connect(("eth1", mac(11)), &scene.router, ("back", mac(12))).unwrap();
    // An interface counts as answered for a second.
    sleep_ms(1000);
    (0..3).for_each(|_| assert!(!scene.hits("/a")));
    await_in_both_reports(&scene, "no answer is seen to leave");
    await_in_both_reports(&scene, "(perhaps back)");
}

#[test]
fn a_peer_whose_answers_leave_unseen_is_reported_though_others_are_answered() {
    needs_root!();
    let scene = Scene::new("");
    scene.add_addresses();
    scene.fetch("/a");
    let face = UdpFace::open(&scene, UDP_ENDS[0]);
    for number in 0..3 {
        assert!(face.ask(&interest(&name("/a"))).is_none() && !scene.fetch(&format!("/other/{number}")));
    }
    await_in_both_reports(&scene, "no answer is seen to leave");
    face.introduce();
    assert!(reports(&scene).iter().all(|report| !report.contains("no answer is seen")));
}

#[test]
fn a_shaper_above_our_interface_stops_hits_and_is_reported() {
    needs_root!();
    let scene = Scene::new("");
    scene.fetch("/a");
    run_all(
        &scene.router,
        "ip link add br0 up type bridge
         ip link set lan master br0
         tc qdisc add dev br0 root tbf rate 80kbit burst 2k limit 10k",
    );
    await_in_both_reports(&scene, "br0 shapes traffic");
    assert!(!scene.fetch("/a") && !scene.hits("/a"));
}

#[test]
fn a_missing_capability_is_named() {
    needs_root!();
    let scene = Scene::new("");
    scene.router.run("ip link add br0 type bridge").unwrap();
    let mut command = scene.router.command("setpriv");
    command.arg("--bounding-set=-all,+bpf,+net_admin,+net_raw").arg(binary());
    let output = command.args(["--instance", &format!("{}-2", scene.agent.instance), "run", "--iface", "br0"]).output();
    let message = String::from_utf8(output.unwrap().stderr).unwrap();
    assert!(message.contains("lacks CAP_PERFMON") && message.lines().count() == 1, "{message}");
}
