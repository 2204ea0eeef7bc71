//! What can come between XDP and TC, and between two runs of one program.

use std::time::Duration;

use ndn_xdp_common::per_cpu::SCRATCHES;
use nix::sys::{
    signal::Signal,
    socket::{setsockopt, sockopt},
};

use crate::{
    programs::{XDP_PASS, XDP_TX},
    support::{tcx::*, testbed::*, *},
};

/// Whether an Interest for `/a` is answered or reaches the forwarder.
fn is_delivered(testbed: &Testbed) -> bool {
    testbed.consumer.send(&from_consumer(&interest(&name("/a")))).unwrap();
    let is_delivered = Port::wait(&[&testbed.consumer, &testbed.forwarder], Duration::from_millis(100)).unwrap();
    for port in [&testbed.consumer, &testbed.forwarder] {
        while port.receive(SILENCE).unwrap().is_some() {}
    }
    is_delivered
}

#[test]
fn a_program_that_takes_our_frames_is_passed_and_reported() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "");
        testbed.forward(&sized_data(&name("/a"), 4000));
        // While the agent is stopped, only the kernel can notice.
        testbed.agent.process.signal(Signal::SIGSTOP).unwrap();
        let _theirs = attach_first(&testbed.router, "lan", INGRESS, TCX_PASS);
        let delivered: Vec<bool> = (0..4).map(|_| is_delivered(&testbed)).collect();
        testbed.agent.process.signal(Signal::SIGCONT).unwrap();
        assert_eq!(delivered, [false, true, true, true]);

        wait_for("the alarm", || Ok((testbed.status()["alarms"][0]["kind"] == "handover_blocked").then_some(())))
            .unwrap();
        assert!(testbed.hits("/a"));
        assert_eq!(testbed.count("missed/no_handover"), 3);
    }
}

#[test]
fn programs_that_take_nothing_raise_no_alarm_and_do_not_stop_learning() {
    needs_root!();
    let testbed = Testbed::new("");
    let _theirs =
        [(INGRESS, TCX_NEXT), (EGRESS, TCX_PASS)].map(|(hook, it)| attach_first(&testbed.router, "lan", hook, it));
    wait_for("the move", || Ok(testbed.agent.log()?.contains("now runs after it").then_some(()))).unwrap();
    wait_for("a hit", || Ok(testbed.fetch("/a").then_some(()))).unwrap();
    assert_eq!(testbed.status()["alarms"], serde_json::json!([]));
}

#[test]
fn gro_merges_no_interest_that_is_handed_over() {
    needs_root!();
    let testbed = Testbed::with(Setup { mode: "native", xdp_tx: false }, "");
    testbed.add_addresses();
    set_offloads(&testbed.router, "lan gro on rx-gro-list on");
    set_offloads(&testbed.outside, "eth0 tx off");
    for ends in UDP_ENDS {
        let face = UdpFace::answered(&testbed, ends);
        let packet = sized_data(&name("/a"), 1000);
        let asking = interest(&name("/a"));
        face.leave(&packet);
        testbed.status();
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
    Harness::with(OBJECT, "", ROUTER, |harness| {
        let packet = data(&name("/a"), HOUR, b"content");
        let asking = from_consumer(&interest(&name("/a")));
        harness.run(Program::Xdp, &asking)?;
        harness.run(Program::Learn, &from_router(&packet))?;
        harness.set_scratch_taken(0, true)?;
        let preempted = harness.scratch()?;
        for index in 1..SCRATCHES {
            assert_eq!(harness.run(Program::Xdp, &asking)?, (XDP_TX, from_router(&packet)));
            harness.set_scratch_taken(index, true)?;
        }
        assert_eq!(harness.run(Program::Xdp, &asking)?, (XDP_PASS, asking.clone()));
        assert!(bytemuck::bytes_of(&harness.scratch()?) == bytemuck::bytes_of(&preempted));
        Ok(())
    })
    .unwrap();
}
