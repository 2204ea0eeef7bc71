//! Verification beside a real NFD with its store on, with keys from ndnsec and Data from ndnserve.

use std::{
    fs,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use serde_json::{Value, json};

use crate::{
    nfd::{Face, LOSSLESS, Network, namespaces, random_file},
    signatures::{assert_only_the_original_verifies, verify},
    support::{keys::*, offline::Desk, *},
};

/// Runs a shell line in the desk's folder, with a key chain there.
pub fn shell(desk: &Desk, line: &str) {
    let mut command = Command::new("sh");
    command.args(["-ec", line]).current_dir(desk.0.path());
    crate::outside::output(with_key_chain(&mut command, desk));
}

pub fn with_key_chain<'a>(command: &'a mut Command, desk: &Desk) -> &'a mut Command {
    let folder = desk.0.path().display();
    command.env("HOME", desk.0.path());
    command
        .env("NDN_CLIENT_PIB", format!("pib-sqlite3:{folder}/pib"))
        .env("NDN_CLIENT_TPM", format!("tpm-file:{folder}/tpm"))
}

pub fn peek(nfd: &Nfd, uri: &str) -> Vec<u8> {
    nfd.tool("ndnpeek").args(["-w", "1000", uri]).output().unwrap().stdout
}

fn erase_finding(agent: &Agent) -> Value {
    let mut findings = agent.json("doctor").unwrap()["findings"].take();
    findings.as_array_mut().unwrap().iter_mut().find(|finding| finding["check"] == "cs/erase").unwrap().take()
}

