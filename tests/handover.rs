//! What can come between XDP and TC, and between two runs of one program.

use std::time::Duration;

use ndn_xdp_common::layout::SCRATCHES;
use nix::sys::{
    signal::Signal,
    socket::{setsockopt, sockopt},
};

use crate::{
    programs::{XDP_PASS, XDP_TX},
    support::{scene::*, tcx::*, *},
};

/// Whether an Interest for `/a` is answered or reaches the forwarder.
fn is_delivered(scene: &Scene) -> bool {
    scene.consumer.send(&from_consumer(&interest(&name("/a")))).unwrap();
    let is_delivered = Port::wait(&[&scene.consumer, &scene.forwarder], Duration::from_millis(100)).unwrap();
    for port in [&scene.consumer, &scene.forwarder] {
        while port.receive(SILENCE).unwrap().is_some() {}
    }
    is_delivered
}

#[test]
fn a_program_that_takes_our_frames_is_passed_and_reported() {
    needs_root!();
    for setup in Setup::both_modes() {
        let scene = Scene::with(setup, "");
        scene.forward(&sized_data(&name("/a"), 4000));
        // While the agent is stopped, only the kernel can notice.
        scene.agent.process.signal(Signal::SIGSTOP).unwrap();
        let _theirs = attach_first(&scene.router, "lan", INGRESS, TCX_PASS);
        let delivered: Vec<bool> = (0..4).map(|_| is_delivered(&scene)).collect();
        scene.agent.process.signal(Signal::SIGCONT).unwrap();
        assert_eq!(delivered, [false, true, true, true]);

        wait_for("the alarm", || Ok((scene.status()["alarms"][0]["kind"] == "handover_blocked").then_some(())))
            .unwrap();
        assert!(scene.hits("/a"));
        assert_eq!(scene.count("missed/no_handover"), 3);
    }
}

#[test]
fn programs_that_take_nothing_raise_no_alarm_and_do_not_stop_learning() {
    needs_root!();
    let scene = Scene::new("");
    let _theirs =
        [(INGRESS, TCX_NEXT), (EGRESS, TCX_PASS)].map(|(hook, it)| attach_first(&scene.router, "lan", hook, it));
    wait_for("the move", || Ok(scene.agent.log()?.contains("now runs after it").then_some(()))).unwrap();
    wait_for("a hit", || Ok(scene.fetch("/a").then_some(()))).unwrap();
    assert_eq!(scene.status()["alarms"], serde_json::json!([]));
}

#[test]
fn gro_merges_no_interest_that_is_handed_over() {
    needs_root!();
    let scene = Scene::with(Setup { mode: "native", xdp_tx: false }, "");
    scene.add_addresses();
    set_offloads(&scene.router, "lan gro on rx-gro-list on");
    set_offloads(&scene.outside, "eth0 tx off");
    for ends in UDP_ENDS {
        let (face, packet, asking) =
            (UdpFace::answered(&scene, ends), sized_data(&name("/a"), 1000), interest(&name("/a")));
        face.leave(&packet);
        scene.status();
        // These reach the router in one poll.
        setsockopt(&face.consumer.0, sockopt::UdpGsoSegment, &(asking.len() as i32)).unwrap();
        face.consumer.send(&asking.repeat(8));
        let replies = std::iter::from_fn(|| face.consumer.within(Duration::from_millis(200)));
        assert_eq!(replies.filter(|reply| *reply == packet).count(), 8);
    }
}

#[test]
fn a_preempted_programs_memory_is_left_alone() {
    needs_root!();
    Rig::with("", ROUTER, |rig| {
        let (packet, asking) = (data(&name("/a"), HOUR, b"content"), from_consumer(&interest(&name("/a"))));
        rig.run(Program::Xdp, &asking)?;
        rig.run(Program::Learn, &from_router(&packet))?;
        rig.set_scratch_taken(0, true)?;
        let preempted = rig.scratch()?;
        for index in 1..SCRATCHES {
            assert_eq!(rig.run(Program::Xdp, &asking)?, (XDP_TX, from_router(&packet)));
            rig.set_scratch_taken(index, true)?;
        }
        assert_eq!(rig.run(Program::Xdp, &asking)?, (XDP_PASS, asking.clone()));
        assert!(bytemuck::bytes_of(&rig.scratch()?) == bytemuck::bytes_of(&preempted));
        Ok(())
    })
    .unwrap();
}
