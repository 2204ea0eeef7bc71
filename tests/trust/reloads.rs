//! What verification keeps: across reloads, and against a copy that anyone can make.

use serde_json::json;

use super::mistakes::is_tagged;
use crate::{
    poisoning::{report, served},
    support::{keys::*, offline::Desk, *},
};

#[test]
fn certificates_and_known_forgeries_outlive_a_reload_and_a_growth() {
    needs_root!();
    let authority = Authority::new();
    let alice = Key::new("/example/alice/KEY/1");
    let policy = |more: &str, capacity: u32| {
        authority.policy(&format!("forged = 'drop'\n{more}\n[store]\ncapacity = {capacity}"))
    };
    let testbed = Testbed::new(&policy("", 100));
    let genuine = authority.genuine("/example/a");
    let forged = tampered(&authority.genuine("/example/a"));
    testbed.forward(&authority.root.certify(&alice, DAY));
    testbed.forward(&forged);
    testbed.await_checks();
    testbed.agent.json("cs erase /").unwrap();

    let other_rules = "rules = [{ prefix = '/other', exempt = true }]";
    for (round, policy) in [policy("theta = 2", 100), policy("", 1000), policy(other_rules, 2000)].iter().enumerate() {
        testbed.agent.load(policy).unwrap();
        let uri = format!("/example/alice/{round}");
        testbed.forward(&alice.sign(&name(&uri), b"x"));
        let checks = report(&testbed)["checks"].take();
        assert!(served(&testbed, &uri).is_some() && is_tagged(&testbed, &genuine), "{policy}");
        testbed.consumer.send(&from_consumer(&forged)).unwrap();
        wait_for("the drop", || Ok((testbed.count("dropped/forged") == round as u64 + 1).then_some(()))).unwrap();
        testbed.leave(std::slice::from_ref(&forged));
        assert_eq!((report(&testbed)["checks"].take(), report(&testbed)["repeats"].take()), (checks, json!(round + 1)));
    }
}

#[test]
fn mending_the_policy_ends_what_its_rules_had_rejected() {
    needs_root!();
    let (wrong, right) = (Authority::new(), Authority::new());
    let testbed = Testbed::new(&wrong.policy("forged = 'drop'\nrules = [{ prefix = '/example', strict = true }]"));
    let ping = data(&name("/example/ping/1"), HOUR, b"");
    let genuine = right.genuine("/example/a");
    testbed.forward(&ping);
    testbed.forward(&genuine);
    assert_eq!(report(&testbed)["failures"], json!({ "bad_signature": 1, "downgraded": 1 }));

    let rules = "rules = [{ prefix = '/example', patterns = [{ data = '<ping>', digest = true }] }]";
    testbed.agent.load(&right.policy(&format!("forged = 'drop'\n{rules}"))).unwrap();
    assert!(!is_tagged(&testbed, &ping));
    testbed.forward(&ping);
    testbed.forward(&genuine);
    let report = report(&testbed);
    assert_eq!((&report["verified"], &report["digest_only"]), (&json!(1), &json!(1)));
    assert_eq!([served(&testbed, "/example/ping/1"), served(&testbed, "/example/a")], [Some(ping), Some(genuine)]);
}

#[test]
fn a_schemas_anchors_are_read_again_as_often_as_it_says() {
    needs_root!();
    let rule = "rule { id all\nfor data\nchecker { type hierarchical } }";
    let desk = Desk::with("validator.conf", format!("{rule}\ntrust-anchor {{ type dir\ndir keys\nrefresh 1s }}"));
    let [old, new] = ["old", "new"].map(|key| Key::new(&format!("/example/KEY/{key}")));
    std::fs::create_dir(desk.0.path().join("keys")).unwrap();
    desk.write("keys/old.cert", old.certify(&old, DAY));
    let schema = desk.0.path().join("validator.conf");
    let testbed = Testbed::new(&format!("[[verification.rules]]\nprefix = '/example'\nschema = {schema:?}"));
    testbed.forward(&old.sign(&name("/example/a"), b"x"));
    testbed.await_checks();
    assert!(testbed.hits("/example/a"));

    desk.write("keys/new.cert", new.certify(&new, DAY));
    std::fs::remove_file(desk.0.path().join("keys/old.cert")).unwrap();
    wait_for("the old anchor to go", || Ok((!testbed.hits("/example/a")).then_some(()))).unwrap();
    testbed.forward(&new.sign(&name("/example/b"), b"x"));
    wait_for("the new anchor", || Ok(served(&testbed, "/example/b"))).unwrap();
}

#[test]
fn a_malleated_copy_does_not_displace_the_verified_one_but_a_new_signature_does() {
    needs_root!();
    let authority = Authority::new();
    let testbed = Testbed::new(&authority.policy(""));
    let [first, second] = [(); 2].map(|()| authority.genuine("/example/a"));
    for (arriving, expected) in [(&first, &first), (&malleated(&first), &first), (&second, &second)] {
        testbed.forward(arriving);
        assert_eq!(
            (report(&testbed)["failed"].take(), served(&testbed, "/example/a").as_ref()),
            (json!(0), Some(expected))
        );
    }
}
