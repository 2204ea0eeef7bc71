//! Admission, replacement, and swapping the policy.

use crate::support::*;

fn policy(capacity: usize, admission: &str, more: &str) -> String {
    format!("[store]\ncapacity = {capacity}\n[admission]\npolicy = '{admission}'\n{more}")
}

/// How many requests miss before the first hit.
fn misses_before_a_hit(testbed: &Testbed, uri: &str) -> usize {
    (0..40).take_while(|_| !testbed.fetch(uri)).count()
}

#[test]
fn hits_in_the_kernel_decide_the_lru_order() {
    needs_root!();
    let testbed = Testbed::new(&policy(3, "all", ""));
    for uri in ["/a", "/b", "/c", "/a", "/d", "/c", "/e"] {
        testbed.fetch(uri);
    }
    assert_eq!(testbed.stored(), ["/c", "/d", "/e"]);
    assert!(!testbed.hits("/a") && !testbed.hits("/b"));
}

#[test]
fn each_replacement_picks_its_own_victim_and_can_be_swapped_live() {
    needs_root!();
    let testbed = Testbed::new("");
    for (replacement, victim) in [("lru", "/often"), ("lfu-da", "/small"), ("gdsf", "/large"), ("slru", "/small")] {
        testbed.agent.json("cs erase /").unwrap();
        testbed
            .agent
            .load(&format!("[store]\ncapacity = 3\nreplacement = '{replacement}'\n[admission]\npolicy = 'all'"))
            .unwrap();
        for (uri, size, hits) in [("/often", 200, 3), ("/small", 100, 0), ("/large", 8000, 1), ("/new", 100, 0)] {
            testbed.forward(&sized_data(&name(uri), size));
            assert!((0..hits).all(|_| testbed.hits(uri)));
        }
        let stored = testbed.stored();
        assert!(stored.len() == 3 && !stored.contains(&victim.into()), "{replacement}: {stored:?}");
    }
}

#[test]
fn memory_bounds_the_store_too() {
    needs_root!();
    let testbed = Testbed::new("[store]\nmemory = '32 KiB'\n[admission]\npolicy = 'all'");
    for number in 0..6 {
        testbed.forward(&sized_data(&name(&format!("/{number}")), 8000));
    }
    assert_eq!(testbed.stored(), ["/3", "/4", "/5"]);
}

#[test]
fn cacheshield_admits_around_the_twentieth_request_in_the_kernel() {
    needs_root!();
    let testbed = Testbed::unanswered(Setup::PLAIN, &policy(10, "cacheshield", ""));
    let misses: Vec<usize> = ["/a", "/b", "/c"].iter().map(|uri| misses_before_a_hit(&testbed, uri)).collect();
    assert!(misses.iter().all(|misses| (13..=28).contains(misses)), "{misses:?}");
    assert_eq!(
        (testbed.count("egress/offered"), testbed.count("egress/refused") as usize),
        (3, misses.iter().sum::<usize>() - 3)
    );
}

#[test]
fn cacheshield_forgets_names_that_replacement_has_overtaken() {
    needs_root!();
    let testbed = Testbed::new(&policy(1, "cacheshield", "[admission.cacheshield]\np = 2.5\nq = 0.01"));
    assert!(!testbed.fetch("/old") && !testbed.fetch("/old"));
    assert_eq!(["/a", "/b", "/old"].map(|uri| misses_before_a_hit(&testbed, uri)), [3, 3, 3]);
}

#[test]
fn auto_admits_all_while_there_is_room_and_then_keeps_what_is_asked_for() {
    needs_root!();
    let testbed = Testbed::new("[store]\ncapacity = 3");
    assert_eq!(["/a", "/b", "/once"].map(|uri| misses_before_a_hit(&testbed, uri)), [1, 1, 1]);
    assert!((0..20).all(|_| testbed.hits("/a") && testbed.hits("/b")));
    assert!((0..150).all(|number| !testbed.fetch(&format!("/scan/{number}"))));
    assert!(testbed.hits("/a") && testbed.hits("/b"));
    assert!(misses_before_a_hit(&testbed, "/c") <= 4);
    assert_eq!(testbed.stored(), ["/a", "/b", "/c"]);
}

