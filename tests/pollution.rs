//! The defences against pollution on the live path, with traffic from many faces.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use ndn_xdp_lab::Batches;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{offline::*, traffic::*, *};

/// A router whose forwarder has every name.
pub struct Network {
    pub agent: Agent,
    consumers: Port,
    /// Stands for the forwarder, to see what reaches it.
    forwarder: Port,
    _producer: Producer,
    _namespaces: [Netns; 2],
}

impl Network {
    pub fn new(policy: &str) -> Self {
        let Testbed { agent, consumer, forwarder, outside, router } = Testbed::unanswered(Setup::PLAIN, policy);
        let port = Port::tap(&router, "lan").unwrap();
        let _producer = Producer::on_ethernet(port, ROUTER, Duration::ZERO, |name| data(name, HOUR, b"content"));
        Self { agent, consumers: consumer, forwarder, _producer, _namespaces: [outside, router] }
    }

    /// Sends requests at their own pace, and gives the hit ratio of the honest ones.
    pub fn play(&self, requests: &[Request]) -> f64 {
        let before = self.honest_hits();
        self.send(requests);
        (self.honest_hits() - before) as f64 / requests.iter().filter(|request| !request.is_attack).count() as f64
    }

    fn send(&self, requests: &[Request]) {
        let mut clock = PacedClock::start();
        for request in requests {
            let due = Duration::from_secs_f64(request.time - requests[0].time);
            while self.consumers.receive(clock.time_to(due)).unwrap().is_some() {}
            self.consumers.send(&ethernet(mac(request.face), ROUTER, &interest(&name(&request.uri)))).unwrap();
        }
    }

    /// Plays requests, and then repeats their last second while `look` runs. A verdict ends with the first quiet period.
    fn after_and_during<T>(&self, requests: &[Request], look: impl FnOnce() -> T) -> T {
        let end = requests.last().unwrap().time;
        let last_second = &requests[requests.partition_point(|request| request.time < end - 1.0)..];
        self.send(requests);
        let has_looked = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let stretches = (0..30).flat_map(|_| last_second.chunks(100)).take_while(|_| !has_looked.load(Relaxed));
            scope.spawn(|| stretches.for_each(|requests| self.send(requests)));
            let _stop = StopOnDrop(&has_looked);
            look()
        })
    }

    pub fn status(&self) -> Value {
        self.agent.json("status").unwrap()
    }

    fn honest_hits(&self) -> u64 {
        let status = self.status();
        let attackers = attackers();
        let faces = status["faces"].as_array().unwrap().iter().filter(|face| !attackers.contains(&face["remote"]));
        faces.map(|face| face["hits"].as_u64().unwrap()).sum()
    }

    /// The faces and prefixes of the only alarm, which must be of this kind.
    fn accused(&self, kind: &str) -> (Vec<Value>, Value) {
        let status = self.status();
        let [alarm] = &status["alarms"].as_array().unwrap()[..] else { panic!("{status}") };
        assert_eq!(alarm["kind"], kind);
        let mut faces = alarm["faces"].as_array().unwrap().clone();
        faces.sort_by_key(Value::to_string);
        (faces, alarm["prefixes"].clone())
    }

    pub fn stored_under(&self, prefix: &str) -> usize {
        self.agent.json(&format!("cs list {prefix}")).unwrap()["entries"].as_array().unwrap().len()
    }

    /// Whether arriving Data reaches the forwarder with a NoCache tag.
    fn tags(&self, uri: &str) -> bool {
        while self.forwarder.receive(Duration::ZERO).unwrap().is_some() {}
        let packet = data(&name(uri), HOUR, b"content");
        let frame = from_consumer(&packet);
        self.consumers.send(&frame).unwrap();
        let mut arrived = std::iter::from_fn(|| self.forwarder.receive(testbed::PATIENCE).unwrap());
        arrived.find(|it| it.frame.windows(packet.len()).any(|bytes| bytes == packet)).unwrap().frame != frame
    }
}