#[test]
fn what_ndnserve_signs_verifies_by_a_chain_that_is_fetched_through_the_forwarder() {
    needs_nfd!();
    let desk = Desk::new();
    shell(
        &desk,
        "ndnsec key-gen /example > root.cert
         for pair in site:/example:r site/alice:/example/site:e; do
           identity=/example/${pair%%:*}; rest=${pair#*:}; file=${identity##*/}
           ndnsec key-gen -t ${rest#*:} $identity > request
           ndnsec cert-gen -s ${rest%:*} -i ca request > $file.cert
           ndnsec cert-install $file.cert
         done
         ndnsec key-gen /other > other.cert",
    );
    assert_eq!(verify(&desk, "alice.cert site.cert --anchor root.cert"), ["verified"; 2]);

    let namespaces = namespaces();
    let file = random_file(4_000_000);
    let network = Network::new(&namespaces, Face::Ethernet);
    let anchor = desk.0.path().join("root.cert");
    let policy = format!("[verification]\nanchors = [{anchor:?}]\n{}", network.up.policy());
    let agent = Agent::start(binary(), &namespaces.1, "--iface lan", &policy).unwrap();
    // The certificates lie behind the other NFD, and cross our link only because we ask for them.
    let certificates = ["site.cert", "alice.cert"].map(|file| {
        shell(&desk, &format!("base64 -d {file} > {file}.ndn"));
        fs::read(desk.0.path().join(format!("{file}.ndn"))).unwrap()
    });
    let repository = mac(77);
    for identity in ["/example/site", "/example/site/alice"] {
        network.up.route(&format!("{identity}/KEY"), &format!("ether://[{repository}] local dev://lan")).unwrap();
    }
    let _repository =
        Producer::on_ethernet(Port::tap(&namespaces.0, "eth0").unwrap(), repository, Duration::ZERO, move |asked| {
            let is_asked =
                |wire: &&Vec<u8>| ndn_xdp_common::wire::data::Data::parse(wire).unwrap().name().starts_with(asked);
            certificates.iter().find(is_asked).cloned().unwrap_or_default()
        });

    desk.write("file", &file);
    let prefix = "/example/site/alice/file";
    let mut serve = network.up.tool("ndnserve");
    with_key_chain(&mut serve, &desk).args(["-q", "-S", "id:/example/site/alice", prefix]);
    let _producer = Process::start(serve.stdin(fs::File::open(desk.0.path().join("file")).unwrap())).unwrap();
    wait_for("a route", || Ok(network.up.nfdc("fib list")?.contains(prefix).then_some(()))).unwrap();

    // Forged locators that lead nowhere must not keep the genuine one from being fetched.
    network.up.route("/example/KEY", &format!("ether://[{}] local dev://lan", mac(78))).unwrap();
    let tap = Port::tap(&namespaces.1, "lan").unwrap();
    for number in 0..200 {
        let forged = Key::new(&format!("/example/KEY/{number}")).sign(&name(&format!("/example/{number}")), b"");
        tap.send(&ethernet(ROUTER, mac(78), &forged)).unwrap();
    }
    Network::fetch(&network.down, prefix, LOSSLESS, &file);
    let status = || agent.json("status").unwrap();
    wait_for("the idle checks", || Ok((status()["verification"]["unchecked"] == 0).then_some(()))).unwrap();
    Network::fetch(&network.down, prefix, LOSSLESS, &file);
    assert!(status()["hits"].as_u64() >= Some(499) && status()["verification"]["failed"] == 200, "{}", status());

    let listing = agent.json(&format!("cs list {prefix}/32=metadata")).unwrap();
    let metadata = peek(&network.down, listing["entries"][0]["name"].as_str().unwrap());
    desk.write("policy.toml", "[verification]\nanchors = ['root.cert']\ncertificates = ['site.cert', 'alice.cert']");
    assert_only_the_original_verifies(&desk, &metadata, "--policy policy.toml");
}

/// A consumer's NFD, a router with NFD's store on, and a producer that forges until it is told to stop.
fn recovers(more_policy: &str, edit: impl FnOnce(String) -> String, forge: fn(&[u8]) -> Vec<u8>) -> (bool, Value) {
    let namespaces = namespaces();
    let producer = Netns::new().unwrap();
    let authority = Authority::new();
    namespaces.1.connect(("wan", mac(3)), &producer, ("eth0", mac(4))).unwrap();
    let down = Nfd::start(&namespaces.0).unwrap();
    let router = Nfd::start_with(&namespaces.1, edit).unwrap();
    down.nfdc("cs config admit off serve off").unwrap();
    down.route("/example", &format!("ether://[{ROUTER}] local dev://eth0")).unwrap();
    router.route("/example", &format!("ether://[{}] local dev://wan", mac(4))).unwrap();
    let policy = authority.policy(&(router.policy() + more_policy));
    let agent = Agent::start(binary(), &namespaces.1, "--iface lan --iface wan", &policy).unwrap();

    let [genuine, below] = ["/example/a", "/example/a/below"].map(|uri| authority.genuine(uri));
    let is_honest = Arc::new(AtomicBool::new(false));
    let packets = [forge(&genuine), genuine.clone(), below.clone()];
    let is_honest_now = is_honest.clone();
    let answers = packets.clone();
    let producer = Producer::on_ethernet(Port::tap(&producer, "eth0").unwrap(), mac(4), Duration::ZERO, move |asked| {
        let index = if asked == name("/example/a") { usize::from(is_honest_now.load(Relaxed)) } else { 2 };
        if asked.starts_with(&name("/example/a")) { answers[index].clone() } else { Vec::new() }
    });
    assert_eq!((peek(&down, "/example/a/below"), peek(&down, "/example/a")), (below.clone(), packets[0].clone()));
    is_honest.store(true, Relaxed);
    let is_tried = |report: &Value| figure(&report["erased"]) + figure(&report["failed"]) > 0.0;
    wait_for("cs/erase", || Ok(is_tried(&agent.json("status")?["verification"]["forwarder"]).then_some(()))).unwrap();

    let has_recovered = peek(&down, "/example/a") == genuine;
    if has_recovered {
        let is_verified =
            || Ok((agent.json("cs list /example/a")?["entries"][0]["verification"] == "verified").then_some(()));
        wait_for("the check", is_verified).unwrap();
        let hits = agent.json("status").unwrap()["hits"].as_u64().unwrap();
        assert_eq!(
            (peek(&down, "/example/a"), agent.json("status").unwrap()["hits"].as_u64()),
            (genuine, Some(hits + 1))
        );
    }
    // Only the forged packet was erased, not what lies under its name.
    assert_eq!((peek(&router, "/example/a/below"), producer.answered()), (below, 2 + u64::from(has_recovered)));
    (has_recovered, erase_finding(&agent))
}

#[test]
fn consumers_recover_from_a_forgery_that_nfd_has_stored() {
    needs_nfd!();
    let by_unknown_key = |_: &[u8]| Key::new("/example/KEY/unknown").sign(&name("/example/a"), b"forged");
    for forge in [tampered, by_unknown_key] {
        let (has_recovered, finding) = recovers("", |config| config, forge);
        assert_eq!((has_recovered, &finding["level"]), (true, &json!("ok")));
    }
}

#[test]
fn erasing_needs_the_key_that_nfd_authorises_and_doctor_says_so() {
    needs_nfd!();
    let desk = Desk::new();
    shell(&desk, "ndnsec key-gen /agent > agent.cert; cp tpm/ndnsec-key-file/*.privkey agent.key");
    let [certificate, key] = ["agent.cert", "agent.key"].map(|file| desk.0.path().join(file));
    let only_the_agent = |config: String| {
        let grant = format!("authorizations {{ authorize {{ certfile {certificate:?}\nprivileges {{ cs x }} }}\n");
        config.replace("cs x\n", "").replace("authorizations {", &grant)
    };
    let (has_recovered, finding) = recovers("", only_the_agent, tampered);
    assert!(!has_recovered && finding["message"].as_str().unwrap().contains("not authorised"), "{finding}");
    let (has_recovered, finding) =
        recovers(&format!("certificate = {certificate:?}\nkey_file = {key:?}"), only_the_agent, tampered);
    assert_eq!((has_recovered, &finding["level"]), (true, &json!("ok")));
}
