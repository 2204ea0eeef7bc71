//! The names of interfaces, and what is said of one that gets no hits.

use crate::support::{testbed::*, *};

/// What `status` and `doctor` each print.
fn reports(testbed: &Testbed) -> [String; 2] {
    ["status", "doctor --iface lan"].map(|arguments| {
        let output = testbed.router.enter(|| Ok(testbed.agent.command(arguments).output()?)).unwrap();
        String::from_utf8(output.stdout).unwrap()
    })
}

fn await_in_both_reports(testbed: &Testbed, words: &str) {
    let found = wait_for(words, || Ok(reports(testbed).iter().all(|report| report.contains(words)).then_some(())));
    assert!(found.is_ok(), "{words:?} is not in {:#?}", reports(testbed));
}

#[test]
fn an_interface_may_be_named_by_a_long_altname() {
    needs_root!();
    const ALTNAME: &str = "the-link-to-the-campus-network";
    let mut testbed = Testbed::new("");
    testbed.router.run(&format!("ip link property add dev lan altname {ALTNAME}")).unwrap();
    testbed.agent.process.stop(nix::sys::signal::Signal::SIGTERM).unwrap();
    testbed.agent.restart(&testbed.router, &format!("--iface {ALTNAME}")).unwrap();
    assert!(!testbed.fetch("/a") && testbed.hits("/a"));
}

#[test]
fn a_renamed_interface_is_attached_again_under_either_name() {
    needs_root!();
    for next_name in ["lan", "campus"] {
        let mut testbed = Testbed::new("");
        testbed.fetch("/a");
        run_all(&testbed.router, "ip link set lan down\nip link set lan name campus");
        wait_for("the new name", || Ok((testbed.status()["interfaces"][0]["name"] == "campus").then_some(()))).unwrap();
        testbed.router.run("ip link delete campus").unwrap();
        testbed.outside.connect(("eth0", CONSUMER), &testbed.router, (next_name, ROUTER)).unwrap();
        let is_attached =
            || Ok(testbed.router.run(&format!("ip link show {next_name}"))?.contains("xdp").then_some(()));
        wait_for("the new interface", is_attached).unwrap();
        testbed.consumer = Port::tap(&testbed.outside, "eth0").unwrap();
        testbed.forwarder = Port::tap(&testbed.router, next_name).unwrap();
        testbed.introduce();
        assert!(testbed.hits("/a"));
    }
}

#[test]
fn answers_that_leave_unseen_are_reported() {
    needs_root!();
    let testbed = Testbed::new("");
    assert!(reports(&testbed).iter().all(|report| !report.contains("no answer is seen")));
    testbed.outside.connect(("eth1", mac(11)), &testbed.router, ("back", mac(12))).unwrap();
    // An interface counts as answered for a second.
    sleep_ms(1000);
    (0..3).for_each(|_| assert!(!testbed.hits("/a")));
    await_in_both_reports(&testbed, "no answer is seen to leave");
    await_in_both_reports(&testbed, "(perhaps back)");
}

#[test]
fn a_peer_whose_answers_leave_unseen_is_reported_though_others_are_answered() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.add_addresses();
    testbed.fetch("/a");
    let face = UdpFace::open(&testbed, UDP_ENDS[0]);
    for number in 0..3 {
        assert!(face.ask(&interest(&name("/a"))).is_none() && !testbed.fetch(&format!("/other/{number}")));
    }
    await_in_both_reports(&testbed, "no answer is seen to leave");
    face.introduce();
    assert!(reports(&testbed).iter().all(|report| !report.contains("no answer is seen")));
}

#[test]
fn a_shaper_above_our_interface_stops_hits_and_is_reported() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.fetch("/a");
    run_all(
        &testbed.router,
        "ip link add br0 up type bridge
         ip link set lan master br0
         tc qdisc add dev br0 root tbf rate 80kbit burst 2k limit 10k",
    );
    await_in_both_reports(&testbed, "br0 shapes traffic");
    assert!(!testbed.fetch("/a") && !testbed.hits("/a"));
}

#[test]
fn a_missing_capability_is_named() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.router.run("ip link add br0 type bridge").unwrap();
    let mut command = testbed.router.command("setpriv");
    command.arg("--bounding-set=-all,+bpf,+net_admin,+net_raw").arg(binary());
    let output =
        command.args(["--instance", &format!("{}-2", testbed.agent.instance), "run", "--iface", "br0"]).output();
    let message = String::from_utf8(output.unwrap().stderr).unwrap();
    assert!(message.contains("lacks CAP_PERFMON") && message.lines().count() == 1, "{message}");
}
