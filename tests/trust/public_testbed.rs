//! Keys that `ndnsec` has made in the shape of the public testbed's, with ndn-tools and NFD.

use std::{fs, time::Duration};

use ndn_xdp_common::wire::data::Data;
use serde_json::{Value, json};

use crate::{
    nfd::{Face, LOSSLESS, Network, namespaces, random_file},
    nfd_poisoning::{peek, shell, with_key_chain},
    signatures::verify,
    support::{keys::*, offline::Desk, *},
};

const POLICY: &str = include_str!("../../ndn-xdp/policies/testbed.toml");
const SITE: &str = "/ndn/edu/site";
const ROUTER_IDENTITY: &str = "/ndn/edu/site/%C1.Router/r";

#[test]
fn the_shipped_policy_accepts_each_service_of_a_site_and_no_other_sites_key() {
    let desk = Desk::with("testbed.toml", POLICY);
    let root = Key::new("/ndn/KEY/1");
    desk.write("testbed-root.cert", root.certify(&root, 400 * DAY));
    let mut certificates = Vec::new();
    let mut issue = |issuer: &Key, identity: &str| {
        let key = Key::new(&format!("{identity}/KEY/{}", certificates.len())).naming_its_certificate();
        certificates.extend(issuer.certify(&key, DAY));
        key
    };
    let [site, other_site] = [SITE, "/ndn/edu/other"].map(|identity| issue(&root, identity));
    let [operator, repo, user] =
        ["%C1.Operator/op", "%C1.Repo", "alice"].map(|it| issue(&site, &format!("{SITE}/{it}")));
    let other_operator = issue(&other_site, "/ndn/edu/other/%C1.Operator/op");
    let [router, by_other_site, by_user] = [&operator, &other_operator, &user].map(|by| issue(by, ROUTER_IDENTITY));
    let nlsr = issue(&router, &format!("{ROUTER_IDENTITY}/nlsr"));
    desk.write("certificates", certificates);

    for (rest, key, expected) in [
        ("%C1.Router/r/nlsr/INFO/x/v=1", Some(&nlsr), "verified"),
        ("%C1.Router/r/file", Some(&router), "verified"),
        ("file-server/status.json/v=1/seg=0", Some(&operator), "verified"),
        ("repo/insert%20check/1", Some(&repo), "verified"),
        ("alice/notes", Some(&user), "verified"),
        ("CA/INFO/v=1/seg=0", Some(&site), "verified"),
        ("ping/123", None, "verified"),
        ("ping/test", None, "verified"),
        ("ping/client/123", None, "verified"),
        ("%C1.Router/r/file", Some(&by_other_site), "foreign_certificate"),
        ("%C1.Router/r/file", Some(&by_user), "foreign_certificate"),
        ("%C1.Router/r/file", Some(&other_site), "wrong_signer"),
        ("file-server/status.json", Some(&other_operator), "wrong_signer"),
        ("file-server/status.json", Some(&user), "wrong_signer"),
        ("alice/notes", Some(&router), "wrong_signer"),
        ("%C1.Router/r/file", None, "downgraded"),
        ("pings/1", None, "downgraded"),
    ] {
        let name = name(&format!("{SITE}/{rest}"));
        desk.write("data.ndn", key.map_or_else(|| data(&name, HOUR, b"x"), |key| key.sign(&name, b"x")));
        assert_eq!(verify(&desk, "data.ndn certificates --policy testbed.toml")[0], expected, "{rest}");
    }
}

