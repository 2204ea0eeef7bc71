//! Admission, replacement, and swapping the policy.

use crate::support::*;

fn policy(capacity: usize, admission: &str, more: &str) -> String {
    format!("[store]\ncapacity = {capacity}\n[admission]\npolicy = '{admission}'\n{more}")
}

/// How many requests miss before the first hit.
fn misses_before_a_hit(scene: &Scene, uri: &str) -> usize {
    (0..40).take_while(|_| !scene.fetch(uri)).count()
}

#[test]
fn hits_in_the_kernel_decide_the_lru_order() {
    needs_root!();
    let scene = Scene::new(&policy(3, "all", ""));
    for uri in ["/a", "/b", "/c", "/a", "/d", "/c", "/e"] {
        scene.fetch(uri);
    }
    assert_eq!(scene.stored(), ["/c", "/d", "/e"]);
    assert!(!scene.hits("/a") && !scene.hits("/b"));
}

#[test]
fn each_replacement_picks_its_own_victim_and_can_be_swapped_live() {
    needs_root!();
    let scene = Scene::new("");
    for (replacement, victim) in [("lru", "/often"), ("lfu-da", "/small"), ("gdsf", "/large"), ("slru", "/small")] {
        scene.agent.json("cs erase /").unwrap();
        scene
            .agent
            .load(&format!("[store]\ncapacity = 3\nreplacement = '{replacement}'\n[admission]\npolicy = 'all'"))
            .unwrap();
        for (uri, size, hits) in [("/often", 200, 3), ("/small", 100, 0), ("/large", 8000, 1), ("/new", 100, 0)] {
            scene.forward(&sized_data(&name(uri), size));
            assert!((0..hits).all(|_| scene.hits(uri)));
        }
        let stored = scene.stored();
        assert!(stored.len() == 3 && !stored.contains(&victim.into()), "{replacement}: {stored:?}");
    }
}

#[test]
fn memory_bounds_the_store_too() {
    needs_root!();
    let scene = Scene::new("[store]\nmemory = '32 KiB'\n[admission]\npolicy = 'all'");
    for number in 0..6 {
        scene.forward(&sized_data(&name(&format!("/{number}")), 8000));
    }
    assert_eq!(scene.stored(), ["/3", "/4", "/5"]);
}

#[test]
fn cacheshield_admits_around_the_twentieth_request_in_the_kernel() {
    needs_root!();
    let scene = Scene::unanswered(Setup::PLAIN, &policy(10, "cacheshield", ""));
    let misses: Vec<usize> = ["/a", "/b", "/c"].iter().map(|uri| misses_before_a_hit(&scene, uri)).collect();
    assert!(misses.iter().all(|misses| (13..=28).contains(misses)), "{misses:?}");
    assert_eq!(
        (scene.count("egress/offered"), scene.count("egress/refused") as usize),
        (3, misses.iter().sum::<usize>() - 3)
    );
}

#[test]
fn cacheshield_forgets_names_that_replacement_has_overtaken() {
    needs_root!();
    let scene = Scene::new(&policy(1, "cacheshield", "[admission.cacheshield]\np = 2.5\nq = 0.01"));
    assert!(!scene.fetch("/old") && !scene.fetch("/old"));
    assert_eq!(["/a", "/b", "/old"].map(|uri| misses_before_a_hit(&scene, uri)), [3, 3, 3]);
}

#[test]
fn auto_admits_all_while_there_is_room_and_then_keeps_what_is_asked_for() {
    needs_root!();
    let scene = Scene::new("[store]\ncapacity = 3");
    assert_eq!(["/a", "/b", "/once"].map(|uri| misses_before_a_hit(&scene, uri)), [1, 1, 1]);
    assert!((0..20).all(|_| scene.hits("/a") && scene.hits("/b")));
    assert!((0..150).all(|number| !scene.fetch(&format!("/scan/{number}"))));
    assert!(scene.hits("/a") && scene.hits("/b"));
    assert!(misses_before_a_hit(&scene, "/c") <= 4);
    assert_eq!(scene.stored(), ["/a", "/b", "/c"]);
}

