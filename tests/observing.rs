//! Metrics, `top`, `explain` and `doctor`.

use std::{
    fs,
    io::Write,
    path::Path,
    process::{Command, Stdio},
};

use serde_json::Value;

use crate::{
    outside::output,
    support::{keys::*, *},
};

const NO_TOOLS: &str = "prometheus, tmux or curl is not on PATH; run `cargo xtask test`";

fn has(programs: &[&str]) -> bool {
    programs.iter().all(|program| {
        Command::new("sh").args(["-c", &format!("command -v {program}")]).output().unwrap().status.success()
    })
}

#[test]
fn a_real_prometheus_scrapes_us_and_accepts_the_rules_and_the_dashboard() {
    needs!(has(&["prometheus", "promtool", "curl"]), NO_TOOLS);
    needs_root!();
    let authority = keys::Authority::new();
    let testbed = Testbed::with(Setup { mode: "auto --metrics 127.0.0.1:9363", xdp_tx: false }, &authority.policy(""));
    assert!(!testbed.fetch("/secret") && testbed.hits("/secret") && testbed.hits("/secret"));
    let curl = |arguments: &[&str]| {
        testbed.router.command("curl").args(["-s", "--noproxy", "*"]).args(arguments).output().unwrap().stdout
    };
    let page = String::from_utf8(curl(&["http://127.0.0.1:9363/metrics"])).unwrap();
    assert!(
        page.contains("ndn_xdp_served_total{path=\"tc\"} 2") && !page.contains("secret") && !page.contains("ether:"),
        "{page}"
    );
    let mut lint = Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    lint.stdin.take().unwrap().write_all(page.as_bytes()).unwrap();
    assert!(lint.wait().unwrap().success());

    let shipped = Path::new(env!("CARGO_MANIFEST_DIR")).join("monitoring");
    let folder = tempfile::tempdir().unwrap();
    output(Command::new("promtool").args(["check", "rules"]).arg(shipped.join("alerts.yml")));
    let config = "scrape_configs: [{ job_name: ndn-xdp, scrape_interval: 1s, static_configs: [{ targets: ['127.0.0.1:9363'] }] }]";
    fs::write(folder.path().join("prometheus.yml"), config).unwrap();
    let mut server = testbed.router.command("prometheus");
    server.current_dir(folder.path()).stderr(Stdio::null());
    let _server = Process::start(server.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:9090",
    ]))
    .unwrap();
    let has_series = |query: &str| {
        let reply = curl(&["--data-urlencode", &format!("query={query}"), "http://127.0.0.1:9090/api/v1/query"]);
        serde_json::from_slice::<Value>(&reply).is_ok_and(|reply| reply["data"]["result"][0].is_object())
    };
    wait_for("two scrapes", || Ok(has_series("rate(ndn_xdp_served_total[1m])").then_some(()))).unwrap();

    let dashboard: Value = serde_json::from_str(&fs::read_to_string(shipped.join("dashboard.json")).unwrap()).unwrap();
    for target in dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        assert!(has_series(&target["expr"].as_str().unwrap().replace("$instance", ".*")), "{target}");
    }
    // Without its comparison, each rule's expression must find something to compare.
    for rule in fs::read_to_string(shipped.join("alerts.yml"))
        .unwrap()
        .lines()
        .filter_map(|line| line.trim().strip_prefix("expr: "))
    {
        assert!(has_series(rule.rsplitn(3, ' ').last().unwrap()), "{rule}");
    }
}

