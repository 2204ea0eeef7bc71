//! The store takes its memory as it needs it.

use std::{fs, os::unix::fs::PermissionsExt};

use nix::sys::signal::Signal;

use super::*;

fn segment(number: u64) -> Vec<u8> {
    sized_data(&name(&format!("/file/seg={number}")), 8100)
}

/// Sends them as a forwarder does, but no faster than the agent takes them.
fn send(testbed: &Testbed, numbers: std::ops::Range<u64>) {
    for number in numbers {
        for packet in link_packets(&segment(number)) {
            testbed.forwarder.send(&from_router(&packet)).unwrap();
            testbed.next(&testbed.consumer);
        }
        if number % 250 == 0 {
            testbed.status();
        }
    }
}

fn store(testbed: &Testbed, key: &str) -> u64 {
    testbed.status()["store"][key].as_u64().unwrap()
}

#[test]
fn by_default_it_grows_until_it_holds_its_capacity_of_stock_segments() {
    const CAPACITY: u64 = 3000;
    needs_root!();
    let mut testbed = Testbed::new(&format!("[store]\ncapacity = {CAPACITY}"));
    assert!(store(&testbed, "memory_taken") < CAPACITY * 2500);
    assert_eq!(testbed.ask(&selective("/file", &[CAN_BE_PREFIX])), None);
    send(&testbed, 0..CAPACITY);
    let has_grown = || Ok((store(&testbed, "memory_taken") >= store(&testbed, "memory")).then_some(()));
    wait_for("the growth", has_grown).unwrap();
    assert_eq!([store(&testbed, "entries"), store(&testbed, "evictions")], [CAPACITY, 0]);
    for restarts in [true, false] {
        for number in 0..CAPACITY {
            testbed.consumer.send(&from_consumer(&interest_for(&segment(number)).unwrap())).unwrap();
            assert!(testbed.reply().data == segment(number));
        }
        assert!(testbed.ask(&selective("/file", &[CAN_BE_PREFIX])) == Some(segment(0)));
        if restarts {
            testbed.agent.process.stop(Signal::SIGKILL).unwrap();
            testbed.agent.restart(&testbed.router, "--iface lan").unwrap();
        }
    }
}

#[test]
fn it_keeps_within_its_control_group_and_a_failed_growth_leaves_nothing() {
    needs_root!();
    let mut testbed = Testbed::new("");
    let folder = tempfile::tempdir().unwrap();
    let set = |file: &str, mib: u64| fs::write(folder.path().join(file), (mib << 20).to_string()).unwrap();
    set("memory.max", 800);
    set("memory.current", 0);
    // The agent sees the folder in place of the real control groups.
    let wrapper = folder.path().join("ndn-xdp");
    let shown = folder.path().display();
    let script = format!(
        "#!/bin/sh\nexec unshare --mount sh -c 'mount --bind {shown} /sys/fs/cgroup && exec \"$0\" \"$@\"' {} \"$@\"",
        binary().display()
    );
    // A file that this process had open for writing could be held so by a child of another test, and then not be run.
    crate::outside::output(
        std::process::Command::new("sh").args(["-c", "printf %s \"$0\" > \"$1\"", &script]).arg(&wrapper),
    );
    fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755)).unwrap();
    testbed.agent.process.stop(Signal::SIGUSR2).unwrap();
    testbed.agent.restart_as(&wrapper, &testbed.router, "--iface lan").unwrap();
    assert_eq!(store(&testbed, "memory"), 200 << 20);

    testbed.agent.load("[store]\ncapacity = 1000").unwrap();
    testbed.agent.process.stop(Signal::SIGTERM).unwrap();
    testbed.agent.restart(&testbed.router, "--iface lan").unwrap();
    testbed.introduce();
    set("memory.current", 799);
    send(&testbed, 0..1000);
    assert!(wait_for("the alarm", || Ok(alarm(&testbed.agent, "store_cannot_grow"))).unwrap().contains("MiB are free"));
    assert!(
        testbed.agent.load("[store]\ncapacity = 100000").unwrap_err().to_string().contains("not enough kernel memory")
    );
    assert!(!fs::exists(format!("/sys/fs/bpf/ndn-xdp/{}/next", testbed.agent.instance)).unwrap());
    assert!(store(&testbed, "memory_used") <= store(&testbed, "memory_taken"));

    set("memory.current", 0);
    testbed.agent.load("[store]\ncapacity = 1000").unwrap();
    send(&testbed, 0..1000);
    wait_for("the growth", || Ok((store(&testbed, "memory_taken") > 1000 * 9000).then_some(()))).unwrap();
    assert!(alarm(&testbed.agent, "store_cannot_grow").is_none() && testbed.hits("/file/seg=999"));
    testbed.agent.process.stop(Signal::SIGTERM).unwrap();
}