fn attackers() -> Vec<Value> {
    ATTACKERS.map(|face| format!("ether://[{}]", mac(face)).into()).collect()
}

fn between(traffic: &Traffic, from: f64, to: f64) -> &[Request] {
    let index = |time: f64| traffic.requests.partition_point(|request| request.time < time - 1e-6);
    &traffic.requests[index(from)..index(to)]
}

#[test]
fn the_kernel_and_replay_agree_for_each_policy() {
    needs_root!(Long);
    let traffic = Traffic::new(1, 2000, 1500.0).calm(3.0).false_locality(3.0, 1, 100);
    let desk = Desk::with("trace.csv", traffic.csv());
    for (admission, replacement) in [
        ("auto", "auto"),
        ("all", "lru"),
        ("all", "gdsf"),
        ("all", "slru"),
        ("all", "s3-fifo"),
        ("all", "sieve"),
        ("all", "w-tinylfu"),
        ("cacheshield", "lfu-da"),
        ("comon++", "lru"),
        ("distinct-users", "lru"),
        ("cpmh", "lru"),
        ("cppc", "lru"),
        ("conti", "lru"),
    ] {
        let policy = format!(
            "[store]\ncapacity = 100\nreplacement = '{replacement}'\n[admission]\npolicy = '{admission}'\nperiod = '200ms'\n\
             distinct_users.alpha = 0.3"
        );
        desk.write("policy.toml", &policy);
        let offline = hit_ratio(&desk.json("replay trace.csv --policy policy.toml"));
        let live = Network::new(&policy).play(&traffic.requests);
        say(&format!("{admission}/{replacement}: live {live:.4}, replay {offline:.4}"));
        assert!((live - offline).abs() < 0.02, "{admission}/{replacement}");
    }
}

#[test]
fn they_agree_at_100_000_requests_a_second_where_the_agent_hears_only_a_sample() {
    needs_root!(Alone);
    let mut traffic = Traffic::new(6, 3000, 100_000.0).calm(1.5);
    traffic.rate = 50_000.0;
    let traffic = traffic.false_locality(2.5, 1, 1000);
    let offline = hit_ratio(&Desk::with("fast.csv", traffic.csv()).json("replay fast.csv --capacity 1000"));

    let network = Network::new("[store]\ncapacity = 1000");
    let frame = |request: &Request| ethernet(mac(request.face), ROUTER, &interest(&name(&request.uri)));
    let frames: Vec<Vec<u8>> = traffic.requests.iter().map(frame).collect();
    let mut batches = Batches::new(&network.consumers);
    let began = Instant::now();
    for (batch, number) in frames.chunks(50).zip(0..) {
        std::thread::sleep((number * Duration::from_micros(500)).saturating_sub(began.elapsed()));
        batches.send_all(batch).unwrap();
    }
    let rate = frames.len() as f64 / began.elapsed().as_secs_f64();
    let live = network.honest_hits() as f64 / traffic.requests.iter().filter(|it| !it.is_attack).count() as f64;
    say(&format!("at {rate:.0} requests a second: live {live:.4}, replay {offline:.4}"));
    assert!((live - offline).abs() < 0.02);
}

