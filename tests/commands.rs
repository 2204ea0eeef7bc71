//! The command line: what it prints, and how it fails.

use std::{collections::HashMap, fs, os::unix::fs::PermissionsExt, process::Command};

use clap::ValueEnum;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

/// The message of a command that must fail.
fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && output.stdout.is_empty() && message.lines().count() == 1, "{message}");
    message
}

fn text(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn stopping_or_detaching_leaves_the_link_to_the_forwarder() {
    needs_root!();
    for way in [Some(Signal::SIGTERM), Some(Signal::SIGINT), Some(Signal::SIGKILL), None] {
        let mut testbed = Testbed::new("");
        testbed.fetch("/a");
        assert!(testbed.is_attached());
        let status = match way {
            Some(signal) => testbed.agent.process.stop(signal).unwrap(),
            None => {
                assert_eq!(testbed.agent.json("detach").unwrap()["detached"], true);
                testbed.agent.process.0.wait().unwrap()
            }
        };
        assert_eq!(status.success(), way != Some(Signal::SIGKILL));
        if way == Some(Signal::SIGKILL) {
            assert!(testbed.hits("/a") && testbed.agent.json("detach").unwrap()["detached"] == true);
        }
        assert!(!testbed.is_attached() && !testbed.hits("/a"));
        assert!(failure(&mut testbed.agent.command("status")).contains("no agent is running"));
        assert_eq!(testbed.agent.json("detach").unwrap()["detached"], false);
        assert!(!fs::exists(format!("/run/ndn-xdp/{}.sock", testbed.agent.instance)).unwrap());
    }
}

#[test]
fn obstacles_get_plain_messages() {
    needs_root!();
    let testbed = Testbed::new("");
    let run = |arguments: &str| failure(testbed.router.command(binary()).args(arguments.split(' ')));
    let other = format!("--instance {}-2 run", testbed.agent.instance);
    assert!(
        run(&format!("{other} --iface nope")).contains("no interface \"nope\"; this network namespace has lo, lan")
    );
    assert!(run(&format!("{other} --iface lo")).contains("not an Ethernet interface"));
    for mode in ["auto", "native", "generic"] {
        assert!(run(&format!("{other} --iface lan --mode {mode}")).contains("lan already has an XDP program"));
    }
    assert!(run(&format!("--instance {} run --iface lan", testbed.agent.instance)).contains("already running"));
    testbed.router.run("ip link add br0 type bridge").unwrap();
    assert!(run(&format!("{other} --iface br0 --mode native")).contains("try --mode generic"));
    let fallback = Agent::start(binary(), &testbed.router, "--iface br0", "").unwrap();
    assert_eq!(fallback.json("status").unwrap()["interfaces"][0]["mode"], "generic");
    assert!(!testbed.fetch("/a") && testbed.hits("/a"));
}

#[test]
fn only_root_gets_in() {
    needs_root!();
    let testbed = Testbed::new("");
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
    fs::copy(binary(), folder.path().join("ndn-xdp")).unwrap();
    for arguments in ["status", "cs erase /", "detach", "run --iface lan"] {
        let mut command = testbed.router.command("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(folder.path().join("ndn-xdp"));
        let message = failure(command.args(["--instance", &testbed.agent.instance]).args(arguments.split(' ')));
        assert!(message.contains("not permitted") && message.contains("root"), "{message}");
    }
}

#[test]
fn a_bad_policy_changes_nothing() {
    needs_root!();
    let testbed = Testbed::new("[store]\ncapacity = 7");
    testbed.fetch("/a");
    let before = text(&mut testbed.agent.command("policy show"));
    let message = testbed.agent.load("[admission]\nnever = ['/a']\npolcy = 'all'").unwrap_err().to_string();
    assert!(
        message.contains("policy.toml, line 3: admission.polcy: unknown key `polcy`; did you mean `policy`?"),
        "{message}"
    );
    let message = testbed.agent.load("[store]\nmemory = '1 TiB'\n[admission]\nnever = ['/a']").unwrap_err().to_string();
    assert!(message.contains("not enough kernel memory"), "{message}");
    assert!(
        before.contains("capacity = 7")
            && before == text(&mut testbed.agent.command("policy show"))
            && testbed.hits("/a")
    );
    testbed.agent.load(&before).unwrap();
}

#[test]
fn policy_files_read_alike_however_they_were_saved() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let check = |bytes: &[u8]| {
        fs::write(&file, bytes).unwrap();
        let mut command = Command::new(binary());
        command.args(["policy", "check", "--json"]).arg(file.path());
        command
    };
    for source in ["# é\r\n[Store]\r\nCapacity = 9\r\n", "{\"store\":\r{\"capacity\": 9}}"] {
        for source in [source.to_owned(), format!("\u{feff}{source}")] {
            let utf16 = |order: fn(u16) -> [u8; 2]| source.encode_utf16().flat_map(order).collect::<Vec<u8>>();
            for bytes in [source.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                let report: Value = serde_json::from_str(&text(&mut check(&bytes))).unwrap();
                assert_eq!(report["policy"]["store"]["capacity"], 9);
            }
        }
    }
    assert!(failure(&mut check(b"\n# \xe9\n")).contains("line 2: this is not valid UTF-8"));
    assert!(failure(&mut check(&vec![b' '; 5 << 20])).contains("larger than the limit of 4.0 MiB"));
    assert!(failure(&mut check(&[&b"store = "[..], &[b'['; 100_000]].concat())).contains("line 1"));
    assert!(failure(Command::new(binary()).args(["policy", "check", "/dev/zero"])).contains("larger than the limit"));
}

#[test]
fn cs_works_by_whole_components_and_prints_plain_text() {
    needs_root!();
    let testbed = Testbed::unanswered(Setup::PLAIN, "");
    for uri in ["/a/1", "/a/seg=2", "/ab", "/%1B%5B2J%0A%22"] {
        testbed.fetch(uri);
    }
    assert!(testbed.hits("/a/1"));
    let listing = testbed.agent.json("cs list /a").unwrap();
    assert_eq!((listing["entries"].as_array().unwrap().len(), &listing["entries"][0]["hits"]), (2, &1.into()));
    assert!(text(&mut testbed.agent.command("cs list")).contains("/%1B%5B2J%0A%22"));
    assert_eq!(testbed.agent.json("cs erase /a").unwrap()["erased"], 2);
    assert!(!testbed.hits("/a/1") && testbed.hits("/ab"));
    assert!(text(&mut testbed.agent.command("status")).contains("2 hits, 5 misses"));
}

#[test]
fn the_trace_is_logged_only_when_asked_for() {
    needs_root!();
    for flag in ["auto", "auto --trace"] {
        let testbed = Testbed::with(Setup { mode: flag, xdp_tx: false }, "");
        testbed.fetch("/a");
        let is_logged = || testbed.agent.log().unwrap().contains("not_stored");
        if flag == "auto" {
            // Ten times as long as the agent takes to write the trace.
            sleep_ms(200);
            assert!(!is_logged());
        } else {
            wait_for("the trace", || Ok(is_logged().then_some(()))).unwrap();
        }
    }
}

#[test]
fn the_demo_shows_an_attack_and_its_defence() {
    needs_root!(Long);
    // NFD has tests of its own, so this one takes the built-in forwarder.
    let output = text(Command::new(binary()).args(["demo", "--json"]).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"));
    let report: Value = serde_json::from_str(&output).unwrap();
    let [calm, attacked, defended] = [0, 1, 2].map(|phase| report["phases"][phase]["hit_ratio"].as_f64().unwrap());
    assert!(attacked < 0.7 * calm && defended > 0.9 * calm, "{report}");
    assert!(report["phases"][2]["alarm"].as_str().unwrap().ends_with("under /demo/junk"), "{report}");
}

#[test]
fn the_demo_cleans_up_on_ctrl_c() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let mut demo =
        Process::start(Command::new(binary()).args(["demo", "--json"]).env("TMPDIR", folder.path())).unwrap();
    let children = format!("/proc/{0}/task/{0}/children", demo.0.id());
    let is_agent = |pid: &&str| fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.ends_with(b"wan\0"));
    let agent = wait_for("its agent", || {
        Ok(fs::read_to_string(&children)?.split_whitespace().find(is_agent).map(String::from))
    })
    .unwrap();
    assert_eq!(demo.stop(Signal::SIGINT).unwrap().code(), Some(1));
    assert!(!fs::exists(format!("/proc/{agent}")).unwrap());
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn bash_completes_subcommands_and_their_flags() {
    let script = r#"eval "$("$0" completions bash)"; COMP_WORDS=(ndn-xdp "$@"); COMP_CWORD=$#
        $(complete -p ndn-xdp | grep -o '_ndn[^ ]*') ndn-xdp "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[@]}""#;
    for (words, expected) in [("ru", "run"), ("run --ifa", "--iface"), ("cs l", "list"), ("policy load --js", "--json")]
    {
        let offered = text(Command::new("bash").args(["-c", script]).arg(binary()).args(words.split(' ')));
        assert_eq!(offered.trim(), expected);
    }
}

/// The parts of the benchmark that mostly wait for NFD.
const SLOW_PARTS: [&str; 2] = ["floods", "fetches"];

/// Runs those parts of the benchmark briefly, and gives each row's median. That of each of `rows` must be above zero.
fn medians_of(parts: &[&str], rows: &str) -> HashMap<String, f64> {
    let mut bench = Command::new(binary());
    bench.args("bench --json --quick --rounds 1 --time 100ms --most-names 100000 --only".split(' '));
    let report: Value = serde_json::from_str(&text(bench.arg(parts.join(",")))).unwrap();
    let median = |row: &Value| Some((row["row"].as_str()?.to_owned(), row["median"].as_f64()?));
    let medians: HashMap<String, f64> = report["rows"].as_array().unwrap().iter().filter_map(median).collect();
    for row in rows.split_whitespace() {
        assert!(medians.get(row).is_some_and(|&median| median > 0.0), "{row}: {medians:?}");
    }
    medians
}

#[test]
fn the_benchmark_measures_every_row() {
    // It fills every core with frames, and keeps others waiting for the kernel's RTNL lock, which each `status` needs.
    needs_root!(Alone);
    let all: Vec<_> = bench::Part::value_variants().iter().filter_map(ValueEnum::to_possible_value).collect();
    let parts: Vec<&str> = all.iter().map(|part| part.get_name()).filter(|part| !SLOW_PARTS.contains(part)).collect();
    let rows = "bare non-ndn miss drop hit hit-repeated reflector ethernet ethernet-xdp-tx ethernet-8000 udp two-senders \
                two-senders-one-name store-100000 fills idle period round-trip round-trip-99 cpu-per-hit udp-hit \
                tc-hit udp-tc-hit data-ingress data-egress drop-judged loop-ethernet loop-udp loop-udp-vlan-offload loop-flood \
                two-cores-misses two-cores-drops routed-tcp-native list-first-line load-larger";
    let with_nfd = if Nfd::is_installed() {
        "nfd round-trip-nfd cpu-per-hit-nfd all-miss own-core-udp socket-udp-8000"
    } else {
        ""
    };
    let with_ndn_rs = if NdnRs::is_installed() { "cpu-per-hit-ndn-rs" } else { "" };
    let medians = medians_of(&parts, &[rows, with_nfd, with_ndn_rs].join(" "));
    assert_eq!(["commands-lost-interests", "commands-lost-fills"].map(|row| medians[row]), [0.0; 2]);
    assert!(medians["commands-limit-lapse"] <= 50.0, "a limit expired");
    assert!((10.0..=100.0).contains(&medians["commands-flood-pending"]), "the flood filled the PIT");
    if !NdnRs::is_installed() {
        announce_skip("ndn-fwd is not on PATH");
    }
}

#[test]
fn the_benchmark_measures_floods_and_fetches_through_nfd() {
    needs_nfd!(Heavy);
    medians_of(&SLOW_PARTS, "forged-flood fetch-udp three-fetches-ethernet");
}

#[test]
fn the_benchmark_compares_with_another_binary() {
    // The first release's limits expire whenever its agent is short of CPU time.
    needs_root!(Alone);
    let baseline = std::env::var_os("NDN_XDP_RELEASED").unwrap_or(binary().into());
    let mut bench = Command::new(binary());
    bench.args("bench --json --quick --rounds 1 --only program-time --baseline".split(' ')).arg(baseline);
    let report: Value = serde_json::from_str(&text(&mut bench)).unwrap();
    for row in ["hit", "tc-hit", "udp-hit", "miss", "drop"] {
        let found = report["rows"].as_array().unwrap().iter().find(|found| found["row"] == row).expect(row);
        let ratio = found["ratios"].as_array().unwrap().last().unwrap();
        assert!(ratio["against"] == format!("{row}-baseline") && figure(&ratio["ratio"]).is_finite(), "{found}");
    }
}