#[test]
fn ndnsecs_chains_verify_under_the_shipped_policy_and_cost_nothing_under_a_bare_anchor() {
    needs_nfd!();
    let desk = Desk::with("testbed.toml", POLICY);
    shell(
        &desk,
        "ndnsec key-gen /ndn > testbed-root.cert
         issuer=/ndn
         for identity in /ndn/edu/site /ndn/edu/site/%C1.Operator/op /ndn/edu/site/%C1.Router/r; do
           ndnsec key-gen $identity > request
           ndnsec cert-gen -s $issuer request > ${identity##*/}.cert
           ndnsec cert-install ${identity##*/}.cert
           base64 -d ${identity##*/}.cert > ${identity##*/}.ndn
           issuer=$identity
         done",
    );
    // The consumer's NFD, the router, and the site's NFD with its producers.
    let namespaces = namespaces();
    let site = Netns::new().unwrap();
    namespaces.1.connect(("wan", mac(3)), &site, ("eth0", mac(4))).unwrap();
    let network = Network::new(&namespaces, Face::Ethernet);
    let upstream = Nfd::start(&site).unwrap();
    network.down.route("/ndn", &format!("ether://[{ROUTER}] local dev://eth0")).unwrap();
    network.up.route("/ndn", &format!("ether://[{}] local dev://wan", mac(4))).unwrap();
    let certificates = ["site", "op", "r"].map(|file| fs::read(desk.0.path().join(format!("{file}.ndn"))).unwrap());
    let certificate_names = certificates.each_ref().map(|wire| name_of(wire));
    for uri in &certificate_names {
        let keys = &uri[..uri.find("/KEY").unwrap() + "/KEY".len()];
        network.up.route(keys, &format!("ether://[{}] local dev://wan", mac(77))).unwrap();
    }
    let _repository = Producer::on_ethernet(Port::tap(&site, "eth0").unwrap(), mac(77), Duration::ZERO, move |asked| {
        certificates
            .iter()
            .find(|wire| Data::parse(wire).unwrap().name().starts_with(asked))
            .cloned()
            .unwrap_or_default()
    });
    let _ping = upstream.serve("ndnpingserver", SITE, &[], b"").unwrap();
    let file = random_file(800_000);
    let tap = Port::tap(&site, "eth0").unwrap();
    desk.write("file", &file);
    let interests_upstream = || {
        let frames = std::iter::from_fn(|| tap.receive(Duration::ZERO).unwrap());
        let is_interest =
            |frame: &[u8]| ndn_xdp_common::wire::Frame::parse(frame).is_ok_and(|it| it.packet.kind == tlv::INTEREST);
        frames.filter(|received| is_interest(&received.frame)).count()
    };

    let anchor = desk.0.path().join("testbed-root.cert");
    let bare = format!("[verification]\nanchors = [{anchor:?}]\n");
    for (round, policy) in [&bare, &POLICY.replace("\"testbed-root.cert\"", &format!("{anchor:?}"))].iter().enumerate()
    {
        let agent = Agent::start(
            binary(),
            &namespaces.1,
            "--iface lan --iface wan",
            &format!("{policy}{}", network.up.policy()),
        )
        .unwrap();
        let prefix = format!("{ROUTER_IDENTITY}/file{round}/v=1");
        let mut serve = upstream.tool("ndnserve");
        with_key_chain(&mut serve, &desk).args(["-q", "-S", &format!("id:{ROUTER_IDENTITY}"), &prefix]);
        let _producer = Process::start(serve.stdin(fs::File::open(desk.0.path().join("file")).unwrap())).unwrap();
        wait_for("a route", || Ok(upstream.nfdc("fib list")?.contains(&format!("file{round}")).then_some(()))).unwrap();
        let fetch_all = || {
            Network::fetch(&network.down, &prefix, LOSSLESS, &file);
            let pings = (0..3).map(|number| format!("{SITE}/ping/{round}{number}"));
            assert!(pings.chain(certificate_names.clone()).all(|uri| !peek(&network.down, &uri).is_empty()));
            let is_idle = |it: &Value| {
                ["queued", "awaiting_certificates", "unchecked"].iter().all(|key| it["verification"][key] == 0)
            };
            wait_for("the checks", || Ok(Some(agent.json("status")?).filter(is_idle))).unwrap()
        };
        fetch_all();
        assert!(interests_upstream() >= 103);
        let status = fetch_all();
        let report = &status["verification"];
        assert_eq!(
            (interests_upstream(), &report["forwarder"]["erased"], &report["faces"]),
            (0, &json!(0), &json!([]))
        );
        assert_eq!(status["counters"]["events"]["tagged"], 0);
        if *policy == &bare {
            let [alarm] = &status["alarms"].as_array().unwrap()[..] else { panic!("{}", status["alarms"]) };
            let message = alarm["message"].as_str().unwrap();
            assert!(alarm["kind"] == "trust_mismatch" && message.contains("rule for /ndn does not allow"), "{alarm}");
            assert_eq!(report["failures"], json!({ "downgraded": 3, "wrong_signer": 1, "foreign_certificate": 100 }));
        } else {
            assert_eq!([&report["verified"], &report["digest_only"], &report["failed"]], [103, 3, 0]);
            assert!(status["alarms"] == json!([]) && figure(&status["hits"]) >= 100.0, "{status}");
        }
    }
}

fn name_of(wire: &[u8]) -> String {
    ndn_xdp_core::name::Name::from_components(Data::parse(wire).unwrap().name()).to_string()
}
