//! `auto`'s shares on the live path: the operator's controls, and honest groups before a real NFD.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use serde_json::{Value, json};

use crate::{
    pollution::Network,
    support::{traffic::*, *},
};

#[test]
fn weights_and_quotas_take_effect_on_a_reload_and_show_in_status_and_explain() {
    needs_root!(Long);
    let policy = |more: &str| format!("[store]\ncapacity = 100\n[admission]\nperiod = '200ms'\n{more}");
    let network = Network::new(&policy(""));
    let traffic = Traffic::new(4, 2000, 1000.0).false_locality(3.0, 2, 100);
    let remote = |face: u8| format!("ether://[{}]", mac(face));
    let share = |face: u8| -> Value {
        let status = network.status();
        status["faces"].as_array().unwrap().iter().find(|it| it["remote"] == remote(face)).unwrap()["share"].clone()
    };
    network.play(&traffic.requests);
    let (honest, hostile) = (share(10), share(100));
    assert!(hostile["discounted"] == true && figure(&hostile["held"]) < 2.0 * figure(&hostile["share"]), "{hostile}");
    assert!((0.04..0.07).contains(&figure(&honest["share"])) && honest["newcomers"] == false, "{honest}");
    let explain = |name: u32| network.agent.json(&format!("explain /archive/cold/{name}")).unwrap();
    let refused = (0..100).map(explain).find(|it| it["cached"] == false).unwrap();
    assert!(refused["reasons"].as_array().unwrap().iter().any(|it| it["reason"] == "discounted"), "{refused}");
    assert!(ATTACKERS.map(remote).any(|remote| refused["charged_to"]["remote"] == remote), "{refused}");

    let weight = |face: &str, weight: u32| format!("[[admission.weights]]\nface = '{face}'\nweight = {weight}\n");
    let weights = weight("dev://lan", 2) + &ATTACKERS.map(|face| weight(&remote(face), 200)).collect::<String>();
    network.agent.load(&policy(&weights)).unwrap();
    network.play(&traffic.requests);
    assert_eq!([&share(10)["weight"], &share(100)["weight"]], [2.0, 200.0]);
    assert!(network.stored_under("/archive") > 70);

    let quota = |keys: &str| format!("[[admission.quotas]]\nprefix = '/archive'\n{keys}");
    network.agent.load(&policy(&(weights + &quota("cap_percent = 20")))).unwrap();
    assert_eq!(network.stored_under("/archive"), 20);
    network.play(&traffic.requests[..3000]);
    let quotas = json!([{"prefix": "/archive", "reserve": 0.0, "cap": 0.2, "held": 0.2}]);
    assert_eq!((&network.status()["admission"]["quotas"], &explain(0)["quota"]), (&quotas, &quotas[0]));

    network.agent.load(&policy(&quota("reserve_percent = 40"))).unwrap();
    network.play(&traffic.requests);
    assert!((40..55).contains(&network.stored_under("/archive")), "{}", network.stored_under("/archive"));
}

#[test]
fn a_second_fetch_gets_all_that_the_store_holds_of_a_larger_file() {
    needs_root!();
    let network = Network::new("[store]\ncapacity = 570");
    let fetch = |segment: u32| Request {
        time: f64::from(segment) / 2000.0,
        face: 10,
        uri: format!("/file/seg={segment}"),
        is_attack: false,
    };
    let requests: Vec<Request> = (0..1000).map(fetch).collect();
    let [first, second, third] = [(); 3].map(|()| network.play(&requests));
    assert!(first == 0.0 && second.min(third) >= 0.85 * 0.57, "{second}, {third}");
}

/// The faces from this one on belong to the groups.
const FIRST_VIEWER: u8 = 50;