#[test]
fn auto_weighs_data_too_when_it_is_memory_that_runs_out() {
    needs_root!();
    let scene = Scene::new("[store]\nmemory = 27500");
    for (number, size) in [8000, 8000, 8000, 8000, 1000].into_iter().enumerate() {
        scene.forward(&sized_data(&name(&format!("/{number}")), size));
        assert!(number > 1 || (0..5).all(|_| scene.hits(&format!("/{number}"))));
    }
    assert_eq!(scene.stored(), ["/0", "/1", "/4"]);
    assert_eq!(scene.count("fills/refused"), 2);
}

#[test]
fn auto_credits_a_prefix_interest_to_the_data_that_answers_it() {
    needs_root!();
    let scene = Scene::new("[store]\ncapacity = 2");
    assert!((0..12).filter(|_| scene.fetch("/a") & scene.fetch("/b")).count() == 11);
    let fetch_by_prefix = || {
        let is_hit = scene.ask(&selective("/film", &[CAN_BE_PREFIX])).is_some();
        if !is_hit {
            scene.forward(&data(&name("/film/v=1"), HOUR, b"content"));
        }
        is_hit
    };
    assert!((0..40).any(|_| fetch_by_prefix()) && (0..80).all(|_| fetch_by_prefix()));
    assert!(["/c", "/d"].iter().all(|uri| misses_before_a_hit(&scene, uri) < 40));
    assert!(fetch_by_prefix());
}

#[test]
fn comon_keeps_the_white_list_against_a_scan() {
    needs_root!();
    let scene = Scene::new(&policy(2, "comon++", "period = '500ms'"));
    let mut scanned = 0;
    let mut round = || {
        scanned += 1;
        scene.fetch(&format!("/scan/{scanned}"));
        ["/hot/1", "/hot/2", "/hot/1", "/hot/2"].map(|uri| scene.fetch(uri)) == [true; 4]
    };
    assert!(!round());
    wait_for("the white-list", || Ok(round().then_some(()))).unwrap();
    assert!((0..30).all(|_| round()));
    assert_eq!(scene.stored(), ["/hot/1", "/hot/2"]);
}

#[test]
fn never_and_pin_apply_under_every_policy() {
    needs_root!();
    for admission in ["auto", "all", "cacheshield", "comon++", "distinct-users", "cpmh"] {
        let lists = "never = ['/private']\npin = ['/pinned', '/privately']\nperiod = '100ms'\n[admission.cacheshield]\np = 2\nq = 0.1";
        let scene = Scene::new(&policy(3, admission, lists));
        assert_eq!(["/pinned", "/privately"].map(|uri| misses_before_a_hit(&scene, uri)), [1, 1], "{admission}");
        for uri in ["/a", "/b", "/c"] {
            // CoMon++ takes a few periods, however many requests those hold.
            wait_for(admission, || Ok(scene.fetch(uri).then_some(()))).unwrap();
        }
        assert!((0..15).all(|_| !scene.fetch("/private/x") && !scene.fetch("/private")), "{admission}");
        assert_eq!(scene.stored(), ["/c", "/pinned", "/privately"], "{admission}");
    }
}

#[test]
fn a_new_policy_keeps_the_store() {
    needs_root!();
    let scene = Scene::new(&policy(3, "all", ""));
    for uri in ["/a", "/b", "/private/c"] {
        scene.fetch(uri);
    }
    scene.agent.load(&policy(3, "cacheshield", "never = ['/private']")).unwrap();
    assert!(!scene.fetch("/d") && !scene.fetch("/d") && !scene.hits("/private/c") && scene.hits("/a"));

    scene.agent.load(&policy(5000, "all", "")).unwrap();
    for uri in ["/d", "/e", "/f"] {
        scene.fetch(uri);
    }
    assert!(scene.hits("/b") && scene.hits("/f"));
    assert_eq!((scene.stored().len(), &scene.status()["hits"]), (5, &3.into()));

    scene.agent.load(&policy(2, "all", "")).unwrap();
    assert_eq!(scene.stored(), ["/b", "/f"]);
}
