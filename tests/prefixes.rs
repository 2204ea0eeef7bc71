//! CanBePrefix.

use crate::support::*;

#[test]
fn a_prefix_that_fetched_data_becomes_its_alias() {
    needs_root!();
    for setup in Setup::both_modes() {
        let testbed = Testbed::with(setup, "");
        let ask = |uri, selectors: &[&[u8]]| testbed.ask(&selective(uri, selectors));
        let version = |number: u64, freshness| data(&name(&format!("/a/b/v={number}/seg=0")), freshness, b"content");

        assert_eq!(ask("/a/b", &[CAN_BE_PREFIX]), None);
        testbed.forward(&version(255, 0));
        assert_eq!(ask("/a/b", &[CAN_BE_PREFIX]), Some(version(255, 0)));
        assert_eq!(ask("/a/b", &[]), None);
        assert_eq!(ask("/a/b", &[CAN_BE_PREFIX, MUST_BE_FRESH]), None);

        testbed.forward(&version(256, HOUR));
        assert_eq!(ask("/a/b", &[CAN_BE_PREFIX, MUST_BE_FRESH]), Some(version(256, HOUR)));
        // Versions that pass by name move it forward, and never back.
        testbed.forward(&version(258, HOUR));
        testbed.forward(&version(257, HOUR));
        testbed.forward(&data(&name("/a/b/v=259/seg=1"), HOUR, b"content"));
        assert_eq!(ask("/a/b", &[CAN_BE_PREFIX]), Some(version(258, HOUR)));
        assert_eq!(ask("/a", &[CAN_BE_PREFIX]), None);

        testbed.agent.json("cs erase /a/b/v=258").unwrap();
        assert_eq!(ask("/a/b", &[CAN_BE_PREFIX]), None);
        assert_eq!(testbed.status()["store"]["aliases"], 0);
    }
}

#[test]
fn an_alias_answers_when_the_exact_name_is_stale_and_with_large_data() {
    needs_root!();
    let testbed = Testbed::new("");
    testbed.forward(&data(&name("/a"), 0, b"stale"));
    let interest = selective("/a", &[CAN_BE_PREFIX, MUST_BE_FRESH]);
    let large = sized_data(&name("/a/v=1"), 8000);
    assert_eq!(testbed.ask(&interest), None);
    testbed.forward(&large);
    assert_eq!(testbed.ask(&interest), Some(large));
}

#[test]
fn data_for_another_face_makes_no_alias() {
    needs_root!();
    let testbed = Testbed::new("");
    assert!(testbed.try_frame(&ethernet(mac(9), ROUTER, &selective("/a", &[CAN_BE_PREFIX]))).is_none());
    testbed.fetch("/a/b");
    assert_eq!(testbed.status()["store"]["aliases"], 0);
}