/// Twelve consumers, four viewers of a stream, and three who download the same files a moment apart.
fn with_groups(seconds: f64) -> Vec<Request> {
    let mut requests = Traffic::new(5, 20_000, 900.0).calm(seconds).requests;
    for (prefix, first_face, faces, lag) in [("stream", FIRST_VIEWER, 4, 0.04), ("download", 60, 3, 0.06)] {
        for (segment, member) in
            (0..(seconds * 80.0) as u32).flat_map(|segment| (0..faces).map(move |it| (segment, it)))
        {
            let time = f64::from(segment) / 80.0 + lag * f64::from(member);
            let uri = format!("/{prefix}/seg={segment}");
            requests.push(Request { time, face: first_face + member, uri, is_attack: false });
        }
    }
    requests.sort_by(|a, b| a.time.total_cmp(&b.time));
    requests
}

/// The Interests for the stream and for the download that reach their producer.
fn upstream_load(requests: &[Request], has_agent: bool) -> [u64; 2] {
    let (consumer, router, producer) = (Netns::new().unwrap(), Netns::new().unwrap(), Netns::new().unwrap());
    consumer.connect(("eth0", CONSUMER), &router, ("lan", ROUTER)).unwrap();
    router.connect(("wan", mac(200)), &producer, ("eth0", mac(201))).unwrap();
    let counts = Arc::new([0, 0].map(AtomicU64::new));
    let counted = counts.clone();
    let prefixes = ["/stream", "/download"].map(name);
    let _producer =
        Producer::on_ethernet(Port::tap(&producer, "eth0").unwrap(), mac(201), Duration::ZERO, move |name| {
            for (count, prefix) in counted.iter().zip(&prefixes) {
                count.fetch_add(name.starts_with(prefix).into(), Relaxed);
            }
            data(name, HOUR, b"content")
        });
    let nfd = Nfd::start(&router).unwrap();
    nfd.nfdc("cs config capacity 300").unwrap();
    nfd.route("/", &format!("ether://[{}] local dev://wan", mac(201))).unwrap();
    let start_agent = || Agent::start(binary(), &router, "--iface lan wan", "[store]\ncapacity = 300").unwrap();
    let agent = has_agent.then(start_agent);

    let port = Port::tap(&consumer, "eth0").unwrap();
    let ask = |face: u8, uri: &str| port.send(&ethernet(mac(face), ROUTER, &interest(&name(uri)))).unwrap();
    let fetch = |face: u8, uri: &str| {
        ask(face, uri);
        while port.receive(testbed::PATIENCE).unwrap().unwrap().frame[..6] != mac(face).octets() {}
    };
    // NFD loses frames while it opens a face.
    (10..26).chain(50..54).chain(60..63).for_each(|face| fetch(face, &format!("/hello/{face}")));
    let mut clock = PacedClock::start();
    let mut unanswered: Vec<Vec<u8>> = Vec::new();
    for request in requests {
        let asked = name(&request.uri);
        let due = Duration::from_secs_f64(request.time);
        loop {
            // NFD sends an Interest upstream again if another asks for it while it is pending, as after a stall of the producer.
            let must_wait = unanswered.contains(&asked);
            let patience = if must_wait { testbed::PATIENCE } else { clock.time_to(due) };
            let Some(Received { frame, .. }) = port.receive(patience).unwrap() else { break };
            unanswered.retain(|name| !frame.windows(name.len()).any(|bytes| bytes == name));
        }
        assert!(!unanswered.contains(&asked), "{} was not answered", request.uri);
        ask(request.face, &request.uri);
        if request.face >= FIRST_VIEWER {
            unanswered.push(asked);
        }
    }
    fetch(70, "/goodbye");
    assert!(agent.is_none_or(|agent| agent.json("status").unwrap()["alarms"] == json!([])));
    [0, 1].map(|group| counts[group].load(Relaxed))
}

#[test]
fn viewers_and_downloaders_send_no_more_upstream_than_with_nfd_alone() {
    needs_nfd!();
    turns::run_before_others();
    let requests = with_groups(6.0);
    let [alone, with_us] = [false, true].map(|has_agent| upstream_load(&requests, has_agent));
    say(&format!(
        "480 segments each of a stream and a download: {alone:?} Interests upstream alone, {with_us:?} with us"
    ));
    assert!(alone.iter().zip(with_us).all(|(&alone, with_us)| (400..=alone.max(480)).contains(&with_us)));
}
