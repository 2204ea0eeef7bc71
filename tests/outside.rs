//! Other people's NDN code: python-ndn and NDNts.

use std::{fs, path::PathBuf, process::Command};

use crate::{
    rules,
    support::{cases::Case, *},
};

/// Where `cargo xtask test` installed them.
pub fn installed() -> Option<PathBuf> {
    std::env::var_os("NDN_XDP_OUTSIDE").map(PathBuf::from)
}

pub const NOT_INSTALLED: &str = "python-ndn and NDNts are not set up; run `cargo xtask test`";

pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn python_ndn_packets_follow_the_rules() {
    needs_root!();
    needs!(installed().is_some(), NOT_INSTALLED);
    let printed = output(
        Command::new(installed().unwrap().join("venv/bin/python")).args(["-c", include_str!("outside/packets.py")]),
    );
    type Hex = String;
    type Row = (String, Hex, Option<Hex>);
    let (sent, cases): (Vec<Hex>, Vec<Row>) = serde_json::from_str(&printed).unwrap();
    let bytes = |text: &Hex| hex::decode(text).unwrap();
    for setup in Setup::all() {
        let testbed = Testbed::with(setup, "");
        sent.iter().for_each(|packet| testbed.forward(&bytes(packet)));
        let case = |(what, interest, reply): &Row| Case {
            what: what.clone(),
            frame: from_consumer(&bytes(interest)),
            expected: reply.as_ref().map(|reply| from_router(&bytes(reply))).ok_or(Reason::NotStored),
        };
        rules::check(&testbed, cases.iter().map(case).collect());
    }
}

#[test]
fn ndnts_fetches_through_us_over_udp() {
    needs_root!();
    needs!(installed().is_some(), NOT_INSTALLED);
    for (setup, consumer, router) in
        [(Setup::PLAIN, "192.0.2.1", "192.0.2.2"), (Setup::GENERIC, "2001:db8::1", "2001:db8::2")]
    {
        let testbed = Testbed::with(setup, "");
        let log = tempfile::NamedTempFile::new().unwrap();
        testbed.add_addresses();
        let node = |netns: &Netns, arguments: [&str; 3]| {
            let mut command = netns.command("node");
            command
                .current_dir(installed().unwrap())
                .args(["--input-type=module", "-e", include_str!("outside/ndnts.mjs"), "script"])
                .args(arguments);
            command
        };
        let _producer =
            Process::start(node(&testbed.router, ["produce", router, consumer]).stdout(log.reopen().unwrap())).unwrap();
        let served = || fs::read_to_string(&log).unwrap().lines().count();
        wait_for("NDNts", || Ok((served() == 1).then_some(()))).unwrap();

        let first = output(&mut node(&testbed.outside, ["consume", consumer, router]));
        assert_eq!((first.matches("true").count(), served(), &testbed.status()["hits"]), (8, 9, &0.into()), "{first}");
        assert_eq!(output(&mut node(&testbed.outside, ["consume", consumer, router])), first);
        assert_eq!((served(), &testbed.status()["hits"]), (9, &8.into()));
    }
}