#[test]
fn top_fits_a_terminal_of_80_by_24_and_leaves_on_q() {
    needs!(has(&["tmux"]), NO_TOOLS);
    needs_root!();
    let testbed = Testbed::new("");
    let folder = tempfile::tempdir().unwrap();
    let names: Vec<String> = (0..20).map(|number| format!("/video/{number}")).chain(["/%1B%5B2J".into()]).collect();
    names.iter().for_each(|uri| _ = testbed.fetch(uri));
    testbed.forward(&tampered(&data(&name("/forged"), HOUR, b"x")));
    let tmux = |arguments: &[&str]| {
        Command::new("tmux").arg("-S").arg(folder.path().join("socket")).args(arguments).output().unwrap()
    };
    let top = format!("timeout 60 {} --instance {} top", binary().display(), testbed.agent.instance);
    assert!(tmux(&["-f", "/dev/null", "new-session", "-d", "-x", "80", "-y", "24", &top]).status.success());
    let screen = wait_for("the screen", || {
        names.iter().chain([&names[20]; 20]).for_each(|uri| _ = testbed.hits(uri));
        let screen = String::from_utf8(tmux(&["capture-pane", "-p"]).stdout)?;
        Ok(Some(screen).filter(|screen| screen.contains("/%1B%5B2J") && screen.contains("/video/")))
    })
    .unwrap();
    say(&screen);
    for part in ["hit ratio 100.0%", "ALARM   Data that failed", "ether://[02:00:00:00:00:01] lan", "q to quit"] {
        assert!(screen.contains(part), "{part}");
    }
    tmux(&["send-keys", "q"]);
    wait_for("its end", || Ok((!tmux(&["has-session"]).status.success()).then_some(()))).unwrap();
    assert_eq!(testbed.agent.json("top --interval 100ms").unwrap()["hits"], 0.0);
    wait_for("the log", || Ok(testbed.agent.log()?.contains("alarm raised kind=content_poisoning").then_some(())))
        .unwrap();
}

#[test]
fn explain_says_why() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new(&authority.policy("idle = false\n[admission]\nnever = ['/private']\npin = ['/pinned']"));
    ["/a", "/pinned", "/private/a"].iter().for_each(|uri| _ = testbed.fetch(uri));
    for packet in
        [data(&name("/stale"), 0, b""), authority.genuine("/example/a"), tampered(&data(&name("/forged"), HOUR, b"x"))]
    {
        testbed.forward(&packet);
    }
    let explain = |uri: &str| {
        let report = testbed.agent.json(&format!("explain {uri}")).unwrap();
        let reasons: Vec<&str> =
            report["reasons"].as_array().unwrap().iter().map(|it| it["reason"].as_str().unwrap()).collect();
        format!("{} {} {}", report["cached"], report["served"], reasons.join(" "))
    };
    for (uri, expected) in [
        ("/a", "true true admitted"),
        ("/pinned", "true true pinned"),
        ("/stale", "true true admitted stale"),
        ("/example/a", "true false unchecked admitted"),
        ("/private/a", "false false never"),
        ("/forged", "false false poisoned"),
        ("/localhost/a", "false false not_cacheable"),
        (&format!("/a/sha256digest={}", "0".repeat(64)), "false false other_digest"),
        ("/b", "false false not_seen"),
    ] {
        assert_eq!(explain(uri), expected, "{uri}");
    }
    testbed.agent.load("[admission]\npolicy = 'comon++'").unwrap();
    assert_eq!(explain("/b"), "false false not_white_listed");
}

#[test]
fn doctor_finds_what_is_in_the_way_and_gives_a_fix() {
    needs_root!();
    let testbed = Testbed::new("[forwarder]\nsocket = 'absent'");
    testbed.router.run("ip link add br0 mtu 1000 type bridge").unwrap();
    let troubles = |instance: &str, arguments: &str| {
        let mut doctor = testbed.router.command(binary());
        doctor.args(["--instance", instance, "doctor", "--json", "--policy"]).arg(testbed.agent.policy_file());
        let output = doctor.args(arguments.split_whitespace()).output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let troubles = report["findings"].as_array().unwrap().iter().filter(|finding| finding["level"] != "ok");
        let checks = troubles
            .inspect(|finding| assert!(finding["fix"].as_str() > Some("")))
            .map(|finding| finding["check"].as_str().unwrap());
        (output.status.success(), checks.collect::<Vec<_>>().join(", "))
    };
    assert_eq!(troubles(&testbed.agent.instance, ""), (true, "forwarder".into()));
    let other = format!("{}-2", testbed.agent.instance);
    assert_eq!(
        troubles(&other, "--iface lan br0 nope"),
        (false, "lan programs, br0 driver, br0 MTU, nope interface, forwarder".into())
    );
}