#[test]
fn auto_weighs_data_too_when_it_is_memory_that_runs_out() {
    needs_root!();
    let testbed = Testbed::new("[store]\nmemory = 27500");
    for (number, size) in [8000, 8000, 8000, 8000, 1000].into_iter().enumerate() {
        testbed.forward(&sized_data(&name(&format!("/{number}")), size));
        assert!(number > 1 || (0..5).all(|_| testbed.hits(&format!("/{number}"))));
    }
    assert_eq!(testbed.stored(), ["/0", "/1", "/4"]);
    assert_eq!(testbed.count("fills/refused"), 2);
}

#[test]
fn auto_credits_a_prefix_interest_to_the_data_that_answers_it() {
    needs_root!();
    let testbed = Testbed::new("[store]\ncapacity = 2");
    assert!((0..12).filter(|_| testbed.fetch("/a") & testbed.fetch("/b")).count() == 11);
    let fetch_by_prefix = || {
        let is_hit = testbed.ask(&selective("/film", &[CAN_BE_PREFIX])).is_some();
        if !is_hit {
            testbed.forward(&data(&name("/film/v=1"), HOUR, b"content"));
        }
        is_hit
    };
    assert!((0..40).any(|_| fetch_by_prefix()) && (0..80).all(|_| fetch_by_prefix()));
    assert!(["/c", "/d"].iter().all(|uri| misses_before_a_hit(&testbed, uri) < 40));
    assert!(fetch_by_prefix());
}

#[test]
fn comon_keeps_the_white_list_against_a_scan() {
    needs_root!();
    let testbed = Testbed::new(&policy(2, "comon++", "period = '500ms'"));
    let mut scanned = 0;
    let mut round = || {
        scanned += 1;
        testbed.fetch(&format!("/scan/{scanned}"));
        ["/hot/1", "/hot/2", "/hot/1", "/hot/2"].map(|uri| testbed.fetch(uri)) == [true; 4]
    };
    assert!(!round());
    wait_for("the white-list", || Ok(round().then_some(()))).unwrap();
    assert!((0..30).all(|_| round()));
    assert_eq!(testbed.stored(), ["/hot/1", "/hot/2"]);
}

#[test]
fn never_and_pin_apply_under_every_policy() {
    needs_root!();
    for admission in ndn_xdp_core::policy::AdmissionKind::ALL {
        let admission = &admission.to_string();
        let lists = "never = ['/private']\npin = ['/pinned', '/privately']\nperiod = '100ms'\n[admission.cacheshield]\np = 2\nq = 0.1";
        let testbed = Testbed::new(&policy(3, admission, lists));
        assert_eq!(["/pinned", "/privately"].map(|uri| misses_before_a_hit(&testbed, uri)), [1, 1], "{admission}");
        for uri in ["/a", "/b", "/c"] {
            // CoMon++ takes a few periods, however many requests those hold.
            wait_for(admission, || Ok(testbed.fetch(uri).then_some(()))).unwrap();
        }
        assert!((0..15).all(|_| !testbed.fetch("/private/x") && !testbed.fetch("/private")), "{admission}");
        assert_eq!(testbed.stored(), ["/c", "/pinned", "/privately"], "{admission}");
    }
}

#[test]
fn a_new_policy_keeps_the_store() {
    needs_root!();
    let testbed = Testbed::new(&policy(3, "all", ""));
    for uri in ["/a", "/b", "/private/c"] {
        testbed.fetch(uri);
    }
    testbed.agent.load(&policy(3, "cacheshield", "never = ['/private']")).unwrap();
    assert!(!testbed.fetch("/d") && !testbed.fetch("/d") && !testbed.hits("/private/c") && testbed.hits("/a"));

    testbed.agent.load(&policy(5000, "all", "")).unwrap();
    for uri in ["/d", "/e", "/f"] {
        testbed.fetch(uri);
    }
    assert!(testbed.hits("/b") && testbed.hits("/f"));
    assert_eq!((testbed.stored().len(), &testbed.status()["hits"]), (5, &3.into()));

    testbed.agent.load(&policy(2, "all", "")).unwrap();
    assert_eq!(testbed.stored(), ["/b", "/f"]);
}