#[test]
fn auto_rides_out_false_locality_and_says_who_is_behind_it() {
    needs_root!(Long);
    let traffic = Traffic::new(2, 5000, 800.0).calm(5.0).false_locality(15.0, 4, 100).calm(5.0);
    let network = Network::new("[store]\ncapacity = 100");
    network.play(between(&traffic, 0.0, 5.0));
    assert_eq!(
        (&network.status()["alarms"], &network.status()["admission"]["under_attack"]),
        (&json!([]), &json!(false))
    );

    network.play(between(&traffic, 5.0, 15.0));
    let share = network.play(between(&traffic, 15.0, 20.0)) / traffic.best_static(100);
    say(&format!("from 10 s to 15 s into the attack, auto has {share:.3} of the best static cache's hit ratio"));
    assert!(share >= 0.85);
    assert_eq!(network.accused("cache_pollution"), (attackers(), json!(["/archive/cold"])));
    let status = network.status();
    assert!(status["counters"]["fills"]["refused"].as_u64() > Some(20_000), "{status}");
    for face in status["faces"].as_array().unwrap() {
        assert_eq!(face["reputation"].as_f64().unwrap() < 0.4, attackers().contains(&face["remote"]), "{face}");
    }
    // The attackers are a fifth of the faces. Nothing is tagged for being declined, unless the policy asks for that.
    let tagged = || (0..20).filter(|name| network.tags(&format!("/archive/cold/{name}"))).count();
    assert!(network.stored_under("/archive") <= 20 && tagged() == 0);
    network.agent.load("[store]\ncapacity = 100\n[admission]\ntag_no_cache = 'refused'").unwrap();
    // The discount holds their names close to the victims' worth, so not every period ends with them below it.
    let tags_after_a_period = || {
        network.play(between(&traffic, 17.5, 20.0));
        tagged() >= 5
    };
    assert!((0..12).any(|_| tags_after_a_period()) && !network.tags("/video/4999"));

    network.play(between(&traffic, 20.0, 25.0));
    assert!(network.status()["alarms"] == json!([]) && tagged() == 0);
}

#[test]
fn cpmh_erases_and_refuses_a_prefix_until_its_verdict_expires() {
    needs_root!(Long);
    let traffic = Traffic::new(3, 2000, 1000.0).calm(1.5).false_locality(1.5, 2, 50);
    let network = Network::new("[store]\ncapacity = 100");
    network.agent.load("[store]\ncapacity = 100\n[admission]\npolicy = 'cpmh'\nperiod = '500ms'").unwrap();
    network.after_and_during(&traffic.requests, || {
        assert_eq!(network.accused("cache_pollution").1, json!(["/archive/cold"]));
        assert_eq!(network.stored_under("/archive"), 0);
        assert!(network.tags("/archive/cold/new") && !network.tags("/archive/warm"));
        network.agent.process.signal(Signal::SIGSTOP).unwrap();
    });
    let expired = wait_for("the verdict to expire", || Ok((!network.tags("/archive/cold/new")).then_some(())));
    network.agent.process.signal(Signal::SIGCONT).unwrap();
    expired.unwrap();
}

#[test]
fn cppc_and_a_trained_detector_each_name_the_attackers() {
    needs_root!(Long);
    let made = |seed, seconds| Traffic::new(seed, 500, 1000.0).calm(seconds).false_locality(seconds, 4, 20);
    let desk = Desk::with("other.csv", made(4, 10.0).csv());
    desk.json("detector train other.csv --capacity 100 --admission all --period 500ms --out model.json");
    let traffic = made(5, 3.0);
    let model = desk.0.path().join("model.json");
    for (kind, admission) in
        [("cache_pollution", "'cppc'\nperiod = '400ms'".into()), ("detector", format!("'all'\ndetector = {model:?}"))]
    {
        let network = Network::new(&format!("[store]\ncapacity = 100\n[admission]\npolicy = {admission}"));
        network.play(between(&traffic, 0.0, 3.0));
        assert_eq!(network.status()["alarms"], json!([]), "{kind}");
        let accused = network.after_and_during(between(&traffic, 3.0, 6.0), || network.accused(kind));
        assert_eq!(accused.0, attackers(), "{kind}");
    }
}

#[test]
fn contis_detector_raises_the_alarm() {
    needs_root!(Long);
    let traffic = Traffic::new(5, 500, 2000.0).calm(5.0).false_locality(2.0, 2, 20);
    let network = Network::new(
        "[admission]\npolicy = 'conti'\nperiod = '400ms'\nconti = { sample = 30, snapshot = 800, learning = 10 }",
    );
    network.play(between(&traffic, 0.0, 5.0));
    assert_eq!(network.status()["alarms"], json!([]));
    let accused = network.after_and_during(between(&traffic, 5.0, 7.0), || network.accused("cache_pollution"));
    assert_eq!(accused.0.len(), 0);
}
