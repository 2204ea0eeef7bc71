//! Five routers with real kernels, a real NATS server and real controllers.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::{
    isp::{CAPACITY, Isp, MONITORS, Namespaces, Offered, SHORT_PERIOD, is_coordinated},
    *,
};

fn total(statuses: &[Value], pointer: &str) -> u64 {
    statuses.iter().map(|status| status.pointer(pointer).unwrap().as_u64().unwrap()).sum()
}

fn stored(agent: &Agent) -> Vec<String> {
    let listing = agent.json("cs list").unwrap();
    listing["entries"].as_array().unwrap().iter().map(|entry| entry["name"].as_str().unwrap().into()).collect()
}

/// Runs `work` while the consumers ask and the attack goes on. It is told whether any has had to ask again.
fn under_traffic(isp: &mut Isp, work: impl FnOnce(&mut Isp, &AtomicBool)) -> Offered {
    let mut traffic = isp.traffic().unwrap();
    let is_over = AtomicBool::new(false);
    let has_retransmitted = traffic.has_retransmitted.clone();
    thread::scope(|scope| {
        let offered = scope.spawn(|| traffic.offer(Duration::from_secs(180), true, || is_over.load(Relaxed)).unwrap());
        let stop = StopOnDrop(&is_over);
        work(isp, &has_retransmitted);
        drop(stop);
        offered.join().unwrap()
    })
}

fn converges_and_beats_the_routers_alone(with_nfd: bool) {
    let namespaces = Namespaces::new().unwrap();
    let mut isp = Isp::start(binary(), &namespaces, with_nfd, SHORT_PERIOD).unwrap();
    let mut traffic = isp.traffic().unwrap();
    let alone = ["comon++", "auto"].map(|admission| {
        isp.load(admission, false).unwrap();
        traffic.offer_for(4 * SHORT_PERIOD, true).unwrap();
        traffic.offer_for(2 * SHORT_PERIOD, true).unwrap().hit_ratio()
    });
    drop(traffic);

    isp.site.start_server().unwrap();
    isp.site.start_controller().unwrap();
    isp.load("comon++", true).unwrap();
    under_traffic(&mut isp, |isp, _| {
        isp.await_coordination().unwrap();
        let plans = || Vec::from_iter(isp.statuses().unwrap().iter().map(|it| figure(&it["network"]["plans"])));
        let first = plans();
        let has_three_more = || Ok(plans().iter().zip(&first).all(|(now, first)| *now >= first + 3.0).then_some(()));
        wait_for("three more plans", has_three_more).unwrap();
    });
    let before = isp.statuses().unwrap();
    let offered = isp.traffic().unwrap().offer_for(3 * SHORT_PERIOD, true).unwrap();
    let after = isp.statuses().unwrap();
    let controller = isp.site.status().unwrap();
    let rise = |pointer| total(&after, pointer) - total(&before, pointer);
    say(&format!("hit ratio {:.3} coordinated; alone, {alone:.3?} under comon++ and auto", offered.hit_ratio()));
    assert!(alone.iter().all(|alone| offered.hit_ratio() > alone + 0.08), "{offered:?}");
    assert_eq!((offered.answered, rise("/network/counted")), (offered.requests, offered.interests));

    let listed = controller["names"].as_array().unwrap();
    assert_eq!(listed.len(), MONITORS * CAPACITY);
    assert!(listed.iter().all(|entry| !entry["name"].as_str().unwrap().contains("junk")), "{controller}");
    let stores: Vec<Vec<String>> = isp.agents.iter().map(stored).collect();
    for uri in (1..=5).map(|rank| format!("/demo/video/{rank}")) {
        let monitor = &listed.iter().find(|entry| entry["name"] == uri).unwrap()["monitor"];
        let holders = after.iter().zip(&stores).filter(|router| router.1.contains(&uri));
        assert_eq!(holders.map(|router| &router.0["network"]["router"]).collect::<Vec<_>>(), [monitor], "{uri}");
    }

    // Each monitor's kernel answers other routers, and hardly any hinted Interest gets as far as an agent.
    let hits_from_routers = |status: &Value| -> u64 {
        let faces = status["faces"].as_array().unwrap().iter().filter(|face| face["interface"] != "to0");
        faces.map(|face| face["hits"].as_u64().unwrap()).sum()
    };
    for (before, after) in before.iter().zip(&after).filter(|router| router.1["network"]["monitor"] == true) {
        assert!(hits_from_routers(after) > hits_from_routers(before) + 20, "{after}");
    }
    assert!(rise("/counters/events/hinted") > 200 + 20 * (rise("/network/answered") + rise("/network/nacked")));

    // A monitor that has lost its Data Nacks, and one that is gone has no route. The next try is answered.
    let monitor = after.iter().rposition(|status| status["network"]["monitor"] == true).unwrap();
    let offered = under_traffic(&mut isp, |isp, has_retransmitted| {
        wait_for("a Nack that makes a consumer ask again", || {
            isp.agents[monitor].json("cs erase /")?;
            let nacked = figure(&isp.agents[monitor].json("status")?["network"]["nacked"]);
            Ok((nacked > figure(&after[monitor]["network"]["nacked"]) && has_retransmitted.load(Relaxed)).then_some(()))
        })
        .unwrap();
        isp.agents.remove(monitor).process.stop(Signal::SIGKILL).unwrap();
        wait_for("a smaller white-list", || {
            Ok((isp.site.status()?["white_list"] == (MONITORS - 1) * CAPACITY).then_some(()))
        })
        .unwrap();
    });
    assert!(offered.answered == offered.requests && offered.retransmissions > 0, "{offered:?}");
}

#[test]
fn the_white_list_converges_and_beats_the_routers_alone() {
    needs_nats!(Heavy);
    converges_and_beats_the_routers_alone(false);
}

#[test]
fn it_does_so_through_real_nfds() {
    needs_nfd!(Heavy);
    needs!(Site::is_installed(), NO_NATS);
    converges_and_beats_the_routers_alone(true);
}

/// Recovery takes two plans, and before them up to 1.4 s to reconnect, as the kernel repeats an ARP request or a SYN only
/// once a second. That is within three periods at the default, and not at `SHORT_PERIOD`.
const DEFAULT_PERIOD: Duration = Duration::from_secs(2);

/// Waits until each router has had a new plan and the white-list is served, which must take under three periods.
fn assert_recovery(isp: &Isp, from: &str) {
    let began = Instant::now();
    let before = isp.statuses().unwrap();
    let has_recovered = || {
        let now = isp.statuses()?;
        let plans = |status: &Value| figure(&status["network"]["plans"]);
        Ok(now.iter().zip(&before).all(|(now, before)| plans(now) > plans(before) && is_coordinated(now)).then_some(()))
    };
    wait_for(from, has_recovered).unwrap();
    let periods = began.elapsed().div_duration_f64(DEFAULT_PERIOD);
    say(&format!("recovered from {from} in {periods:.1} periods"));
    assert!(periods < 3.0, "{}", std::fs::read_to_string(isp.site.path("controller/log")).unwrap());
}

#[test]
fn no_failure_costs_a_consumer_its_data_and_each_is_mended_in_three_periods() {
    needs_nats!(Heavy);
    let namespaces = Namespaces::new().unwrap();
    let mut isp = Isp::start(binary(), &namespaces, false, DEFAULT_PERIOD).unwrap();
    // Reports and the state then need several messages each.
    isp.site.extend("nats/nats.conf", "max_payload: 1536\n").unwrap();
    isp.site.start_server().unwrap();
    (0..2).for_each(|_| isp.site.start_controller().unwrap());
    isp.load("comon++", true).unwrap();
    let network_of = |isp: &Isp, router: usize| isp.agents[router].json("status").unwrap()["network"].take();
    let await_fall_back = |isp: &Isp, router| {
        wait_for("the plan to expire", || Ok((network_of(isp, router)["coordinated"] == false).then_some(()))).unwrap()
    };
    let holder_of_the_best =
        |isp: &Isp| isp.agents.iter().position(|agent| stored(agent).contains(&"/demo/video/1".into()));

    let offered = under_traffic(&mut isp, |isp, _| {
        isp.await_coordination().unwrap();
        let before =
            wait_for("a history", || Ok(Some(isp.site.status()?).filter(|status| status["history"] == 3))).unwrap();
        let holder = holder_of_the_best(isp);
        let leader =
            isp.site.controllers.iter_mut().find(|controller| before["leader_pid"] == controller.0.id()).unwrap();
        leader.stop(Signal::SIGKILL).unwrap();
        assert_recovery(isp, "a killed leader");
        let after =
            wait_for("a new leader", || Ok(Some(isp.site.status()?).filter(|it| it["leader"] != before["leader"])))
                .unwrap();
        assert!(after["history"] == 3 && figure(&after["periods"]) > figure(&before["periods"]), "{after}");
        assert_eq!(holder_of_the_best(isp), holder);

        isp.site.server.take().unwrap().stop(Signal::SIGKILL).unwrap();
        (0..isp.agents.len()).for_each(|router| await_fall_back(isp, router));
        isp.site.start_server().unwrap();
        assert_recovery(isp, "a restart of NATS");
        assert!(figure(&isp.site.status().unwrap()["periods"]) > figure(&after["periods"]));

        let monitor = (0..isp.agents.len()).rfind(|&router| network_of(isp, router)["monitor"] == true).unwrap();
        namespaces.hub.run(&format!("ip link set mgmt{} down", monitor + 1)).unwrap();
        await_fall_back(isp, monitor);
        let status = isp.agents[monitor].json("status").unwrap();
        assert_eq!((&status["admission"]["white_list"], &status["network"]["routed"]), (&CAPACITY.into(), &0.into()));
        assert!(status["alarms"].as_array().unwrap().iter().any(|alarm| alarm["kind"] == "uncoordinated"));
        namespaces.hub.run(&format!("ip link set mgmt{} up", monitor + 1)).unwrap();
        assert_recovery(isp, "a router that was cut off");

        // The server turns away the first two, which are not r1's to send. The controller refuses the others.
        let with_a_bad_name = [1, 0, 0, 1, 1, 2, 8, 9, 1, 1];
        for (subject, message) in [
            ("report.r2", &b"junk"[..]),
            ("plan", &[1, 100, 0, 0, 0]),
            ("report.r1", b"\x01junk"),
            ("report.r1", b"\x02\0\0\0"),
            ("report.r1", &with_a_bad_name),
            ("report.r1", &vec![0; (16 << 20) + 1]),
        ] {
            isp.site.publish(Some("r1"), &format!("ndnxdp.{subject}"), message).unwrap();
        }
        assert_recovery(isp, "bad reports");
        assert_eq!(isp.site.status().unwrap()["rejected"], 4);
        assert_eq!(
            std::fs::read_to_string(isp.site.path("nats/log"))
                .unwrap()
                .matches("Publish Violation - User \"r1\", Subject \"ndnxdp")
                .count(),
            2
        );
    });
    assert_eq!(offered.answered, offered.requests, "{offered:?}");
}

#[test]
fn the_demo_shows_the_network() {
    needs_nats!(Heavy);
    let mut demo = std::process::Command::new(binary());
    let output =
        crate::outside::output(demo.args(["demo", "--network", "--json"]).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"));
    let report: Value = serde_json::from_str(&output).unwrap();
    let [embedded, auto, coordinated] = [0, 1, 2].map(|phase| report["phases"][phase]["hit_ratio"].as_f64().unwrap());
    assert!(coordinated > embedded.max(auto) && report["phases"][2]["hinted"].as_u64() > Some(0), "{report}");
}
